"""Time 1,000 steps in the aquifer under a tide: to a tolerance, in a trained space, and plainly.

The flow turns by ±45° with the period 0.4, at ε = 5e-3. Errors are in L², against fine steps.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem
from threadpoolctl import threadpool_limits

import slod_fenicsx as slod

from _cases import create_norm
from _experts import DT, Assembled, pulse
from _measure import timed
from _sites import SIZES, Aquifer
from run import print_table

STEPS, STRIDE, EPS = 1000, 50, 5e-3


def tide(step: int) -> float:
    """Return the flow's angle at the end of a step."""
    return np.pi / 4 * np.sin(2 * np.pi * (step + 1) * DT / 0.4)


def weights_at(step: int) -> list[float]:
    """Return those of the mass, the diffusion and the two flows."""
    return [0, EPS, np.cos(tide(step)), np.sin(tide(step))]


def by_slod(site: Aquifer, tolerance: float | None) -> Iterator[np.ndarray]:
    """Yield the checked steps, to a tolerance or else in a trained space."""
    angle, rate = (fem.Constant(site.space.mesh, 0.0) for _ in range(2))
    space = site.create_space(
        velocity=ufl.cos(angle) * site.flows[0] + ufl.sin(angle) * site.flows[1]
    )
    space = space if tolerance else space.train(parameters={angle: (-0.79, 0.79)}, dt=DT)
    stepper, f = space.create_stepper(DT, tolerance=tolerance), rate * site.source
    for step in range(STEPS):
        rate.value, angle.value = pulse(step), tide(step)
        stepper.step(f)
        if step % STRIDE == STRIDE - 1:
            yield stepper.solution().x.array


def main(size: str) -> None:
    """Print a row for each stepper."""
    site = Aquifer(SIZES["aquifer"][size], 8)
    site.eps.value, (plain, assembling) = EPS, timed(lambda: Assembled(site, flows=2))
    name, options = plain.race_steppers(1e-3, weights_at)

    def by_krylov(rtol: float) -> list[np.ndarray]:
        steps = plain.run(options | {"ksp_rtol": rtol}, weights_at)
        return list(itertools.islice(steps, STRIDE - 1, STEPS, STRIDE))

    norm, exact = create_norm(site.space, gradient=False), by_krylov(1e-6)
    peaks, rows = np.maximum.accumulate(list(map(norm, exact))), []
    for label, run, before in (
        (name, lambda: by_krylov(1e-3), assembling),
        ("tolerance=1e-2", lambda: list(by_slod(site, 1e-2)), 0),
        ("a trained space", lambda: list(by_slod(site, None)), 0),
    ):
        fields, seconds = timed(run)
        error = max(norm(u - v) / peak for u, v, peak in zip(fields, exact, peaks, strict=True))
        rows.append({"stepper": label, "error": error, "seconds": before + seconds})
    print_table("1,000 steps under the tide, with all set-up", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES["aquifer"], default="default")
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    with threadpool_limits(1):
        main(parser.parse_args().size)
