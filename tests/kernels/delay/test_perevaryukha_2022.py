"""The paper's equations, against SciPy by the method of steps and its recomputed figures."""

import bisect
import functools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import argrelmax

import jaxpop
from jaxpop import Status
from jaxpop.study.examples import examples

log, exp = np.log, np.exp


def resistance(delta, earlier, J, N):
    return delta * earlier**2 / (J - N) ** 2


# The rate given the density N and the function `at` of a delay; the start; the shortest delay.
EQUATIONS = {
    "eq01_wright": (lambda N, at: -1.8 * at(1) * (1 + N), -0.9, 1),
    "eq02_hutchinson": (lambda N, at: 1.8 * N * (1 - at(1) / 100), 10, 1),
    "eq03_logistic": (lambda N, at: 0.5 * N * (1 - N / 100), 10, 10),
    "eq04_smith": (lambda N, at: at(0.5) * (1 - at(1) / 100) - 0.2 * N, 10, 0.5),
    "eq06_two_delays": (lambda N, at: N * (1 - (0.6 * at(1) + 0.5 * at(1.7)) / 100), 10, 1),
    "eq07_food_limited": (lambda N, at: 2.6 * N * (100 - at(1)) / (100 + at(1) / 2), 10, 1),
    "eq08_nicholson": (lambda N, at: 8 * at(5) * exp(-at(5) / 100) - N / 2, 10, 5),
    "eq09_relaxation": (lambda N, at: 5 * N * (1 - at(1)) / (1 + at(1)), 0.5, 1),
    "eq12_high_minima": (lambda N, at: 3 * N * (1 - at(1) ** 2) / (1 + at(1) ** 3), 0.5, 1),
    "eq13_escape": (lambda N, at: 20 * N * (1 - at(1)) * (1 / 3 - at(2 / 3)), 0.3, 1 / 3),
    "eq14_bazykin": (lambda N, at: N**2 / (10 + N) - 0.2 * N - N**2 / 100, 5, 10),
    "eq15_allee_root": (lambda N, at: 0.2 * N * (1 - N / 100) ** 1.5 * np.cbrt(N - 10), 8, 10),
    "eq16_two_maxima": (lambda N, at: 1.44 * N * log(100 / at(1)) - 0.05 * at(1), 10, 1),
    "eq17_crisis": (
        lambda N, at: (
            0.00717 * N * log(15000 / at(48)) - resistance(10, at(48), 1000, N) - 0.0042 * N
        ),
        10,
        48,
    ),
    "eq18_three_delays": (
        lambda N, at: (
            1.2 * N * (100 - at(1) ** 2) / (100 + 0.05 * at(0.8) ** 3)
            - resistance(2, at(0.5), 20, N)
            - 0.05 * N
        ),
        1,
        0.5,
    ),
    "eq19_ricker_resistance": (
        lambda N, at: 0.5 * at(2) * exp(-0.02 * at(2)) - resistance(10, at(1), 100, N),
        5,
        1,
    ),
}


def by_steps(rate, start, stride, times):
    ends, parts = [0.0], [lambda t: [start]]

    def density(t):
        return parts[min(bisect.bisect_left(ends, t), len(parts) - 1)](t)[0]

    while ends[-1] < times[-1]:
        span = ends[-1], min(ends[-1] + stride, times[-1])
        solved = solve_ivp(
            lambda t, y: [rate(y[0], lambda delay: density(t - delay))],
            span,
            [density(span[0])],
            "DOP853",
            dense_output=True,
            rtol=1e-11,
            atol=1e-30,
        )
        ends.append(span[1])
        parts.append(solved.sol)
    return np.array([density(t) for t in times])


def load(name):
    return jaxpop.load(f"perevaryukha_2022/{name}")


def test_every_config_loads_and_every_equation_has_one():
    names = {name.split("/")[1] for name in examples() if name.startswith("perevaryukha_2022/")}
    series = {name for name in names if load(name).task["kind"] == "simulate"}
    assert series == {*EQUATIONS, "eq17_scenarios_in_time"}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if "17" in name else pytest.mark.slow) for name in EQUATIONS],
)
def test_each_config_agrees_with_scipy(name):
    found = load(name).run()["mean_density"].squeeze().dropna("time")
    truth = by_steps(*EQUATIONS[name], found["time"].values)
    assert len(found) > 400
    np.testing.assert_allclose(found, truth, rtol=1e-5, atol=1e-6 * np.median(abs(truth)))


@functools.cache
def ends_of(name, ceiling=None):
    study = load(name)
    compiled = jax.jit(lambda values: jaxpop.outcome(*study.build(**values), ceiling=ceiling))
    return lambda **changes: compiled(
        {k: float(v) for k, v in (study.parameters | changes).items()}
    )


def crisis(**changes):
    return ends_of("eq17_crisis")(**changes)


def test_figure_2_has_a_crisis_and_ends_on_a_cycle():
    end = crisis()
    np.testing.assert_allclose(
        np.ravel(jax.tree.leaves(end.crisis)), [880.646, 109.168, 140.600, 198.682], atol=1e-3
    )
    assert end.status == Status.oscillating
    cycle = [end.min_density[0], end.max_density[0], end.period]
    np.testing.assert_allclose(cycle, [372.354, 628.999, 151.180], atol=2e-3)


@pytest.mark.slow
def test_the_equilibrium_of_figure_2_is_weakly_unstable():
    result = load("eq17_roots").run()
    assert result["status"] == Status.unstable
    assert result["mean_density"].item() == pytest.approx(501.3834, abs=1e-4)
    np.testing.assert_allclose(result["eigenvalue_real"][:2], 2.35974e-4, atol=1e-9)
    np.testing.assert_allclose(result["eigenvalue_imag"][:2], [0.0421970, -0.0421970], atol=1e-7)


def test_resistance_settles_cycles_or_kills():
    assert crisis(delta=9.6).status == Status.settled
    assert crisis(delta=9.7).status == Status.oscillating
    assert crisis(delta=12.896).crisis.trough_density[0] > 0
    killed = crisis(delta=12.898)
    assert killed.status == Status.extinct
    assert (killed.crisis.trough_density[0], killed.crisis.trough_time[0]) == (0, killed.end_time)


def test_a_longer_delay_of_resistance_deepens_the_crisis():
    troughs = [crisis(tau1=tau1).crisis.trough_density[0] for tau1 in (24, 36, 48, 56)]
    np.testing.assert_allclose(troughs, [401.5, 267.9, 140.6, 47.5], atol=0.05)
    assert crisis(tau1=60).status == Status.extinct


@pytest.mark.parametrize("share", [0.9, 0.5, 0.25])
def test_slower_growth_does_not_kill(share):
    assert crisis(r=0.00717 * share).survives[0]


def test_a_large_start_dies_at_once_under_cubic_resistance():
    end = crisis(N0=2000 / 3, m=3)
    assert end.status == Status.extinct
    assert end.end_time == pytest.approx(0.108, abs=5e-4)


@pytest.mark.slow
def test_the_gradient_by_each_delay_of_the_crisis():
    study = load("eq17_crisis")

    @jax.jit
    def density(delays):
        model, start = study.build(tau=delays[0], tau1=delays[1])
        return jaxpop.simulate(model, start, [500.0], rtol=1e-11).density[0, 0]

    at = np.array([48.0, 48.0])
    central = [(density(at + d) - density(at - d)) / 2e-3 for d in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(density)(at), central, rtol=1e-5)


@pytest.mark.slow
def test_equation_13_escapes_from_about_16():
    # The cycle stays below 2 K. An outbreak that leaves it may crash again before it reaches 1e6.
    end = ends_of("eq13_escape", ceiling=100.0)
    assert end(r=10).status == Status.settled
    assert [end(r=r).status for r in (11, 15)] == [Status.oscillating] * 2
    assert end(r=15).max_density[0] < 2
    assert [end(r=r).status for r in (16, 17, 18, 20)] == [Status.blow_up] * 4


@pytest.mark.slow
def test_equation_16_dies_after_exactly_two_maxima():
    task = {"kind": "simulate", "times": np.linspace(0, 60, 3001)}
    study = load("eq16_two_maxima").replace(task=task, sweep={"r": [1.2, 1.42, 1.44, 1.46]})
    result = study.run().squeeze()
    assert result["status"].values.tolist() == [Status.ok] + [Status.extinct] * 3
    damped, *dying = (row[argrelmax(row)] for row in result["mean_density"].values)
    assert [len(maxima) for maxima in dying] == [2, 2, 2]
    assert len(damped) > 5
    assert (np.diff(damped) < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "parameter", "between", "critical"),
    [
        ("eq02_hutchinson", 90, "tau", [0.1, 3], np.pi / 2 / 1.8),
        ("eq13_escape", 0.3, "r", [2, 15], 27 * np.pi / 8),
        ("eq17_crisis", 500, "delta", [5, 12], 9.66177),
    ],
)
def test_hopf_points(name, start, parameter, between, critical):
    task = {"kind": "threshold", "parameter": parameter, "between": between}
    result = load(name).replace(task=task, parameters={"N0": start}).run()
    assert result["threshold"].item() == pytest.approx(critical, rel=1e-6)
