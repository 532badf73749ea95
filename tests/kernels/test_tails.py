"""Thin tails, deep declines and densities that pass zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.ndimage import label
from scipy.optimize import brentq

import jaxpop
from jaxpop import Habitat, JaxpopWarning, Model, Species, Status
from jaxpop.kernels.bottleneck import Record, bottleneck

K, STRAIT = 0.01, Habitat(6.0, 40, 1.0, corner=0.0)
MAINLAND = 1.0 * (STRAIT.x < 0.9)


def strait(death, density=1.0, time=1.0):
    def reaction(u, x):
        return u * (jnp.where(abs(x - 3) < 2.1, -death, 1) - u / density) / time

    return Model(STRAIT, u=Species(K / time, reaction=reaction)), [density * MAINLAND]


def island_by_scipy(death):
    """The island's density at its far end, by time. No absolute tolerance hides the tail."""
    growth = np.where(abs(STRAIT.x - 3) < 2.1, -death, 1)

    def rate(_, u):
        return K * np.diff(np.pad(u, 1, "edge"), 2) / 0.15**2 + u * (growth - u)

    how = {"rtol": 1e-10, "atol": 1e-60, "dense_output": True, "first_step": 1e-3}
    run = solve_ivp(rate, (0, 120), MAINLAND, "DOP853", **how)
    return lambda t: run.sol(t)[-1]


@pytest.mark.parametrize("solver", ["rodas4", pytest.param("tsit5", marks=pytest.mark.slow)])
def test_an_island_is_settled_on_time_from_a_far_tail_in_any_units(solver):
    exact = island_by_scipy(5.0)
    assert exact(10) < 1e-30
    times = brentq(lambda t: exact(t) - 0.5, 10, 120) + np.array([-5, 0, 2])

    def island(density, time):
        run = jaxpop.simulate(*strait(5.0, density, time), times * time, solver=solver)
        return run.density[:, 0, -1] / density, run.bottleneck

    found, thinnest = jax.vmap(island)(np.array([1, 1e-20, 1e12]), np.array([1, 1e6, 1e-5]))
    np.testing.assert_allclose(found, np.tile(exact(times), (3, 1)), rtol=2e-3)
    assert ((thinnest > 1e-20) & (thinnest < 1e-12)).all()


def test_a_study_warns_of_a_population_that_descends_from_a_tail():
    study = jaxpop.Study(strait, "outcome", sweep={"death": [0.01, 5.0]})
    with pytest.warns(JaxpopWarning, match="In 1 of 2 members a population descends from a tail"):
        result = study.run()
    assert (result.status == Status.settled).all()
    np.testing.assert_allclose(result.density, result.density[..., ::-1], atol=1e-7)
    np.testing.assert_allclose(result.bottleneck, [np.nan, result.density[1].min()], rtol=0.05)


def test_on_a_map_the_bottleneck_is_the_lowest_point_of_the_best_route():
    generator, shape = np.random.default_rng(3), (9, 14)
    model = Model(Habitat((1.0, 1.0), shape, corner=(0.0, 0.0)), u=Species(K, 1.0))
    for _ in range(5):
        ground, start, end = 10 ** generator.uniform(-40, -10, shape), *np.zeros((2, 1, *shape))
        here, there = (tuple(generator.integers(shape)) for _ in range(2))
        start[0][here] = end[0][there] = ground[here] = ground[there] = 1
        pieces = {level: label(ground >= level)[0] for level in ground.flat}
        levels = [level for level, piece in pieces.items() if piece[here] == piece[there]]
        record = Record(ground[None], np.ones((1, 1, 1)), np.ones((1, 1, 1)))
        found = jax.jit(bottleneck)(model, start, record, end)
        np.testing.assert_equal(float(found), max(levels) if max(levels) < 1 else np.nan)


def test_a_tail_is_traced_through_stages():
    def thinnest(death):
        def loss(x):
            return jnp.where(abs(x - 3) < 2.1, death, 0)

        seeds = Species(K, reaction=lambda seeds, plants, x: 3 * plants - (1 + loss(x)) * seeds)
        plants = Species(K, reaction=lambda seeds, plants, x: seeds - (loss(x) + plants) * plants)
        run = jaxpop.simulate(Model(STRAIT, seeds=seeds, plants=plants), [0, MAINLAND], [200.0])
        return run.bottleneck, (run.density[0].min(1) / run.density[0].max(1)).max()

    found, valley = jax.vmap(thinnest)(np.array([0.0, 5.0]))
    np.testing.assert_allclose(found, [np.nan, valley[1]], rtol=0.05)


@pytest.fixture(scope="module")
def uniform():
    """One species in a uniform habitat, with births that need mates, deaths and a net influx."""

    @jax.jit
    @jax.vmap
    def ends(start, births, influx):
        def reaction(u):
            return births * u**2 / (1 + u**2) - u + influx

        model = Model(Habitat(1.0, 5, 1.0), u=Species(0.1, reaction=reaction))
        return jaxpop.outcome(model, [start], quick=True)

    return lambda *columns: ends(*np.broadcast_arrays(*columns, np.zeros(4))[:3])


def test_a_steady_decline_stops_at_a_state_far_below_the_start(uniform):
    ends = uniform(np.array([1e2, 1e4, 1e7, 1e9]), 2.5, 0.0)
    assert (ends.status == Status.settled).all()
    np.testing.assert_allclose(ends.mean_density, 2, rtol=1e-7)


def test_a_decline_ends_at_zero_only_without_an_influx(uniform):
    influx = np.array([0, 1e-3, 1e-9, 1e-15])
    ends = uniform(1.0, 0.0, influx)
    assert (ends.status == Status.settled).all()
    np.testing.assert_allclose(ends.mean_density[:, 0], influx, rtol=1e-6)


def test_a_start_too_near_a_separatrix_is_left_unsettled():
    def end(offset):
        reaction = lambda u, x: u * (1 - u) * (u - 0.2 - x / 5)  # noqa: E731
        model = Model(Habitat(1.0, 5, 1.0), u=Species(0.1, reaction=reaction))
        return jaxpop.outcome(model, [offset], quick=True)

    ends, low, high = jax.jit(jax.vmap(end)), 0.2, 0.4
    for _ in range(8):  # Narrow down on the starts that neither surely die nor surely survive.
        starts = np.linspace(low, high, 33)
        found = ends(starts)
        settled, survives = np.asarray(found.status == Status.settled), found.survives[:, 0]
        low, high = starts[settled & ~survives].max(), starts[settled & survives].min()
        if not settled.all():
            break
    assert set(found.status.tolist()) == {Status.settled, Status.unsettled}

    x = np.linspace(0, 1, 6)

    def rate(_, u):
        return 0.1 * np.diff(np.pad(u, 1, "reflect"), 2) / 0.2**2 + u * (1 - u) * (u - 0.2 - x / 5)

    def exact(start):
        return solve_ivp(rate, (0, 300), start + 0 * x, "DOP853", rtol=1e-13, atol=1e-15).y[0, -1]

    assert 0 < high - low < 1e-6
    assert exact(low) < 0.01 < 0.99 < exact(high)


def test_a_quota_that_takes_what_is_not_there_is_negative(uniform):
    quota = np.array([1.0, 0.1, 1e-3, 3.0])
    ends = uniform(1.0, 0.0, -quota)
    assert (ends.status == Status.negative).all()
    assert not ends.survives.any()
    np.testing.assert_allclose(ends.end_time, np.log(1 + 1 / quota), rtol=1e-3)


@pytest.mark.parametrize("signed", [False, True])
def test_only_a_signed_species_may_pass_zero(signed):
    fish = Species(0.1, reaction=lambda fish: -fish - 1, signed=signed)
    run = jaxpop.simulate(Model(Habitat(1.0, 5, 1.0), fish=fish), [1.0], [0.5, 2.0])
    exact = 2 * np.exp([-0.5, -2.0 if signed else np.nan]) - 1
    np.testing.assert_allclose(run.mean_density[:, 0], exact, atol=1e-5)
    assert run.status == (Status.ok if signed else Status.negative)
    assert run.end_time == pytest.approx(2 if signed else np.log(2), abs=1e-5)


def test_the_grids_own_dips_are_not_negative():
    model = Model(Habitat(1.0, 5, 1.0), u=Species(0.01, reaction=lambda u: 0.01 - u, drift=1.0))
    run = jaxpop.simulate(model, [1.0], [1.0])
    assert run.density.min() < -0.1
    assert run.status == Status.ok
