"""A few numbers for each coarse cell, by which a saved space recognizes its problem."""

from pathlib import Path
from typing import Any

import numpy as np

from .._equation.operator import Operator
from .._equation.sampled_operator import SampledOperator
from .._forms.operator import FormOperator
from .._meshes.topology import CoarseTopology
from .._support.arrays import batches
from .._support.rounding import ROUNDING
from .._support.typing import Floats, Ints
from . import form_fingerprint

# Two problems are the same if their sums agree to this fraction; the rest is rounding.
AGREEMENT = 1e-11

# The same for the logarithms, which are in units of the local diffusion. Rounding in a strong flow
# is large in these units.
LOG_AGREEMENT = 1e-6

ROBIN = "another kind of boundary condition: its Robin facets or coefficients differ"

# What a difference in each part means, in the order in which they are compared.
MEANINGS = {
    "corners": "another coarse mesh",
    "connections": "another coarse mesh, whose cells are joined differently",
    "bulges": "another coarse mesh, whose cells are curved differently",
    "conservative": "the other value of conservative",
    "diffusion": "another diffusion",
    "velocity": "another velocity",
    "reaction": "another reaction",
    "log_diffusion": "another diffusion",
    "log_velocity": "another velocity",
    "log_reaction": "another reaction",
    "stabilized": "another stabilization",
    "dirichlet": "another kind of boundary condition: its Dirichlet facets differ",
    "robin": ROBIN,
    "log_robin": ROBIN,
}
COEFFICIENTS = ("diffusion", "velocity", "reaction")
LENGTHS = ("corners", "bulges")
EXACT = ("connections", "conservative", "stabilized", "dirichlet")

# Version 1 lacks these parts, and had no feature that makes them anything but zero.
ZERO_IF_ABSENT = ("bulges", "conservative")


def compute_fingerprint(operator: Operator) -> dict[str, Floats]:
    """Return the parts that ``MEANINGS`` lists, each with a row for every cell. Collective.

    A plain sum sees small changes of a cell's largest values. A sum of logarithms sees the values
    beside them too, however great the contrast.
    """
    if isinstance(operator, FormOperator):
        return form_fingerprint.compute_parts(operator)
    assert isinstance(operator, SampledOperator)
    coefficients, topology = operator.coefficients, operator.topology
    count, dim = len(topology.own), operator.template.dim
    diffusion, sides = coefficients.harmonic_diffusion[topology.own], topology.sides[topology.own]
    own = {}
    for power, name in enumerate(COEFFICIENTS):
        values = coefficients.values(name)
        own[name] = _summarize(values)
        units = diffusion / sides**power if power else None
        own[f"log_{name}"] = _summarize_logarithms(values, units)
    own["bulges"] = _summarize_bulges(topology)
    own["conservative"] = np.full((count, 1), float(operator.conservative))
    own["stabilized"] = np.full((count, 1), float(coefficients.stabilized))
    own["dirichlet"] = _summarize(operator.own_fixed.astype(float))

    robin = operator.own_robin.tocoo()
    weights = _weights(robin.col)
    units = diffusion / sides * (sides / operator.template.divisions) ** (dim - 1)
    logarithms = np.arcsinh(robin.data / units[robin.row]) / operator.template.num_skeleton
    sums = [
        np.bincount(robin.row, terms, count).astype(float)
        for terms in (np.abs(robin.data), robin.data * weights, logarithms * weights)
    ]
    own["robin"], own["log_robin"] = np.column_stack(sums[:2]), sums[2][:, None]
    parts = {name: operator.cells.gather(rows) for name, rows in own.items()}
    return {"corners": topology.corners, "connections": _connections(topology), **parts}


def check_fingerprint(
    path: Path,
    operator: Operator,
    header: dict[str, Any],
    saved: dict[str, Floats],
    present: dict[str, Floats],
) -> None:
    """Refuse a file whose problem is not this one, with the cause."""
    holder = "space" if "sigma" in header else "run"
    start = f"problem does not match the {holder} in {str(path)!r}, which was built for "
    if isinstance(operator, FormOperator) != ("element" in header):
        kinds = "a ConvectionDiffusion on create_mesh_pair", "clusters or a VariationalProblem"
        raise ValueError(start + kinds["element" in header])
    if isinstance(operator, FormOperator):
        if difference := form_fingerprint.find_difference(operator, header, saved, present):
            raise ValueError(start + difference)
        return
    assert isinstance(operator, SampledOperator)
    shapes = [
        f"{len(parts['corners'])} {cell_type} cells with {refinements} refinements"
        for parts, cell_type, refinements in (
            (saved, header["cell_type"], header["refinements"]),
            (present, operator.template.cell_name, operator.nested.refinements),
        )
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(f"{start}another mesh: {shapes[0]}, not {shapes[1]}")
    if (degree := header["element_degree"]) != operator.template.degree:
        raise ValueError(f"{start}element_degree={degree}, not {operator.template.degree}")
    saved = {name: np.zeros_like(present[name]) for name in ZERO_IF_ABSENT} | saved
    changes = {
        name: _change(name, saved[name], present[name], operator.topology)
        for name in MEANINGS
        if name in saved
    }
    differing = [name for name, change in changes.items() if change.max() > 1]
    if not differing:
        return
    name = differing[0]
    if name in COEFFICIENTS:
        # A new coefficient can move the quadrature points, and so change the others a little.
        name = max(
            (each for each in differing if each in COEFFICIENTS),
            key=lambda each: changes[each][:, 0].max(),
        )
    cells = changes[name].max(axis=1) > 1
    x = operator.topology.midpoints[cells][0].round(6).tolist()
    raise ValueError(start + MEANINGS[name] + ("" if cells.all() else f", first near x = {x}"))


def _change(name: str, old: Floats, new: Floats, topology: CoarseTopology) -> Floats:
    """Return the differences in one part, as multiples of what rounding can explain."""
    old, new = old.reshape(len(old), -1), new.reshape(len(new), -1)
    if old.shape != new.shape:
        return np.full(new.shape, np.inf)
    corners, differences = topology.corners, np.abs(old - new)
    if name in EXACT:
        return differences / AGREEMENT
    blur = ROUNDING * np.abs(corners).max()
    if name in LENGTHS:
        return differences / (AGREEMENT * np.ptp(corners, axis=(0, 1)).max() + blur)
    # Far from the origin, as on a map, each partition rounds the points of the samples otherwise.
    first, second = np.triu_indices(corners.shape[1], 1)
    edges = np.linalg.norm(corners[:, first] - corners[:, second], axis=2)
    noise = blur * topology.template.divisions / edges.min(axis=1, keepdims=True)
    if name.startswith("log_"):
        return differences / (LOG_AGREEMENT + noise)
    sizes = np.abs([old, new]).max(axis=(0, 2))[:, None]
    largest = sizes.max() or 1
    # The terms with the largest allow for a value that is zero but for rounding.
    return differences / (AGREEMENT * (sizes + 1e-3 * largest) + noise * largest)


def _connections(topology: CoarseTopology) -> Ints:
    """Return the first cell at each vertex; how doubled vertices are numbered may vary."""
    _, first, numbers = np.unique(topology.vertices.ravel(), return_index=True, return_inverse=True)
    return first[numbers].reshape(topology.vertices.shape) // topology.vertices.shape[1]


def _summarize(values: Floats) -> Floats:
    """Return each cell's mean absolute value, and a mean with irregular weights."""
    if len(values) > 1 and values.strides[0] == 0:
        return _summarize(values[:1]).repeat(len(values), axis=0)
    size = int(np.prod(values.shape[1:]))
    rows = values.reshape(len(values), size)
    magnitudes = np.array([np.abs(row).mean() for row in rows])
    return np.column_stack([magnitudes, rows @ _weights(np.arange(size)) / size])


def _summarize_logarithms(values: Floats, units: Floats | None) -> Floats:
    """Return each cell's weighted mean of a coefficient on a logarithmic scale, by component.

    Values below a cell's unit fade out. The diffusion, which is positive, needs no unit.
    """
    if not any(values.strides[:3]):
        values = values[:, :1, :1]
    points, components = values.shape[1] * values.shape[2], int(np.prod(values.shape[3:]))
    weights = _weights(np.arange(points))
    means = np.empty((len(values), components))
    for cells in batches(np.arange(len(values)), points * components):
        samples = values[cells].reshape(len(cells), points, components)
        if units is None:
            logarithms = _tensor_logarithms(samples)
        else:
            samples = samples / units[cells, None, None]
            lengths = np.sqrt(np.einsum("...i,...i", samples, samples))[..., None]
            logarithms = samples * (np.arcsinh(lengths) / np.where(lengths > 0, lengths, 1))
        means[cells] = weights @ logarithms / weights.sum()
    return means


def _tensor_logarithms(flattened: Floats) -> Floats:
    """Return the logarithm on the diagonal, and the other entries in proportion to the diagonal."""
    dim = round(flattened.shape[-1] ** 0.5)
    diagonal = flattened[..., :: dim + 1]
    roots = np.sqrt(diagonal)
    result = flattened / (roots[..., None] * roots[..., None, :]).reshape(flattened.shape)
    result[..., :: dim + 1] = np.log(diagonal)
    return result


def _summarize_bulges(topology: CoarseTopology) -> Floats:
    """Summarize how far the own cells' fine nodes lie from where straight cells have them."""
    template, summaries = topology.template, [np.empty((0, 2))]
    for cells in batches(topology.own, template.num_nodes * template.dim):
        straight = template.hats @ topology.corners[cells]
        summaries.append(_summarize(topology.node_coordinates(cells) - straight))
    return np.concatenate(summaries)


def _weights(indices: np.ndarray) -> Floats:
    """Return numbers in [1, 2) with no pattern that data are likely to share."""
    residues = indices.astype(np.int64) % 65521
    return 1 + (residues**2 * 40503 + residues * 9973) % 65521 / 65521
