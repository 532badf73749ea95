"""What the grid check makes of two results."""

import numpy as np
import pytest
import xarray as xr

from jaxpop import JaxpopWarning, Status, Sweep
from jaxpop.study import grid_check


def result(h, task, limit, order):
    """Densities that tend to 1, to `limit` and, for a signed species, to 0."""
    means = np.array([1 + h**2, limit + h**order, h**2])
    variables = {"status": Status.settled, "mean_density": ("species", means)}
    if task == "outcome":
        variables["survives"] = ("species", np.ones(3, bool))
    return xr.Dataset(variables, {"species": ["u", "v", "w"]}, {"task": task})


def checked(*how):
    coarse, fine = result(0.01, *how), result(0.005, *how)
    return grid_check.checked(coarse, Sweep.crossed(), 1, lambda _: fine, [False, False, True])


@pytest.mark.parametrize("task", ["outcome", "steady"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_survivor_that_vanishes_with_the_spacing_gets_a_warning(task, order):
    with pytest.warns(JaxpopWarning, match="density of v is within the grid's own error"):
        found = checked(task, 0.0, order)
    assert found["grid_survivor_unresolved"].values.tolist() == [False, True, False]
    assert "1 have a survivor" in grid_check.report(found)[1]


def test_a_rare_survivor_that_is_resolved_gets_none(recwarn):
    assert not checked("outcome", 1e-7, 4)["grid_survivor_unresolved"].any()
    assert not recwarn
