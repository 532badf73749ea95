"""Densities summed up over the habitat: their means, and their standard deviations."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from jaxpop._errors import InputError
from jaxpop.analysis.status import REMEDIES
from jaxpop.plot._colours import DENSITY_SCALE, INK, species_colour
from jaxpop.plot._keys import Key
from jaxpop.plot._members import (
    allow_dims,
    along,
    checked,
    leading,
    numbers,
    ruler,
    space_dims,
    sweep_dims,
)
from jaxpop.plot._panels import evenly, multiples, on_axes
from jaxpop.plot._scales import is_geometric, label_axis
from jaxpop.plot._sweeps import Quantity, draw_curve, draw_quantity
from jaxpop.plot._text import plain

MEAN_DENSITY = Quantity(
    "mean_density", "mean density", band=("range of the cycle", "min_density", "max_density")
)
_MOST_PATHS = 256


def mean_density(result: xr.Dataset, *, ax: Axes | None = None, x: str | None = None) -> Axes:
    """Mean density against time or a swept parameter, or one species' as a map over two.

    `x` names the parameter on the horizontal axis.
    """
    result = checked(result, "mean_density")
    if "time" not in result["mean_density"].dims:
        return on_axes(ax, result, lambda ax, part: draw_quantity(ax, part, MEAN_DENSITY, x))
    allow_dims(result, ["time", *sweep_dims(result)], 1)
    if x or sweep_dims(result):
        allow_dims(result, ["time"], 0)
        return mean_density(result.isel(time=0), ax=ax, x=x)
    return on_axes(ax, result, draw_history)


def sigma_plane(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each member's path in the plane of two species' standard deviations over the nodes."""
    return on_axes(ax, checked(result, "density"), _draw_paths)


def sigma_figure(result: xr.Dataset) -> Figure:
    """The paths of the first two species, for a bounded number of members."""
    dims = sweep_dims(result)
    side = max(int(_MOST_PATHS ** (1 / max(len(dims), 1))), 2)
    shown = result.isel({dim: evenly(result.sizes[dim], side) for dim in dims}).isel(species=[0, 1])
    counts = shown["status"].size, result["status"].size
    notes = ["showing {} of {} members".format(*counts)] if counts[0] < counts[1] else []
    return multiples(shown, _draw_paths, notes=notes)


def draw_history(ax: Axes, result: xr.Dataset) -> Key:
    """One member's mean densities against time."""
    time = ruler(result, "time")
    label_axis(ax, "x", time)
    ax.set_ylabel("mean density")
    entries = {
        name: draw_curve(ax, time.values, numbers(mean, "time"), species_colour(number))
        for number, (name, mean) in enumerate(along(result["mean_density"], "species"))
    }
    ax.update_datalim(np.column_stack([time.values, np.zeros(len(time.values))]))
    ax.autoscale()
    return Key(entries)


def _deviations(result: xr.Dataset) -> np.ndarray:
    """Standard deviations over the nodes inside the habitat, by member, time and species."""
    space = space_dims(result)
    if not space:
        raise InputError("A standard deviation over nodes needs a habitat. Use `mean_density`.")
    if result.sizes.get("species") != 2:
        raise InputError("This plane has two species. Select them: `result.sel(species=[a, b])`.")
    density = result["density"]
    density = density if "time" in density.dims else density.expand_dims("time")
    values = numbers(density, *sweep_dims(result), "time", "species", *space)
    nodes = values.reshape(result["status"].size, density.sizes["time"], 2, -1)
    with np.errstate(over="ignore", invalid="ignore"):  # the last state before a blow-up
        return np.ma.masked_invalid(nodes).std(axis=-1).filled(np.nan)


def _frame_answers(ax: Axes, paths: list[np.ndarray], status: xr.DataArray) -> None:
    """Let a member that blows up leave the picture rather than shrink the others to a dot."""
    failed = np.isin(status.values.ravel(), list(REMEDIES))
    framed = [path for path, out in zip(paths, failed, strict=True) if failed.all() or not out]
    ax.ignore_existing_data_limits = True
    ax.update_datalim(np.concatenate(framed))
    ax.autoscale()


def _draw_paths(ax: Axes, result: xr.Dataset) -> Key:
    paths = [path[np.isfinite(path).all(axis=1)] for path in _deviations(result)]
    lines = LineCollection(paths, linewidths=1.3 if len(paths) < 30 else 0.6)
    dims = sweep_dims(result)
    scale = None
    if len(dims) == 1:
        name, _, values = leading(result, dims[0])
        norm = LogNorm if values.min() > 0 and is_geometric(np.unique(values)) else Normalize
        lines.set(array=values, cmap=DENSITY_SCALE, norm=norm(values.min(), values.max()))
        scale = name, lines
    else:
        lines.set_color(species_colour(0))
    ax.add_collection(lines, autolim=False)
    entries: dict[str, Artist] = {}
    for label, place, face in (("start", 0, "white"), ("end", -1, INK)):
        points = np.reshape([path[place] for path in paths if len(path)], (-1, 2))
        look = {"color": INK, "mfc": face, "mew": 0.7, "ms": 4.5 if len(paths) < 30 else 3}
        if place or result.sizes.get("time", 1) > 1:
            (entries[label],) = ax.plot(*points.T, "o", **look)
    _frame_answers(ax, paths, result["status"])
    first, second = (plain(f"σ({name})") for name in result["species"].values)
    ax.set(xlabel=first, ylabel=second)
    return Key(entries, scale)
