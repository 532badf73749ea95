"""Densities through time."""

import jax
import numpy as np
import pytest
from reference import Line, hill

import jaxpop
from jaxpop import Habitat, Model, Species, Status

TIMES = [0.0, 0.5, 5.0, 50.0]
COEFFICIENTS = ([0.03, 0.04], [3.0, 3.5], [0.0, 0.18], [[0.0, 0.0], [-0.05, 0.0]])
LINE = Line()
START = np.array([LINE.p, np.where((LINE.x > 0.21) & (LINE.x < 0.81), 0.2, 0)])


def invasion(intervals=20, growth=1.0):
    return Model(
        Habitat(2.0, intervals, hill),
        u=Species(0.03, 3.0 * growth),
        v=Species(0.04, 3.5 * growth, resource_taxis=0.18, taxis={"u": -0.05}),
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "rk4", "step": 0.01},
        {"solver": "tsit5"},
        pytest.param({"solver": "rodas3"}, marks=pytest.mark.slow),
        pytest.param({"solver": "kvaerno5"}, marks=[pytest.mark.slow, pytest.mark.smoke]),
    ],
    ids=str,
)
def test_every_solver_agrees_with_scipy(options):
    run = jaxpop.simulate(invasion(), START, TIMES, **options)
    assert (run.status, run.end_time) == (Status.ok, 50)
    np.testing.assert_allclose(run.density, LINE.run(START, TIMES, *COEFFICIENTS), atol=3e-6)
    assert run.density.min() >= 0


def test_a_loser_declines_past_the_smallest_number_without_stalling_the_run():
    model = Model(
        Habitat(2.0, 20, hill),
        u=Species(0.03, 3.0),
        v=Species(0.04, 3.5, resource_taxis=0.0, taxis={"u": -0.05}),
    )
    run = jaxpop.simulate(model, START, [0.0, 1e3, 1e5, 1e8])
    assert run.status == Status.ok
    assert 0 < run.mean_density[1, 1] < 1e-3
    assert run.mean_density[-1, 1] == 0
    np.testing.assert_allclose(run.density[-1, 0], run.density[-2, 0], rtol=1e-6)


def test_a_fixed_step_past_its_stability_limit_says_so():
    run = jaxpop.simulate(invasion(), START, TIMES, solver="rk4", step=0.25)
    assert run.status == Status.step_failed
    assert np.isnan(run.mean_density[-1]).all()


def test_mass_is_conserved_without_growth():
    run = jaxpop.simulate(invasion(growth=0.0), START, TIMES)
    assert np.abs(run.density[-1] - START).max() > 0.1
    np.testing.assert_allclose(run.mean_density, np.tile(LINE.mean(START), (4, 1)), rtol=1e-13)


def test_second_order_in_space():
    start = {"u": lambda p: p, "v": lambda x: 0.1 + 0.1 * np.cos(np.pi * x / 2)}
    coarse, middle, fine = (
        jaxpop.simulate(invasion(20 * k), start, [2.0], rtol=1e-9).density[0, :, ::k]
        for k in (2, 4, 8)
    )
    assert np.log2(abs(coarse - middle).max() / abs(middle - fine).max()) == pytest.approx(
        2, abs=0.05
    )


def test_members_end_at_a_located_time():
    def run(power, taxis, ceiling):
        species = Species(0.1, reaction=lambda u: u**power, taxis={"u": taxis})
        return jaxpop.simulate(
            Model(Habitat(1.0, 4, 1.0), u=species), [1.0], [0.5, 3.0], ceiling=ceiling
        )

    runs = jax.vmap(run)(*np.array([(1, 0, 100), (1, 0, 10), (2, 0, np.inf), (1, 0.02, 100)]).T)
    assert runs.status.tolist() == [Status.ok, Status.blow_up, Status.blow_up, Status.ill_posed]
    np.testing.assert_allclose(runs.end_time, [3, np.log(10), 1, np.log(5)], rtol=1e-4)
    np.testing.assert_allclose(
        runs.mean_density[:, 0, 0], [np.e**0.5, np.e**0.5, 2, np.e**0.5], rtol=1e-5
    )
    assert np.isnan(runs.density[1:, 1]).all()


@pytest.mark.parametrize(
    ("times", "words"), [([], "list of them"), ([2, 1], "ascend"), ([-1], "a time is -1")]
)
def test_bad_times_are_refused(times, words):
    with pytest.raises(jaxpop.InputError, match=words):
        jaxpop.simulate(invasion(), START, times)
