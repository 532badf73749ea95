"""Members that swing. A uniform habitat has the equations of one place, which SciPy solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop
from jaxpop import Habitat, Model, Species, Status

HOPF = 3.0
CAPACITIES = [0.6, 1.3, 1.6, 2.0, 2.98, 3.02, 4.0, 8.0]


def prey_rate(prey, predator, p):
    return prey * (1 - prey / p) - prey * predator / (1 + prey)


def predator_rate(prey, predator):
    return predator * (prey / (1 + prey) - 0.5)


@pytest.fixture(scope="module")
def cycle():
    def end(capacity):
        model = Model(
            Habitat(1.0, 6, capacity),
            prey=Species(0.1, reaction=prey_rate),
            predator=Species(0.1, reaction=predator_rate),
        )
        return jaxpop.outcome(model, {"prey": lambda p: 0.8 * p, "predator": 0.2})

    return jax.jit(jax.vmap(end))


@pytest.fixture(scope="module")
def ends(cycle):
    return cycle(np.array(CAPACITIES))


def test_below_the_hopf_point_swings_die_down(ends):
    assert (ends.status[:5] == Status.settled).all()
    exact = [[0.6, 0], *([1, 2 * (1 - 1 / p)] for p in CAPACITIES[1:5])]
    np.testing.assert_allclose(ends.mean_density[:5], exact, atol=1e-7)
    assert np.isnan(ends.period[:5]).all()


@pytest.mark.parametrize("index", [i for i, p in enumerate(CAPACITIES) if p > HOPF])
def test_past_the_hopf_point_the_cycle_is_measured(ends, index):
    p = CAPACITIES[index]

    def crest(_, y):
        return prey_rate(*y, p)

    crest.direction = -1
    exact = solve_ivp(
        lambda _, y: [prey_rate(*y, p), predator_rate(*y)], (0, 8000), [0.8 * p, 0.2], "DOP853",
        events=crest, dense_output=True, rtol=1e-9, atol=1e-14,
    )  # fmt: skip
    first, last = exact.t_events[0][-2:]
    cycle = exact.sol(np.linspace(first, last, 4000, endpoint=False))
    assert ends.status[index] == Status.oscillating
    assert ends.survives[index].all()
    assert ends.period[index] == pytest.approx(last - first, rel=1e-4)
    found = [ends.min_density[index], ends.mean_density[index], ends.max_density[index]]
    np.testing.assert_allclose(found, [cycle.min(1), cycle.mean(1), cycle.max(1)], rtol=1e-3)


def test_seasons_set_the_period_and_exclude_a_species_that_loses_on_average():
    def end(mean_growth):
        model = Model(
            Habitat(1.0, 6, 1.0),
            u=Species(0.1, reaction=lambda u, t: u * (1 + jnp.sin(t) - u)),
            v=Species(0.1, reaction=lambda v, t: v * (mean_growth + jnp.sin(t) - v)),
        )
        return jaxpop.outcome(model, [0.5, 0.5])

    ends = jax.jit(jax.vmap(end))(np.array([0.1, -0.01]))
    assert (ends.status == Status.oscillating).all()
    assert ends.survives.tolist() == [[True, True], [True, False]]
    np.testing.assert_allclose(ends.period, 2 * np.pi, rtol=1e-4)
    # Over a cycle log u returns to its value, so u averages to the mean growth rate.
    np.testing.assert_allclose(ends.mean_density, [[1, 0.1], [1, 0]], atol=1e-4)


def test_a_cycle_with_a_deep_trough_is_still_a_cycle(cycle):
    """The prey falls so low that loose steps would lose it, or take it below zero."""
    p = 40.0
    end = jax.tree.map(lambda values: values[0], cycle(np.full(len(CAPACITIES), p)))

    def rates(_, logs):
        prey, predator = np.exp(logs)
        return [prey_rate(prey, predator, p) / prey, predator_rate(prey, 1.0)]

    def crest(t, logs):
        return rates(t, logs)[0]

    crest.direction = -1
    start = np.log([0.8 * p, 0.2])
    exact = solve_ivp(rates, (0, 600), start, "DOP853", events=crest, rtol=1e-10, atol=1e-10)
    assert end.status == Status.oscillating
    assert end.period == pytest.approx(np.diff(exact.t_events[0])[-1], rel=1e-3)
    assert np.log(end.bottleneck * p) == pytest.approx(exact.y[0].min(), abs=0.5)
