"""What a user with one model tries first works, or says what does."""

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxpop
from jaxpop import Habitat, InputError, Model, Species, Study, plot

MODEL = Model(Habitat(1.0, 2, 1.0), u=Species(0.1, 1.0), v=Species(0.1, 2.0))
START, TIMES = {"u": 0.1, "v": 0.2}, [0.0, 0.5, 1.0]
TASK = {"kind": "simulate", "times": TIMES, "solver": "bosh3"}


@pytest.fixture(scope="module")
def run():
    return jaxpop.simulate(MODEL, START, TIMES, solver="bosh3")


def test_a_built_model_is_a_study_and_its_own_result_gets_the_same_labels(run):
    own, whole = jaxpop.to_dataset(MODEL, run, TIMES), Study((MODEL, START), TASK).run()
    xr.testing.assert_allclose(own, whole[list(own.data_vars)])
    np.testing.assert_array_equal(own.density.sel(species="v"), run.density[:, 1])
    lines = plot.mean_density(own, ax=Figure().subplots()).lines
    np.testing.assert_array_equal(lines[1].get_ydata(), run.mean_density[:, 1])


def test_a_model_alone_serves_when_its_starts_are_swept():
    assert Study(MODEL, TASK, sweep={"initial": np.ones((4, 2, 3))}).sweep.size == 4


@pytest.mark.parametrize(
    ("build", "sweep", "words"),
    [
        (MODEL, {}, r"Study\(\(model, initial\), task\)"),
        ((MODEL, START), {"rate": [1]}, r"def build\(rate\)"),
        ("map.toml", {}, "use jaxpop.load"),
    ],
)
def test_a_study_of_something_else_says_what_works(build, sweep, words):
    with pytest.raises(InputError, match=words):
        Study(build, TASK, sweep=sweep)


@pytest.mark.parametrize(
    ("analysis", "draw"),
    [
        (lambda: jaxpop.outcome(MODEL, START, quick=True), plot.profiles),
        (lambda: jaxpop.steady_state(MODEL, START, start="initial", quick=True), plot.profiles),
        (lambda: jaxpop.spectrum(MODEL, START), plot.spectrum),
    ],
    ids=["outcome", "steady_state", "spectrum"],
)
def test_every_kind_of_result_can_be_drawn(analysis, draw):
    result = jax.tree.map(lambda part: np.ones(part.shape, part.dtype), jax.eval_shape(analysis))
    with pytest.raises(InputError, match=r"jaxpop.to_dataset\(model, result\)"):
        draw(result)
    assert draw(jaxpop.to_dataset(MODEL, result), ax=Figure().subplots()).has_data()


def test_a_batch_lies_along_member(run):
    batch = jax.tree.map(lambda part: np.stack([part] * 4), run)
    assert jaxpop.to_dataset(MODEL, batch, TIMES).density.dims == ("member", "time", "species", "x")


@pytest.mark.parametrize(("times", "words"), [(None, "Pass those given"), ([1], "does not fit")])
def test_a_trajectory_needs_its_times(run, times, words):
    with pytest.raises(InputError, match=words):
        jaxpop.to_dataset(MODEL, run, times)
