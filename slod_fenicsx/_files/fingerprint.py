"""A few numbers for each coarse cell, by which a saved space recognizes its problem."""

from pathlib import Path
from typing import Any

import numpy as np

from .._equation.operator import Operator
from .._support.typing import Floats

# Two problems are the same if their fingerprints agree to this fraction; the rest is rounding.
AGREEMENT = 1e-11

# What a difference in each part means, in the order in which they are compared.
MEANINGS = {
    "corners": "another coarse mesh",
    "diffusion": "another diffusion",
    "velocity": "another velocity",
    "reaction": "another reaction",
    "stabilized": "another stabilization",
    "dirichlet": "another kind of boundary condition: its Dirichlet facets differ",
    "robin": "another kind of boundary condition: its Robin facets or coefficients differ",
}
COEFFICIENTS = ("diffusion", "velocity", "reaction")


def compute_fingerprint(operator: Operator) -> dict[str, Floats]:
    """Return the parts that ``MEANINGS`` lists, each with a row for every cell. Collective."""
    coefficients, count = operator.coefficients, len(operator.topology.own)
    own = {name: _summarize(coefficients.values(name)) for name in coefficients.shapes}
    own["stabilized"] = np.full((count, 1), float(coefficients.stabilized))
    own["dirichlet"] = _summarize(operator.own_fixed.astype(float))
    robin = operator.own_robin.tocoo()
    own["robin"] = np.column_stack(
        [
            np.bincount(robin.row, np.abs(robin.data), count),
            np.bincount(robin.row, robin.data * _weights(robin.col), count),
        ]
    )
    parts = {name: operator.gather(rows) for name, rows in own.items()}
    return {"corners": operator.topology.corners, **parts}


def check_fingerprint(
    path: Path,
    operator: Operator,
    header: dict[str, Any],
    saved: dict[str, Floats],
    present: dict[str, Floats],
) -> None:
    """Refuse a file whose problem is not this one, with the cause."""
    start = f"problem does not match the space in {str(path)!r}, which was built for "
    shapes = [
        f"{len(parts['corners'])} {cell_type} cells with {refinements} refinements"
        for parts, cell_type, refinements in (
            (saved, header["cell_type"], header["refinements"]),
            (present, operator.template.cell_name, operator.meshes.refinements),
        )
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(f"{start}another mesh: {shapes[0]}, not {shapes[1]}")
    changes = {name: _relative_change(saved[name], present[name]) for name in MEANINGS}
    differing = [name for name, change in changes.items() if change.max() > AGREEMENT]
    if not differing:
        return
    name = differing[0]
    if name in COEFFICIENTS:
        # A new coefficient can move the quadrature points, and so change the others a little.
        name = max(
            (each for each in differing if each in COEFFICIENTS),
            key=lambda each: changes[each][:, 0].max(),
        )
    cells = changes[name].max(axis=1) > AGREEMENT
    x = operator.topology.midpoints[cells][0].round(6).tolist()
    raise ValueError(start + MEANINGS[name] + ("" if cells.all() else f", first near x = {x}"))


def _relative_change(old: Floats, new: Floats) -> Floats:
    old, new = old.reshape(len(old), -1), new.reshape(len(new), -1)
    sizes = np.abs([old, new]).max(axis=(0, 2))[:, None]
    # The second term allows for a value that is zero but for rounding.
    return np.abs(old - new) / (sizes + 1e-3 * (sizes.max() or 1))


def _summarize(values: Floats) -> Floats:
    """Return each cell's mean absolute value, and a mean with irregular weights."""
    if len(values) > 1 and values.strides[0] == 0:
        return _summarize(values[:1]).repeat(len(values), axis=0)
    size = int(np.prod(values.shape[1:]))
    rows = values.reshape(len(values), size)
    magnitudes = np.array([np.abs(row).mean() for row in rows])
    return np.column_stack([magnitudes, rows @ _weights(np.arange(size)) / size])


def _weights(indices: np.ndarray) -> Floats:
    """Return numbers in [1, 2) with no pattern that data are likely to share."""
    residues = indices.astype(np.int64) % 65521
    return 1 + (residues**2 * 40503 + residues * 9973) % 65521 / 65521
