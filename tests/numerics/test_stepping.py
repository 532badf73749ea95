"""The Rosenbrock methods, as Diffrax runs them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxpop import Habitat, Model, Rosenbrock, Species

TERM = diffrax.ODETerm(lambda t, y, model: model.rate(y, t))
MODEL = Model(
    Habitat(1.0, 5, lambda x: 1 + x),
    u=Species(0.01, reaction=lambda u, v, p, t: u * (1 - (u + v) / p) + jnp.sin(2 * t)),
    v=Species(0.02, 2.0, taxis={"u": 0.01}),
)
START = MODEL.state({"u": lambda x: 0.5 + x / 4, "v": 0.3})


@pytest.mark.parametrize("order", [3, 4])
def test_order_in_time(order):
    times = np.array([0.3, 1.0])  # The first falls inside a step, so the dense output counts too.
    exact = solve_ivp(
        lambda t, y: np.ravel(MODEL.rate(y.reshape(2, -1), t)),
        (0, 1), START.ravel(), "DOP853", times, rtol=1e-13, atol=1e-14,
    ).y.T.reshape(2, 2, -1)  # fmt: skip

    @jax.jit
    def errors(step):
        saved = diffrax.SaveAt(ts=times)
        run = diffrax.diffeqsolve(
            TERM, Rosenbrock(order), 0.0, 1.0, step, START, MODEL, saveat=saved
        )
        return jnp.abs(run.ys - exact).max((1, 2))

    # With sixteen times the steps, t = 0.3 lies at the same fraction of its step.
    inside, _ = np.log2(errors(1 / 8) / errors(1 / 128)) / 4
    _, at_end = np.log2(errors(1 / 64) / errors(1 / 128))
    assert at_end == pytest.approx(order, abs=0.1)
    assert inside > order - 0.2


@pytest.mark.parametrize("order", [3, 4])
def test_a_huge_step_removes_every_decaying_mode(order):
    model = Model(Habitat(1.0, 5, 1.0), u=Species(1.0, reaction=lambda u: -u))
    rough = jnp.array([[1.0, 0.0, 3.0, 0.0, 1.0, 2.0]])
    after = jax.jit(lambda: Rosenbrock(order).step(TERM, 0.0, 1e9, rough, model, None, False)[0])()
    assert np.abs(after).max() < 1e-7
