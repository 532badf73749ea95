"""Every solver of `simulate`, under each of JAX's transformations."""

import diffrax
import jax
import numpy as np
import pytest

import jaxpop
from jaxpop import Habitat, Model, Species

pytestmark = pytest.mark.slow

RATES = np.array([0.2, 1.0])  # They take different numbers of steps.


def transformed(solver, max_steps):
    """A uniform density at t = 1, and its derivative by the growth rate in both modes."""

    def density(rate):
        model = Model(Habitat(1.0, 2, 1.0), u=Species(0.01, rate))
        run = jaxpop.simulate(model, [0.2], [1.0], solver=solver, max_steps=max_steps)
        return run.mean_density[0, 0]

    def all_three(rates):
        forwards, values = jax.vmap(jax.jacfwd(lambda r: (density(r),) * 2, has_aux=True))(rates)
        return values, forwards, jax.grad(lambda rates: jax.vmap(density)(rates).sum())(rates)

    return jax.jit(all_three)


@pytest.mark.parametrize("solver", ["rodas4", "tsit5", "kvaerno5"])
def test_each_kind_gives_the_logistic_curve_and_its_derivative(solver):
    values, *derivatives = transformed(solver, 256)(RATES)
    exact = 1 / (1 + 4 * np.exp(-RATES))
    np.testing.assert_allclose(values, exact, rtol=1e-5)
    np.testing.assert_allclose(derivatives, [exact * (1 - exact)] * 2, rtol=1e-4)


@pytest.mark.parametrize(
    "solver",
    [
        *("rodas3", "rk4", "bosh3", "dopri5", "dopri8", "kvaerno3", "kvaerno4"),
        pytest.param(diffrax.HalfSolver(diffrax.Heun()), id="wrapped"),
    ],
)
def test_the_others_can_be_transformed(solver):
    """They differ from those above in their coefficients, so compiling them would add little."""
    parts = transformed(solver, 16).eval_shape(RATES)
    assert [part.shape for part in parts] == [RATES.shape] * 3
