"""The fill values of a masked array never pass for data."""

import numpy as np
import pytest

import slod_fenicsx as slod

from helpers import create_pair, create_problem


def test_masked_entries_are_refused_wherever_arrays_are_taken():
    meshes = create_pair(n=3, refinements=1)
    space, gaps = slod.create_space(create_problem(meshes)), np.ma.masked_less(np.arange(9.0), 1)
    for name, call in [
        ("values", lambda: space.solve_means(gaps)),
        ("points", lambda: space.prepare_outputs(points=[[0.5, np.ma.masked]])),
        ("f", lambda: space.solve(lambda x: np.ma.masked_less(x[0], 0.5))),
        ("velocity", lambda: create_problem(meshes, velocity=lambda x: [x[0], np.ma.log(-x[1])])),
    ]:
        with pytest.raises(ValueError, match=f"{name} must have no masked entries"):
            call()
    whole = np.ma.masked_less(np.arange(9.0), -1)
    assert np.array_equal(space.solve_means(whole), space.solve_means(whole.data))
