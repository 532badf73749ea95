"""The figures that the command writes can be drawn from any result."""

import io
import subprocess
import sys
from functools import partial
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from plot import results

from jaxpop import plot
from jaxpop.kernels.status import Status

TASKS = {
    "outcome": results.outcome,
    "outcome-no-space": partial(results.outcome, space=0, species="u"),
    "simulate": results.simulate,
    "simulate-one-time": partial(results.simulate, space=2, times=[3]),
    "steady": partial(results.steady, modes=1),
    "steady-map": partial(results.steady, space=2),
    "invasibility": results.invasibility,
    "threshold": results.threshold,
    "optimize": results.optimize,
    "fit": partial(results.fit, timed=True),
    "fit-no-space": partial(results.fit, space=0, timed=True),
    "fit-map": partial(results.fit, space=2),
}
SWEEPS = {
    "none": results.crossed(),
    "single": results.crossed(a=[1]),
    "repeated": results.crossed(a=[1, 0.5], b=[2, 2]),
    "line": results.crossed(a=[1, 1e-2, 0.1]),
    "random": results.drawn(20, "a", "b"),
    "mixed": xr.merge([results.crossed(c=[2, 1]), results.drawn(5, "a", "b")]),
    "five": results.crossed(a=[0, 1], b=[0, 1], c=[0, 1], d=[0, 1], e=[0, 1]),
}


def all_failed(result):
    swept = [name for name, v in result.data_vars.items() if v.dtype == float]
    lost = {n: result[n] * np.nan for n in swept if n not in ("observed", "resource", "cell_size")}
    return result.assign(lost).assign(status=xr.full_like(result["status"], Status.invalid))


def texts(figure):
    """The words of a figure as they are rendered."""
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    return [node.text for node in ElementTree.fromstring(file.getvalue()).findall(".//{*}text")]


def test_a_map_of_thresholds_has_one_panel_and_paired_members_are_named_by_their_values():
    result = results.threshold(results.crossed(a=[0, 1], b=[0, 1])).assign_coords(
        species=["u", "v"]
    )
    ((_, figure),) = plot.standard_figures(result)
    assert sum(bool(ax.get_xlabel()) for ax in figure.axes) == 1
    figures = dict(plot.standard_figures(results.simulate(results.drawn(2, "a", "b"))))
    titles = [ax.get_title() for ax in figures["mean_density"].axes]
    assert [title[:4] for title in titles] == ["a = "] * 2


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize(
    "sweep", [s if s == "none" else pytest.param(s, marks=pytest.mark.slow) for s in SWEEPS]
)
@pytest.mark.parametrize("failed", [False, True])
def test_any_result_gives_figures_of_bounded_size(task, sweep, failed):
    result = TASKS[task](SWEEPS[sweep])
    figures = list(plot.standard_figures(all_failed(result) if failed else result))
    assert 0 < len(figures) == len(dict(figures))
    for _, figure in figures:
        figure.draw_without_rendering()
        assert max(figure.get_size_inches()) < 16
    assert not plt.get_fignums()


def test_a_map_gives_two_figures_and_changes_no_setting():
    before = dict(matplotlib.rcParams)
    result = results.outcome(results.crossed(a=range(64), b=range(64)))
    assert list(dict(plot.standard_figures(result))) == ["zone_map", "mean_density"]
    assert dict(matplotlib.rcParams) == before


def test_small_multiples_say_what_they_show():
    sweep = results.crossed(a=[0, 1], b=[0, 1], c=[2, 1], d=range(10), e=[5, 7, 6])
    _, figure = next(plot.standard_figures(results.outcome(sweep, space=0)))
    assert figure.get_suptitle() == "e = 6\nshowing 4 of 10 values of d, 1 of 3 values of e"
    titles = [ax.get_title() for ax in figure.axes]
    assert titles == [f"c = {c}, d = {d}" for d in (0, 3, 6, 9) for c in (1, 2)]


def test_a_parameter_called_x_is_not_taken_for_space():
    result = results.outcome(results.crossed(x=[0, 1, 2]), space=0)
    assert list(dict(plot.standard_figures(result))) == ["zone_map", "mean_density"]


def test_names_and_titles_stay_text():
    title = r"From $5 to $6 \$ \frac{"
    result = results.outcome(results.crossed(**{"$α$": [0, 1, 2]}), species=("_u", "$Жук$"))
    figures = dict(plot.standard_figures(result.assign_attrs(title=title)))
    assert {title, "$α$", "_u alone"} <= set(texts(figures["zone_map"]))
    assert {title, "$α$ = 1", "_u", "$Жук$"} <= set(texts(figures["profiles"]))


def test_importing_leaves_pyplot_alone():
    code = "import sys, jaxpop.plot; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
