"""The Rosenbrock methods, as Diffrax runs them."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy.integrate import solve_ivp

from jaxpop import Habitat, InputError, Model, Rosenbrock, Species
from jaxpop.linalg.stencil import Stencil

TERM = diffrax.ODETerm(lambda t, y, model: model.rate(y, t))
MODEL = Model(
    Habitat(1.0, 5, lambda x: 1 + x),
    u=Species(0.01, reaction=lambda u, v, p, t: u * (1 - (u + v) / p) + jnp.sin(2 * t)),
    v=Species(0.02, 2.0, taxis={"u": 0.01}),
)
START = MODEL.state({"u": lambda x: 0.5 + x / 4, "v": 0.3})


@pytest.mark.parametrize("order", [3, 4])
def test_order_in_time(order):
    times = np.array([0.3, 1.0])  # The first falls inside a step, so the dense output counts too.
    exact = solve_ivp(
        lambda t, y: np.ravel(MODEL.rate(y.reshape(2, -1), t)),
        (0, 1), START.ravel(), "DOP853", times, rtol=1e-13, atol=1e-14,
    ).y.T.reshape(2, 2, -1)  # fmt: skip

    @jax.jit
    def errors(step):
        saved = diffrax.SaveAt(ts=times)
        run = diffrax.diffeqsolve(
            TERM, Rosenbrock(order), 0.0, 1.0, step, START, MODEL, saveat=saved
        )
        return jnp.abs(run.ys - exact).max((1, 2))

    # With sixteen times the steps, t = 0.3 lies at the same fraction of its step.
    inside, _ = np.log2(errors(1 / 8) / errors(1 / 128)) / 4
    _, at_end = np.log2(errors(1 / 64) / errors(1 / 128))
    assert at_end == pytest.approx(order, abs=0.1)
    assert inside > order - 0.2


@pytest.mark.parametrize("order", [3, 4])
def test_a_huge_step_removes_every_decaying_mode(order):
    model = Model(Habitat(1.0, 5, 1.0), u=Species(1.0, reaction=lambda u: -u))
    rough = jnp.array([[1.0, 0.0, 3.0, 0.0, 1.0, 2.0]])
    after = jax.jit(lambda: Rosenbrock(order).step(TERM, 0.0, 1e9, rough, model, None, False)[0])()
    assert np.abs(after).max() < 1e-7


def linear(rate):
    """A model whose Jacobian is not the same at t and at -t."""
    return Model(Habitat(1.0, 2, 1.0), u=Species(0.01, reaction=lambda u, t: (t - rate) * u))


class Logistic(eqx.Module):
    """The least that the stepper asks of a model, which compiles at once: u' = r u (1 - u)."""

    r: jax.Array
    autonomous = True

    def rate(self, y, t):
        return self.r * y * (1 - y)

    def jacobian(self, y, t):
        centre = (self.r * (1 - 2 * y))[None]
        return Stencil(centre, (), (), ())


def logistic(r, t):
    return 1 / (1 + 4 * jnp.exp(-r * t))


def solved(model, t0, t1, y0, order=4, **options):
    options.setdefault("stepsize_controller", diffrax.PIDController(1e-8, 1e-10))
    return diffrax.diffeqsolve(TERM, Rosenbrock(order), t0, t1, None, y0, model, **options)


@pytest.mark.parametrize("order", [3, 4])
def test_both_directions_in_a_batch_with_dense_output(order):
    def exact(t):
        return np.exp(t**2 / 2 - 0.7 * t)

    @jax.vmap
    def run(t0, t1, y0):
        saved = diffrax.SaveAt(t1=True, dense=True)
        found = solved(linear(0.7), t0, t1, jnp.full((1, 3), y0), order, saveat=saved)
        inside = found.evaluate(1.3)[0, 0], found.derivative(1.3)[0, 0]
        return found.ys[0, 0, 0], *inside, found.stats["num_steps"]

    ends = np.array([0.5, 2.0])
    last, inside, slope, steps = run(ends, ends[::-1], exact(ends))
    np.testing.assert_allclose(last, exact(ends[::-1]), rtol=1e-6)
    np.testing.assert_allclose(inside, exact(1.3), rtol=1e-6)
    np.testing.assert_allclose(slope, 0.6 * exact(1.3), rtol=1e-4)
    assert steps[1] < 1.5 * steps[0]  # A wrong Jacobian would cost the order, and many steps.


@pytest.mark.smoke
def test_an_event_is_located_in_both_directions():
    def crossing(level, t1):
        event = diffrax.Event(lambda t, y, args, **_: y[0] - level, optx.Newton(1e-10, 1e-10))
        return solved(Logistic(jnp.array(2.0)), 0.0, t1, jnp.array([0.2]), event=event).ts[0]

    found = jax.vmap(crossing)(jnp.array([0.5, 0.1]), jnp.array([5.0, -5.0]))
    np.testing.assert_allclose(found, np.log([4, 4 / 9]) / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("adjoint", "derivative"),
    [
        (diffrax.RecursiveCheckpointAdjoint(), jax.grad),
        (diffrax.ForwardMode(), jax.jacfwd),
        (diffrax.DirectAdjoint(), jax.grad),
        (diffrax.BacksolveAdjoint(solver=diffrax.Bosh3()), jax.grad),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_adjoints_through_members_that_end_at_different_steps(adjoint, derivative):
    ends = jnp.array([2.0, -0.3, 0.0])

    def total(r):
        def one(t1):
            return solved(Logistic(r), 0.0, t1, jnp.array([0.2]), adjoint=adjoint, max_steps=256).ys

        return jax.vmap(one)(ends).sum()

    exact = jax.grad(lambda r: logistic(r, ends).sum())(1.5)
    assert float(derivative(total)(jnp.array(1.5))) == pytest.approx(float(exact), rel=1e-5)


def test_the_implicit_adjoint_of_a_steady_state():
    def steady(capacity):
        model = Model(Habitat(1.0, 2, capacity), u=Species(0.01, 1.0))
        how = {"event": diffrax.Event(diffrax.steady_state_event())}
        found = solved(
            model, 0.0, np.inf, jnp.ones((1, 3)), adjoint=diffrax.ImplicitAdjoint(), **how
        )
        return (found.ys**2).mean()

    assert jax.jit(jax.grad(steady))(3.0) == pytest.approx(6, rel=1e-6)


def test_what_the_stepper_cannot_do_is_refused_with_the_remedy():
    with pytest.raises(InputError, match="Pass args=model"):
        diffrax.diffeqsolve(diffrax.ODETerm(lambda t, y, _: -y), Rosenbrock(), 0, 1, 0.1, START)

    def last(r):
        adjoint = diffrax.BacksolveAdjoint()
        return solved(Logistic(r), 0.0, 1.0, jnp.array([0.2]), adjoint=adjoint).ys.sum()

    with pytest.raises(InputError, match="BacksolveAdjoint a solver of its own"):
        jax.eval_shape(jax.grad(last), 1.0)
