"""Rectangles, rasters, edges and the user's own reactions, against closed forms."""

import jax
import numpy as np
import pytest
from reference import Line, hill

import jaxpop
from jaxpop import Habitat, Model, Species, Status

ISLANDS = 1 + np.random.default_rng(0).random((9, 6))
ISLANDS[4], ISLANDS[1, 2], ISLANDS[8, 4:] = np.nan, np.nan, np.nan
WEST = (np.arange(9) < 4)[:, None] & ~np.isnan(ISLANDS)
EAST = ~WEST & ~np.isnan(ISLANDS)


def islands():
    return Habitat((0.9, 1.2), (9, 6), ISLANDS, corner=(10, 20))


def test_each_island_keeps_its_mass():
    model = Model(islands(), u=Species((0.03, 0.01), 0.0, resource_taxis=0.02, drift=(0.05, -0.02)))
    run = jaxpop.simulate(model, {"u": lambda x, y: x + y * y}, [0.0, 100.0])
    before, after = np.asarray(run.density[:, 0])
    np.testing.assert_array_equal(np.isnan(after), np.isnan(ISLANDS))
    assert np.nanmax(np.abs(after / before - 1)) > 0.3
    for island in (WEST, EAST):
        assert after[island].sum() == pytest.approx(before[island].sum(), rel=1e-13)


@pytest.mark.slow
def test_islands_are_judged_one_by_one():
    model = Model(islands(), u=Species(0.3, 1.0), v=Species(0.03, 1.0))

    def end(west, east):
        return jaxpop.outcome(model, [ISLANDS, west * WEST + east * EAST], quick=True)

    ends = jax.vmap(end)(np.array([0.5, 0.5]), np.array([0, 1e-30]))
    assert (ends.status == Status.settled).all()
    # The slower disperser wins wherever it is present, however rarely.
    assert ends.survives.tolist() == [[True, True], [False, True]]
    assert (ends.density[0, 0][WEST] == 0).all()
    assert (ends.density[0, 1][EAST] == 0).all()


@pytest.mark.slow
def test_no_data_puts_no_nan_into_a_gradient():
    def filled(taxis):
        species = Species(
            0.03, reaction=lambda u, p: u * jax.numpy.log(p / u), resource_taxis=taxis
        )
        model = Model(islands(), u=species)
        return jaxpop.steady_state(model, [ISLANDS], start="initial", quick=True).mean_density[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(filled)))(
        0.01 + np.array([-1e-5, 0, 1e-5])
    )
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-5)


def test_a_rectangle_that_is_uniform_along_y_is_an_interval():
    line = Line()
    start = np.array([line.p, 0.2 * (line.x < 0.5)])
    model = Model(
        Habitat((2.0, 0.7), (20, 5), lambda x, y: hill(x)),
        u=Species((0.03, 0.5), 3.0),
        v=Species((0.04, 0.01), 3.5, resource_taxis=(0.1, 1.0), taxis={"u": (-0.05, 0.02)}),
    )
    run = jaxpop.simulate(model, np.repeat(start[..., None], 6, -1), [5.0], rtol=1e-8)
    exact = line.run(start, [5.0], [0.03, 0.04], [3, 3.5], [0, 0.1], [[0, 0], [-0.05, 0]])
    np.testing.assert_allclose(run.density, np.repeat(exact[..., None], 6, -1), atol=1e-7)


@pytest.mark.slow
def test_second_order_in_two_dimensions():
    def density(k):
        habitat = Habitat(
            (2.0, 1.0), (8 * k, 4 * k), lambda x, y: hill(x) * (1 + 0.2 * np.cos(np.pi * y))
        )
        species = Species(
            (lambda x: 0.1 + 0.05 * x, 0.05), lambda y: 2 + y, resource_taxis=(0.1, 0.05)
        )
        return jaxpop.alone(Model(habitat, u=species), "u")[::k, ::k]

    coarse, middle, fine = map(density, (2, 4, 8))
    assert np.log2(abs(coarse - middle).max() / abs(middle - fine).max()) == pytest.approx(
        2, abs=0.05
    )


@pytest.mark.parametrize("corner", [None, 0.0], ids=["nodes", "pixels"])
def test_critical_patch_size(corner):
    k, eta = 0.03, 3.0

    def end(size):
        model = Model(Habitat(size, 100, 1.0, edges="hostile", corner=corner), u=Species(k, eta))
        return jaxpop.outcome(model, [0.5], quick=True)

    ends = jax.jit(jax.vmap(end))(np.pi * np.sqrt(k / eta) * np.array([0.999, 1.001]))
    assert (ends.status == Status.settled).all()
    assert ends.survives[:, 0].tolist() == [False, True]


def test_front_speed():
    k, eta, times = 0.5, 2.0, np.array([40.0, 60.0])
    model = Model(Habitat(100.0 + 40, 2800, 1.0), u=Species(k, eta))
    covered = 140 * jaxpop.simulate(model, {"u": lambda x: x < 2}, times).mean_density[:, 0]
    lag = 1.5 * np.sqrt(k / eta) * np.log(times)  # Bramson's correction to a pulled front.
    assert np.diff(covered + lag)[0] / 20 == pytest.approx(2 * np.sqrt(k * eta), rel=3e-3)


def test_drift_carries_a_wave_round_a_ring():
    habitat = Habitat(1.0, 400, 1.0, edges="periodic")
    model = Model(habitat, u=Species(0.01, 0.0, drift=0.7))
    run = jaxpop.simulate(model, {"u": lambda x: 1 + np.sin(2 * np.pi * x)}, [2.0])
    exact = 1 + np.exp(-0.08 * np.pi**2) * np.sin(2 * np.pi * (habitat.x - 1.4))
    np.testing.assert_allclose(run.density[0, 0], exact, atol=3e-4)


def test_below_an_allee_threshold_a_population_is_lost():
    model = Model(Habitat(1.0, 6, 1.0), u=Species(0.1, reaction=lambda u: u * (1 - u) * (u - 0.3)))
    starts = np.array([0.2999, 0.3001, 1e6])
    ends = jax.jit(jax.vmap(lambda start: jaxpop.outcome(model, [start])))(starts)
    assert (ends.status == Status.settled).all()
    np.testing.assert_allclose(ends.mean_density[:, 0], [0, 1, 1], atol=1e-9)


@pytest.mark.slow
def test_a_species_that_all_but_vanishes_comes_back():
    def end(recovery):
        model = Model(
            Habitat(1.0, 6, 1.0),
            forest=Species(0.1, reaction=lambda forest: recovery * (2 - forest)),
            bird=Species(0.1, reaction=lambda forest, bird: bird * (forest - 1 - bird)),
        )
        return jaxpop.outcome(model, [0.01, 1.0])

    # Until the forest has grown, the bird falls by about 1e-4, 1e-13 and 1e-1300.
    ends = jax.jit(jax.vmap(end))(np.array([3e-2, 1e-2, 1e-4]))
    assert (ends.status == Status.settled).all()
    np.testing.assert_allclose(ends.mean_density, [[2, 1]] * 3, atol=1e-7)


@pytest.mark.slow
def test_a_species_crosses_a_deadly_barrier_in_the_end():
    species = Species(0.01, reaction=lambda u, x: u * (jax.numpy.where(abs(x - 3) < 2, -4, 1) - u))
    end = jaxpop.outcome(Model(Habitat(6.0, 120, 1.0), u=species), {"u": lambda x: x < 0.5})
    assert end.status == Status.settled
    assert end.density.min() < 1e-14
    np.testing.assert_allclose(end.density[0], end.density[0, ::-1], atol=1e-7)
