import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxpop.numerics.crossing import Sample, find_crossing

FAILED = 7
FUNCTIONS = {
    "cosine": lambda x: jnp.cos(x) - x,
    "steep": lambda x: jnp.exp(20 * x) - 5,
    "tiny": lambda x: 1e-30 * (x**2 - 0.2),
    "triple": lambda x: (x - 0.3) ** 3,
    "cusp": lambda x: jnp.cbrt(x - 0.3),
    "at an end": lambda x: x,
    "jump": lambda x: jnp.where(x < 0.3, -1.0, x),
    "small jump": lambda x: x - 0.3 + jnp.where(x < 0.3, -1e-4, 1e-4),
    "pole": lambda x: 1 / (x - 0.3),
    "positive": lambda x: x + 1,
    "zero": lambda x: 0 * x,
    "twice": lambda x: (x - 0.3) * (x - 0.7),
    "fails beyond": lambda x: jnp.where(x > 0.6, jnp.nan, x**2 - 0.1),
    "fails before": lambda x: jnp.where(x > 0.6, jnp.nan, x - 0.9),
}


@jax.jit
@jax.vmap
def search(number):
    def sample(x, _):
        value = jax.lax.switch(number, list(FUNCTIONS.values()), x)
        return Sample(x, value, jnp.isnan(value) * FAILED, jnp.sin(x))

    return find_crossing(sample, (0, 1), jnp.zeros(()), retries=4)


def crossing(name):
    every = search(np.arange(len(FUNCTIONS)))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[list(FUNCTIONS).index(name)], every)


@pytest.mark.parametrize("name", ["cosine", "steep", "tiny", "triple", "cusp", "at an end"])
def test_zero_is_scipys(name):
    function, found = FUNCTIONS[name], crossing(name)
    root = brentq(function, 0, 1, xtol=1e-14, maxiter=500)
    assert found.found
    assert found.rises == (function(1.0) > 0)
    np.testing.assert_allclose([found.x, found.state], [root, np.sin(root)], atol=2e-11)


@pytest.mark.parametrize("name", ["jump", "small jump", "pole"])
def test_a_change_of_sign_without_a_zero_is_not_found(name):
    found = crossing(name)
    assert (found.found, found.keeps_sign, found.code) == (False, False, 0)
    assert np.isnan(found.x)


@pytest.mark.parametrize("name", ["positive", "zero", "twice"])
def test_ends_of_one_sign(name):
    assert crossing(name).keeps_sign
    assert np.isnan(crossing(name).x)


def test_a_failure_matters_only_before_the_zero():
    assert crossing("fails beyond").x == pytest.approx(0.1**0.5, abs=2e-11)
    found = crossing("fails before")
    assert (found.found, found.keeps_sign, found.code) == (False, False, FAILED)


def test_a_walk_finds_the_first_zero_in_few_samples_of_one_trace():
    traces, guesses = [], []

    def sample(x, guess):
        traces.append(x)
        jax.debug.callback(lambda *pair: guesses.append(pair), x, guess)
        return Sample(x, jnp.cos(9 * x), jnp.zeros((), int), 1 + 2 * x)

    found = find_crossing(sample, (0, 1), jnp.ones(()), steps=8)
    assert found.x == pytest.approx(np.pi / 18, abs=2e-11)
    assert len(traces) == 1
    assert len(guesses) <= 3 + 8  # Bisection would need 33 after the walk.
    x, guess = np.array(guesses[2:]).T
    np.testing.assert_allclose(guess, 1 + 2 * x, atol=1e-9)
