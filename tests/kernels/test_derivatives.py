"""Steady states, and the derivatives of everything, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import Line, hill

import jaxpop
from jaxpop import Habitat, Model, Species, Status

# A taxis, the height of the resource, and a harvest that a reaction closes over.
POINT = np.array([0.18, 0.5, 0.01])
START = np.full((2, 21), 0.1)


def competitors(alpha, height, harvest):
    habitat = Habitat(2.0, 20, lambda x: height * jnp.sin(jnp.pi * x / 2) ** 3 + 0.1)
    u = Species(0.03, reaction=lambda u, v, p: 3 * u * (1 - (u + v) / p) - harvest * u)
    return Model(habitat, u=u, v=Species(0.04, 3.5, resource_taxis=alpha, taxis={"u": 0.02}))


def differences(function, point, step=1e-5):
    """Central, with the parameters on the last axis."""
    slopes = [function(point + h) - function(point - h) for h in step * np.eye(len(point))]
    return np.stack(slopes, -1) / (2 * step)


def assert_close(found, truth, share=1e-6):
    assert np.abs(truth).max() > 0
    np.testing.assert_allclose(found, truth, atol=share * np.abs(truth).max(), equal_nan=False)


@jax.jit
def state(point):
    return jaxpop.steady_state(competitors(*point), START, quick=True).density


@pytest.mark.slow
def test_state_by_every_transformation():
    assert (state(POINT) > 1e-3).all()
    truth = differences(state, POINT)
    assert_close(jax.jit(jax.jacfwd(state))(POINT), truth)
    assert_close(jax.jit(jax.jacrev(state))(POINT), truth)


@pytest.mark.slow
def test_hessian_of_a_batch():
    def total(point):
        return jnp.sum(state(point)[0] ** 2)

    points, gradient = np.stack([POINT, 1.05 * POINT]), jax.jit(jax.grad(total))
    for point, hessian in zip(points, jax.jit(jax.vmap(jax.hessian(total)))(points), strict=True):
        assert_close(gradient(point), differences(jax.jit(total), point))
        assert_close(hessian, differences(gradient, point))


@pytest.mark.slow
def test_invasion_exponent_to_second_order():
    def exponent(point):
        model = competitors(*point)
        return jaxpop.invasion_exponent(model, [jaxpop.alone(model, "u"), 0.0], "v")

    both = jax.jit(jax.value_and_grad(exponent))
    assert_close(both(POINT)[1], differences(lambda p: both(p)[0], POINT))
    assert_close(jax.jit(jax.hessian(exponent))(POINT), differences(lambda p: both(p)[1], POINT))


@pytest.mark.slow
def test_complex_eigenvalue():
    def leading(point):
        alpha, height, death = point
        model = Model(
            Habitat(2.0, 20, lambda x: 2 + height * jnp.cos(jnp.pi * x / 2)),
            prey=Species(0.3, reaction=lambda prey, fox, p: prey * (1 - prey / p - fox)),
            fox=Species(0.2, reaction=lambda prey, fox: fox * (prey - death), resource_taxis=alpha),
        )
        steady = jaxpop.steady_state(model, [0.5, 0.7], start="initial")
        value = jaxpop.spectrum(model, steady.density, 1).eigenvalues[0]
        return (jnp.stack([value.real, value.imag]),) * 2

    point, both = np.array([0.05, 0.4, 0.5]), jax.jit(jax.jacrev(leading, has_aux=True))
    slopes, value = both(point)
    assert value[1] > 0.1
    assert_close(slopes, differences(lambda p: both(p)[1], point))


@pytest.mark.slow
@pytest.mark.parametrize("transformation", [jax.jacfwd, jax.jacrev])
def test_trajectory_by_parameters_and_start(transformation):
    def means(point):
        start = START * (1 + point[3] * np.linspace(0, 1, 21))
        run = jaxpop.simulate(competitors(*point[:3]), start, [0.5, 2.0], rtol=1e-10)
        return run.mean_density, run.mean_density

    point, both = np.append(POINT, 0.3), jax.jit(transformation(means, has_aux=True))
    slopes, truth = both(point)[0], differences(lambda p: both(p)[1], point, 1e-4)
    for column in range(4):
        assert_close(slopes[..., column], truth[..., column], 1e-5)


def mean_of_u(shared, own):
    """On a family if `own` is 0.04, and invalid if it is negative."""
    model = Model(Habitat(2.0, 20, hill), u=Species(shared, 3.0), v=Species(own, 4.0))
    steady = jaxpop.steady_state(model, START)
    return steady.mean_density[0], steady.status


@pytest.mark.slow
def test_a_family_and_a_failure_leave_the_other_members_gradients_alone():
    own, members = np.array([0.06, 0.04, -1.0, np.nan]), jax.vmap(mean_of_u, (None, 0))

    @jax.jit
    def gradients(shared):
        means, pull, status = jax.vjp(lambda shared: members(shared, own), shared, has_aux=True)
        weights = jnp.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [1, 0, 1, 1]])
        forward = jax.jvp(lambda shared: members(shared, own)[0], (shared,), (1.0,))[1]
        return means, status, jax.vmap(pull)(weights)[0], forward

    means, status, reverse, forward = gradients(0.03)
    assert status.tolist() == [Status.settled, Status.neutral, Status.invalid, Status.invalid]
    assert np.isfinite(means).tolist() == [True, True, False, False]
    truth = (gradients(0.03 + 1e-6)[0][0] - gradients(0.03 - 1e-6)[0][0]) / 2e-6
    np.testing.assert_allclose(reverse, [truth, np.nan, truth], rtol=1e-6)
    np.testing.assert_allclose(forward, [truth, np.nan, 0, 0], rtol=1e-6)


def test_newton_finds_a_saddle_and_a_node():
    def solve(guess):
        u = Species(0.03, reaction=lambda u, v: u * (1 - u - 2 * v))
        v = Species(0.04, reaction=lambda u, v: v * (1 - v - 3 * u))
        return jaxpop.steady_state(Model(Habitat(2.0, 10, 1.0), u=u, v=v), guess, start="initial")

    guesses = np.array([[0.25, 0.35], [0.9, 0.01], [np.nan, 1]])
    found = jax.jit(jax.vmap(solve))(guesses[..., None] * np.linspace(0.98, 1.02, 11))
    assert found.status.tolist() == [Status.unstable, Status.settled, Status.invalid]
    truth = [[0.2, 0.4], [1, 0], [np.nan, np.nan]]
    np.testing.assert_allclose(found.mean_density, truth, atol=1e-12)


@pytest.mark.slow
def test_state_is_where_scipy_ends():
    coefficients = [0.03, 0.04], [3.0, 3.5], [0, 0.18], [[0, 0], [0.02, 0]]
    truth = Line().run(START, [5e3], *coefficients)[-1]
    assert_close(state(POINT * [1, 1, 0]), truth, 1e-7)
