"""Words and figures from results, in the ways that several papers need."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxpop import plot
from jaxpop.batching.classification import classify
from jaxpop.papers.paper import Exhibit

_LOST = 1e-6


def near(result: xr.Dataset, **values: float) -> xr.Dataset:
    return result.sel(values, method="nearest")


def ends(result: xr.Dataset) -> str:
    """Each distinct outcome among the members, in order. Of a trajectory, the last state's."""
    if "survives" not in result:
        means = result["mean_density"].isel(time=-1)
        result = result.assign(survives=means > _LOST * means.sum("species"))
    index, classes = classify(result)
    return "; ".join(dict.fromkeys(classes[k].label for k in index.values.ravel()))


def shares(result: xr.Dataset) -> np.ndarray:
    """The second species' share of the mass, at the last time if there are times."""
    means = result["mean_density"].isel(time=-1, missing_dims="ignore")
    return (means.isel(species=1) / means.sum("species")).values


def mixtures(result: xr.Dataset) -> str:
    """Whether all members end with both species, and if so, in the same shares."""
    found = shares(result)
    if not ((found > _LOST) & (found < 1 - _LOST)).all():
        return ends(result)
    return "different mixtures" if np.ptp(found) > 0.01 else "one mixture"


def drawn(function: Callable[..., Any], result: xr.Dataset, **options: Any) -> Figure:
    """One of the functions of `jaxpop.plot` on a figure of its own."""
    figure = Figure(figsize=(6.0, 3.9), layout="constrained")
    function(result, ax=figure.add_subplot(), **options)
    return figure


def standard(label: str, studies: str, stems: str) -> Exhibit:
    """Some standard figures of some studies. Both are names with spaces between."""

    def of(result: xr.Dataset) -> Iterator[Figure]:
        wanted = (f for stem, f in plot.standard_figures(result) if stem in stems.split())
        return itertools.islice(wanted, len(stems.split()))

    def draw(*results: xr.Dataset) -> list[Figure]:
        return [figure for result in results for figure in of(result)]

    return Exhibit(label, tuple(studies.split()), draw)


def paths(label: str, study: str, families: str, dim: str) -> Exhibit:
    """The plane of standard deviations for each value along `dim`, with the families dashed."""

    def draw(result: xr.Dataset, family: xr.Dataset) -> list[Figure]:
        return [
            drawn(
                plot.sigma_plane,
                result.isel({dim: at}).drop_vars("member", errors="ignore"),
                beside=family.isel({dim: at}) if dim in family.dims and dim != "member" else family,
            )
            for at in range(result.sizes[dim])
        ]

    return Exhibit(label, (study, families), draw)
