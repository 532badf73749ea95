"""Capacities down to 1e-37. Such a cell acts as a hostile edge, which NumPy solves by itself."""

import jax
import numpy as np
import pytest
from scipy.optimize import fsolve

import jaxpop
from jaxpop import Habitat, Model, Species, Status

GOOD, FLOORS = 12, np.array([1e-21, 1e-28, 1e-37])


def capacity(floor, good=GOOD):
    return jax.numpy.where(np.arange(good + 4) < good, 0.5, floor)


def beside_a_hostile_cell(good=GOOD):
    """The steady state on the good cells, and the eigenvalues there, rightmost first."""
    motion = np.eye(good, k=1) + np.eye(good, k=-1) - np.diag([1] + [2] * (good - 1))
    u = fsolve(lambda u: motion @ u + 0.3 * u * (1 - 2 * u), np.full(good, 0.5), xtol=1e-13)
    return u, np.linalg.eigvalsh(motion + np.diag(0.3 * (1 - 4 * u)))[::-1]


@pytest.mark.slow
def test_poor_cells_hide_neither_a_slow_exclusion_nor_a_family():
    def end(floor, edge, flat):
        p = capacity(floor)
        model = Model(Habitat(16.0, 16, p, corner=0.0), u=Species(1, 0.3), v=Species(1, 0.3 + edge))
        return jaxpop.outcome(model, [jax.numpy.where(flat, 0.01, 0.2 * p)] * 2)

    members = np.meshgrid(FLOORS, [-1e-6, 0, 1e-6], [False, True], indexing="ij")
    ends = jax.jit(jax.vmap(end))(*(column.ravel() for column in members))
    statuses = [Status.settled] * 2 + [Status.neutral] * 2 + [Status.settled] * 2
    assert ends.status.tolist() == statuses * 3
    assert ends.survives.tolist() == ([[1, 0]] * 2 + [[1, 1]] * 2 + [[0, 1]] * 2) * 3
    total = ends.density.sum(1)[:, :GOOD]
    np.testing.assert_allclose(total, np.tile(beside_a_hostile_cell()[0], (18, 1)), atol=1e-6)


@pytest.mark.parametrize("good", [12, pytest.param(90, marks=pytest.mark.slow)])
def test_the_spectrum_and_its_derivative_do_not_feel_them(good):
    exact, eigenvalues = beside_a_hostile_cell(good)

    def rightmost(floor, scale):
        p, cells = capacity(floor, good), good + 4
        model = Model(Habitat(1.0 * cells, cells, p, corner=0.0), u=Species(scale, 0.3 * scale))
        state = jaxpop.alone(model, "u")
        return jaxpop.spectrum(model, [state], 3).eigenvalues.real, state[:good]

    def with_slopes(floor):
        return jax.jvp(lambda scale: rightmost(floor, scale), (1.0,), (1.0,))

    (values, states), (slopes, _) = jax.jit(jax.vmap(with_slopes))(FLOORS)
    np.testing.assert_allclose(states, np.tile(exact, (3, 1)), atol=1e-8)
    # A change of the unit of time scales every eigenvalue.
    np.testing.assert_allclose([values, slopes], np.tile(eigenvalues[:3], (2, 3, 1)), rtol=1e-6)
