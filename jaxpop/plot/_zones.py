"""Who survives: the zone map, and each outcome's share of the starts."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from jaxpop._errors import InputError
from jaxpop.batching.classification import classify
from jaxpop.batching.zones import Invasion, zone_of
from jaxpop.kernels.status import Status
from jaxpop.plot._colours import START_DECIDES, Zone, failure_zone, survivors_zone
from jaxpop.plot._keys import Key
from jaxpop.plot._members import allow_dims, along, checked, leading, sweep_dims
from jaxpop.plot._panels import PANEL, STRIP, Size, multiples, on_axes
from jaxpop.plot._plane import beyond_plane, failures, lay_out, plane_rulers
from jaxpop.plot._scales import cell_edges, label_axis
from jaxpop.plot._text import plain


def zone_map(
    result: xr.Dataset, *, ax: Axes | None = None, x: str | None = None, y: str | None = None
) -> Axes:
    """Who survives, over the swept parameters.

    Two crossed parameters give cells, one a strip, and a paired or random sweep points.

    Args:
        result: of `outcome` or `invasibility`.
        ax: where to draw; by default, on a new pyplot figure.
        x, y: the swept parameters on the axes.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("invasion_map").run()  # doctest: +SKIP
        >>> jaxpop.plot.zone_map(result, x="beta", y="alpha")  # doctest: +SKIP
    """
    result = checked(result)
    return on_axes(ax, result, partial(draw_zones, x=x, y=y), _map_size(result))


def outcome_shares(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each outcome's share of the starts: as bars, or stacked against one swept parameter.

    Args:
        result: of `outcome` over many starts, with its `outcome_share`.
        ax: where to draw; by default, on a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("start_decides").run()  # doctest: +SKIP
        >>> jaxpop.plot.outcome_shares(result)  # doctest: +SKIP
    """
    result = checked(result, "outcome_share", "survives")
    return on_axes(ax, result, partial(_draw_shares, zones=_outcome_zones(result)[1]))


def zone_figure(result: xr.Dataset) -> Figure:
    over = beyond_plane(result)
    return multiples(result, draw_zones, over, most=16, size=_map_size(result))


def shares_figure(result: xr.Dataset) -> Figure:
    draw = partial(_draw_shares, zones=_outcome_zones(result)[1])
    return multiples(result, draw, _share_dims(result)[1:])


def _map_size(result: xr.Dataset) -> Size:
    dims = sweep_dims(result)
    return STRIP if len(dims) < 2 and len(plane_rulers(result)) < 2 else PANEL


def draw_zones(ax: Axes, result: xr.Dataset, x: str | None = None, y: str | None = None) -> Key:
    index, zones = _zones(result)
    return Key(lay_out(ax, plane_rulers(result, x, y)).paint_zones(index, zones))


def _zones(result: xr.Dataset) -> tuple[xr.DataArray, list[Zone]]:
    if result.attrs.get("task") == "invasibility":
        return _invasion_zones(checked(result, "invasion_exponent"))
    index, zones = _outcome_zones(checked(result, "survives"))
    return index, [zone for _, zone in zones]


def _outcome_zones(result: xr.Dataset) -> tuple[xr.DataArray, list[tuple[str, Zone]]]:
    """Each member's index into the classes that occur, and each class's label and zone."""
    if "species" not in result.dims:
        raise InputError("An outcome concerns every species. Leave `species` out of the selection.")
    index, classes = classify(result)
    names = [str(name) for name in result["species"].values]
    zones = [
        failure_zone(kind.status)
        if kind.failed
        else survivors_zone(kind.label, map(names.index, kind.survivors), kind.status)
        for kind in classes
    ]
    return index, [(kind.label, zone) for kind, zone in zip(classes, zones, strict=True)]


def _invasion_zones(result: xr.Dataset) -> tuple[xr.DataArray, list[Zone]]:
    exponents = along(result["invasion_exponent"], "species")
    if len(exponents) != 2:
        raise InputError("Mutual invasion concerns two species. Keep both in the selection.")
    (u, _), (v, _) = exponents
    known = {
        Invasion.first_alone: survivors_zone(f"{u} alone", [0]),
        Invasion.second_alone: survivors_zone(f"{v} alone", [1]),
        Invasion.both: survivors_zone(f"{u} and {v}", [0, 1]),
        Invasion.start_decides: Zone("the start decides", START_DECIDES),
        Invasion.neutral: survivors_zone("neutral", [0, 1], Status.neutral),
        Invasion.neither: survivors_zone("neither persists alone", []),
        Invasion.dependent: Zone("one depends on the other", "#56b4e9"),
        Invasion.unknown: Zone("no exponent", "#ffffff", "xxxx", "X"),
    }
    order = ("species", *sweep_dims(result))
    exponent = result["invasion_exponent"].transpose(*order)
    persists = result.get("persists_alone", xr.ones_like(exponent, bool)).transpose(*order)
    index = zone_of(exponent.values, persists.values)
    failure, failed = failures(result["status"])
    zones = [*(known[zone] for zone in Invasion), *failed]
    index = np.where(failure.isnull(), index, failure + len(known)).astype(int)
    found, index = np.unique(index, return_inverse=True)
    return failure.copy(data=index.reshape(failure.shape)), [zones[number] for number in found]


def _share_dims(result: xr.Dataset) -> list[str]:
    return [dim for dim in sweep_dims(result) if dim in result["outcome_share"].dims]


def _draw_shares(ax: Axes, result: xr.Dataset, zones: list[tuple[str, Zone]]) -> Key:
    dims = _share_dims(result)
    allow_dims(result, dims, 1)
    known = dict(zones)
    shares = {
        name: share for name, share in along(result["outcome_share"], "outcome") if share.any()
    }
    if not shares.keys() <= known.keys():
        raise InputError("The shares count every start. Leave the starts out of the selection.")
    ordered = {zone: shares[label] for label, zone in known.items() if label in shares}
    if not dims:
        return _draw_share_bars(ax, ordered)
    ruler = leading(result, dims[0])
    order = np.argsort(ruler.values)
    label_axis(ax, "x", ruler)
    edges = cell_edges(ax, "x", ruler.values[order])
    floor = np.zeros(len(order))
    for zone, share in ordered.items():
        top = floor + share.values[order]
        ax.stairs(top, edges, baseline=floor, fill=True, **zone.fill)
        floor = top
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="share of starts")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return Key({zone.label: Patch(**zone.fill) for zone in ordered})


def _draw_share_bars(ax: Axes, shares: dict[Zone, xr.DataArray]) -> Key:
    for row, (zone, share) in enumerate(shares.items()):
        bars = ax.barh(row, share.item(), 0.6, **zone.fill)
        ax.bar_label(bars, [f"{share.item():.1%}"], padding=3)
    ax.set_yticks(range(len(shares)), [plain(zone.label, 24) for zone in shares])
    ax.set(xlim=(0, 1.2), xticks=np.linspace(0, 1, 5), xlabel="share of starts")
    ax.set_ylim(len(shares) - 0.3, -0.7)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return Key()
