"""Every demo at its tiny size, with its numbers checked."""

import csv
import runpy
import sys
import warnings

import numpy as np
import pytest
import pyvista
from PIL import Image

from helpers import ROOT, WORLD

DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("[a-z]*.py"))


def as_number(text):
    try:
        return float(text)
    except ValueError:
        return text


@pytest.fixture
def run(folder, monkeypatch):
    """Return a function that runs a demo in this process and reads one of its tables."""
    monkeypatch.syspath_prepend(ROOT / "demos")

    def run_demo(name, *arguments, table=None):
        monkeypatch.setattr(sys, "argv", [name, "--tiny", "--output", str(folder), *arguments])
        with warnings.catch_warnings():
            runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        WORLD.barrier()
        assert list(folder.glob(f"{name}*.png"))
        with (folder / f"{table or name}.csv").open() as file:
            return [{k: as_number(v) for k, v in row.items()} for row in csv.DictReader(file)]

    return run_demo


def column(rows, name, **wanted):
    found = [row[name] for row in rows if wanted.items() <= row.items()]
    assert found
    return np.array(found)


@pytest.mark.parametrize("name", DEMOS)
def test_every_demo_has_help_and_a_test(name, run, capsys, request):
    assert f"test_{name}" in globals()
    # The wheels' DOLFINx loads only after MPI, which this process has already.
    imports = (ROOT / "demos" / f"{name}.py").read_text().partition("\nfrom dolfinx")
    assert not imports[1] or "\nfrom mpi4py" in imports[0]
    if any(word in "".join(imports) for word in ("gmsh", "_channel", "_domains", "_river")):
        request.getfixturevalue("gmsh")
    with pytest.raises(SystemExit, match="0"):
        run(name, "--help")
    assert "--full" in capsys.readouterr().out


@pytest.mark.parallel
def test_compare(run, folder):
    rows = run("compare")
    errors = {row["method"]: row["h1_error_to_fine"] for row in rows}
    assert errors["SLOD"] < 1e-4 < 0.5 < errors["SUPG"] < errors["FEM"]
    ours, fine = (column(rows, "h1_error_to_pde", method=each) for each in ("SLOD", "fine FEM"))
    assert ours == pytest.approx(fine, rel=0.01)
    assert 1e-3 < fine < 5e-2
    grid = pyvista.read(folder / "compare.pvd").combine()
    assert grid["error"] == pytest.approx(grid["solution"] - grid["reference"], abs=1e-12)
    # Each coarse cell's part stands on all its fine cells.
    assert 1 / 5 < np.linalg.norm(np.unique(grid["indicator"])) / errors["SLOD"] < 5
    assert grid["basis_function"].any()


@pytest.mark.parallel
def test_convergence(run, folder, capsys):
    arguments = "convergence", "--problem", "rotating_2d"
    run(*arguments, "--layers", "1", table="convergence_rotating_2d")
    capsys.readouterr()
    rows = run(*arguments, table="convergence_rotating_2d")
    assert "layers 1" not in capsys.readouterr().out
    key = {"coarse_cells": 8, "selection": "global", "layers": 2}
    galerkin, plain = (column(rows, "l2_error", **key, method=m) for m in ("slod_galerkin", "slod"))
    assert galerkin < plain < column(rows, "l2_error", coarse_cells=8, method="supg") / 10


@pytest.mark.parametrize("problem", ["constant_2d", "constant_3d"])
@pytest.mark.slow
def test_convergence_of_the_constant_problems(run, problem):
    rows = run("convergence", "--problem", problem, table=f"convergence_{problem}")
    key = {"coarse_cells": 4}
    ours = column(rows, "h1_error", **key, selection="global", layers=1)
    assert ours < column(rows, "h1_error", **key, method="supg") / 10


@pytest.mark.parametrize(("content", "cause"), [(b"problem,layers", "header"), (b"\xeb", "utf-8")])
def test_a_broken_table_stops_a_study(run, folder, content, cause):
    (folder / "convergence_constant_2d.csv").write_bytes(content)
    with pytest.raises(SystemExit, match=rf"convergence_constant_2d\.csv, near line .*{cause}"):
        run("convergence")


def test_localization(run):
    rows = run("localization")
    for problem in "constant_2d", "constant_3d":
        assert (column(rows, "C", problem=problem) > 2).all()


def test_eigenvalues(run):
    rows = run("eigenvalues")
    for dim in 2, 3:
        one, two = (column(rows, "eigenvalue", dim=dim, layers=layers) for layers in (1, 2))
        assert (len(one), len(two)) == (3**dim, 5**dim)
        assert two.min() < one.min() / 100


def test_own_selection(run):
    ours, built_in, _ = rows = run("own_selection")
    for name in "sigma", "h1_error":
        assert ours[name] == pytest.approx(built_in[name], rel=1e-3)
    assert (column(rows, "h1_error") < 1e-5).all()


def test_basis_1d(run):
    (row,) = (r for r in run("basis_1d") if (r["diffusion"], r["basis"]) == (1e-10, "SLOD"))
    expected = np.sqrt(5.5) * (np.eye(11)[5] - np.eye(11)[6])
    assert [row[f"cell_{i}"] for i in range(11)] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_basis_2d(run):
    rows = run("basis_2d")
    assert (
        column(rows, "far_away", basis="SLOD") < column(rows, "far_away", basis="ideal") / 10
    ).all()


def test_weights(run):
    rows = run("weights")
    assert column(rows, "square", dx=1) == pytest.approx([7.3087, 0.1722, 0.0160], abs=1e-4)


@pytest.mark.slow
def test_solutions(run):
    rows = run("solutions")
    assert (
        column(rows, "h1_error", method="slod") < column(rows, "h1_error", method="fem") / 5
    ).all()


@pytest.mark.slow
def test_vanishing_diffusion(run):
    rows = run("vanishing_diffusion")
    errors = {row["method"]: row["h1_error"] for row in rows if row["diffusion"] == 1e-10}
    assert errors["SLOD 3 layers"] < 1e-2 < 0.5 < errors["SUPG"] < 1e3 < errors["FEM"]
    assert errors["SLOD degree 2, 1 layer"] < 1e-2


@pytest.mark.slow
def test_smith_hutton(run):
    rows = run("smith_hutton")
    assert len(rows) == 18
    assert column(rows, "slod") == pytest.approx(column(rows, "tabulated"), abs=0.03)


def test_eriksson_johnson(run):
    rows = run("eriksson_johnson")
    for norm in "l2_error", "h1_error":
        fine = column(rows, norm, method="fine FEM")
        assert column(rows, norm, method="SLOD") == pytest.approx(fine, rel=0.1)
    assert column(rows, "l2_error", method="fine FEM") < 0.01


@pytest.mark.slow
def test_double_glazing(run):
    assert column(run("double_glazing"), "centre") == pytest.approx(0.25, abs=1e-3)


def test_hemker(run, gmsh):
    assert column(run("hemker"), "relative_h1_error") < 1e-3


@pytest.mark.parallel
def test_pollutant(run, gmsh):
    ours, adjoint = run("pollutant")
    assert ours["sources_tried"] > 5000
    assert ours["distance_from_truth"] < 0.05  # Half the width of the source.
    assert (ours["found_x"], ours["found_y"]) == (adjoint["found_x"], adjoint["found_y"])


@pytest.mark.parallel
@pytest.mark.slow
def test_spill(run, folder, gmsh):
    rows = run("spill")
    peaks = column(rows, "fine_peak")
    assert peaks[0] > peaks[1] > peaks[2] > 0.5
    assert (column(rows, "gap") < 1e-3 * peaks).all()
    assert pyvista.get_reader(folder / "spill.pvd").time_values == pytest.approx([1, 2, 3])
    with Image.open(folder / "spill.gif") as animation:
        assert animation.n_frames == 3


@pytest.mark.parallel
@pytest.mark.slow
def test_rotating_hill(run):
    coarse, matched, ours, exact = run("rotating_hill")
    assert ours["l2_error"] < 0.03 < 0.1 < matched["l2_error"] < coarse["l2_error"]
    assert exact["peak"] == pytest.approx(1 / (1 + 0.4 * np.pi), rel=1e-2)
    assert ours["peak"] == pytest.approx(exact["peak"], rel=0.02)


@pytest.mark.parallel
@pytest.mark.slow
def test_degrees(run):
    rows = run("degrees")
    for flow, layers in ("rotating", 1), ("closed", 2):
        constant, quadratic = column(rows, "true", flow=flow, layers=layers)
        assert quadratic < constant / 30
    ratios = column(rows, "estimated", flow="rotating") / column(rows, "true", flow="rotating")
    assert ((ratios > 1 / 3) & (ratios < 3)).all()


def test_beyond_the_paper(run):
    (row,) = run("beyond_the_paper")
    assert row["h1_error"] < row["least_published"] / 30


@pytest.mark.parallel
def test_decay_chain(run):
    *species, whole = run("decay_chain")
    assert (column(species, "largest_gap") < 4e-3).all()
    assert whole["largest_gap"] < 1e-10


def test_tide(run, folder):
    (row,) = run("tide")
    assert row["l2_error_to_fine"] < 2e-2
    assert 1 / 3 < row["estimate"] / row["l2_error_to_fine"] < 3
    assert pyvista.get_reader(folder / "tide.pvd").time_values == pytest.approx([0.2, 0.4])


@pytest.mark.parallel
@pytest.mark.slow
def test_exceedance(run):
    fixed, moving = run("exceedance")
    assert max(fixed["slod_h1_error"], moving["slod_h1_error"]) < 5e-3
    assert fixed["reduced_basis_h1_error"] < moving["reduced_basis_h1_error"]
    assert 0.05 < fixed["probability"] < 0.6


@pytest.mark.parallel
def test_conjugate_heat(run, gmsh):
    rows = run("conjugate_heat")
    errors = column(rows, "h1_error_to_fine")
    assert (errors < 5e-3).all()
    assert column(rows, "estimate") == pytest.approx(errors, rel=0.7)
    assert rows[0]["inlet"] < rows[0]["peak"] < rows[1]["peak"]


@pytest.mark.parallel
@pytest.mark.slow
def test_immobile_water(run, gmsh):
    steady, flushed = rows = run("immobile_water")
    assert (column(rows, "l2_error_to_fine") < 2e-2).all()
    assert 0.1 < flushed["l2_norm"] / steady["l2_norm"] < 0.7


@pytest.mark.parallel
@pytest.mark.slow
def test_scattering(run, gmsh):
    assert (column(run("scattering"), "h1_error_to_fine") < 5e-2).all()


@pytest.mark.parallel
@pytest.mark.slow
def test_breakthrough(run):
    rows = run("breakthrough")
    truth, margins = column(rows, "truth"), column(rows, "margin")
    assert (np.abs(column(rows, "found") - truth) < 1.5 * margins).all()
    assert (margins < 0.2 * truth).all()


@pytest.mark.parallel
@pytest.mark.slow
def test_leak(run):
    (row,) = run("leak")
    assert row["distance_from_truth"] == 0
    assert row["error_of_history"] < 0.15


@pytest.mark.parallel
def test_steering(run):
    (row,) = run("steering")
    assert row["model_to_fine"] < 1e-3
    assert row["fine_to_target"] < 0.05
