"""The manual's code runs, its links lead somewhere, and it covers the public names."""

import doctest
import re

import pytest

import slod_fenicsx as slod

from helpers import ROOT, relative_error

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def python_blocks(name):
    return re.findall(r"```python\n(.*?)```", PAGES[name].read_text(), re.DOTALL)


def anchors(path):
    titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("name", [name for name in PAGES if python_blocks(name)])
def test_a_pages_code_builds_an_accurate_space(name, tmp_path, monkeypatch, request):
    if name == "tutorial.md":
        request.getfixturevalue("gmsh")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in python_blocks(name):
        exec(compile(block, name, "exec"), names)
    space, problem = names["space"], names["space"].problem
    assert relative_error(problem, space.solve(1), problem.solve_fine(1)) < 1e-3


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / (file or name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_api_page_names_all_that_is_public():
    words = set(re.findall(r"\w+", PAGES["api.md"].read_text()))
    members = {name for name in dir(slod.Space) if not name.startswith("_")}
    assert {*slod.__all__, *slod.plot.__all__, *members} <= words
    for kind in slod.Stepper, slod.ReducedModel:
        assert {name for name in dir(kind) if not name.startswith("_")} <= words


def docstrings():
    finder, objects = doctest.DocTestFinder(), [getattr(slod, name) for name in slod.__all__]
    found = [finder.find(each) for each in objects if callable(each)]
    return {each.name: each for group in found for each in group if each.examples}


def test_the_main_names_have_examples():
    main = "create_mesh_pair ConvectionDiffusion Dirichlet Neumann Robin PointSource create_space"
    main += " cluster_mesh VariationalProblem"
    main += " load_space Space Space.solve Space.train Stepper write_vtk compute_errors"
    assert set(main.split()) <= set(docstrings())


@pytest.mark.parametrize("name", docstrings())
def test_a_docstrings_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = docstrings()[name]
    example.globs = {}
    exec(python_blocks("reference.md")[0], example.globs)
    assert doctest.DocTestRunner().run(example).failed == 0
