"""Studies run from Python."""

import numpy as np
import pytest
from reference import Line, hill
from small_study import TEXT, compilations, written

import jaxpop
from jaxpop import Habitat, InputError, JaxpopWarning, Model, Species, Status, Study, Sweep

LINE = Line()


def exact_means(alpha, beta, start, time=1e7):
    coefficients = [0.03, 0.04], [3, 3.5], [0, alpha], [[0, 0], [beta, 0]]
    return LINE.mean(LINE.run(start, [time], *coefficients)[0])


def introduced(amount):
    return np.array([LINE.p, amount * np.sin(np.pi * LINE.x / 2) ** 3])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return jaxpop.load(written(tmp_path_factory.mktemp("study")))


def test_a_map_is_labelled_and_right(study):
    result = study.run()
    assert result.density.dims == ("alpha", "amount", "species", "x")
    assert (result.attrs["study"], result.attrs["jaxpop_version"]) == (TEXT, jaxpop.__version__)
    assert result.status.flag_meanings.split()[result.status.values[0, 0]] == "settled"
    exact = [
        [exact_means(a, -0.1, introduced(s)) for s in result.amount.values]
        for a in result.alpha.values
    ]
    np.testing.assert_allclose(result.mean_density, exact, atol=1e-7)


def test_a_sweep_over_starts_gives_shares(study):
    shares = study.run().outcome_share.sel(alpha=0.09).to_series().to_dict()
    assert shares == {"u alone": 0.75, "v alone": 0.25, "u and v": 0}


def test_new_values_compile_nothing(study):
    study.run()
    with compilations() as compiled:
        result = study.replace(parameters={"beta": 0.05}).run()
    assert compiled == []
    np.testing.assert_allclose(
        result.mean_density[0, 0], exact_means(0, 0.05, introduced(0.01)), atol=1e-7
    )


def test_the_papers_rule_stops_early_and_claims_no_more(study):
    result = study.replace(task={"kind": "outcome", "until": 20, "extinct_below": 0.01}).run()
    exact = np.array([exact_means(0.09, -0.1, introduced(s), 20) for s in result.amount.values])
    assert (result.status == Status.ok).all()
    np.testing.assert_allclose(result.mean_density.sel(alpha=0.09), exact, atol=1e-5)
    np.testing.assert_array_equal(result.survives.sel(alpha=0.09), exact > 0.01)


def invasion(alpha, beta=0.0, refine=1):
    model = Model(
        Habitat(2.0, 20 * refine, hill),
        u=Species(0.03, 3.0),
        v=Species(0.04, 3.5, resource_taxis=alpha, taxis={"u": beta}),
    )
    return model, {"u": lambda p: p, "v": 0.1}


def test_arrays_of_starts_cross_with_paired_parameters():
    starts = np.array([introduced(0.1), introduced(0.5)])
    sweep = Sweep.paired(alpha=[0.0, 0.1, 3.0], beta=[0.05, 0.0, 0.0]) * Sweep.crossed(
        initial=starts
    )
    with pytest.warns(JaxpopWarning, match="Peclet number passes 2 in 2 of 6.*fitted"):
        result = Study(invasion, {"kind": "simulate", "times": [0.1]}, sweep=sweep).run()
    assert result.mean_density.dims == ("member", "initial", "time", "species")
    assert result.alpha.dims == ("member",)
    np.testing.assert_allclose(
        result.mean_density[0, 1, 0], exact_means(0, 0.05, starts[1], 0.1), atol=1e-6
    )


def test_failed_members_are_counted_with_a_remedy():
    def growing(rate, size):
        return Model(Habitat(size, 4, 1.0), u=Species(1.0, reaction=lambda u: rate * u)), [1.0]

    task = {"kind": "simulate", "times": [1.0], "ceiling": 5}
    with pytest.warns(JaxpopWarning, match=r"4 of 6 members \(blow_up\).*ceiling"):
        result = Study(growing, task, sweep={"rate": [1, 2, 3], "size": [1, 2]}).run()
    np.testing.assert_allclose(result.mean_density[0], np.e, rtol=1e-5)
    np.testing.assert_allclose(result.cell_size.sum("x"), [[1, 2]] * 3)


@pytest.mark.slow
def test_members_that_the_first_attempt_leaves_get_a_second(tmp_path):
    edits = (
        ("3.5", '"eta"'),
        ("beta = -0.1", "beta = 0.0\neta = 4.0"),
        ("alpha = [0.0, 0.09, 0.2]", "eta = [3.9, 4.0, 4.1]"),
    )
    result = jaxpop.load(written(tmp_path, *edits)).run()
    assert ([Status.settled, Status.neutral, Status.settled] == result.status.T).all()
    assert (result.mean_density.sel(eta=4.0, species="v").diff("amount") > 0).all()


@pytest.mark.slow
def test_the_grid_check_finds_the_error_and_the_labels_that_change():
    task = {"kind": "outcome", "grid_check": True}
    alphas = [0.06, *np.linspace(0.125, 0.1255, 6), 0.18]
    with pytest.warns(JaxpopWarning, match="finer grid"):
        result = Study(invasion, task, sweep={"alpha": alphas}).run()

    def end(alpha, intervals):
        line = Line(intervals=intervals)
        start = np.array([line.p, 0.1 + 0 * line.p])
        return line.mean(
            line.run(start, [1e7], [0.03, 0.04], [3, 3.5], [0, alpha], np.zeros((2, 2)))[0]
        )

    changes = [((end(a, 20) > 1e-9) != (end(a, 40) > 1e-9)).any() for a in alphas]
    assert result.grid_label_changed.values.tolist() == changes
    np.testing.assert_allclose(
        result.mean_density_grid_error[-1], abs(end(0.18, 20) - end(0.18, 320)), rtol=0.1
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "'alpha' has no value"),
        ({"sweep": {"alhpa": [1]}}, "mean 'alpha'"),
        ({"sweep": {"alpha": [1], "initial": -np.ones((1, 2, 21))}}, "initial density of u is -1"),
        ({"sweep": {"alpha": [1], "initial": np.ones((1, 2, 20))}}, r"shape \(20,\)"),
    ],
)
def test_a_python_study_is_checked_too(arguments, words):
    with pytest.raises(InputError, match=words):
        Study(invasion, "outcome", **arguments)


def test_a_swept_value_out_of_range_is_named():
    with pytest.raises(InputError, match="k = -1: species u: diffusion is -1"):
        Study(
            lambda k: (Model(Habitat(1, 4, 1), u=Species(k, 1)), [1]),
            "outcome",
            sweep={"k": [1, -1, 2]},
        )
