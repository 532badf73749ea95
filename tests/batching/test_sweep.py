"""Which values each member takes."""

import numpy as np
import pytest

from jaxpop import InputError, Sweep


def test_members_are_all_combinations_of_the_dimensions():
    sweep = Sweep.crossed(a=[1, 2]) * Sweep.paired(b=[10, 20, 30], c=[4, 5, 6])
    members = np.column_stack(list(sweep.at(np.arange(sweep.size)).values()))
    assert members.tolist() == [[a, b, c] for a in (1, 2) for b, c in [(10, 4), (20, 5), (30, 6)]]


@pytest.mark.parametrize("method", ["sobol", "uniform"])
def test_a_draw_is_fixed_by_its_seed(method):
    def draw(count, seed):
        sweep = Sweep.random({"a": (2, 3), "b": (-1, 0)}, count, seed=seed, method=method)
        return np.column_stack(list(sweep.at(np.arange(count)).values()))

    np.testing.assert_array_equal(draw(100, 1)[:10], draw(10, 1))
    assert not np.isin(draw(10, 1), draw(10, 2)).any()
    assert (np.floor(draw(100, 1)) == [2, -1]).all()


@pytest.mark.smoke
def test_sobol_points_fill_every_stratum():
    values = Sweep.random({"a": (0, 64)}, 64).at(np.arange(64))["a"]
    assert sorted(np.floor(values)) == list(range(64))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Sweep.paired(a=[1, 2], b=[1]), "a has 2, b has 1"),
        (lambda: Sweep.crossed(a=[1]) * Sweep.crossed(a=[2]), "twice"),
        (lambda: Sweep.crossed(a=[1, np.nan]), "value nan"),
        (lambda: Sweep.crossed(a=range(10**6), b=range(10**6)), "past the limit"),
        (lambda: Sweep.random({"a": (1, 0)}, 4), "low < high"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(InputError, match=words):
        build()
