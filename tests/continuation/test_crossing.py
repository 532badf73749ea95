import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxpop.continuation.crossing import Sample, find_crossing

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
    "touches": lambda x: jnp.minimum(0, 1e-8 - (x - 0.3) ** 2),
    "window": lambda x: (x - 0.3) * (x - 0.3001),
    "tent": lambda x: jnp.abs(x - 0.3001) - 1e-4,
    "bump": lambda x: 1 / 1.01 - 1 / (1 + ((x - 0.301) / 0.01) ** 2),
    "thrice": lambda x: (x - 0.3) * (x - 0.301) * (x - 0.302),
    "after a jump": lambda x: jnp.where(x < 0.1, -1.0, 0.3 - x),
    "after a gap": lambda x: jnp.where((x > 0.1) & (x < 0.2), jnp.nan, 0.3 - x),
    "fails beyond": lambda x: jnp.where(x > 0.6, jnp.nan, x**2 - 0.1),
    "fails before": lambda x: jnp.where(x > 0.6, jnp.nan, x - 0.9),
}


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(0, None))
def search(number, goes_on):
    def sample(x, _):
        value = jax.lax.switch(number, list(FUNCTIONS.values()), x)
        return Sample(x, value[None], jnp.isnan(value) * FAILED, jnp.sin(x))

    return find_crossing(sample, (0, 1), jnp.zeros(()), goes_on=goes_on)


def crossing(name, goes_on=False):
    every = search(np.arange(len(FUNCTIONS)), goes_on)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[list(FUNCTIONS).index(name)], every)


@pytest.mark.parametrize("name", ["cosine", "steep", "tiny", "triple", "cusp", "at an end"])
def test_zero_is_scipys(name):
    function, found = FUNCTIONS[name], crossing(name)
    root = brentq(function, 0, 1, xtol=1e-14, maxiter=500)
    assert found.found
    assert found.sign == -np.sign(function(1.0))
    np.testing.assert_allclose([found.x, found.state], [root, np.sin(root)], atol=2e-11)


@pytest.mark.parametrize("name", ["jump", "small jump", "pole"])
def test_a_change_of_sign_without_a_zero_is_not_found(name):
    found = crossing(name)
    assert (found.found, found.keeps_sign, found.code) == (False, False, 0)
    assert np.isnan(found.x)


@pytest.mark.parametrize("name", ["positive", "zero", "touches"])
def test_no_change_of_sign(name):
    assert crossing(name).keeps_sign
    assert np.isnan(crossing(name).x)


@pytest.mark.parametrize("name", ["twice", "window", "tent", "bump", "thrice"])
def test_the_first_of_close_zeros_is_found(name):
    assert crossing(name).x == pytest.approx(0.3, abs=2e-11)


@pytest.mark.parametrize("name", ["after a jump", "after a gap"])
def test_a_walk_may_go_on_past_a_break(name):
    assert not crossing(name).found
    assert crossing(name, goes_on=True).x == pytest.approx(0.3, abs=2e-11)
    assert not crossing("fails before", goes_on=True).keeps_sign


def test_a_zero_is_foretold_by_a_watched_value_in_any_decade():
    def sample(x, _):
        behind = 1e-4 - jnp.log(x / 0.01) ** 2
        values = jnp.array([jnp.maximum(behind, -1e-6), jnp.minimum(behind, -1e-6)])
        return Sample(x, values, jnp.zeros((), int), ())

    found = find_crossing(sample, (1e-3, 1e3), (), watched=2)
    assert found.x == pytest.approx(0.01 * np.exp(-0.01), abs=2e-8)


def test_a_failure_matters_only_before_the_zero():
    assert crossing("fails beyond").x == pytest.approx(0.1**0.5, abs=2e-11)
    found = crossing("fails before")
    assert (found.found, found.keeps_sign, found.code) == (False, False, FAILED)


def test_a_walk_finds_the_first_zero_in_few_samples_of_one_trace():
    traces, guesses = [], []

    def sample(x, guess):
        traces.append(x)
        jax.debug.callback(lambda *pair: guesses.append(pair), x, guess)
        return Sample(x, jnp.cos(9 * x)[None], jnp.zeros((), int), 1 + 2 * x)

    found = find_crossing(sample, (0, 1), jnp.ones(()))
    assert found.x == pytest.approx(np.pi / 18, abs=2e-11)
    assert len(traces) == 1
    assert len(guesses) <= 20 + 8  # Bisection would need 30 after the walk.
    x, guess = np.array(guesses[2:]).T
    np.testing.assert_allclose(guess, 1 + 2 * x, atol=1e-9)
