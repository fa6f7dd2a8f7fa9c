"""The manual's code runs, its links lead somewhere, and it covers the public names."""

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
def test_a_pages_code_builds_an_accurate_space(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in python_blocks(name):
        exec(compile(block, name, "exec"), names)
    space, problem = names["space"], names["problem"]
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
