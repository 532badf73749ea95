"""Marches with delays, against closed forms."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from jaxpop import Status, simulate
from jaxpop.compilation import path
from jaxpop.kernels.delay import DelayModel

TIMES = np.array([0.0, 0.7, 2.5, 6.0])


def exact(t, tau, history=1.0, start=1.0):
    """The piecewise polynomial that solves y' = -y(t - tau) after a constant history."""
    if tau == 0:
        return start * math.exp(-t)
    t, tau = Fraction(t), Fraction(tau)

    def series(shift):
        spans = ((k, t - (k - shift) * tau) for k in range(80))
        return float(sum((-span) ** k / math.factorial(k) for k, span in spans if span >= 0))

    return history * series(1) + (start - history) * series(0)


def linear(tau, history=1.0):
    return DelayModel({"y": lambda y, t: -y(t - tau)}, history={"y": history}, signed=["y"])


@jax.jit
def run_linear(tau, history=1.0, start=1.0):
    return simulate(linear(tau, history), start, TIMES, rtol=1e-10)


@pytest.mark.parametrize(
    ("solver", "order", "counts"),
    [
        ("tsit5", 5, (16, 32)),
        pytest.param("bosh3", 3, (16, 32), marks=pytest.mark.slow),
        pytest.param("rk4", 4, (16, 32), marks=pytest.mark.slow),
        pytest.param("dopri5", 5, (8, 16), marks=pytest.mark.slow),
    ],
)
def test_order_of_convergence(solver, order, counts):
    model, times = linear(1.0), np.arange(7.0, 12.0)
    truth = [exact(t, 1) for t in times]

    def error(count):
        run = simulate(model, 1.0, times, solver=solver, step=1 / count, rtol=1e6)
        return abs(run.density[:, 0] - np.array(truth)).max()

    assert np.log2(error(counts[0]) / error(counts[1])) == pytest.approx(order, abs=0.2)


@pytest.mark.slow
def test_the_eighth_order_method():
    run = simulate(linear(1.0), 1.0, [7.5, 30.5], solver="dopri8", rtol=1e-10)
    np.testing.assert_allclose(run.density[:, 0], [exact(7.5, 1), exact(30.5, 1)], rtol=1e-6)


@pytest.mark.slow
def test_steps_end_on_the_breaks():
    # Between breaks the solution is of low degree, so even crude steps are exact if none straddles.
    run = simulate(linear(0.83, 3.0), 1.0, [2.0, 3.3], rtol=0.1)
    np.testing.assert_allclose(run.density[:, 0], [exact(t, 0.83, 3) for t in (2, 3.3)], atol=1e-13)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([0.0, 1e-12, 1e-5, 0.01, 0.7, 10.0]) | st.floats(0.05, 3),
    st.floats(-2, 2),
    st.sampled_from([0.0, 1.0, -3.0]),
)
def test_any_delay_and_any_jump(tau, history, start):
    run = run_linear(tau, history, start)
    assert run.status == Status.ok
    truth = [exact(t, tau, history, start) for t in TIMES]
    np.testing.assert_allclose(run.density[:, 0], truth, atol=3e-9)


@pytest.mark.slow
def test_steps_may_be_far_longer_than_the_delay():
    run = simulate(linear(1e-6), 1.0, [6.0], max_steps=400)
    assert run.density[0, 0] == pytest.approx(exact(6, 1e-6), rel=1e-7)


@pytest.mark.slow
def test_history_as_a_function_with_two_species_and_forcing():
    quarter = np.pi / 2
    model = DelayModel(
        {
            "u": lambda v, t: v(t - jnp.array([0.0, 4 * quarter])).mean(),
            "v": lambda u, v, t: -2 * v(t - quarter) + u(t) * v(t) + jnp.sin(t) * (1 - jnp.cos(t)),
        },
        history={"u": lambda t: jnp.sin(t), "v": lambda t: jnp.cos(t)},
        signed=["u", "v"],
    )
    run = simulate(model, {"u": 0.0, "v": 1.0}, TIMES, rtol=1e-10)
    assert not model.autonomous
    np.testing.assert_allclose(run.density, np.c_[np.sin(TIMES), np.cos(TIMES)], atol=1e-7)


@pytest.mark.slow
def test_derivatives_by_delay_history_and_start_in_both_modes():
    def last(x):
        return run_linear(*x).density[-1, 0]

    forward, reverse = jax.jit(jax.jacfwd(last)), jax.jit(jax.grad(last))
    for point in np.array([[0.9, 1.0, 1.0], [0.9, -0.5, 1.0], [0.01, 2.0, 1.0]]):
        central = [(exact(6, *point + d) - exact(6, *point - d)) / 2e-6 for d in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(forward(point), central, rtol=1e-5, atol=1e-9)
        np.testing.assert_allclose(reverse(point), central, rtol=1e-5, atol=1e-9)
    # For a short delay y decays at the rate 1 + tau, so at tau = 0 the derivative is -t exp(-t).
    assert reverse(np.array([0.0, 1.0, 1.0]))[0] == pytest.approx(-6 * np.exp(-6), rel=1e-5)


@pytest.mark.slow
def test_derivatives_by_two_equal_delays_after_a_jump():
    @jax.jit
    def last(delays):
        def reaction(N, t):
            return N(t) * (1 - 0.3 * N(t - delays[0]) - 0.7 * N(t - delays[1]))

        model = DelayModel({"N": reaction}, history={"N": 0.2})
        return simulate(model, 0.9, [6.0], rtol=1e-11).density[0, 0]

    at = np.array([1.3, 1.3])
    central = [(last(at + d) - last(at - d)) / 2e-6 for d in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(last)(at), central, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_from_a_steady_start_and_long_after_settling():
    def density(x):
        model = DelayModel({"N": lambda N, t: N(t) * (1 - N(t - 1) / x[0])})
        return simulate(model, x[1], [6.0, 2000.0]).density[:, 0]

    slopes = jax.jit(jax.jacfwd(density))
    assert slopes(np.array([1.0, 1.0]))[0, 1] == pytest.approx(exact(6, 1), rel=1e-6)
    np.testing.assert_allclose(slopes(np.array([1.0, 0.2]))[1], [1, 0], atol=1e-5)


@pytest.mark.slow
def test_second_derivative_by_a_delay():
    second = jax.grad(jax.grad(lambda tau: run_linear(tau).density[-1, 0]))(0.9)
    central = (exact(6, 0.9 + 1e-4) - 2 * exact(6, 0.9) + exact(6, 0.9 - 1e-4)) / 1e-8
    assert second == pytest.approx(central, rel=1e-4)


@pytest.mark.parametrize("on", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_members_of_a_batch_do_not_touch(on):
    delays = np.array([1.0, np.nan, 0.0, -1.0, 0.02])
    with path.forced(on):
        runs = jax.vmap(lambda tau: simulate(linear(tau), 1.0, TIMES, rtol=1e-10))(delays)
    assert runs.status.tolist() == [Status.ok, Status.invalid] * 2 + [Status.ok]
    assert np.isnan(runs.density[1::2]).all()
    truth = [[exact(t, tau) for t in TIMES] for tau in delays[::2]]
    np.testing.assert_allclose(runs.density[::2, :, 0], truth, atol=1e-9)


@pytest.mark.slow
def test_a_failed_member_spoils_no_gradient():
    def total(scale):
        runs = jax.vmap(lambda tau: run_linear(scale * tau))(np.array([0.9, -1.0]))
        return jnp.nansum(runs.density[:, -1])

    central = (exact(6, 0.9 * (1 + 1e-6)) - exact(6, 0.9 * (1 - 1e-6))) / 2e-6
    assert jax.grad(total)(1.0) == pytest.approx(central, rel=1e-5)


@jax.jit
def run_power(rate, power, tau, ceiling=np.inf, unit=1.0):
    model = DelayModel({"N": lambda N, t: rate * unit * (N(t - tau) / unit) ** power})
    return simulate(model, unit, [0.1, 2000.0], ceiling=ceiling * unit)


@pytest.mark.parametrize("unit", [1.0, 1e-30, 1e30])
@pytest.mark.parametrize(
    ("given", "status", "end_time"),
    [
        ((-4.0, 1.0, 1.0, np.inf), Status.extinct, 0.25),
        ((-0.8, 1.0, 1.0, np.inf), Status.extinct, 1 + (0.8 - 0.384**0.5) / 0.64),
        ((-1.0, 0.5, 0.0, np.inf), Status.extinct, 2.0),
        ((1.0, 1.0, 0.0, 1e6), Status.blow_up, np.log(1e6)),
        ((1.0, 2.0, 0.0, np.inf), Status.blow_up, 1.0),
        ((1.0, 2.0, 0.0, 1e14), Status.blow_up, 1.0),
        ((1.0, 1.2, 0.0, np.inf), Status.blow_up, 5.0),
        ((1.0, 1.3, 0.0, np.inf), Status.blow_up, 1 / 0.3),
        ((-1.0, 1.0, 0.0, np.inf), Status.ok, 2000.0),
    ],
)
def test_the_end_is_located_in_any_units(given, status, end_time, unit):
    run = run_power(*given, unit)
    assert run.status == status
    assert run.end_time == pytest.approx(end_time, rel=1e-6)
    np.testing.assert_array_equal(run.density[1], 0 if status == Status.ok else np.nan)


@pytest.mark.slow
def test_the_time_of_extinction_has_a_derivative():
    assert jax.grad(lambda r: run_power(r, 1.0, 1.0).end_time)(-4.0) == pytest.approx(1 / 16)


@pytest.mark.slow
def test_a_dip_below_zero_inside_one_step_is_seen():
    model = DelayModel({"N": lambda t: 2 * (t - 1)})
    run = simulate(model, 1 - 1e-6, [5.0])
    assert run.status == Status.extinct
    assert run.end_time == pytest.approx(1 - 1e-3, rel=1e-9)
    assert simulate(model, 1 + 1e-6, [5.0]).status == Status.ok


@pytest.mark.parametrize("form", [lambda N: 1e-7 / (1 - N) ** 2, lambda N: 1e-7 * (1 - N) ** -2])
def test_no_step_crosses_a_narrow_pole(form):
    """So near the pole, a loose run rattles by a share of 1e-2 that depends on the last digit."""
    model = DelayModel({"N": lambda N, t: 1 - form(N(t))})
    for start in 0.1 + 1e-13 * np.arange(12):
        loose, tight = (simulate(model, start, [3.0], rtol=r).density[0, 0] for r in (1e-3, 1e-5))
        assert loose < 1
        assert tight == pytest.approx(1 - 1e-7**0.5, abs=1e-4)


@pytest.mark.slow
def test_a_divisor_that_is_no_pole_is_crossed():
    def rate(y):
        return jnp.sin(y) / y

    run = simulate(DelayModel({"y": lambda y, t: rate(y(t))}, signed=["y"]), -1.0, [3.0])
    truth = solve_ivp(lambda _, y: np.sinc(y / np.pi), (0, 3), [-1.0], rtol=1e-11, atol=1e-12)
    assert run.density[0, 0] == pytest.approx(truth.y[0, -1], rel=1e-7)


def test_memory_is_set_by_the_delay_and_is_never_overrun():
    @jax.jit
    def run(tau, max_step, end):
        reaction = {"y": lambda y, t: -y(t - tau) * np.pi / (2 * tau)}
        model = DelayModel(
            reaction, history={"y": lambda t: jnp.cos(np.pi * t / (2 * tau))}, signed="y"
        )
        return simulate(model, 1.0, [end], step=max_step)

    long = run(1.0, 0.01, 4000.0)  # A hundred times as many steps as the ring holds.
    assert long.density[0, 0] == pytest.approx(1, abs=1e-7)
    assert run(40.0, 0.01, 160.0).density[0, 0] == pytest.approx(1, abs=1e-7)
    overrun = run(42.0, 0.01, 168.0)
    assert overrun.status == Status.unsettled
    assert np.isnan(overrun.density).all()


@pytest.mark.slow
def test_a_larger_budget_brings_a_larger_memory():
    run = simulate(linear(1.0), 1.0, [2.5], step=2e-4, max_steps=2**21)
    assert run.density[0, 0] == pytest.approx(exact(2.5, 1), abs=1e-11)


@pytest.mark.slow
def test_a_return_from_below_the_floating_point_range_is_a_failure():
    model = DelayModel({"N": lambda N, t: N(t) * (t - 40)})  # Down to exp(-800), and back.
    run = simulate(model, 1.0, [10.0, 80.0])
    assert run.status == Status.step_failed
    assert np.log(run.density[0, 0]) == pytest.approx(-350, abs=1e-5)
    assert np.isnan(run.density[1, 0])
