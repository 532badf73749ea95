"""Figures of cosymmetry: how far it is broken, a family, and what a perturbation selects."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpop.plot._colours import GUIDE, INK, species_colour
from jaxpop.plot._keys import Key
from jaxpop.plot._members import allow_dims, along, checked, numbers, space_dims, sweep_dims
from jaxpop.plot._panels import Drawing, multiples, on_axes
from jaxpop.plot._scales import draw_zero
from jaxpop.plot._space import draw_density_map, draw_profiles, map_size
from jaxpop.plot._sweeps import Quantity, draw_curve, quantity_figure
from jaxpop.plot._text import plain

BALANCE = Quantity("balance", "ratio of shifts that keeps the family")
_MISMATCH = Quantity("mismatch", "mismatch", each="condition")
_ROUNDING = 1e-12
"""A relative mismatch below this is rounding, and its condition holds."""


def family(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Mean densities along one family, with the steady states that a perturbation leaves.

    Args:
        result: of `family`, for one member.
        ax: where to draw; by default, on a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("family_breakup").run()  # doctest: +SKIP
        >>> jaxpop.plot.family(result)  # doctest: +SKIP
    """
    return _one(ax, checked(result, "mean_density", "theta"), draw_family)


def family_spectrum(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The real parts of the rightmost eigenvalues along one family.

    Args:
        result: of `family` with `eigenvalues`, for one member.
        ax: where to draw; by default, on a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("family_breakup").run()  # doctest: +SKIP
        >>> jaxpop.plot.family_spectrum(result)  # doctest: +SKIP
    """
    return _one(ax, checked(result, "eigenvalue_real", "theta"), draw_family_spectrum)


def selective(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The selective function of one family, with its stable and unstable roots.

    Args:
        result: of `family` with `perturb`, for one member.
        ax: where to draw; by default, on a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> result = jaxpop.load("family_breakup").run()  # doctest: +SKIP
        >>> jaxpop.plot.selective(result)  # doctest: +SKIP
    """
    return _one(ax, checked(result, "selective"), draw_selective)


def _one(ax: Axes | None, result: xr.Dataset, draw: Drawing) -> Axes:
    allow_dims(result, sweep_dims(result), 0)
    return on_axes(ax, result, draw)


def _along_theta(ax: Axes, result: xr.Dataset, label: str) -> np.ndarray:
    ax.set(xlabel="θ", ylabel=label, xlim=(-0.02, 1.02))
    return numbers(result["theta"], "point")


def _mark_roots(ax: Axes, result: xr.Dataset, heights: np.ndarray, what: str) -> dict[str, Artist]:
    """A dot at each root, filled if it is stable."""
    theta, stable = (np.ravel(result[f"selected_{name}"]) for name in ("theta", "stable"))
    entries: dict[str, Artist] = {}
    for label, chosen, face in (("stable", stable, INK), ("unstable", ~stable, "white")):
        chosen = chosen & np.isfinite(theta + heights)
        if chosen.any():
            look = {"color": INK, "mfc": face, "ms": 6, "zorder": 4}
            (entries[f"{label} {what}"],) = ax.plot(theta[chosen], heights[chosen], "o", **look)
    return entries


def draw_family(ax: Axes, result: xr.Dataset) -> Key:
    theta = _along_theta(ax, result, "mean density")
    entries = {
        name: draw_curve(ax, theta, numbers(mean, "point"), species_colour(number))
        for number, (name, mean) in enumerate(along(result["mean_density"], "species"))
    }
    if "selected_mean_density" in result:
        for _, mean in along(result["selected_mean_density"], "species"):
            entries |= _mark_roots(ax, result, np.ravel(mean), "when perturbed")
    return Key(entries)


def draw_family_spectrum(ax: Axes, result: xr.Dataset) -> Key:
    theta = _along_theta(ax, result, "real part of the eigenvalues")
    for _, values in along(result["eigenvalue_real"], "mode"):
        draw_curve(ax, theta, numbers(values, "point"), INK)
    draw_zero(ax)
    return Key()


def draw_selective(ax: Axes, result: xr.Dataset) -> Key:
    theta = _along_theta(ax, result, "selective function, dθ/dt")
    draw_curve(ax, theta, numbers(result["selective"], "point"), species_colour(0))
    draw_zero(ax)
    return Key(_mark_roots(ax, result, np.zeros(result["selected_theta"].size), "root"))


def members_figure(result: xr.Dataset) -> tuple[str, Figure]:
    """The densities at a few places along the family."""
    result, over = result.swap_dims(point="theta"), ["theta", *sweep_dims(result)]
    if len(space_dims(result)) == 1:
        return "profiles", multiples(result, draw_profiles, over, most=9 if over[1:] else 6)
    size = map_size(result)
    return "density_map", multiples(
        result, draw_density_map, over, each="species", most=6, size=size
    )


def mismatch_figure(result: xr.Dataset) -> Figure:
    """The worst species' mismatch; over a sweep, only of the conditions that ever fail."""
    worst = result["mismatch"].fillna(0).max("species")
    result = result.assign(mismatch=worst)
    if not sweep_dims(result):
        return multiples(result, _draw_mismatch)
    fails = (worst > _ROUNDING).any(sweep_dims(result)).values
    return quantity_figure(result.isel(condition=fails | ~fails.any()), _MISMATCH)


def _draw_mismatch(ax: Axes, result: xr.Dataset) -> Key:
    mismatch = result["mismatch"].values
    bars = ax.barh(range(len(mismatch)), mismatch, 0.6, color=GUIDE)
    ax.bar_label(bars, [f"{value:.2g}" for value in mismatch], padding=3)
    ax.set_yticks(range(len(mismatch)), [plain(name, 24) for name in result["condition"].values])
    ax.set(xlim=(0, 1.2 * max(mismatch.max(), 1e-3)), xlabel="relative mismatch")
    ax.invert_yaxis()
    return Key()
