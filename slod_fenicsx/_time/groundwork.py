"""The fine work behind a coarse run, which the runs of a space share."""

from typing import Any

import numpy as np
from scipy import sparse

from .._equation.cell_matrices import CellMatrices
from .._equation.coefficient import Coefficient
from .._equation.operator import Operator
from .._interface.probes import Probes
from .._online.model import Model
from .._online.projection import ProjectedTerms, create_probes
from .._support.parallel import total
from .._support.recent import Recent
from .._support.typing import Floats
from .cache import ProfileCache

# The estimate takes the median response time τ for all cells, and weighs each by its own τ over
# that, up to this ratio.
SLOWEST_CELL = 10

# For sources of degree p, f − Πf is taken as a wave of the number (p + 2)/H times this. It is
# fitted to true errors in time.
SOURCE_WAVE_NUMBER = 2.2

# A space remembers this many of the steps by which its runs have grown their bases.
REMEMBERED = 64


class Groundwork:
    """The fine work of a `Reduction`. Runs share it if they differ in uniform values alone.

    That is in a uniform capacity or reaction, or in the parameters. Creating one is collective.

    Args:
        model: The space.
        coefficients: The capacity and the stepper's reaction.
        scales: Those of the functions, from a checkpoint; or else they get the norm 1.
        thetas: The parameters' weights in that norm, if not those of the ranges' centre.

    Attributes:
        tables: Four groups of fine matrices: the terms of A; and the terms of the mass matrix with
            the weight 1, with a capacity that varies, and with a reaction that varies.
        reference: The `weights` for the centre, a uniform capacity of 1 and no uniform reaction.
        times: How long the response to a wave of f − Πf rises and fades, at unit capacity and
            at the slowest parameters.
        size_probes: Their products with a function give its L² norm.
        size_of_one: Those with 1.
        sizes: Those with Φ.
        means: Takes a state to its means on the own cells.
        fluxes: WᵀR, for the basis' fluxes R.
        memory: What runs have computed, for later ones that come the same way.
        profiles: Likewise, by the profile of a source.
    """

    def __init__(
        self,
        model: Model,
        coefficients: tuple[Coefficient, Coefficient],
        scales: Floats | None = None,
        thetas: Floats | None = None,
    ) -> None:
        operator, interiors, expansion = model.operator, model.interiors, model.expansion
        coarse, self._expansion = operator.cells, expansion
        # Trained sources count as the polynomials that would be as many.
        enrichment = (interiors.count / interiors.polynomials.count) ** (1 / coarse.dim)
        waves = SOURCE_WAVE_NUMBER * (model.settings.degree + 2) * enrichment
        self.times = np.array(operator.scales.times(waves))
        groups: list[list[CellMatrices]] = [[], [], [], []]
        for number in range(expansion.count):
            term = expansion.term(number)
            groups[0].append(term.stiffness())
            if number:
                self.times = np.maximum(self.times, term.scales.times(waves))
            if number == 0 or expansion.weighs_loads:
                groups[1].append(term.mass())
                for group, each in zip(groups[2:], coefficients, strict=True):
                    if not each.is_uniform:
                        group.append(term.mass(np.asarray(each.values)))
        self._groups = np.repeat(np.arange(4), [len(group) for group in groups])
        capacity, reaction = (
            Coefficient(plain) if each.is_uniform else each
            for each, plain in zip(coefficients, (1.0, 0.0), strict=True)
        )
        self.reference = self.weights((capacity, reaction), np.eye(1, expansion.count)[0])
        unit = self.reference if thetas is None else self.weights(coefficients, thetas)

        rising, _ = lasting(self.times, operator, capacity, reaction)
        # A user's mass form may have any scale.
        sums = groups[1][0].apply(coarse.is_real.astype(float)).sum(axis=1)
        densities = coarse.gather(sums / coarse.masses.sum(axis=1))
        _check_mass(operator, groups[1][0])
        gains = np.minimum(rising / np.median(rising), SLOWEST_CELL)
        probes = create_probes(operator, gains / capacity.cell_means(operator) / densities)
        terms = [each for group in groups for each in group]
        self.tables = ProjectedTerms(model, terms, probes, unit[2], scales)
        self._read_basis(model)
        self.memory = Recent[Any](REMEMBERED)
        self.profiles = ProfileCache[Any](operator.comm)

    def weights(self, coefficients: tuple[Coefficient, Coefficient], thetas: Floats) -> Floats:
        """Return those of the terms in M, in A with the reaction, and in M for the capacity 1."""
        weights, is_unit = np.zeros((3, len(self._groups))), self._groups == 1
        of_loads = thetas if self._expansion.weighs_loads else np.ones(1)
        weights[1, self._groups == 0], weights[2, is_unit] = thetas, of_loads
        for row, each in enumerate(coefficients):
            if each.is_uniform:
                weights[row, is_unit] += each.values * of_loads
            else:
                weights[row, self._groups == 2 + row] = of_loads
        return weights

    def _read_basis(self, model: Model) -> None:
        coarse, interiors, basis = model.operator.cells, model.interiors, model.basis
        masses, probes, scales = coarse.masses, self.tables.probes, self.tables.scales
        self.size_probes = Probes(coarse, masses / np.sqrt(coarse.add_up(masses)))
        self.size_of_one = total(coarse.comm, self.size_probes.test(np.ones_like(masses)))
        reduced = np.empty((len(masses), basis.traces.shape[1], probes.count))
        tests = np.empty((len(masses), coarse.width, probes.count))
        for cell in range(len(masses)):
            reduced[cell] = interiors.reduce(
                self.size_probes.on(cell)[None], slice(cell, cell + 1)
            )[0]
            tests[cell] = probes.on(cell)[: coarse.width]
        self.sizes = total(coarse.comm, basis.test(reduced).T) * scales
        self.fluxes = total(coarse.comm, basis.test(tests, basis.fluxes)).T * scales
        self.means = sparse.csr_array(model.system.means @ sparse.diags_array(scales))
        self.sources = self.tables.prepare_sources(
            lambda cell: interiors.loads[interiors.rows[cell]]
        )


def lasting(
    times: Floats, operator: Operator, capacity: Coefficient, reaction: Coefficient
) -> list[Floats]:
    """Return times for a unit capacity and no reaction, with these in their place."""
    capacities, decay = capacity.cell_means(operator), np.maximum(reaction.cell_means(operator), 0)
    return [capacities / (1 / each + decay) for each in times]


def _check_mass(operator: Operator, mass: CellMatrices) -> None:
    """Refuse a user's mass form that is not positive on each cell, and in each component."""
    coarse = operator.cells
    ones = np.moveaxis(coarse.ones, 2, 0)
    sums = coarse.gather(np.transpose([(each * mass.apply(each)).sum(axis=1) for each in ones]))
    if not (sums > 0).all():
        cell, component = np.argwhere(~(sums > 0))[0]
        raise ValueError(
            f"mass must be positive in each component, got {sums[cell, component]:g} for component "
            f"{component} near x = {coarse.midpoints[cell].round(6).tolist()}. If a part has no "
            "time derivative, give create_stepper a tolerance"
        )
