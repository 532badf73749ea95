import numpy as np
import pytest
from scipy.optimize import brentq

from jaxpop.batching.driving import run
from jaxpop.continuation.crossing import Sample, find_crossing

FAILED = 7
FUNCTIONS = {
    "cosine": lambda x: np.cos(x) - x,
    "steep": lambda x: np.exp(20 * x) - 5,
    "tiny": lambda x: 1e-30 * (x**2 - 0.2),
    "triple": lambda x: (x - 0.3) ** 3,
    "cusp": lambda x: np.cbrt(x - 0.3),
    "at an end": lambda x: x,
    "jump": lambda x: np.where(x < 0.3, -1.0, x),
    "small jump": lambda x: x - 0.3 + np.where(x < 0.3, -1e-4, 1e-4),
    "pole": lambda x: 1 / (x - 0.3),
    "positive": lambda x: x + 1,
    "zero": lambda x: 0 * x,
    "twice": lambda x: (x - 0.3) * (x - 0.7),
    "touches": lambda x: np.minimum(0, 1e-8 - (x - 0.3) ** 2),
    "window": lambda x: (x - 0.3) * (x - 0.3001),
    "tent": lambda x: np.abs(x - 0.3001) - 1e-4,
    "bump": lambda x: 1 / 1.01 - 1 / (1 + ((x - 0.301) / 0.01) ** 2),
    "thrice": lambda x: (x - 0.3) * (x - 0.301) * (x - 0.302),
    "after a jump": lambda x: np.where(x < 0.1, -1.0, 0.3 - x),
    "after a gap": lambda x: np.where((x > 0.1) & (x < 0.2), np.nan, 0.3 - x),
    "fails beyond": lambda x: np.where(x > 0.6, np.nan, x**2 - 0.1),
    "fails before": lambda x: np.where(x > 0.6, np.nan, x - 0.9),
}


@np.errstate(all="ignore")
def searched(sample, between, guess=(), **options):
    async def function(*given):
        return sample(*given)

    return run(find_crossing(function, between, guess, **options))


def crossing(name, goes_on=False):
    def sample(x, _):
        value = FUNCTIONS[name](np.float64(x))
        return Sample(x, np.array([value]), np.isnan(value) * FAILED, (np.sin(x),))

    return searched(sample, (0, 1), (0.0,), goes_on=goes_on)


@pytest.mark.parametrize("name", ["cosine", "steep", "tiny", "triple", "cusp", "at an end"])
def test_zero_is_scipys(name):
    function, found = FUNCTIONS[name], crossing(name)
    root = brentq(function, 0, 1, xtol=1e-14, maxiter=500)
    assert found.found
    assert found.sign == -np.sign(function(1.0))
    np.testing.assert_allclose([found.x, *found.state], [root, np.sin(root)], atol=2e-11)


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
        behind = 1e-4 - np.log(x / 0.01) ** 2
        values = np.array([np.maximum(behind, -1e-6), np.minimum(behind, -1e-6)])
        return Sample(x, values, 0, ())

    found = searched(sample, (1e-3, 1e3))
    assert found.x == pytest.approx(0.01 * np.exp(-0.01), abs=2e-8)


def test_a_failure_matters_only_before_the_zero():
    assert crossing("fails beyond").x == pytest.approx(0.1**0.5, abs=2e-11)
    found = crossing("fails before")
    assert (found.found, found.keeps_sign, found.code) == (False, False, FAILED)


def test_a_walk_finds_the_first_zero_in_few_samples():
    guesses = []

    def sample(x, guess):
        guesses.append((x, *guess))
        return Sample(x, np.cos(9 * x)[None], 0, (1 + 2 * x,))

    found = searched(sample, (0, 1), (1.0,))
    assert found.x == pytest.approx(np.pi / 18, abs=2e-11)
    assert len(guesses) <= 20 + 8  # Bisection would need 30 after the walk.
    x, guess = np.array(guesses[2:]).T
    np.testing.assert_allclose(guess, 1 + 2 * x, atol=1e-9)
