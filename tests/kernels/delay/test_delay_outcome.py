"""Where delay models end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop import Status, outcome
from jaxpop.compilation import path
from jaxpop.kernels.delay import DelayModel


def hutchinson(r, tau=1.0, K=1.0):
    return DelayModel({"N": lambda N, t: r * N(t) * (1 - N(t - tau) / K)})


@jax.jit
def _end_of(r, start, tau, K):
    return outcome(hutchinson(r, tau, K), start * K)


def end_of(r, start, tau=1.0, K=1.0):
    return _end_of(*jnp.array([r, start, tau, K]))


@jax.jit
def rivals(a, b, start):
    reactions = {
        "u": lambda u, v, t: u(t) * (1 - u(t - 0.5) - a * v(t - 0.5)),
        "v": lambda u, v, t: v(t) * (1 - v(t - 0.5) - b * u(t - 0.5)),
    }
    return outcome(DelayModel(reactions), start)


@pytest.mark.parametrize(
    ("r", "start", "status", "density"),
    [
        (1.0, 0.1, Status.settled, 1),
        (1.56, 0.1, Status.settled, 1),
        (0.2, 1e-100, Status.settled, 1),
        (1.0, 1.0, Status.settled, 1),
        (1.0, 0.0, Status.settled, 0),
        (-0.3, 0.5, Status.settled, 0),
        (2.0, 1.0, Status.unstable, 1),
        (np.pi / 2, 1.0, Status.neutral, 1),
    ],
)
def test_rest_is_judged_by_the_roots(r, start, status, density):
    end = end_of(r, start)
    assert end.status == status
    assert end.mean_density[0] == pytest.approx(density, rel=1e-10, abs=0)
    assert end.survives[0] == bool(density)


@pytest.mark.parametrize("start", [0.1, 1 + 1e-12])
def test_a_small_cycle_matches_its_expansion(start):
    # To leading order beyond the Hopf point the amplitude is sqrt(40 excess / (3 pi - 2)).
    excess = 0.005
    end = end_of(np.pi / 2 + excess, start)
    assert end.status == Status.oscillating
    amplitude = (end.max_density[0] - end.min_density[0]) / 2
    assert amplitude == pytest.approx(np.sqrt(40 * excess / (3 * np.pi - 2)), rel=0.01)
    assert end.period == pytest.approx(4 * (1 + 4 * excess / (np.pi * (3 * np.pi - 2))), rel=1e-4)


@pytest.mark.parametrize(("r", "lowest"), [(3.0, -13.2674), (4.0, -45.6343), (5.0, -137.3139)])
def test_a_deep_cycle_is_no_extinction(r, lowest):
    end = end_of(r, 0.1)
    assert end.status == Status.oscillating
    assert np.log(end.min_density[0]) == pytest.approx(lowest, abs=1e-4)
    assert end.mean_density[0] == pytest.approx(1, rel=1e-5)  # As log N is periodic.


@pytest.mark.slow
def test_a_cycle_too_deep_for_floating_point_claims_nothing():
    assert outcome(hutchinson(7.0), 0.1, max_steps=2**24).status == Status.step_failed


@pytest.mark.parametrize(("tau", "K"), [(1e-8, 1e20), (1e8, 1e-20)])
@pytest.mark.parametrize("r", [1.0, 2.0])
def test_units_do_not_matter(r, tau, K):
    plain, scaled = end_of(r, 0.1), end_of(r / tau, 0.1, tau, K)
    assert scaled.status == plain.status
    np.testing.assert_allclose(scaled.max_density / K, plain.max_density, rtol=1e-6)
    np.testing.assert_allclose(scaled.period / tau, plain.period, rtol=1e-6)
    np.testing.assert_allclose(scaled.crisis.length / tau, plain.crisis.length, rtol=1e-5)


def test_the_first_peak_is_one_delay_after_passing_the_capacity():
    r, start = 2.0, 0.5  # Growth is exactly exponential over the first delay, and passes 1 in it.
    passes = np.log(1 / start) / (r * (1 - start))
    crisis = end_of(r, start).crisis
    assert crisis.peak_time[0] == pytest.approx(1 + passes, rel=1e-6)
    assert crisis.peak_density[0] == pytest.approx(start * np.exp(r * passes), rel=1e-7)


def test_a_steady_rise_has_no_crisis():
    assert np.isnan(jax.tree.leaves(end_of(0.2, 0.1).crisis)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "b", "start", "status", "density"),
    [
        (0.5, 0.5, [1.0, 1e-80], Status.settled, [2 / 3, 2 / 3]),
        (0.5, 0.5, [0.3, 0.0], Status.settled, [1, 0]),
        (0.5, 1.5, [1e-80, 1.0], Status.settled, [1, 0]),
        (1.5, 1.5, [0.1, 0.1], Status.unstable, [0.4, 0.4]),
        (1.5, 1.5, [0.1, 0.1 + 1e-10], Status.settled, [0, 1]),
        (1.0, 1.0, [0.1, 0.3], Status.neutral, [0.25, 0.75]),
    ],
)
def test_rivals(a, b, start, status, density):
    end = rivals(a, b, np.array(start))
    assert end.status == status
    np.testing.assert_allclose(end.density, density, rtol=1e-5)
    assert end.survives.tolist() == [d > 0 for d in density]


@pytest.mark.slow
def test_a_signed_variable_comes_to_rest_at_zero():
    model = DelayModel({"N": lambda N, t: -1.4 * N(t - 1) * (1 + N(t))}, signed=["N"])
    end = outcome(model, -0.9)
    assert (end.status, end.density[0]) == (Status.settled, 0)


@pytest.mark.slow
def test_forcing():
    @jax.jit
    def forced(mean, swing):
        def reaction(N, t):
            return N(t) * (mean + swing * jnp.sin(t) - N(t - 0.5))

        return outcome(DelayModel({"N": reaction}), 0.3, max_steps=50_000)

    cycle, lost, steady = forced(1.0, 0.5), forced(-0.2, 0.5), forced(1.0, 0.0)
    assert cycle.status == Status.oscillating
    assert (cycle.period, cycle.mean_density[0]) == pytest.approx((2 * np.pi, 1), rel=1e-5)
    assert (lost.status, lost.survives[0]) == (Status.settled, False)
    assert steady.status == Status.settled
    assert steady.density[0] == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
def test_a_steady_outcome_is_differentiable():
    assert jax.grad(lambda K: end_of(1.0, 0.1, 1.0, K).mean_density[0] ** 2)(3.0) == pytest.approx(
        6
    )


@pytest.mark.slow
def test_a_batch_in_lockstep_agrees_with_single_members():
    rates = np.array([1.0, np.nan, 2.0, -0.3])
    with path.forced("gpu"):
        ends = jax.jit(jax.vmap(lambda r: outcome(hutchinson(r), 0.1)))(rates)
    for i, r in enumerate(rates):
        single = end_of(float(r), 0.1)
        assert ends.status[i] == single.status
        np.testing.assert_allclose(ends.max_density[i], single.max_density, rtol=1e-7)
