"""Programs keep working: each released name stays, with its parameters and their defaults."""

import inspect
import operator

import pytest

import slod_fenicsx as slod

from helpers import WORLD, create_pair, create_problem

CALLS = {
    "ConvectionDiffusion": "meshes, *, diffusion, velocity, reaction=0, boundary=None, "
    "stabilization='supg'",
    "ConvectionDiffusion.solve_fine": "self, f",
    "Dirichlet": "where, value",
    "ErrorEstimate": "localization, oscillation, indicator",
    "MeshPair": "coarse, refinements, cell_tags, facet_tags",
    "Neumann": "where, flux",
    "Norms": "l2, h1, epsilon",
    "Outputs.__call__": "self, values",
    "Robin": "where, coefficient, value",
    "Space.basis_function": "self, cell",
    "Space.basis_patch": "self, cell",
    "Space.basis_source": "self, cell",
    "Space.estimate_error": "self, f",
    "Space.patch_eigenvalues": "self, cell, layers=None",
    "Space.patch_weights": "self, cell",
    "Space.prepare_outputs": "self, *, points=None, functionals=()",
    "Space.save": "self, path",
    "Space.solve": "self, f, method='slod_galerkin'",
    "Space.solve_means": "self, values",
    "compute_errors": "problem, u, reference",
    "compute_norms": "problem, u",
    "create_example": "name, coarse_cells=16, fine_cells=None, *, comm=WORLD",
    "create_mesh_pair": "coarse, refinements, *, cell_tags=None, facet_tags=None",
    "create_space": "problem, layers=2, *, tolerance=None, selection='global', "
    "backend='auto', p=1.5, p_w=2, petsc_options=None, "
    "coarse_options=None",
    "load_space": "path, problem, *, coarse_options=None",
    "plot.basis_function": "space, cell, path=None",
    "plot.convergence": "panels, path=None, *, xlabel='H', ylabel='error', xscale='log', "
    "styles=None",
    "plot.field": "u, path=None, **options",
    "plot.fields": "functions, path=None, *, limits=None, through=None, log=False, "
    "cmap='viridis', columns=None",
    "solve_fem": "problem, f",
    "solve_ideal": "problem, f",
    "solve_supg": "problem, f, delta=None",
    "write_vtk": "path, *functions",
}
# What the second release added to these, or added anew.
CALLS_2 = {
    "ConvectionDiffusion": "meshes, *, diffusion, velocity, conservative=False",
    "ConvectionDiffusion.create_stepper": "self, dt, initial=0, *, capacity=1, scheme='bdf2'",
    "ErrorEstimate": "localization, oscillation, indicator, source=0.0",
    "PointSource": "points, strengths=1",
    "Space.basis_function": "self, cell, index=0",
    "Space.basis_patch": "self, cell, index=0",
    "Space.basis_source": "self, cell, index=0",
    "Space.create_stepper": "self, dt, initial=0, *, capacity=1, scheme='bdf2'",
    "Space.solve": "self, f, method='slod_galerkin', *, tolerance=None",
    "Space.state_space": "self, inputs, *, points=None, functionals=(), capacity=1",
    "Stepper.estimate_error": "self",
    "Stepper.means": "self",
    "Stepper.prepare_outputs": "self, *, points=None, functionals=()",
    "Stepper.solution": "self",
    "Stepper.step": "self, f=0",
    "create_space": "problem, layers=2, *, degree=0, sources=None",
    "write_vtk": "path, *functions, time=None",
}
# And the third.
CALLS_3 = {
    "ConvectionDiffusion": "meshes, *, diffusion, velocity, element_degree=1",
    "ConvectionDiffusion.create_stepper": "self, dt, initial=0, *, time=0, reaction=0",
    "ConvectionDiffusion.load_stepper": "self, path",
    "Space.create_stepper": "self, dt, initial=0, *, time=0, reaction=0",
    "Space.estimate_error": "self, f, *, measured=False",
    "Space.estimate_fine_error": "self, f",
    "Space.load_stepper": "self, path",
    "Space.train": "self, *, parameters=None, dt=None, capacity=1, sources=(), modes=14, "
    "tolerance=None",
    "Stepper.advance_to": "self, time, f=0, *, clock=None, tolerance=None",
    "Stepper.save": "self, path",
}
MEMBERS = {
    "meshes": "coarse fine refinements parent_cells cell_tags facet_tags",
    "problem": "meshes function_space bilinear_form element_degree",
    "space": "problem dimension layers selection backend timings sigma riesz_constant degree "
    "source_space modes",
    "estimate": "localization oscillation indicator source total",
    "stepper": "time dt state",
}


@pytest.mark.parametrize(("name", "call"), [*CALLS.items(), *CALLS_2.items(), *CALLS_3.items()])
def test_a_released_call_means_the_same(name, call):
    old = inspect.signature(eval(f"lambda {call}: 0", {"WORLD": WORLD})).parameters
    new = inspect.signature(operator.attrgetter(name)(slod)).parameters
    assert name.split(".")[0] in slod.__all__
    for place, each in enumerate(old.values()):
        assert (new[each.name].kind, new[each.name].default) == (each.kind, each.default)
        assert each.kind > each.VAR_POSITIONAL or list(new)[place] == each.name
    assert all(new[added].default is not inspect.Parameter.empty for added in new.keys() - old)


def test_released_members_stay():
    space = slod.create_space(create_problem(create_pair(n=3)))
    owners = [
        space.problem.meshes,
        space.problem,
        space,
        space.estimate_error(1),
        space.create_stepper(1),
    ]
    for owner, names in zip(owners, MEMBERS.values(), strict=True):
        assert [name for name in names.split() if not hasattr(owner, name)] == []


def test_released_exceptions_keep_their_bases():
    errors = slod.LocalSolveError, slod.SingularBasisError, slod.StaleSpaceError
    assert all(issubclass(each, slod.SLODError) for each in (*errors, slod.ToleranceError))
    assert issubclass(slod.SLODError, RuntimeError)
    assert issubclass(slod.LocalizationWarning, slod.AccuracyWarning)
    assert issubclass(slod.AccuracyWarning, UserWarning)
