"""The choices with which a space is built."""

from dataclasses import dataclass

from .._responses import BACKENDS
from .._support.checks import check_integer, check_number, check_option
from .._support.linear import Options, check_options

SELECTIONS = ("global", "weighted")


@dataclass(frozen=True)
class Settings:
    """The arguments of `create_space`, checked, with ``"auto"`` resolved."""

    layers: int
    selection: str
    backend: str
    p: float
    p_w: float
    petsc_options: Options | None
    coarse_options: Options | None

    def __post_init__(self) -> None:
        check_integer("layers", self.layers)
        check_option("selection", self.selection, SELECTIONS)
        check_option("backend", self.backend, BACKENDS)
        check_number("p", self.p, 1)
        check_number("p_w", self.p_w, 1)
        check_options("petsc_options", self.petsc_options)
        check_options("coarse_options", self.coarse_options)
        if self.petsc_options and self.backend == "condensed":
            raise ValueError(
                f"petsc_options={dict(self.petsc_options)} set the patch solver of "
                "backend='submesh', but backend is 'condensed'"
            )
        if self.backend == "auto":
            # The condensed backend is the faster wherever time matters, but it has no KSP.
            object.__setattr__(self, "backend", "submesh" if self.petsc_options else "condensed")
        object.__setattr__(self, "layers", int(self.layers))
