"""The stabilised explicit methods, against closed forms and SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxpop.integrate.chebyshev import LEEWAY, REACH, SHARP, STAGES
from jaxpop.integrate.explicit import explicit_step


@dataclasses.dataclass
class Equation:
    rate: object

    def framed(self, y, spare=None):
        return y

    unframed = framed

    def framed_rate(self, y, t):
        return self.rate(y, t)


def stepper(equation):
    return jax.jit(lambda t, h, y, rung: explicit_step(equation, t, h, y, rung))


def test_each_damps_every_mode_within_its_reach():
    shares = np.linspace(0, 1, 20_001) ** 2
    step = stepper(Equation(lambda y, t: -shares * y))
    for rung, reach in enumerate(REACH):
        factors = np.asarray(step(0.0, reach, np.ones_like(shares), rung).y)
        assert abs(factors).max() <= 1 + 1e-12
        assert abs(factors[shares * reach > 0.1]).max() < 0.94


def test_the_longer_steps_of_a_sharp_method_err_no_more_on_growth():
    step = stepper(Equation(lambda y, t: y))

    def error_a_unit_of_time(h, rung):
        return abs(step(0.0, h, np.ones(1), rung).y[0] / np.exp(h) - 1) / h

    for h in (0.05, 0.1, 0.2):
        for rung in range(SHARP, len(STAGES)):
            assert error_a_unit_of_time(h, rung) < 2e-3 * h**4
        for rung in range(SHARP):
            assert error_a_unit_of_time(LEEWAY * h, rung) < 2.3e-3 * h**4


def test_the_estimate_sees_a_stiff_mode_that_is_left_undamped():
    shares = np.linspace(0.01, 1, 2_000)
    step = stepper(Equation(lambda y, t: -shares * y))
    for rung, reach in enumerate(REACH):
        tried = step(0.0, reach, np.ones_like(shares), rung)
        assert np.mean(abs(tried.y - np.exp(-reach * shares)) < abs(tried.error)) > 0.75


def test_each_has_order_four_and_reads_no_time_past_its_step():
    def rate(y, t):
        return jnp.array([y[0] * (1 - y[1]) + jnp.sin(3 * t), y[1] * (y[0] ** 2 - t)])

    def ending_at_one(y, t):
        return jnp.where(t <= 1 + 1e-12, rate(y, t), jnp.nan)

    step, start = stepper(Equation(ending_at_one)), np.array([0.7, 0.4])
    lengths = (0.04, 0.02)
    ends = [
        solve_ivp(lambda t, y: rate(y, t), (1 - h, 1), start, "DOP853", rtol=1e-13, atol=1e-15)
        for h in lengths
    ]
    for rung in range(len(STAGES)):
        tried = [step(1 - h, h, start, rung) for h in lengths]
        errors = [abs(one.y - end.y[:, -1]).max() for one, end in zip(tried, ends, strict=True)]
        estimates = [abs(one.error).max() for one in tried]
        assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)
        assert np.log2(estimates[0] / estimates[1]) == pytest.approx(4, abs=0.3)
        assert errors[0] < estimates[0]


def test_the_forward_derivative_is_that_of_the_solution():
    def end(decay):
        return explicit_step(Equation(lambda y, t: -decay * y), 0.0, 0.05, jnp.ones(1), 3).y[0]

    assert jax.jit(jax.jacfwd(end))(1.0) == pytest.approx(-0.05 * np.exp(-0.05), rel=1e-6)
