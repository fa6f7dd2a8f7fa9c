"""Checkpoints: a resumed run is the unbroken one."""

import re
import resource

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from helpers import ROOT, WORLD, create_pair, create_problem, side
from limits import lowered_limit
from stepping_helpers import SCHEMES, difference, hill

pytestmark = pytest.mark.parallel

POINTS = [(0.6, 0.6), (0.35, 0.45), (0.9, 0.2)]


class Run:
    """A run with all that a stepper can learn: boundary shapes, a point and a narrow source."""

    def __init__(self, comm=WORLD, kind="coarse", n=5, **changes):
        meshes = create_pair(n=n, refinements=2, comm=comm)
        (self.x, y), self.t = ufl.SpatialCoordinate(meshes.fine), fem.Constant(meshes.fine, 0.0)
        boundary = [
            slod.Dirichlet(side(0, 0), ufl.sin(9 * self.t) * y),
            slod.Neumann(side(0, 1), self.t),
        ]
        boundary += [] if kind == "learned" else [slod.Dirichlet(side(1, 0), 0)]
        arguments = {"diffusion": 1e-4 if kind == "learned" else 0.1, "boundary": boundary}
        self.owner = self.problem = create_problem(meshes, **arguments | changes)
        if kind != "fine":
            self.owner = slod.create_space(self.problem, 1, degree=2)
        self.f = [self.t * slod.PointSource([(0.3, 0.4)]), lambda x: hill(x, 0.05)]

    def start(self, scheme="bdf2"):
        self.t.value = 0
        stepper = self.owner.create_stepper(
            0.02, hill, capacity=1 + self.x, scheme=scheme, reaction=0.5
        )
        stepper.advance_to(0.09, self.f, clock=self.t)
        return stepper

    def finish(self, stepper):
        stepper.advance_to(0.2, self.f, clock=self.t)
        return np.append(stepper.prepare_outputs(points=POINTS)(), stepper.estimate_error())


@pytest.mark.parametrize(
    ("kind", "scheme"),
    [*(("coarse", each) for each in SCHEMES), ("fine", "crank_nicolson"), ("learned", "bdf2")],
)
@pytest.mark.sweep(2)
def test_a_resumed_run_is_the_unbroken_one(kind, scheme, folder):
    run = Run(kind=kind)
    stepper = run.start(scheme)
    assert type(stepper._engine).__name__.lower() == kind + "engine"
    stepper.save(folder / "run.h5")
    resumed = run.owner.load_stepper(folder / "run.h5")
    assert isinstance(resumed, slod.Stepper)
    assert (resumed.time, resumed.dt) == (0.09, 0.02)
    assert run.finish(resumed) == pytest.approx(run.finish(stepper), abs=1e-10)


@pytest.mark.parametrize("kind", ["coarse", "fine"])
def test_a_run_resumes_on_other_ranks_in_a_space_built_there(kind, folder):
    run, alone = Run(kind=kind), Run(MPI.COMM_SELF, kind)
    stepper = run.start()
    stepper.save(folder / "run.h5")
    assert alone.finish(alone.owner.load_stepper(folder / "run.h5")) == pytest.approx(
        run.finish(stepper), abs=1e-7
    )


def test_the_first_version_keeps_opening():
    run = Run(n=3)
    resumed = run.owner.load_stepper(ROOT / "tests" / "data" / "stepper_v1.h5")
    assert run.finish(resumed)[:3] == pytest.approx(run.finish(run.start())[:3], abs=1e-4)


def test_cut_foreign_and_newer_files_are_refused(folder):
    run, path = Run(), folder / "run.h5"
    stepper = run.start()
    stepper.save(path)
    run.owner.save(folder / "space.h5")
    with pytest.raises(OSError, match="cannot write"), lowered_limit(resource.RLIMIT_FSIZE, 20_000):
        stepper.save(path)
    for owner, message in [
        (Run(diffusion=0.2).owner, "another diffusion"),
        (Run(n=4).owner, "another mesh"),
        (slod.create_space(run.problem, 1, degree=1), "degree=2, not 1"),
        (run.problem, "call space.load_stepper"),
    ]:
        with pytest.raises(ValueError, match=message):
            owner.load_stepper(path)
    with pytest.raises(ValueError, match=r"with no checkpoint.*for slod\.load_space"):
        run.owner.load_stepper(folder / "space.h5")
    with pytest.raises(ValueError, match="with no saved space"):
        slod.load_space(path, run.problem)
    assert run.owner.load_stepper(path).time == 0.09

    WORLD.barrier()
    if WORLD.rank == 0:
        (folder / "cut.h5").write_bytes(path.read_bytes()[:-100])
        with h5py.File(path, "r+") as file:
            file.attrs["version"] = 4
    WORLD.barrier()
    for name, message in ("cut.h5", "damaged"), ("run.h5", "version 4, which is newer"):
        with pytest.raises(ValueError, match=message):
            run.owner.load_stepper(folder / name)


@pytest.mark.parametrize("name", ["capacity", "reaction"])
def test_a_resumed_run_follows_a_constant_that_it_is_given_and_else_warns(name, folder):
    problem = create_problem(create_pair(n=4, refinements=2), diffusion=0.1)
    given = {name: fem.Constant(problem.meshes.fine, 1.0)}
    unbroken = problem.create_stepper(0.05, **given)
    unbroken.step(1)
    unbroken.save(folder / "run.h5")
    with pytest.warns(UserWarning, match=f"load_stepper as {name}="):
        frozen = problem.load_stepper(folder / "run.h5")
    resumed = problem.load_stepper(folder / "run.h5", **given)
    given[name].value = 10
    for stepper in unbroken, resumed, frozen:
        stepper.advance_to(0.5, 1)
    assert difference(problem, resumed, unbroken) < 1e-12
    assert difference(problem, frozen, unbroken) > 0.5


def test_a_trained_run_under_supg_resumes_at_other_parameters_from_the_plain_space(folder):
    meshes = create_pair(n=4, refinements=2)
    turn, inflow = fem.Constant(meshes.fine, 0.0), [slod.Dirichlet(side(i, 0), 0) for i in (0, 1)]
    problem = create_problem(meshes, diffusion=1e-3, velocity=(1, turn), boundary=inflow)
    space = slod.create_space(problem, 1, degree=1)
    stepper = space.train(parameters={turn: (0, 1)}, dt=0.02, modes=4).create_stepper(0.02)
    for turn.value in np.linspace(0, 1, 6):
        stepper.step(1)
    stepper.save(folder / "run.h5")
    for turn.value in 1, 0:
        assert difference(problem, space.load_stepper(folder / "run.h5"), stepper) < 1e-10


@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
def test_a_chain_whose_data_start_after_the_checkpoint_is_the_unbroken_one(folder):
    meshes = create_pair("triangle", 4, 2)
    level = fem.Constant(meshes.fine, 1.0)
    boundary = [slod.Robin(side(axis, 0), 2, level) for axis in (0, 1)]
    problem = create_problem(meshes, diffusion=0.01, boundary=boundary, element_degree=2)
    plain = slod.create_space(problem, 1, degree=1)
    space = plain.train(dt=0.01, modes=3)

    def step(parent, daughter):
        parent.step(1)
        daughter.step(2 * parent.state)
        return daughter

    unbroken = space.create_stepper(0.01, hill, reaction=2), space.create_stepper(0.01)
    level.value = 0
    step(*unbroken)
    for number, each in enumerate(unbroken):
        each.save(folder / f"{number}.h5")
    resumed = [plain.load_stepper(folder / f"{number}.h5") for number in range(2)]
    level.value = 1
    assert difference(problem, step(*resumed), step(*unbroken)) < 1e-6


def test_a_flipped_bit_in_any_header_is_called_damage(folder):
    run, path = Run(n=3), folder / "run.h5"
    run.owner.create_stepper(0.1, 1).save(path)
    whole = path.read_bytes()
    for number, header in enumerate(list(re.finditer(b"OHDR", whole))[::3]):
        damaged = bytearray(whole)
        damaged[header.start() + 12] ^= 1
        if WORLD.rank == 0:
            (folder / f"{number}.h5").write_bytes(damaged)
        WORLD.barrier()
        # What only a loaded space would read may go unnoticed.
        try:
            assert run.owner.load_stepper(folder / f"{number}.h5").time == 0
        except ValueError as error:
            assert "damaged" in str(error)  # noqa: PT017
