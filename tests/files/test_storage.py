from mpi4py import MPI

import h5py
import numpy as np
import pytest
import ufl

import slod_fenicsx as slod
from slod_fenicsx._accuracy import verdict
from slod_fenicsx._files import hdf5 as _storage
from slod_fenicsx._kernels.dissection import Dissection

from helpers import (
    BACKENDS,
    METHODS,
    ROOT,
    WORLD,
    create_variable,
    error_of,
    mixed_boundary,
    relative_error,
    rough_values,
    side,
)

ZERO_DATA = [slod.Dirichlet(side(0, 0), 0), slod.Robin(side(0, 1), 0.5, 0)]


@pytest.fixture
def saved(folder):
    slod.create_space(create_variable(), 2).save(folder / "space.h5")
    return folder / "space.h5"


@pytest.mark.parallel
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("degree", "layers"), [(0, 2), (1, 1)])
def test_a_loaded_space_is_the_saved_one(backend, degree, layers, folder):
    problem = create_variable()
    space = slod.create_space(problem, layers, degree=degree, backend=backend)
    space.save(folder / "new" / "space.h5")
    loaded = slod.load_space(str(folder / "new" / "space.h5"), problem)
    for name in "degree", "layers", "selection", "backend", "sigma", "dimension":
        assert getattr(loaded, name) == getattr(space, name)
    f = ufl.SpatialCoordinate(problem.meshes.fine)[0]
    for method in METHODS:
        assert relative_error(problem, loaded.solve(f, method), space.solve(f, method)) < 1e-10
    estimates = [each.estimate_error(f).localization for each in (loaded, space)]
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", ["quadrilateral", "tetrahedron"])
@pytest.mark.filterwarnings("ignore::slod_fenicsx.LocalizationWarning")
@pytest.mark.sweep(2)
def test_a_file_fits_any_number_of_ranks(cell_type, folder):
    n = 6 if cell_type == "quadrilateral" else 3
    alone, together = (create_variable(comm, cell_type, n) for comm in (MPI.COMM_SELF, WORLD))
    for i, (writer, reader) in enumerate([(alone, together), (together, alone)]):
        space = slod.create_space(writer, 1)
        space.save(folder / f"{i}_{WORLD.rank}.h5")
        WORLD.barrier()
        expected = WORLD.bcast(error_of(space))
        loaded = slod.load_space(folder / f"{i}_0.h5", reader)
        assert error_of(loaded) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parallel
def test_version_1_still_opens():
    problem = create_variable(n=3, move=None, boundary=ZERO_DATA)
    space = slod.load_space(ROOT / "tests" / "data" / "space_v1.h5", problem)
    assert (space.dimension, space.layers, space.selection) == (18, 1, "global")
    # As the space gave them when it was saved.
    assert space.sigma == pytest.approx(0.48991905)
    assert [error_of(space, 1, method) for method in METHODS] == pytest.approx(
        [0.0734695, 0.0734695, 0.0777815], rel=1e-4
    )


@pytest.mark.parallel
def test_version_2_still_opens():
    problem = create_variable(cell_type="quadrilateral", n=4, move=None, boundary=ZERO_DATA)
    space = slod.load_space(ROOT / "tests" / "data" / "space_v2.h5", problem)
    assert (space.dimension, space.degree, space.layers) == (96, 2, 1)
    # As the space gave them when it was saved.
    assert space.sigma == pytest.approx(4.027525e-15)
    assert error_of(space) == pytest.approx(3.28001e-15, rel=1e-4)


@pytest.mark.parallel
def test_version_4_still_opens():
    problem = create_variable(n=3, move=None, boundary=ZERO_DATA)
    space = slod.load_space(ROOT / "tests" / "data" / "space_v4.h5", problem)
    assert (space.dimension, space.degree, space.layers) == (18, 0, 1)
    # As the space gave them when it was saved.
    assert space.sigma == pytest.approx(0.49333481)
    assert error_of(space) == pytest.approx(0.0712148, rel=1e-4)


@pytest.mark.parallel
def test_loading_and_cell_means_take_no_elimination(folder, monkeypatch):
    problem = create_variable(boundary=None)
    space, values = slod.create_space(problem, 1), rough_values(problem.meshes)
    space.save(folder / "space.h5")
    monkeypatch.setattr(verdict, "WARNING_LEVEL", 1e-3)  # The warning shows the estimate.
    with pytest.warns(slod.LocalizationWarning) as expected:
        means = space.solve_means(values)
    monkeypatch.setattr(Dissection, "eliminate", None)
    with pytest.warns(slod.LocalizationWarning) as warned:
        loaded = slod.load_space(folder / "space.h5", problem).solve_means(values)
    assert loaded == pytest.approx(means)
    assert str(warned[0].message) == str(expected[0].message)


def test_other_boundary_values_are_accepted(saved):
    boundary = [slod.Dirichlet(side(0, 0), 5), slod.Robin(side(0, 1), 0.5, -1)]
    assert error_of(slod.load_space(saved, create_variable(boundary=boundary))) < 1e-2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"n": 4}, "another mesh: 50 triangle cells"),
        ({"refinements": 1}, "another mesh: .* with 2 refinements"),
        ({"move": None}, "another coarse mesh"),
        ({"diffusion": 0.05 + 1e-9}, "another diffusion"),
        ({"velocity": (1, 0)}, "another velocity"),
        ({"reaction": lambda x: 1.0 * (x[0] > 0.9)}, "another reaction, first near"),
        ({"boundary": None}, "Dirichlet facets differ"),
        ({"boundary": mixed_boundary()[:1]}, "Robin facets or coefficients differ"),
    ],
)
def test_another_problem_is_refused(saved, changes, cause):
    with pytest.raises(ValueError, match=cause):
        slod.load_space(saved, create_variable(**changes))


def test_a_newer_format_and_foreign_files_are_refused(saved):
    problem = create_variable()
    with h5py.File(saved, "r+") as file:
        file.attrs["version"] = 6
    with pytest.raises(ValueError, match="version 6, which is newer"):
        slod.load_space(saved, problem)
    h5py.File(saved, "w").close()
    with pytest.raises(ValueError, match="with no saved space"):
        slod.load_space(saved, problem)
    with pytest.raises(FileNotFoundError, match="absent"):
        slod.load_space(saved.with_name("absent.h5"), problem)


def test_damage_is_refused_or_harmless(saved):
    problem, whole = create_variable(), saved.read_bytes()
    expected = slod.load_space(saved, problem).solve(1).x.array
    for length in 0, 100, len(whole) // 2, len(whole) - 1:
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged"):
            slod.load_space(saved, problem)

    random, messages = np.random.default_rng(0), []
    for place in [*random.integers(8000, size=40), *random.integers(len(whole), size=20)]:
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            space = slod.load_space(saved, problem)
        except ValueError as error:
            messages.append(str(error))
        else:
            assert np.array_equal(space.solve(1).x.array, expected)
    assert len(messages) > 30
    assert all("damaged" in message for message in messages)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_an_interrupted_save_leaves_the_old_file(saved, monkeypatch, failure):
    before, space = saved.read_bytes(), slod.create_space(create_variable(), 1)

    def fail(_):
        raise failure

    monkeypatch.setattr(_storage.os, "fsync", fail)
    with pytest.raises(failure):
        space.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parallel
def test_an_impossible_path_is_named(saved):
    with pytest.raises(OSError, match=r"space\.h5/inner"):
        slod.create_space(create_variable(), 1).save(saved / "inner.h5")
