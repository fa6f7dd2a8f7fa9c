"""The choices with which a space is built."""

from dataclasses import dataclass

from .._responses.solver import BACKENDS
from .._selection.custom_rule import Selection
from .._support.checks import check_integer, check_number, check_option
from .._support.linear import Options, check_options

SELECTIONS = ("global", "weighted")


@dataclass(frozen=True)
class Settings:
    """The arguments of `create_space`, checked, with ``"auto"`` resolved.

    A user's ``rule`` goes with the selection ``"custom"``; a file keeps only that word.
    """

    layers: int
    degree: int
    selection: str
    backend: str
    p: float
    p_w: float
    petsc_options: Options | None
    coarse_options: Options | None
    rule: Selection | None = None
    dt: float | None = None  # The step that the space was trained for.

    def __post_init__(self) -> None:
        check_integer("layers", self.layers)
        check_integer("degree", self.degree, 0)
        check_option("selection", self.selection, (*SELECTIONS, "custom"))
        check_option("backend", self.backend, BACKENDS)
        check_number("p", self.p, 1)
        check_number("p_w", self.p_w, 1)
        check_options("petsc_options", self.petsc_options)
        check_options("coarse_options", self.coarse_options)
        if self.degree > 0 and self.selection == "weighted":
            raise ValueError(
                f"selection='weighted' is the paper's rule for degree=0, got degree={self.degree}; "
                "use selection='global'"
            )
        if self.petsc_options and self.backend == "condensed":
            raise ValueError(
                f"petsc_options={dict(self.petsc_options)} set the patch solver of "
                "backend='submesh', but backend is 'condensed'"
            )
        if self.backend == "auto":
            # The condensed backend is the faster wherever time matters, but it has no KSP.
            object.__setattr__(self, "backend", "submesh" if self.petsc_options else "condensed")
        object.__setattr__(self, "layers", int(self.layers))
        object.__setattr__(self, "degree", int(self.degree))
