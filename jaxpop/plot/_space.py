"""Densities over the habitat: profiles, space-time plots and maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from jaxpop._errors import InputError, located
from jaxpop.plot._colours import INK, RESOURCE, species_colour
from jaxpop.plot._keys import Key
from jaxpop.plot._members import (
    Ruler,
    allow_dims,
    allow_space,
    along,
    checked,
    numbers,
    ruler,
    space_dims,
    sweep_dims,
)
from jaxpop.plot._panels import Size, multiples, on_axes
from jaxpop.plot._scale_bar import draw_scale, label_place
from jaxpop.plot._scales import cell_edges, colour_scale, draw_cells, draw_outline, label_axis
from jaxpop.plot._snapshots import draw_ranges, snapshot_note
from jaxpop.plot._text import plain

ON_A_LINE = "Use `density_map` or `averaged_profile`, or select a transect with `result.isel(y=0)`."
_ON_A_PLANE = "Use `profiles`."


def profiles(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """One member's densities over the shaded resource; of a trajectory, the last reached.

    Args:
        result: with the `density` of one member on a 1-D habitat.
        ax: where to draw; by default, on a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("invasion_in_time").run()  # doctest: +SKIP
        >>> jaxpop.plot.profiles(result.isel(alpha=1))  # doctest: +SKIP
    """
    return on_axes(ax, _one_state(result), draw_profiles)


def space_time(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """One member's density of one species, over position and time.

    Args:
        result: of `simulate` on a 1-D habitat, for one member and species.
        ax: where to draw; by default, on a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("invasion_in_time").run()  # doctest: +SKIP
        >>> jaxpop.plot.space_time(result.isel(alpha=1).sel(species="v"))  # doctest: +SKIP
    """
    result = checked(result, "density")
    if "time" not in result["density"].dims:
        raise InputError("This figure needs a trajectory. Run `simulate`, and select no time.")
    allow_dims(result, [*sweep_dims(result), "species"], 0)
    return on_axes(ax, result, draw_space_time)


def density_map(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """One member's density of one species on a 2-D habitat; of a trajectory, the last reached.

    Args:
        result: with the `density` of one member and species.
        ax: where to draw; by default, on a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("budyansky_tsybulin_2015/fig7_rectangle").run()  # doctest: +SKIP
        >>> jaxpop.plot.density_map(result.isel(share=0, species=0))  # doctest: +SKIP
    """
    result = _one_state(result)
    allow_space(result, 2, _ON_A_PLANE)
    allow_dims(result, ["species"], 0)
    return on_axes(ax, result, draw_density_map, map_size(result))


def averaged_profile(
    result: xr.Dataset, *, ax: Axes | None = None, beside: xr.Dataset | None = None
) -> Axes:
    """One member's densities on a 2-D habitat, averaged over y.

    Args:
        result: with the `density` of one member.
        ax: where to draw; by default, on a new pyplot figure.
        beside: one member's result on a 1-D habitat, which is added as dashed lines.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("budyansky_tsybulin_2015/fig7_rectangle").run()  # doctest: +SKIP
        >>> jaxpop.plot.averaged_profile(result.isel(share=0))  # doctest: +SKIP
    """
    result = _one_state(checked(result, "cell_size"))
    allow_space(result, 2, _ON_A_PLANE)
    if beside is None:
        return on_axes(ax, result, draw_averaged)
    with located("beside"):
        line = _one_state(beside)
        allow_space(line, 1, "Pass a result of the one-dimensional model.")
    return on_axes(ax, result, lambda ax, plane: _draw_comparison(ax, plane, line))


def state_figure(result: xr.Dataset) -> tuple[str, Figure]:
    """The densities of a few members, at a few times if the result has them."""
    over = ["time", *sweep_dims(result)]
    result = while_known(result) if "time" in result.dims else result
    if len(space_dims(result)) == 1:
        return "profiles", multiples(result, draw_profiles, over, most=9 if over[1:] else 6)
    size = map_size(result)
    return "density_map", multiples(
        result, draw_density_map, over, each="species", most=8, size=size
    )


def _one_state(result: xr.Dataset) -> xr.Dataset:
    result = checked(result, "density")
    allow_dims(result, sweep_dims(result), 0)
    return while_known(result).isel(time=-1) if "time" in result["density"].dims else result


def while_known(result: xr.Dataset) -> xr.Dataset:
    """A trajectory up to the last time at which any density is known."""
    density = result["density"]
    reached = density.notnull().any([dim for dim in density.dims if dim != "time"])
    return result.isel(time=slice(np.flatnonzero(reached.values).max(initial=0) + 1))


def draw_species_lines(
    ax: Axes, values: xr.DataArray, dim: str, label: str = "density"
) -> dict[str, Artist]:
    """A line a species along `dim`."""
    ax.set(xlabel=dim, ylabel=plain(label, 36))
    ax.margins(x=0)
    ax.locator_params(steps=[1, 2, 5, 10])
    if dim == "time":
        label_axis(ax, "x", Ruler(dim, dim, values[dim].values))
    ax.update_datalim([(end, 0) for end in values[dim].values[[0, -1]]])
    return {
        name: ax.plot(values[dim].values, numbers(line, dim), color=species_colour(number))[0]
        for number, (name, line) in enumerate(along(values, "species"))
    }


def draw_profiles(ax: Axes, result: xr.Dataset) -> Key:
    (dim,) = allow_space(result, 1, ON_A_LINE)
    entries = draw_species_lines(ax, result["density"], dim)
    resource = numbers(result["resource"], dim) if "resource" in result else np.ones(1)
    # A resource of 1 everywhere is the default, which the model need not even read.
    if (np.isfinite(resource) & ~np.isclose(resource, 1)).any():
        shade = ax.fill_between(result[dim].values, resource, color=RESOURCE, lw=0, zorder=0)
        shade.sticky_edges.y.append(0)
        entries["resource"] = shade
    return Key(entries | draw_ranges(ax, result, dim), note=snapshot_note(result))


def _averaged(result: xr.Dataset) -> xr.Dataset:
    """`result` with its fields averaged over the part of each column that is habitat."""
    weights = result["cell_size"].fillna(0)
    fields = [name for name in ("density", "resource") if name in result]
    means = {name: result[name].weighted(weights).mean("y") for name in fields}
    return result.drop_dims("y").assign(means)


def draw_averaged(ax: Axes, result: xr.Dataset) -> Key:
    key = draw_profiles(ax, _averaged(result))
    ax.set_ylabel("density, averaged over y")
    label_place(ax, "x", result)
    return key


def _draw_comparison(ax: Axes, plane: xr.Dataset, line: xr.Dataset) -> Key:
    key = draw_averaged(ax, plane)
    entries = dict(key.entries)
    names = [name for name, _ in along(plane["density"], "species")]
    (dim,) = space_dims(line)
    for name, density in along(line["density"], "species"):
        names += [] if name in names else [name]
        # Darker, so that it shows where the two models agree.
        colour = tuple(0.45 * part for part in to_rgb(species_colour(names.index(name))))
        (entries[f"{name}, 1-D model"],) = ax.plot(
            line[dim].values, numbers(density, dim), "--", color=colour
        )
    return key._replace(entries=entries)


def draw_space_time(ax: Axes, result: xr.Dataset) -> Key:
    (dim,) = allow_space(result, 1, ON_A_LINE)
    ((name, density),) = along(result["density"], "species")
    density = density if "time" in density.dims else density.expand_dims("time")
    time, places = ruler(density.to_dataset(), "time"), result[dim].values
    label_axis(ax, "y", time)
    values = numbers(density, dim, "time")
    edges = cell_edges(ax, "x", places), cell_edges(ax, "y", time.values)
    image = draw_cells(ax, *edges, values, **colour_scale(values))
    ax.set(xlabel=dim, xlim=places[[0, -1]], facecolor=RESOURCE)
    if np.ptp(time.values) > 0:
        ax.set_ylim(time.values.min(), time.values.max())
    return Key(scale=(f"density of {name}", image))


def map_size(result: xr.Dataset) -> Size:
    """A panel that the habitat fills at equal aspect."""
    width, height = (np.ptp(result[dim].values) or 1 for dim in ("x", "y"))
    ratio = float(np.clip(height / width, 0.3, 1.6))
    across = 4 / max(ratio, 1)
    return across + 1.6, across * ratio + 1.0


def draw_density_map(ax: Axes, result: xr.Dataset) -> Key:
    ((name, density),) = along(result["density"], "species")
    image = draw_field(ax, result, density)
    return Key(scale=(f"density of {name}", image), note=snapshot_note(result, with_range=True))


def draw_field(
    ax: Axes, result: xr.Dataset, field: xr.DataArray, signed: bool = False, **scale: Any
) -> ScalarMappable:
    """`field` on the 2-D habitat of `result`, with its coast. `scale` may set the colours."""
    values = numbers(field, "x", "y")
    edges = cell_edges(ax, "x", result["x"].values), cell_edges(ax, "y", result["y"].values)
    image = draw_cells(ax, *edges, values, **colour_scale(values, signed) | scale)
    # The resource keeps the coast of a member whose densities are missing.
    inside = np.isfinite(numbers(result["resource"], "x", "y") if "resource" in result else values)
    if not inside.all():
        draw_outline(ax, *edges, inside, color=INK, linewidth=0.7)
    elif "cell_size" in result and result["cell_size"].min() < result["cell_size"].max() / 2:
        # A rectangle has nodes on its edges, where the cells are halves.
        ax.set(xlim=result["x"].values[[0, -1]], ylim=result["y"].values[[0, -1]])
    ax.set_aspect("equal")
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    label_place(ax, "x", result)
    label_place(ax, "y", result)
    draw_scale(ax, result)
    return image
