"""The crisis and the delayed phase plane, drawn from known curves."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

from jaxpop import InputError, Status
from jaxpop.plot._delays import crisis, crisis_figures, phase_plane, series_figures

TIMES = np.linspace(0, 3, 301)
WAVE = 2 - np.sin(np.pi * TIMES)


def series(*curves, status=Status.ok, end_time=3.0, delay=0.5):
    variables = {
        "status": status.value,
        "end_time": end_time,
        "mean_density": (("time", "species"), np.column_stack(curves)),
        "longest_delay": ("species", [delay] * len(curves)),
    }
    return xr.Dataset(variables, {"time": TIMES, "species": ["N", "P"][: len(curves)]})


def marks(ax):
    return {line.get_marker(): line.get_xydata().tolist() for line in ax.lines[1:]}


def test_the_crisis_runs_from_the_first_peak_to_the_next_trough():
    ax = crisis(series(WAVE), ax=Figure().add_subplot())
    assert marks(ax) == {"^": [[1.5, 3]], "v": [[2.5, 1]]}
    assert (ax.patches[0].get_x(), ax.patches[0].get_width()) == (1.5, 1)


def test_only_the_species_that_died_is_marked_as_extinct():
    alive = np.where(TIMES < 2.005, 1, np.nan)
    both = series(
        TIMES * (2.005 - TIMES) * alive, WAVE * alive, status=Status.extinct, end_time=2.005
    )
    dead, other = (crisis(both.sel(species=name), ax=Figure().add_subplot()) for name in "NP")
    assert marks(dead)["X"] == [[2.005, 0]]
    assert dead.patches[0].get_width() == pytest.approx(1.005)
    assert set(marks(other)) == {"^"}


def test_a_quarter_period_of_delay_draws_a_circle():
    ax = phase_plane(series(WAVE), ax=Figure().add_subplot())
    now, earlier = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(np.hypot(now - 2, earlier - 2), 1)
    assert (now[0], earlier[0], ax.get_ylabel()) == (1, 2, "N(t − 0.5)")


def test_standard_figures_are_those_with_something_to_show():
    assert list(dict(series_figures(series(WAVE, WAVE)))) == ["crisis", "phase_plane"]
    assert list(dict(series_figures(series(WAVE, delay=0.01)))) == ["crisis"]
    assert not list(series_figures(series(TIMES, delay=0.0)))
    ends = xr.Dataset(
        {
            "status": ("r", [1, 4]),
            "crisis_depth": (("r", "species"), [[1.0], [2.0]]),
            "crisis_length": (("r", "species"), [[np.nan], [np.nan]]),
        },
        {"r": [1.0, 2.0], "species": ["N"]},
    )
    assert list(dict(crisis_figures(ends))) == ["crisis_depth"]


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (series(WAVE, delay=0.0), "Give `delay=`"),
        (series(WAVE, WAVE), "species"),
        (series(WAVE).isel(time=0), "time series"),
    ],
)
def test_what_cannot_be_drawn_is_refused(result, words):
    with pytest.raises(InputError, match=words):
        phase_plane(result, ax=Figure().add_subplot())
