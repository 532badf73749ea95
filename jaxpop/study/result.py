"""A job's columns as a labelled dataset, and the warnings that it calls for."""

from __future__ import annotations

import functools
import importlib.metadata
import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np

from jaxpop._deferred import xr
from jaxpop._errors import InputError, JaxpopWarning
from jaxpop._version import __version__
from jaxpop.batching.job import Columns, Variable
from jaxpop.batching.store import spread_over
from jaxpop.batching.sweep import Sweep
from jaxpop.integrate.automatic import Stepped
from jaxpop.io import cf
from jaxpop.kernels.status import Status
from jaxpop.model.base import AbstractModel
from jaxpop.model.grid import AXES
from jaxpop.model.habitat import Habitat
from jaxpop.model.model import Model
from jaxpop.model.transport import PECLET_LIMIT
from jaxpop.study.tasks._base import habitat_values, habitat_variables

FORMAT_VERSION = 1
_FINEST = 1e4
"""Nobody makes a grid so many times finer."""
_FLAGS = {"status": cf.flags(Status), "method": cf.flags(Stepped)}


@functools.cache
def versions() -> Mapping[str, Any]:
    others = {f"{n}_version": importlib.metadata.version(n) for n in ("jax", "diffrax", "equinox")}
    return {"format_version": FORMAT_VERSION, "jaxpop_version": __version__, **others}


def as_json(table: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else repr(value)

    return json.dumps(table, ensure_ascii=False, default=plain)


def model_coordinates(model: AbstractModel, size_varies: bool) -> dict[str, Any]:
    coordinates: dict[str, Any] = {"species": list(model.names)}
    if not isinstance(model, Model):
        return coordinates
    for name, axis in zip(AXES, model.habitat.grid.axes, strict=False):
        nodes = np.asarray(axis.nodes())
        if size_varies:
            coordinates[name] = (name, nodes / axis.length, {"long_name": f"{name} / size"})
        elif axis.pixels:  # As the readers compute them, so that xarray aligns the two.
            edge, step = (_on_map(model.habitat, length) for length in (axis.start, axis.spacing))
            coordinates[name] = edge + (np.arange(axis.count) + 0.5) * step
        else:
            coordinates[name] = model.habitat.to_map(nodes)
    return coordinates


def _on_map(habitat: Habitat, length: Any) -> float:
    """Without the rounding of the way to the model's unit and back."""
    return float(f"{float(habitat.to_map(length)):.15g}")


def placed(result: xr.Dataset, model: AbstractModel) -> xr.Dataset:
    """`result` with its place on the map, if the habitat is a raster."""
    if not is_on_map(model):
        return result
    habitat = model.habitat
    width, height = (_on_map(habitat, axis.spacing) for axis in habitat.grid.axes)
    return cf.georeferenced(result, (width, height), habitat.crs, habitat.length_unit)


def is_on_map(model: AbstractModel) -> TypeGuard[Model]:
    return isinstance(model, Model) and [a.pixels for a in model.habitat.grid.axes] == [True, True]


def sweep_coordinates(sweep: Sweep) -> dict[str, Any]:
    coordinates: dict[str, Any] = {}
    for dimension in sweep.dimensions:
        coordinates[dimension.name] = np.arange(len(dimension))
        coordinates |= {k: (dimension.name, v) for k, v in dimension.values.items() if v.ndim == 1}
    return coordinates


def require_distinct_names(sweep: Sweep, layout: Sequence[Variable], others: Sequence[str]) -> None:
    taken = {*others, *(name for variable in layout for name in (variable.name, *variable.dims))}
    if clashes := sorted(taken.intersection((*sweep.dims, *sweep.names))):
        raise InputError(
            f"sweep: '{clashes[0]}' is also the name of a part of the result. Rename the parameter."
        )


def assemble(
    layout: Sequence[Variable], columns: Columns, sweep: Sweep, model: AbstractModel
) -> xr.Dataset:
    """The habitat is that of `model` for all members, unless `layout` has it too."""
    shared = habitat_values(model)
    variables = {
        v.name: (v.dims, np.asarray(shared[v.name]), {"long_name": v.description})
        for v in habitat_variables(model)
    }
    for variable in layout:
        column = columns[variable.name]
        attrs = {"long_name": variable.description} | _FLAGS.get(variable.name, {})
        values = column.reshape((*sweep.shape, *column.shape[1:]))
        variables.pop(variable.name, None)
        variables[variable.name] = ((*sweep.dims, *variable.dims), values, attrs)
    return xr.Dataset(variables)


def sample_of(result: xr.Dataset, sweep: Sweep, most: int) -> tuple[np.ndarray, Columns] | None:
    """Some computed members of a result, as columns again; None unless it is over `sweep`."""
    coordinates = xr.Dataset(coords=sweep_coordinates(sweep)).coords
    if "status" not in result or result["status"].dims != sweep.dims:
        return None
    if not all(
        k in result and result[k].variable.equals(v.variable) for k, v in coordinates.items()
    ):
        return None
    computed = result["computed"].values if "computed" in result else np.ones(sweep.size, bool)
    members = spread_over(computed, most)
    places = [dict(zip(sweep.dims, np.unravel_index(m, sweep.shape), strict=True)) for m in members]
    return members, {
        str(name): np.stack([variable.isel(place).values for place in places])
        for name, variable in result.data_vars.variables.items()
        if variable.dims[: len(sweep.dims)] == sweep.dims
    }


def warn_of_trouble(result: xr.Dataset, remedies: Mapping[Status, str]) -> None:
    """One warning for each kind of failed member, and one for a grid too coarse for the taxis."""
    status = result["status"].values
    messages = [
        f"{count:,} of {status.size:,} members ({kind.name}) {remedy}"
        for kind, remedy in remedies.items()
        if (count := np.count_nonzero(status == kind))
    ]
    if "cell_peclet" in result and (count := int((result["cell_peclet"] > PECLET_LIMIT).sum())):
        worst = float(result["cell_peclet"].max())
        finer = f"Use {np.ceil(worst / PECLET_LIMIT):.0f} times as many intervals. Failing that,"
        if worst > PECLET_LIMIT * _FINEST:
            finer = "Diffusion all but vanishes there, so no finer grid will do. The"
        messages.append(
            f"The cell Peclet number passes {PECLET_LIMIT} in {count:,} of {status.size:,} members "
            f"and reaches {worst:.3g}, "
            f"so densities may go negative and outcomes may be wrong. {finer} "
            'scheme = "fitted" '
            "keeps densities positive, but it adds diffusion and smears fronts, so it can be the "
            "less accurate: compare the two by grid_check."
        )
    if "bottleneck" in result and (count := int(result["bottleneck"].count())):
        messages.append(
            f"In {count:,} of {status.size:,} members a population descends from a tail of as "
            f"little as {float(result['bottleneck'].min()):.1g} of its peak, in a barrier or a "
            "trough; `bottleneck` marks them. If that is under one individual, a real population "
            "would not get through. To stop it there, give the reaction an Allee threshold."
        )
    for message in messages:
        warnings.warn(message, JaxpopWarning, stacklevel=5)
