"""The tasks optimize and fit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import Line, hill
from scipy.optimize import curve_fit

from jaxpop import Habitat, InputError, JaxpopWarning, Model, Species, Status, Study, Sweep, plot

FLAT, LINE = Habitat(1.0, 6, 1.0), Line()


def fishery(effort=0.2, r=1.0, limit=9.0):
    """The stock is 1 - effort / r, and the model is invalid from `limit` on."""
    fish = Species(limit - effort, reaction=lambda u: r * u * (1 - u) - effort * u)
    return Model(FLAT, u=fish), 0.5


@pytest.mark.slow
def test_greatest_yield_inside_on_a_bound_and_beside_failures():
    task = {"kind": "optimize", "maximize": "effort*mean(u)", "over": {"effort": [0.0, 2.0]}}
    # The stock is lost in part of the box; the optimum is past a bound; part of the box fails.
    sweep = Sweep.paired(r=[1.3, 5.0, 1.3, 3.0], limit=[9.0, 9.0, 0.9, 0.9])
    with pytest.warns(JaxpopWarning, match=r"1 of 4 members \(not_converged\).*start_status"):
        result = Study(fishery, task, sweep=sweep).run()
    np.testing.assert_allclose(result.optimum[:, 0], [0.65, 2, 0.65, np.nan], atol=1e-7)
    np.testing.assert_allclose(result.objective, [0.325, 1.2, 0.325, np.nan], atol=1e-10)
    assert result.on_bound[:, 0].values.tolist() == [False, True, False, False]
    assert (result.start_status[3] == Status.invalid).all()
    assert result.start_optimum[3].max() == pytest.approx(0.9, abs=1e-3)
    low, high = plot.optimum(result.isel(member=1), ax=Figure().add_subplot()).get_xlim()
    assert low < 0 < 2 < high


@pytest.mark.slow
def test_optimum_where_a_species_enters():
    def chain(r=0.2, cost=0.0):
        """u = r until v enters at r = 1, and (1 + r) / 2 after."""
        u = Species(1.0, reaction=lambda u, v: u * (r - u - v))
        return Model(FLAT, u=u, v=Species(1.0, reaction=lambda u, v: v * (u - 1 - v))), [0.5, 0.5]

    def loss(mean_density, r, cost):
        return cost * r - mean_density[0]

    task = {"kind": "optimize", "minimize": loss, "over": {"r": [0.1, 2.7]}}
    with pytest.warns(JaxpopWarning, match="1 of 2 members reach the same objective.* of r"):
        result = Study(chain, task, sweep={"cost": [0.75, 0.5]}).run()
    assert result.optimum[0, 0] == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(result.objective, [-0.25, -0.5], atol=1e-7)
    assert result.unique[:, 0].values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "exactly one of maximize and minimize"),
        ({"maximize": "u"}, r"Write mean\(u\)"),
        ({"maximize": "mean(w)"}, "maximize: mean.*not 'w'"),
        ({"maximize": "effort"}, "reads no density"),
        ({"maximize": "mean(u)", "over": {"efort": [0, 1]}}, "Did you mean 'effort'"),
        ({"maximize": "mean(u)", "over": {"effort": [0, 10]}}, "over.effort: .*diffusion"),
    ],
)
def test_a_bad_optimisation_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Study(fishery, {"kind": "optimize", "over": {"effort": [0, 1]}, **keys})


def spreading(k=0.05, eta=3.0, alpha=0.0, unused=1.0):
    return Model(Habitat(2.0, 20, hill), u=Species(k, eta, resource_taxis=alpha)), 0.05


SITES = np.linspace(0.03, 1.97, 30)


def reference(times, k, eta, alpha):
    run = LINE.run(np.full((1, 21), 0.05), times, [k], [eta], [alpha], [[0]], rtol=1e-11)
    return np.concatenate([np.interp(SITES, LINE.x, density[0]) for density in run])


def noisy(densities):
    return densities + np.random.default_rng(0).normal(0, 0.003, len(densities))


def assert_is_scipys(result, function, observed, truth, **options):
    estimate, covariance = curve_fit(
        lambda _, *p: function(*p), None, observed, truth, method="trf", diff_step=1e-4, **options
    )
    errors = np.sqrt(np.diag(covariance))
    assert result.status == Status.ok
    assert (np.abs(result.estimate - truth) < 3 * result.standard_error).all()
    assert (np.abs(result.estimate - estimate) < 0.01 * errors).all()
    np.testing.assert_allclose(result.standard_error, errors, rtol=0.01)
    np.testing.assert_allclose(result.correlation, covariance / np.outer(errors, errors), atol=0.01)


def survey():
    return pd.DataFrame({"x": SITES, "density": noisy(reference([50], 0.03, 3, 0.05))})


def fit(data, over, build=spreading, **keys):
    return Study(build, {"kind": "fit", "data": data, "over": over, **keys})


@pytest.mark.slow
def test_steady_data_as_a_spreadsheet_saves_them(tmp_path):
    survey().to_csv(tmp_path / "counts.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    result = fit(tmp_path / "counts.csv", {"k": [1e-3, 1], "alpha": [-0.1, 0.2]}).run()
    assert_is_scipys(result, lambda k, a: reference([50], k, 3, a), survey().density, [0.03, 0.05])


@pytest.mark.slow
def test_time_series_with_known_errors():
    times, truth = [0.5, 1.0, 3.0], [0.03, 3.0, 0.05]
    observed, error = noisy(reference(times, *truth)), np.tile([0.003, 0.004], 45)
    data = pd.DataFrame(
        {"t": np.repeat(times, 30), "x": np.tile(SITES, 3), "density": observed, "error": error}
    )
    result = fit(data[::-1], {"k": [0.01, 0.1], "eta": [1, 6], "alpha": [-0.1, 0.2]}).run()
    options = {"sigma": error, "absolute_sigma": True}
    assert_is_scipys(result, lambda *p: reference(times, *p), observed, truth, **options)


@pytest.mark.slow
def test_a_season_that_reads_the_time():
    def seasonal(swing=0.1, first=1.0):
        return Model(FLAT, u=Species(1.0, reaction=lambda u, t: swing * jnp.cos(t) * u)), first

    t = np.arange(7.0)
    data = pd.DataFrame({"time": t, "x": 0.4, "density": 2 * np.exp(0.7 * np.sin(t))})
    result = fit(data, {"swing": [0, 2], "first": [0.5, 5]}, seasonal, starts=2).run()
    np.testing.assert_allclose(result.estimate, [0.7, 2], rtol=1e-4)
    with pytest.raises(InputError, match="Add the column 'time'"):
        fit(data.drop(columns="time"), {"swing": [0, 2]}, seasonal)


@pytest.mark.slow
def test_parameters_that_steady_data_cannot_determine_are_named():
    def in_other_units(k=0.05, eta=3e9, ratio=1.0, unused=1.0):
        return spreading(k, eta * 1e-9, ratio * k)

    over = {"k": [0.01, 0.1], "eta": [1e9, 6e9], "ratio": [0, 3], "unused": [0, 2]}
    with pytest.warns(JaxpopWarning) as caught:
        result = fit(survey(), over, in_other_units).run()
    assert any("cannot determine k, eta, unused:" in str(warning.message) for warning in caught)
    assert result.status == Status.unidentifiable
    assert result.standard_error.notnull().values.tolist() == [False, False, True, False]
    assert abs(result.estimate[2] - 0.05 / 0.03) < 3 * result.standard_error[2]
    assert result.correlation[0, 1] > 0.999


@pytest.mark.slow
def test_an_estimate_on_a_bound_is_named():
    with pytest.warns(JaxpopWarning, match="estimate of alpha on a bound"):
        result = fit(survey(), {"k": [1e-3, 1], "alpha": [-0.1, 0.02]}).run()
    assert result.estimate[1] == 0.02


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (
            "x,density\n1,1\n2.5,1",
            "line 3: x = 2.5 is outside the habitat, which has x from 0 to 2",
        ),
        ("t,x,density\n1,1,1\n\n-1,1,1", "line 4: the time -1 is before the start"),
        ("x,density\n1,1", "1 observations cannot give 1 parameters"),
    ],
)
def test_bad_observations_are_refused(tmp_path, rows, words):
    (tmp_path / "counts.csv").write_text(rows)
    with pytest.raises(InputError, match=words):
        fit(str(tmp_path / "counts.csv"), {"k": [0.01, 1]})


def test_the_numbers_in_the_file_are_part_of_the_study(tmp_path):
    def task(rows):
        (tmp_path / "counts.csv").write_text(rows)
        return repr(fit(tmp_path / "counts.csv", {"k": [0.01, 1]})._task)

    first = task("x,density\n1,0.5\n2,0.25")
    assert first == task("X;Density\n1;0,5\n\n2;0,25")
    assert first != task("x,density\n1,0.5\n2,0.26")
