"""The default method of `simulate` on a rectangle: its accuracy and its choice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop
from jaxpop.integrate.automatic import Stepped

HABITAT = jaxpop.Habitat((4.0, 3.0), (16, 12), lambda x, y: 1 + 0.5 * jnp.sin(x + y))
START = {"u": lambda x, y: 0.1 * jnp.exp(-(x**2) - y**2)}


def spreading(diffusion):
    return jaxpop.Model(HABITAT, u=jaxpop.Species(diffusion, 1.0))


def by_scipy(model, start, times):
    first, rate = model.state(start), jax.jit(lambda y, t: model.rate(y, t))

    def slope(t, y):
        return np.ravel(rate(y.reshape(first.shape), t))

    run = solve_ivp(slope, (0, times[-1]), first.ravel(), "LSODA", times, rtol=1e-10, atol=1e-13)
    return run.y.T.reshape(-1, *first.shape)


@pytest.mark.parametrize(
    ("diffusion", "method"),
    [
        (0.05, Stepped.explicit),
        (5.0, Stepped.stabilised),
        pytest.param(1e5, Stepped.implicit, marks=pytest.mark.slow),
    ],
)
def test_the_method_follows_the_stiffness_and_the_accuracy_stays(diffusion, method):
    model, times = spreading(diffusion), [0.7, 2.0, 5.0]
    run, truth = jaxpop.simulate(model, START, times), by_scipy(model, START, times)
    assert (run.status, run.method) == (jaxpop.Status.ok, method)
    assert (abs(run.density - truth).max((1, 2, 3)) < 2e-5 * truth.max((1, 2, 3))).all()


def test_a_coast_adds_no_stiffness():
    land = np.where(np.eye(12, 10, 3) > 0, np.nan, 1.0)
    model = jaxpop.Model(
        jaxpop.Habitat((12.0, 10.0), (12, 10), land, corner=(0.0, 0.0)), u=jaxpop.Species(4.0, 1.0)
    )
    run, truth = jaxpop.simulate(model, START, [6.0]), by_scipy(model, START, [6.0])
    assert run.method == Stepped.explicit
    assert np.nanmax(abs(run.density - truth)) < 2e-5 * truth.max()


def test_no_stiffness_keeps_the_steps_going_back_and_forth_between_two_methods():
    """This front takes some 145 steps without leeway, and 240 if every other one is rejected."""
    habitat, front = jaxpop.Habitat((50.0, 6.0), (200, 24)), [lambda x: 1 / (1 + jnp.exp(x / 2))]
    for diffusion in np.geomspace(0.5, 2, 12):
        model = jaxpop.Model(habitat, u=jaxpop.Species(diffusion, 1.0))
        run = jaxpop.simulate(model, front, [10.0], max_steps=115 if diffusion < 1 else 160)
        assert run.status == jaxpop.Status.ok


@pytest.mark.slow
def test_it_notices_stiffness_that_the_diagonal_hides():
    """A fast damped rotation about a slowly moving centre holds explicit steps to its period."""

    def turning(own, other, t, rate):
        centre = jnp.exp(-t / 50)
        return -centre / 50 - 100 * (own - centre) + rate * (other - centre)

    model = jaxpop.Model(
        jaxpop.Habitat((1.0, 1.0), (2, 2)),
        u=jaxpop.Species(1e-3, reaction=lambda u, v, t: turning(u, v, t, -1e4), signed=True),
        v=jaxpop.Species(1e-3, reaction=lambda u, v, t: turning(v, u, t, 1e4), signed=True),
    )
    run = jaxpop.simulate(model, {"u": 1.0, "v": 1.0}, [100.0], max_steps=20_000)
    assert (run.status, run.method) == (jaxpop.Status.ok, Stepped.implicit)
    np.testing.assert_allclose(run.mean_density, np.exp(-2), rtol=1e-5)
