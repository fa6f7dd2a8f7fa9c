"""DOLFINx's quirks, in one place."""

import dataclasses
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, graph, mesh

from .typing import Floats, Ints

# DOLFINx changes its interface with each minor version.
TESTED_DOLFINX = "0.11"

if not dolfinx.__version__.startswith(f"{TESTED_DOLFINX}.") and MPI.COMM_WORLD.rank == 0:
    warnings.warn(
        f"slod_fenicsx is tested with DOLFINx {TESTED_DOLFINX} only, and found version "
        f"{dolfinx.__version__}. If a call into DOLFINx fails, install version {TESTED_DOLFINX}",
        RuntimeWarning,
        stacklevel=1,
    )

# Communicators that share a cold cache wait for one another's compiler; DOLFINx allows 10 s.
JIT_OPTIONS = {"timeout": 120}

# Compiled forms that one mesh keeps at hand; older ones are reloaded from FFCx's disk cache.
CACHED_FORMS = 64

# The subdomain id of ``ds`` under which `bind` takes a list of facets.
LISTED = 1


def unwrapped(value: Any) -> Any:
    """Return a C++ object, which DOLFINx hands out bare or wrapped, as its version has it."""
    return getattr(value, "_cpp_object", value)


def constant_of(condition: fem.DirichletBC, domain: mesh.Mesh) -> fem.Constant | None:
    """Return a condition's Constant, which DOLFINx 0.11 hands out bare; None for a Function."""
    if not hasattr(value := unwrapped(condition.g), "value"):
        return None
    constant = fem.Constant(domain, np.array(value.value))
    constant._cpp_object = value
    return constant


def create_mesh_in_place(
    comm: MPI.Comm, cells: Ints, points: Floats, domain: ufl.Mesh
) -> mesh.Mesh:
    """Create a mesh whose cells stay on their ranks. Collective."""

    def stay(*_: object) -> Any:
        # DOLFINx takes a partitioner's answer only without its Python wrapper.
        return unwrapped(graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32)))

    return mesh.create_mesh(comm, cells, domain, points, stay if comm.size > 1 else None)


class FunctionFactory:
    """Makes zero functions as copies, which take none of MPI's scarce communicators."""

    def __init__(self) -> None:
        self._zeros: dict[tuple[int, Any], fem.Function] = {}

    def __call__(self, domain: mesh.Mesh, element: Any, name: str = "f") -> fem.Function:
        """Return a zero function. Collective."""
        key = (id(domain), element)
        if key not in self._zeros:
            self._zeros[key] = fem.Function(fem.functionspace(domain, element))
        function = self._zeros[key].copy()
        function.name = name
        return function


class Compiler:
    """Compiles each kind of form once, whichever functions and constants it holds."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._compiled: OrderedDict[str, Any] = OrderedDict()

    def __call__(self, form: ufl.Form) -> Any:
        """Compile a form for `bind`. Collective, so that ranks never race in the disk cache."""
        signature = form.signature()
        if self._comm.allreduce(signature not in self._compiled, MPI.LOR):
            self._compiled[signature] = fem.compile_form(self._comm, form, jit_options=JIT_OPTIONS)
        self._compiled.move_to_end(signature)
        if len(self._compiled) > CACHED_FORMS:
            self._compiled.popitem(last=False)
        return dataclasses.replace(self._compiled[signature], ufl_form=form)


def bind(
    compiled: Any,
    domain: mesh.Mesh,
    *,
    spaces: list[fem.FunctionSpace] | None = None,
    replace: Mapping[Any, Any] | None = None,
    facets: Ints | None = None,
) -> fem.Form:
    """Attach a compiled form to a mesh.

    Args:
        compiled: What a `Compiler` returned.
        domain: The mesh to integrate over.
        spaces: Test and trial space, if not those of the form's own arguments.
        replace: Stand-ins for functions of the form.
        facets: Pairs of a cell and its local facet, for ``ds(LISTED)``.
    """
    form = compiled.ufl_form
    spaces = spaces or [argument.ufl_function_space() for argument in form.arguments()]
    functions = {each: (replace or {}).get(each, each) for each in form.coefficients()}
    constants = {each: each for each in form.constants()}
    subdomains = {}
    if facets is not None:
        subdomains[fem.IntegralType.exterior_facet] = [(LISTED, facets.astype(np.int32).ravel())]
    return fem.create_form(compiled, spaces, domain, subdomains, functions, constants)
