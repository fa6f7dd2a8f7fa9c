"""A few numbers for each cluster, by which a saved space recognizes its mesh and its matrix."""

from typing import Any

import numpy as np

from .._forms.operator import FormOperator
from .._support.rounding import NEGLIGIBLE, ROUNDING
from .._support.typing import Floats

# What a difference in each part means, in the order in which they are compared.
MEANINGS = {
    "sizes": "another mesh, or other clusters",
    "corners": "another mesh",
    "nodes": "another mesh, or other nodes on it",
    "dirichlet": "another kind of boundary condition: its Dirichlet dofs differ",
    "matrix": "another matrix: the form, a coefficient or a Constant in it differs",
}
FORM_PARTS = ("matrix",)


def describe(operator: FormOperator) -> dict[str, Any]:
    """Return the attributes that name its kind of mesh and of element."""
    meshes, dofs = operator.meshes, operator.forms.meshes.dofs
    continuity = "".join("D" if each else "C" for each in dofs.is_discontinuous)
    return {
        "cell_type": meshes.template.cell_name,
        "refinements": -1,
        "element_degree": dofs.degree,
        "element": f"{dofs.count} dofs a cell in the components {continuity}",
    }


def compute_parts(operator: FormOperator) -> dict[str, Floats]:
    """Return the parts that ``MEANINGS`` lists, each with a row for every cluster. Collective.

    The matrix shows by its products with random functions. Each row of them is scaled to a unit
    vector and the logarithm of its length, so that no contrast hides a change.
    """
    coarse = operator.cells
    products = np.array([operator.apply(coarse.noise(seed))[0] for seed in range(3)])
    lengths = np.hypot.reduce(products, axis=0)
    lengths[lengths == 0] = 1
    weights = coarse.is_real * (1 + coarse.noise(3))
    weights /= weights.sum(axis=1, keepdims=True)
    x = (coarse.coordinates(coarse.own) - coarse.midpoints[coarse.own, None]) / coarse.diameter
    own = {
        "nodes": np.einsum("cn,cnd->cd", weights, x),
        "dirichlet": (weights[:, : coarse.width] * operator.own_dirichlet).sum(axis=1)[:, None],
        "matrix": np.einsum("cn,kcn->ck", weights, [*products / lengths, np.log(lengths)]),
    }
    sizes = operator.forms.meshes.partition.sizes[:, None].astype(float)
    return {"sizes": sizes, "corners": coarse.corners} | {
        k: coarse.gather(v) for k, v in own.items()
    }


def find_difference(
    operator: FormOperator,
    header: dict[str, Any],
    saved: dict[str, Floats],
    present: dict[str, Floats],
) -> str:
    """Say what a file was built for, if that is not this operator; else return ""."""
    coarse, ours = operator.cells, describe(operator)
    names = [
        f"{each['element']} on {each['cell_type']} cells in {len(parts['sizes'])} clusters"
        for each, parts in ((header, saved), (ours, present))
    ]
    if names[0] != names[1]:
        return f"other elements or clusters: {names[0]}, not {names[1]}"
    blur = ROUNDING * np.abs(coarse.corners).max() * coarse.resolution / coarse.sides.min()
    for name, meaning in MEANINGS.items():
        unit = coarse.diameter if name == "corners" else 1
        changes = np.abs(saved.get(name, present[name]) - present[name]).reshape(
            coarse.num_cells, -1
        )
        if (cells := ~(changes.max(axis=1) <= unit * (NEGLIGIBLE / 10 + 10 * blur))).any():
            if name == "nodes" and not np.allclose(saved["dirichlet"], present["dirichlet"]):
                # These dofs take other places in a cluster, so the two cannot be told apart.
                meaning = f"another mesh, or {MEANINGS['dirichlet']}"
            x = coarse.midpoints[cells][0].round(6).tolist()
            return meaning + ("" if cells.all() else f", first near x = {x}")
    return ""
