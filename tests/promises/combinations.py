"""The axes of the suite, each a small table, and the case that a seed draws from them.

A new kind of mesh, value, space or stepper is a new row. The first seeds take every row once.
"""

import zlib
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import slod_fenicsx as slod

from helpers import tag_cells, tag_facets
from plain_dolfinx import LEFT, RIGHT, Condition, Point, Reference, as_script, half_at, sides_of

DT = 0.04
STEPS = DT * np.array([1, 1, 1, 0.5, 0.5, 1.5])
JUMP = 5 / 8  # Along the fine mesh, and within coarse cells.

# The coarse cells along each axis, the refinements, and a degree of the sources that suits them.
CELLS = {
    "interval": ([12], 3, 2),
    "triangle": ([4, 3], 3, 2),
    "quadrilateral": ([4, 4], 3, 2),
    "tetrahedron": ([2, 1, 1], 3, 1),
    "hexahedron": ([4, 2, 1], 2, 2),
}

# What train is given, and whether the parameters may then move. A fine case has no space.
KINDS = {
    "plain": (lambda case: {}, False),
    "for_time": (lambda case: case.timing, False),
    "for_parameters": (lambda case: {"parameters": case.ranges}, True),
    "for_both": (lambda case: {"parameters": case.ranges} | case.timing, True),
    "fine": (None, True),
}

# The meshes, given the nested ones; and the layers that suit them.
PAIRS = {
    "nested": (lambda nested: nested, 1),
    "clusters": (
        lambda nested: slod.cluster_mesh(
            nested.fine, 8, cell_tags=nested.cell_tags, facet_tags=nested.facet_tags
        ),
        2,
    ),
}

# How two numbers make a value; `new` makes a Constant.
VALUES = {
    "uniform": lambda new, a, b: new(a),
    "by_tag": lambda new, a, b: {LEFT: new(a), RIGHT: new(b)},
    "numpy": lambda new, a, b: lambda x: np.where(x[0] < JUMP, *np.array([a, b])[..., None]),
}

SOURCES = VALUES | {"point": lambda new, a, b: Point(np.array([0.375, 0.5, 0.5]), new(a / 4))}

# A list of conditions; `fixed` makes a Constant of the operator, and `datum` one of the data.
BOUNDARIES = {
    "zero": lambda fixed, datum: [Condition([1, 2, 3, 4, 5, 6], None, 0)],
    "data": lambda fixed, datum: [
        Condition([1], None, lambda x: 1 + np.sin(2 * x[1]) / 2),
        Condition([2], fixed(0.5), datum(0.3)),
        Condition([3], 0, datum(0.1)),
    ],
    "facet_tags": lambda fixed, datum: [
        Condition([1, 2], {1: fixed(2), 2: fixed(0.5)}, datum(1)),
        Condition([3], None, {3: datum(0.4)}),
    ],
    "both_tags": lambda fixed, datum: [
        Condition([1], None, datum(1)),
        Condition([2, 3], {LEFT: fixed(1), RIGHT: fixed(0.3)}, {2: datum(0.2), 3: datum(0.5)}),
    ],
}

# The stabilization, the elements' degree, and the fine cells' Péclet number along x.
ELEMENTS = {"supg": ("supg", 1, 2), "galerkin": (None, 1, 0.4), "quadratic": (None, 2, 0.4)}

# A "poor" degree is 0, which makes errors that are large enough to test the warnings.
AXES = {
    "cell": CELLS,
    "kind": KINDS,
    "pair": PAIRS,
    "statement": ["coefficients", "coefficients", "script"],
    "origin": ["fresh", "loaded", "resumed"],
    "medium": VALUES,
    "source": SOURCES,
    "boundary": BOUNDARIES,
    "element": ELEMENTS,
    "form": ["convective", "conservative"],
    "scheme": ["euler", "bdf2", "crank_nicolson"],
    "tolerance": [None, None, 1e-5],
    "degree": ["ample", "ample", "ample", "poor"],
}
QUICK = max(map(len, AXES.values()))


def draw(seed):
    """Deal out each axis' rows in a new order each round; cells and kinds meet in every pair."""
    rows = {}
    for axis, table in AXES.items():
        lap, place = divmod(seed, len(table))
        order = np.random.default_rng([lap, zlib.crc32(axis.encode())]).permutation(len(table))
        index = {"cell": place, "kind": (place - lap + 2) % len(table)}.get(axis, order[place])
        rows[axis] = list(table)[index]
    return rows


def create_meshes(cell, counts, refinements):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    shape = {"cell_type": mesh.CellType[cell]} if len(counts) > 1 else {}
    coarse = create[len(counts) - 1](MPI.COMM_WORLD, *counts, **shape)
    cells, facets = tag_cells(coarse, half_at), tag_facets(coarse, sides_of(len(counts)))
    return slod.create_mesh_pair(coarse, refinements, cell_tags=cells, facet_tags=facets)


def hill(x):
    """Return an initial value whose median is 0, and which is 0 on the sides across x."""
    return np.sin(2 * np.pi * np.minimum(x[0], 0.5)) ** 2


class Case:
    """A problem with a source and a run. Two cases of one seed are equal, and share no object."""

    def __init__(self, seed):
        self.rows = rows = draw(seed)
        self.seed, self.random = seed, np.random.default_rng(seed)
        counts, refinements, self.degree = CELLS[rows["cell"]]
        stabilization, order, peclet = ELEMENTS[rows["element"]]
        self.is_script = rows["statement"] == "script"
        if self.is_script and stabilization:  # A script's SUPG is in its sources too.
            stabilization, order, peclet = ELEMENTS["galerkin"]
        self.training, self.follows = KINDS[rows["kind"]]
        pair_of, self.layers = PAIRS[rows["pair"]]
        self.meshes = pair_of(create_meshes(rows["cell"], counts, refinements + 1 - order))
        self.operator, self.data, dim = [], [], len(counts)
        self.sensor, value = np.array([0.75, 0.5, 0.5])[:dim], VALUES[rows["medium"]]

        eps = self.random.uniform(0.8, 1.2) / (2 * peclet * (counts[0] << refinements))
        flows = np.array([[1, 0.4, 0.2], [0.8, 0.1, 0.3]])[:, :dim]
        # The reaction always holds a Constant, so that there is a parameter to train for.
        reaction = VALUES["uniform"] if rows["medium"] == "numpy" else value
        coefficients = {
            "diffusion": value(self.fixed, eps, 3 * eps),
            "velocity": value(self.fixed, *flows),
            "reaction": reaction(self.fixed, 1, 0.5),
        }
        conditions = [
            each._replace(sides=sides)
            for each in BOUNDARIES[rows["boundary"]](self.fixed, self.datum)
            if (sides := [tag for tag in each.sides if tag <= 2 * dim])
        ]
        is_conservative = rows["form"] == "conservative"
        if self.is_script:  # So are its data on facets.
            conditions = [
                each if each.coefficient is None else each._replace(value=0) for each in conditions
            ]
            script = as_script(self.meshes, order, coefficients, conditions, is_conservative)
            self.problem = slod.VariationalProblem(*script, meshes=self.meshes)
        else:
            boundary = None if rows["boundary"] == "zero" else list(map(self.convert, conditions))
            self.problem = slod.ConvectionDiffusion(
                self.meshes,
                **coefficients,
                boundary=boundary,
                stabilization=stabilization,
                conservative=is_conservative,
                element_degree=order,
            )
        self.plain = coefficients, conditions, bool(stabilization), is_conservative

        self.f = self.plain_f = SOURCES[rows["source"]](self.datum, 1, 2)
        if isinstance(self.f, Point):
            self.plain_f = self.f._replace(place=self.f.place[:dim])
            self.f = self.f.strength * slod.PointSource([self.plain_f.place])
        capacity = value(lambda number: number, 1, 1.5)
        self.timing = {"dt": DT, "capacity": capacity}
        self.stepping = {"initial": hill, "scheme": rows["scheme"], "capacity": capacity}
        self.stepping["reaction"] = self.random.choice([0, 0.5])
        chosen = self.random.permutation(len(self.operator))[:2]
        self.parameters = [self.operator[index] for index in chosen]
        self.ranges = {each: (0.7 * start, 1.3 * start) for each, start in self.parameters}

    def constant(self, number, group):
        """Return a new Constant, and note it in the group with its first value."""
        group.append((fem.Constant(self.meshes.fine, np.array(number, float)), number))
        return group[-1][0]

    def fixed(self, number):
        return self.constant(number, self.operator)

    def datum(self, number):
        return self.constant(number, self.data)

    def convert(self, condition):
        """Return the package's condition, by tags or by a function of x."""
        where, coefficient, value = condition
        if "tags" not in self.rows["boundary"]:
            where = sides_of(3)[where[0]]
        if coefficient is None:
            return slod.Dirichlet(where, value)
        if coefficient == 0:
            return slod.Neumann(where, value)
        return slod.Robin(where, coefficient, value)

    def set_time(self, time):
        """Move the data, and the parameters if the case follows them. Time 0 sets them back."""
        for index, (each, start) in enumerate(self.data + self.parameters * self.follows):
            each.value = start * (1 + 0.25 * np.sin((4 + index) * time))

    def create_stepper(self, model):
        """Return a stepper of a space, which may have a tolerance, or the fine one."""
        more = {} if model is self.problem else {"tolerance": self.rows["tolerance"]}
        return model.create_stepper(DT, **self.stepping, **more)

    def steps(self):
        """Yield the length of each step, with the Constants at its end."""
        for dt, time in zip(STEPS, STEPS.cumsum(), strict=True):
            self.set_time(time)
            yield dt

    def build(self):
        """Return the space, or for a fine case the problem."""
        if not self.training:
            return self.problem
        degree = self.degree if self.rows["degree"] == "ample" else 0
        space = slod.create_space(self.problem, self.layers, degree=degree)
        training = self.training(self)
        return space.train(**training, modes=4) if training else space

    def reload(self, model, path):
        """Return this case made anew, and the space as loaded for that one."""
        twin = Case(self.seed)
        if model is self.problem:
            return twin, twin.problem
        model.save(path)
        return twin, slod.load_space(path, twin.problem)

    @cached_property
    def reference(self):
        return Reference(self.problem.function_space, *self.plain)
