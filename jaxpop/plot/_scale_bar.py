"""The scale bar and the axes' names of a map that has a place on the ground."""

import math
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from jaxpop.io.cf import MAPPING
from jaxpop.plot._colours import INK
from jaxpop.plot._scales import Side

_LONGEST = 0.3
"""A share of the map's width."""
_COMPASS = {"x": "easting", "y": "northing"}


def _round_length(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most))
    return max(digit * power for digit in (1, 2, 5) if digit == 1 or digit * power <= most)


def label_place(ax: Axes, side: Side, result: xr.Dataset) -> None:
    """Name an axis of space, and write its coordinates in full, as a GIS does."""
    unit = result[side].attrs.get("units") if MAPPING in result.coords else None
    ax.set(**{f"{side}label": f"{_COMPASS[side]} ({unit})" if unit else side})
    ax.ticklabel_format(axis=side, useOffset=False, scilimits=(-4, 8))
    if abs(result[side].values).max() > 1e4:
        ax.locator_params(side, nbins=3)


def draw_scale(ax: Axes, result: xr.Dataset) -> None:
    """Nothing, unless `result` is on a raster."""
    if MAPPING not in result.coords:
        return
    unit, (west, east) = result["x"].attrs.get("units", ""), sorted(ax.get_xlim())
    # CF writes a foot as "0.3048 m". The bar is metric, if the unit is known at all.
    size, _, symbol = unit.rpartition(" ")
    metres = float(size or 1) * {"m": 1, "km": 1000}.get(symbol, 1)
    length = _round_length(_LONGEST * (east - west) * metres)
    label = f"{length:g} {'m' if unit else 'units'}"
    label = f"{length / 1000:g} km" if symbol and length >= 1000 else label
    style: dict[str, Any] = {"pad": 0.3, "borderpad": 0.4, "color": INK, "label_top": True}
    style |= {"size_vertical": (east - west) / 120, "fontproperties": FontProperties(size=8)}
    bar = AnchoredSizeBar(ax.transData, length / metres, label, "lower left", **style)
    bar.patch.set(alpha=0.8, linewidth=0)
    ax.add_artist(bar)
