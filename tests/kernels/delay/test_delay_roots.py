"""Characteristic roots, against Lambert's W."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import newton
from scipy.special import lambertw

from jaxpop import InputError, Status, spectrum, steady_state
from jaxpop.kernels.delay import DelayModel
from jaxpop.linalg.characteristic import Characteristic

COUNT = 6


def rightmost(roots, count=COUNT):
    return np.array(sorted(roots, key=lambda z: (-round(z.real, 11), -z.imag))[:count])


def lambert(a, b, tau):
    """Roots of z = a + b exp(-z tau)."""
    return [a + lambertw(b * tau * np.exp(-a * tau), k) / tau for k in range(-30, 31)]


@jax.jit
def scalar(a, b, tau):
    model = DelayModel({"y": lambda y, t: a * y(t) + b * y(t - tau)}, signed=["y"])
    return spectrum(model, 0.0, COUNT)


@jax.jit
def pair(first, second, unit):
    """Two scalar equations, seen through a change of variables that couples them."""

    def rates(u, v, t):
        p, q = (lambda s: u(s) + v(s) / unit), (lambda s: u(s) - v(s) / unit)
        return [a * y(t) + b * y(t - tau) for y, (a, b, tau) in ((p, first), (q, second))]

    def du(u, v, t):
        dp, dq = rates(u, v, t)
        return (dp + dq) / 2

    def dv(u, v, t):
        dp, dq = rates(u, v, t)
        return (dp - dq) / 2 * unit

    return spectrum(DelayModel({"u": du, "v": dv}, signed=["u", "v"]), [1.0, unit], COUNT)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.floats(-30, 5), st.floats(0.01, 30), st.sampled_from([-1.0, 1.0]), st.floats(0.01, 3))
def test_scalar_roots_are_the_rightmost(a, size, sign, tau):
    found = scalar(a, sign * size, tau)
    assert found.status == Status.ok
    np.testing.assert_allclose(
        found.eigenvalues, rightmost(lambert(a, sign * size, tau)), 1e-8, 1e-9
    )


@pytest.mark.parametrize("second", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(second):
    found = scalar(-second, -2 * second, 1 / second).eigenvalues / second
    np.testing.assert_allclose(found, rightmost(lambert(-1, -2, 1)), rtol=1e-10)


@pytest.mark.parametrize("unit", [1.0, 1e12])
@pytest.mark.slow
def test_coupled_species_with_two_delays(unit):
    first, second = (-0.2, -1.0, 2.0), (0.3, -2.0, 0.9)
    found = pair(first, second, unit)
    truth = rightmost(lambert(*first) + lambert(*second))
    np.testing.assert_allclose(found.eigenvalues, truth, rtol=1e-9)
    for root, (u, v) in zip(truth, found.eigenvectors, strict=True):
        of_first = np.isclose(lambert(*first), root).any()
        assert v / u / unit == pytest.approx(1 if of_first else -1)


@pytest.mark.slow
def test_a_fast_root_that_coarse_nodes_miss_is_found_or_owned_up_to():
    slow, fast, faster = (-0.2, -1.0, 1.0), (0.0, -110.0, 0.015), (0.0, -11e3, 15e-5)
    truth = rightmost(lambert(*slow) + lambert(*fast))
    assert truth[0].imag > 100
    np.testing.assert_allclose(pair(slow, fast, 1.0).eigenvalues, truth, rtol=1e-9)
    beyond = pair(slow, faster, 1.0)
    assert beyond.status == Status.not_converged
    assert np.isnan(beyond.eigenvalues).all()


@pytest.mark.parametrize("line", [0.5, 0.0, -1.0, -2.0])
def test_the_argument_principle_counts_roots(line):
    equation = Characteristic(jnp.array([[0.4]]), jnp.array([[[-3.0]]]), jnp.array([1.5]))
    assert equation.count_right_of(jnp.asarray(line)) == sum(np.real(lambert(0.4, -3, 1.5)) > line)


@pytest.mark.slow
def test_double_roots_count_twice():
    both = (-0.2, -1.0, 2.0)
    found = np.asarray(pair(both, both, 1.0).eigenvalues)
    np.testing.assert_allclose(rightmost(found[:4]), rightmost(2 * lambert(*both), 4), rtol=1e-7)
    np.testing.assert_allclose(scalar(0.0, -1 / np.e, 1.0).eigenvalues[:2], -1, atol=1e-6)


@pytest.mark.parametrize(("b", "tau", "root"), [(0.0, 1.0, -1.0), (0.25, 0.0, -0.75)])
def test_without_a_working_delay_there_is_one_root(b, tau, root):
    found = scalar(-1.0, b, tau)
    assert found.status == Status.ok
    assert found.eigenvalues[0] == pytest.approx(root)
    assert np.isnan(found.eigenvalues[1:]).all()


@pytest.mark.slow
def test_derivatives_by_coefficients_and_delay():
    def growth(x):
        return scalar(*x).eigenvalues[0].real

    def truth(x):
        return rightmost(lambert(*x))[0].real

    at, steps = np.array([-0.3, -2.0, 1.2]), 1e-4 * np.eye(3)
    central = [(truth(at + d) - truth(at - d)) / 2e-4 for d in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(growth))(at), central, rtol=1e-6)
    second = (truth(at + steps[2]) - 2 * truth(at) + truth(at - steps[2])) / 1e-8
    assert jax.jit(jax.hessian(growth))(at)[2, 2] == pytest.approx(second, rel=1e-5)


@pytest.mark.slow
def test_a_double_root_has_no_derivative_and_a_missing_one_spoils_none():
    slope = jax.jit(jax.grad(lambda a, b: scalar(a, b, 1.0).eigenvalues[0].real))
    assert np.isnan(slope(0.0, -1 / np.e))
    assert slope(-1.0, 0.0) == pytest.approx(1)


@pytest.mark.slow
def test_roots_of_a_nonlinear_model_at_the_state_that_newton_finds():
    r, b, delta, tau = 8.0, 0.01, 0.5, 5.0
    model = DelayModel({"N": lambda N, t: r * N(t - tau) * jnp.exp(-b * N(t - tau)) - delta * N(t)})
    state = steady_state(model, 250.0, start="initial")
    assert state.status == Status.unstable
    assert state.density[0] == pytest.approx(np.log(r / delta) / b, rel=1e-12)
    gain = delta * (1 - np.log(r / delta))
    root = newton(lambda z: z + delta - gain * np.exp(-z * tau), 0.5j, tol=1e-13)
    assert spectrum(model, state.density, 1).eigenvalues[0] == pytest.approx(root, rel=1e-10)


@pytest.mark.parametrize(("count", "words"), [(None, "endless"), (0, "1 to 100")])
def test_the_count_is_checked(count, words):
    with pytest.raises(InputError, match=words):
        spectrum(DelayModel({"y": lambda y, t: -y(t - 1)}), 0.0, count)
