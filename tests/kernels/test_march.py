"""The last steps of a march, on a logistic population whose end is known."""

import numpy as np

from jaxpop import Habitat, Model, Species
from jaxpop.kernels.course import Stop
from jaxpop.kernels.march import Care, marched
from jaxpop.kernels.outcome import ALONE


def test_a_path_that_closes_in_on_rest_ends_in_a_few_steps():
    model = Model(Habitat(1.0, 4, 1.0), u=Species(1.0, 1.0))
    run = marched(model, np.full((1, 5), 0.99), Care.at_first(()), stepping=ALONE)
    assert run.stop == Stop.at_rest
    np.testing.assert_allclose(run.at.y, 1, rtol=1e-12)
    assert run.at.steps <= 7  # The step control alone takes 9.
