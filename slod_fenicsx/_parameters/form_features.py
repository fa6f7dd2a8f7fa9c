"""The features of an operator that is known by its forms: its action within single fine cells.

For a few trial functions u, they are a(u, v) for each shape function v of the cell, and for v = 1.
The constants and the coordinates among the u show a reaction and a flow, which a cell's matrix
would hide below its diffusion. A *site* is a fine cell: 0, its cluster, its slot, and 0.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh

from .._clusters.numbering import keys_with_ghosts, unroll
from .._forms.operator import FormOperator
from .._support.parallel import concatenate, total
from .._support.recent import Recent
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats, Ints
from .features import DIFFUSION, LOAD, RANDOM_SITES
from .parameters import Parameters

# The columns of an integral's entities that are cells, and their number.
CELL_COLUMNS = {"cell": ([0], 1), "exterior_facet": ([0], 2), "interior_facet": ([0, 2], 4)}


class FormFeatures:
    """It has the members of `Features`. All calls are collective."""

    def __init__(self, operator: FormOperator, parameters: Parameters) -> None:
        self._meshes, self._parameters = (meshes := operator.forms.meshes), parameters
        coarse, self._keys = meshes.cells, keys_with_ghosts(meshes.partition, meshes.fine)
        x = (coarse.coordinates(coarse.own) - coarse.midpoints.mean(axis=0)) / coarse.diameter
        ones = np.moveaxis(coarse.ones, 2, 0)
        trials = [
            coarse.noise(0),
            *ones,
            *(one * x[..., i] for one in ones for i in range(coarse.dim)),
        ]
        self._trials = [meshes.blocks.join(each, "trial") for each in trials]
        self._load = fem.Function(meshes.blocks.broken_space)
        self._dofs = unroll(self._load.function_space.dofmap)
        followed = set(map(id, parameters.constants))
        forms = {DIFFUSION: operator.forms.bilinear, LOAD: operator.forms.mass}
        forms = {
            kind: each for kind, each in forms.items() if followed & set(map(id, each.constants()))
        }
        self._actions = [self._compile(each) for each in forms.values()]
        self._shape = len(forms), len(trials), meshes.dofs.count + coarse.components
        self.kinds = np.repeat(list(forms), self._shape[1] * self._shape[2])[None]
        self._bound = Recent[tuple[Ints, Ints, list[fem.Form]]](2)

    def at(self, sites: Ints) -> Floats:
        """See `Features.at`."""
        keys = sites[:, 1] * self._meshes.cells.num_fine_cells + sites[:, 2]

        def bind() -> tuple[Ints, Ints, list[fem.Form]]:
            cells = np.flatnonzero(np.isin(self._keys, keys))
            return cells, np.searchsorted(np.unique(keys), self._keys[cells]), self._bind(cells)

        cells, rows, forms = self._bound.get(keys.tobytes(), bind)
        distinct, places = np.unique(keys, return_inverse=True)
        values = np.zeros((len(distinct), self.kinds.shape[1]))
        values[rows] = np.hstack(
            [np.empty((len(cells), 0)), *(self._evaluate(each, cells) for each in forms)]
        )
        return total(self._meshes.comm, values)[places]

    def choose_sites(self) -> Ints:
        """See `Features.choose_sites`."""
        sizes, random = self._meshes.partition.sizes, np.random.default_rng(0)
        clusters = random.integers(len(sizes), size=RANDOM_SITES)
        keys = [clusters * sizes.max() + random.integers(sizes[clusters]), *self._most_affected()]
        clusters, slots = np.divmod(np.unique(np.concatenate(keys)), sizes.max())
        return np.column_stack([0 * slots, clusters, slots, 0 * slots])

    def find_scales(self, table: Floats, sites: Ints) -> Floats:
        """See `Features.find_scales`. A cell's entries for one trial function share theirs."""
        count = self._meshes.dofs.count
        sizes = np.abs(table).reshape(*table.shape[:2], *self._shape)
        sizes[..., :count] = sizes[..., :count].max(axis=-1, keepdims=True)
        # A feature may pass through 0, or be nothing but rounding.
        floors = np.maximum(
            sizes.max(axis=0) / 100, NEGLIGIBLE * sizes[..., :1, :1].max(axis=0) * 100
        )
        scales = np.maximum(sizes.min(axis=0), floors).reshape(len(sites), -1)
        return np.where(scales > 0, scales, 1)

    def _most_affected(self) -> list[Ints]:
        """Return, for each parameter and trial function, the key of one cell in each cluster."""
        parameters, partition = self._parameters, self._meshes.partition
        count, cells, found = parameters.box.shape[1], np.arange(len(partition.clusters)), []
        for form in self._bind(np.arange(len(self._keys)), 2):
            tables = []
            for unit in 0.4 + 0.3 * np.eye(count + 1, count):
                with parameters.at(parameters.from_unit(unit)):
                    tables.append(self._evaluate(form, cells))
            for table in tables[:-1]:
                changes = self._meshes.numbering.of_cells(np.abs(table - tables[-1]).sum(axis=1))
                # Unlike the largest, the first large one is not decided by rounding.
                slots = np.argmax(changes >= 0.9 * changes.max(axis=1, keepdims=True), axis=1)
                keys = self._meshes.cells.own * partition.sizes.max() + slots
                found.append(concatenate(self._meshes.comm, keys))
        return found

    def _evaluate(self, form: fem.Form, cells: Ints) -> Floats:
        dofs, array = self._dofs[cells], self._load.x.array
        array[dofs] = 0
        fem.assemble_vector(array, form)
        ones = self._meshes.dofs.components[:, None] == np.arange(self._meshes.cells.components)
        return np.hstack([array[dofs], array[dofs] @ ones])

    def _compile(self, form: ufl.Form) -> tuple[fem.forms.CompiledForm, list[tuple[str, Ints]]]:
        """Return a(u, ·) with a subdomain for each integral, and the entities of each."""
        v, u = form.arguments()
        broken = ufl.TestFunction(self._load.function_space)
        integrals = ufl.replace(form, {u: self._trials[0], v: broken}).integrals()
        entities = [
            (each.integral_type(), _entities_of(each, self._meshes.fine)) for each in integrals
        ]
        apart = [
            ufl.Integral(each.integrand(), kind, each.ufl_domain(), number, each.metadata(), None)
            for number, (each, (kind, _)) in enumerate(zip(integrals, entities, strict=True))
        ]
        return self._meshes.compile(ufl.Form(apart)), entities

    def _bind(self, cells: Ints, trials: int | None = None) -> list[fem.Form]:
        """Return each form for each of the first trial functions, on the entities at some cells."""
        forms, spaces = [], [self._load.function_space]
        for compiled, entities in self._actions:
            subdomains: dict[fem.IntegralType, list[tuple[int, Ints]]] = {}
            for number, (kind, rows) in enumerate(entities):
                near = rows[np.isin(rows[:, CELL_COLUMNS[kind][0]], cells).any(axis=1)]
                subdomains.setdefault(fem.IntegralType[kind], []).append((number, near.ravel()))
            constants = {each: each for each in compiled.ufl_form.constants()}
            for trial in self._trials[:trials]:
                functions = {each: each for each in compiled.ufl_form.coefficients()}
                functions[self._trials[0]] = trial
                forms.append(
                    fem.create_form(
                        compiled, spaces, self._meshes.fine, subdomains, functions, constants
                    )
                )
        return forms


def _entities_of(integral: ufl.Integral, domain: mesh.Mesh) -> Ints:
    """Return the entities that DOLFINx integrates over on this rank, one a row. Collective."""
    name, topology, number = integral.integral_type(), domain.topology, integral.subdomain_id()
    kind, dim = fem.IntegralType[name], topology.dim - (name != "cell")
    data = integral.subdomain_data()
    if name != "cell":
        topology.create_entity_permutations()
        topology.create_connectivity(dim, topology.dim)
    if number == "everywhere":
        every = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        number, data = 0, mesh.meshtags(domain, dim, every, 0)
    found = dict(fem.forms.get_integration_domains(kind, data, [number]))
    return np.asarray(found.get(number, ()), np.int32).reshape(-1, CELL_COLUMNS[name][1])
