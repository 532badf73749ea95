import jax
import numpy as np

from jaxpop import Habitat, Model, Species, Status
from jaxpop.kernels.assembly import Rest, assembled


def test_those_who_can_invade_join_a_state_and_the_others_stay_out():
    """In this food chain the predator needs u > 1, and its enemy v > 9."""

    def joined(capacity, prey, predator, status):
        model = Model(
            Habitat(1.0, 2, 1.0),
            u=Species(1.0, reaction=lambda u, v: u * (1 - u / capacity - v / (1 + u))),
            v=Species(1.0, reaction=lambda u, v, w: v * (u / (1 + u) - 0.5 - w)),
            w=Species(1.0, reaction=lambda v, w: w * (v - 9 - w)),
        )
        rest = Rest(status, model.state([prey, 0.0, 0.0]))
        return assembled(model, model.state([2.0, predator, 0.1]), rest, np.False_)

    ok, lost = Status.ok, Status.not_converged
    cases = {
        (4, 4, 0.1, ok): (1, 1.5, 0),
        (4, 0, 0.1, ok): (1, 1.5, 0),
        (4, np.nan, 0.1, lost): (1, 1.5, 0),
        (4, 4, 0.0, ok): (4, 0, 0),
        (0.5, 0, 0.1, ok): (0.5, 0, 0),
    }
    *numbers, status = np.transpose(list(cases))
    rest = jax.jit(jax.vmap(joined))(*numbers, status.astype(int))
    assert (rest.status == ok).all()
    np.testing.assert_allclose(rest.density[..., 1], list(cases.values()), rtol=1e-9)
