"""Figures of models without space: the crisis in a time series, and the delayed phase plane."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxpop._errors import InputError
from jaxpop.kernels.status import Status
from jaxpop.plot._colours import INK, RESOURCE, species_colour
from jaxpop.plot._keys import Key
from jaxpop.plot._means import draw_history
from jaxpop.plot._members import allow_dims, along, checked, numbers, sweep_dims
from jaxpop.plot._panels import Figures, multiples, on_axes
from jaxpop.plot._sweeps import Quantity, quantity_figure
from jaxpop.plot._text import plain

_NOISE = 1e-6
"""A fall by less than this share may be the solver's error, and marks no peak."""
_TIMES_A_DELAY = 4
"""With fewer saved times in a delay, a phase plane would show mostly interpolation."""
_MARK = {"color": INK, "linestyle": "", "markersize": 6, "zorder": 3, "clip_on": False}


def crisis(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """One species against time, with its first peak, the trough after it, and the fall between.

    Args:
        result: of `simulate` without a habitat, for one member and species.
        ax: where to draw; by default, on a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("perevaryukha_2022/eq17_crisis").run()  # doctest: +SKIP
        >>> jaxpop.plot.crisis(result)  # doctest: +SKIP
    """
    return on_axes(ax, _one_series(result), _draw_crisis)


def phase_plane(result: xr.Dataset, *, ax: Axes | None = None, delay: float | None = None) -> Axes:
    """One species against its own density some time earlier.

    Args:
        result: of `simulate` without a habitat, for one member and species.
        ax: where to draw; by default, on a new pyplot figure.
        delay: how much earlier; by default, its longest delay.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("perevaryukha_2022/eq02_hutchinson").run()  # doctest: +SKIP
        >>> jaxpop.plot.phase_plane(result)  # doctest: +SKIP
    """
    result = _one_series(result)
    if delay is None:
        delay = float(checked(result, "longest_delay")["longest_delay"].item())
    if not 0 < delay < np.ptp(result["time"].values):
        raise InputError(
            f"The delay is {delay:g}. Give `delay=`, positive and shorter than the series."
        )
    return on_axes(ax, result, partial(_draw_plane, delay=delay))


def series_figures(result: xr.Dataset) -> Figures:
    """The standard figures of `simulate` that apply only without a habitat."""
    if "longest_delay" not in result or result.sizes["time"] < 3:
        return
    swept, times, delays = sweep_dims(result), result["time"].values, result["longest_delay"]
    series = result["mean_density"].transpose(..., "time").values.reshape(-1, len(times))
    if any(_turns(values)[0] is not None for values in series):
        yield "crisis", multiples(result, _draw_crisis, swept, each="species")
    resolved = (delays >= _TIMES_A_DELAY * np.diff(times).max()) & (delays < np.ptp(times))
    if (shown := resolved.any(swept)).any():
        lagging = result.isel(species=shown.values)
        yield "phase_plane", multiples(lagging, _draw_plane, swept, each="species")


def crisis_figures(result: xr.Dataset) -> Figures:
    """The depth and the length of the crisis over the sweep of an `outcome`."""
    for name in ("depth", "length"):
        quantity = Quantity(f"crisis_{name}", f"{name} of the crisis")
        if sweep_dims(result) and quantity.variable in result and result[quantity.variable].count():
            yield quantity.variable, quantity_figure(result, quantity)


def _one_series(result: xr.Dataset) -> xr.Dataset:
    result = checked(result, "mean_density")
    if result.sizes.get("time", 0) < 3:
        raise InputError("This figure needs a time series. Run `simulate` with many `times`.")
    allow_dims(result, [*sweep_dims(result), "species"], 0)
    return result


def _first_fall(values: np.ndarray) -> int | None:
    """Where the greatest value is, among those before the first clear fall."""
    highest = np.maximum.accumulate(values)
    falls = np.flatnonzero(values < highest - _NOISE * np.abs(highest))
    return int(values[: falls[0]].argmax()) if len(falls) else None


def _turns(values: np.ndarray) -> tuple[int | None, int | None]:
    """Where the first peak is, and the trough after it."""
    rise = _first_fall(-values)
    if rise is None or (peak := _first_fall(values[rise:])) is None:
        return None, None
    trough = _first_fall(-values[rise + peak :])
    return rise + peak, None if trough is None else rise + peak + trough


def _draw_crisis(ax: Axes, result: xr.Dataset) -> Key:
    entries = dict(draw_history(ax, result).entries)
    times, values = result["time"].values, numbers(result["mean_density"], "time")
    peak, trough = _turns(values)
    marks = {"first peak": (peak, "^"), "trough": (trough, "v")}
    for label, (place, marker) in marks.items():
        if place is not None:
            (entries[label],) = ax.plot(times[place], values[place], marker=marker, **_MARK)
    end = None if trough is None else times[trough]
    if result["status"] == Status.extinct:
        death = result["end_time"].item()
        if _is_last_before_zero(times, values, death):
            (entries["extinction"],) = ax.plot(death, 0, marker="X", **_MARK)
            end = death if end is None else end
    if peak is not None and end is not None:
        entries["crisis"] = ax.axvspan(times[peak], end, color=RESOURCE, linewidth=0, zorder=0)
    ax.set_ylabel("density")
    return Key(entries)


def _is_last_before_zero(times: np.ndarray, values: np.ndarray, death: float) -> bool:
    """Whether this species is the one whose extinction ended the member."""
    known = np.flatnonzero(np.isfinite(values))[-2:]
    if len(known) < 2 or death > times[-1]:
        return False
    (early, late), (before, last) = times[known], values[known]
    return 0 <= last <= 3 * (before - last) / (late - early) * (death - late)


def _draw_plane(ax: Axes, result: xr.Dataset, delay: float | None = None) -> Key:
    delay = result["longest_delay"].item() if delay is None else delay
    ((name, density),) = along(result["mean_density"], "species")
    times, values = result["time"].values, numbers(density, "time")
    path = np.column_stack([values, np.interp(times - delay, times, values, left=np.nan)])
    path = path[np.isfinite(path).all(axis=1)]
    ax.plot(*path.T, color=species_colour(0), linewidth=1)
    entries: dict[str, Artist] = {}
    for label, point, face in (("start", path[:1], "white"), ("end", path[-1:], INK)):
        (entries[label],) = ax.plot(*point.T, "o", color=INK, mfc=face, mew=0.7, ms=4.5)
    ax.set(xlabel=plain(f"{name}(t)"), ylabel=plain(f"{name}(t − {delay:.4g})"))
    return Key(entries)
