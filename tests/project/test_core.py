"""The method sees matrices: no layer above the interface knows the template or a coefficient."""

import ast

import pytest

from helpers import ROOT

PACKAGE = ROOT / "slod_fenicsx"
LAYERS = ["accuracy", "basis", "coarse", "iteration", "online", "responses", "selection"]
LAYERS += ["learning", "reduced", "time", "training"]
HIDDEN = {"template", "topology", "children", "sampled", "stabilized", "mean_velocity", "scheme"}

# The paper's rule asks for the velocity, and the submesh backend assembles the forms itself.
ALLOWED = {"_basis/rules.py": {"mean_velocity"}, "_responses/submesh.py": HIDDEN}
ALLOWED["_responses/plain.py"] = {"topology"}  # That of the patch's own mesh.


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_sees_only_the_interface(layer):
    paths = sorted((PACKAGE / f"_{layer}").glob("*.py"))
    assert paths
    for path in paths:
        nodes = ast.walk(ast.parse(path.read_text()))
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        name = path.relative_to(PACKAGE).as_posix()
        assert (name, used & HIDDEN - ALLOWED.get(name, set())) == (name, set())
