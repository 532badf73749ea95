import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from jaxpop.batching.driving import run
from jaxpop.inference.descent import End, Trial, descend

FAILED = 7
CENTRE, OUTSIDE = np.array([0.3, 0.6, 0.45]), np.array([1.2, 0.5, -0.1])
BEYOND = np.array([1.4, 0.2, 0.9])
TURN = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
SKEW = np.c_[[10, 3, 1]] * TURN
STARTS = np.random.default_rng(0).random((50, 3))


def bowl(z):
    return 1 + jnp.sum((z - CENTRE) ** 2)


def rosenbrock(z):
    x = 4 * z - 2
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


FUNCTIONS = {
    "bowl": bowl,
    "tiny bell": lambda z: -1e-20 * jnp.exp(-30 * bowl(z)),
    "narrow": lambda z: 1 + jnp.sum((jnp.array([1e4, 30, 1]) * (TURN @ (z - CENTRE))) ** 2),
    "kinks": lambda z: 1 + jnp.sum(jnp.abs(SKEW @ (z - CENTRE))),
    "rosenbrock": rosenbrock,
    "bounded": lambda z: jnp.sum((SKEW @ (z - OUTSIDE)) ** 2),
    "kink on a bound": lambda z: 5 * abs(z[0] + z[1] - z[2] - 0.5) + bowl(z - BEYOND + CENTRE),
    "fails aside": lambda z: jnp.where(z[0] > 0.8, jnp.nan, bowl(z)),
    "fails at the minimum": lambda z: jnp.where(z[0] < 0.4, jnp.nan, bowl(z)),
    "jumps": lambda z: bowl(z) + (z[0] < 0.4),
}


@np.errstate(all="ignore")
def descents(name, budget=400):
    value_and_slope = jax.jit(lambda z: (FUNCTIONS[name](z), jax.jacfwd(FUNCTIONS[name])(z)))

    async def trial(z):
        f, slope = jax.device_get(value_and_slope(z))
        return Trial(
            z, f, slope, 1e-10 * (abs(f) + np.nansum(abs(slope))), np.isnan(f) * FAILED, 2 * z
        )

    found = [run(descend(trial, start, budget)) for start in STARTS]
    return jax.tree.map(lambda *rows: np.array(rows), *found)


@pytest.mark.parametrize(
    ("name", "truth"),
    [(name, CENTRE) for name in ("bowl", "tiny bell", "narrow", "kinks")] + [("rosenbrock", 0.75)],
)
def test_every_start_finds_the_minimum(name, truth):
    found = descents(name)
    assert (found.end == End.minimum).all()
    np.testing.assert_allclose(found.best.point - truth, 0, atol=1e-6)
    np.testing.assert_array_equal(found.best.extra, 2 * found.best.point)


@pytest.mark.smoke
def test_a_minimum_on_bounds_is_scipys():
    truth = lsq_linear(SKEW, SKEW @ OUTSIDE, (0, 1), method="bvls").x
    points = descents("bounded").best.point
    np.testing.assert_allclose(points - truth, 0, atol=1e-9)
    assert (points[:, [0, 2]] == [1, 0]).all()


def test_a_ridge_is_followed_along_a_bound():
    found = descents("kink on a bound")
    assert (found.end == End.minimum).all()
    # The nearest point to BEYOND with z[0] = 1 and z[2] - z[1] = 0.5.
    np.testing.assert_allclose(found.best.point - [1, 0.3, 0.8], 0, atol=1e-5)


def test_only_starts_in_a_failing_region_fail():
    found, bad = descents("fails aside"), STARTS[:, 0] > 0.8
    np.testing.assert_array_equal(found.end, np.where(bad, End.failure, End.minimum))
    assert (found.evaluations[bad] == 1).all()
    np.testing.assert_allclose(found.best.point[~bad] - CENTRE, 0, atol=1e-6)


def test_the_edge_of_a_failing_region_is_no_minimum():
    found = descents("fails at the minimum")
    assert (found.end == End.failure).all()
    assert (found.code == FAILED).all()


def test_a_jump_is_no_minimum():
    found = descents("jumps")
    at_jump = np.abs(found.best.point[:, 0] - 0.4) < 1e-6
    assert at_jump.any()
    assert (found.end[at_jump] == End.stuck).all()


def test_the_budget_ends_a_descent():
    found = descents("rosenbrock", 5)
    assert (found.end == End.stuck).all()
    assert (found.evaluations == 5).all()
