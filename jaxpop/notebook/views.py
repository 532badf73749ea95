"""What is drawn and said of one member."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.batching.classification import classify
from jaxpop.kernels.status import REMEDIES, Status
from jaxpop.model.transport import PECLET_LIMIT
from jaxpop.notebook.easel import Format, View
from jaxpop.plot._colours import INK
from jaxpop.plot._keys import Key
from jaxpop.plot._means import draw_history
from jaxpop.plot._members import space_dims
from jaxpop.plot._seasons import draw_multipliers
from jaxpop.plot._space import draw_density_map, draw_profiles, while_known
from jaxpop.plot._spread import draw_arrival
from jaxpop.plot._steady import draw_spectrum
from jaxpop.plot._text import status_words

_CURVES = Format((3.5, 3.0), left=0.72, bottom=0.85, right=0.2, top=0.4)
_MAP = Format((4.6, 3.6), left=0.95, bottom=0.75, right=0.1, top=0.4)
MOST_MAPS = 4
"""Of a habitat in two dimensions, so many species are shown."""


def _status(result: xr.Dataset) -> Status:
    return Status(result["status"].item())


def _is_cut(end: xr.Dataset) -> bool:
    """Whether it is an outcome that stopped at `until`, and claims nothing of later times."""
    return "survives" in end and _status(end) == Status.ok


def history(trajectory: xr.Dataset, time: float | None = None) -> View:
    def draw(ax: Axes) -> Key:
        key = draw_history(ax, trajectory)
        if time is not None:
            ax.axvline(time, color=INK, linewidth=0.8)
        return key

    status = _status(trajectory)
    title = "trajectory" + f" ({status_words(status)})" * (status != Status.ok)
    return View(title, draw, _CURVES, "y")


def _draw_state(ax: Axes, state: xr.Dataset, reach: xr.DataArray) -> Key:
    """The scale holds all that the densities `reach`, so that it stays as time passes."""
    known = reach.values[np.isfinite(reach.values)]
    low, high = known.min(initial=0), known.max(initial=0)
    if len(space_dims(state)) == 1:
        key = draw_profiles(ax, state)
        ax.update_datalim([(0, low), (0, high)], updatex=False)
        ax.autoscale(axis="y")
        return key
    key = draw_density_map(ax, state)
    if key.scale:
        key.scale[1].set_clim(low, high if high > low else 1)
    return key


def _states(title: str, state: xr.Dataset, whole: xr.Dataset) -> list[View]:
    if not (space := space_dims(state)):
        return []
    reach = (state if _status(whole) in REMEDIES else whole)["density"]  # Not up to a blow-up.
    if len(space) == 1:
        return [View(title, partial(_draw_state, state=state, reach=reach), _CURVES, "y")]
    return [
        View(title, partial(_draw_state, state=state.sel(one), reach=reach.sel(one)), _MAP, "c")
        for one in _each_species(state)
    ]


def _each_species(result: xr.Dataset) -> list[dict[str, str]]:
    return [{"species": name} for name in result["species"].values[:MOST_MAPS]]


def moment(trajectory: xr.Dataset, time: float | None = None) -> list[View]:
    """The densities at `time`; by default, the last that were reached."""
    if not space_dims(trajectory):
        return []
    if time is None:
        state = while_known(trajectory).isel(time=-1)
        return _states(f"last state reached, t = {state['time'].item():.6g}", state, state)
    return _states(f"t = {time:.6g}", at_time(trajectory, time), trajectory)


def at_time(trajectory: xr.Dataset, time: float) -> xr.Dataset:
    return trajectory.isel(time=int(np.searchsorted(trajectory["time"].values, time)))


def arrivals(trajectory: xr.Dataset) -> list[View]:
    if "arrival_time" not in trajectory or not (space := space_dims(trajectory)):
        return []
    if len(space) == 1:
        return [View("first detection", partial(draw_arrival, result=trajectory), _CURVES)]
    return [
        View("first detection", partial(draw_arrival, result=trajectory.sel(one)), _MAP)
        for one in _each_species(trajectory)
    ]


def ending(end: xr.Dataset, trajectory: xr.Dataset) -> list[View]:
    """The final state with its spectrum, or without one, the last of the trajectory."""
    if end["mean_density"].isnull().any():
        return moment(trajectory)
    views = _states(
        f"t = {end['end_time'].item():.6g}" if _is_cut(end) else "final state", end, end
    )
    if "multiplier_real" in end:
        return [*views, View("Floquet multipliers", partial(draw_multipliers, result=end), _CURVES)]
    if "eigenvalue_real" in end:
        return [*views, View("spectrum", partial(draw_spectrum, result=end), _CURVES, "xy")]
    return views


def verdict(result: xr.Dataset, time: float | None = None) -> str:
    """Who survives, or how many there are at `time`; or what went wrong and what to do."""
    status, means = _status(result), result["mean_density"]
    if status in REMEDIES:
        words = f"{status.name}: {REMEDIES[status]}"
    elif "time" in result.dims:
        now = result.isel(time=-1) if time is None else at_time(result, time)
        pairs = zip(now["species"].values, now["mean_density"].values, strict=True)
        listed = ", ".join(f"{name}\N{NO-BREAK SPACE}{mean:.4g}" for name, mean in pairs)
        words = f"Mean density at t = {now['time'].item():.6g}: {listed}"
        if status == Status.extinct:
            words = f"extinct at t = {result['end_time'].item():.6g}"
    elif "survives" not in result and means.isnull().any():
        words = status.name
    else:
        (kind,) = classify(result.assign(survives=result.get("survives", means != 0)))[1]
        when = f"at t = {result['end_time'].item():.6g}" if _is_cut(result) else status.name
        words = f"{when}: {kind.label.partition(' (')[0]}"
    if "cell_peclet" in result and (peclet := result["cell_peclet"].item()) > PECLET_LIMIT:
        words = (
            f"{words.rstrip('.')}. The grid is too coarse: a cell Peclet number is {peclet:.3g}."
        )
    return words
