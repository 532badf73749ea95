"""The sweep and the space of a result, and the checks that a figure can be drawn from it."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop._errors import InputError


class Ruler(NamedTuple):
    """A named coordinate along one dimension."""

    name: str
    dim: str
    values: np.ndarray


def checked(result: xr.Dataset, *variables: str) -> xr.Dataset:
    """`result` if it has the `variables`, with sweeps of one value turned into selections."""
    if not isinstance(result, xr.Dataset | xr.DataArray) and hasattr(result, "status"):
        times = ", times" * (type(result).__name__ == "Trajectory")
        raise InputError(
            f"This {type(result).__name__} holds bare arrays, and a figure needs their names and "
            f"places. Pass `jaxpop.to_dataset(model, result{times})`."
        )
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"A figure needs a whole result, not a {type(result).__name__}. "
            "Pass the dataset, or a part of it from `result.sel(...)`."
        )
    for name in ("status", *variables):
        if name not in result:
            raise InputError(
                f"This figure needs '{name}', and the result has only "
                f"{', '.join(map(str, result.data_vars))}. Run a task that computes it."
            )
    if result["status"].size == 0:
        raise InputError("The selection holds no member. Widen it.")
    return result.squeeze([dim for dim in sweep_dims(result) if result.sizes[dim] == 1])


def sweep_dims(result: xr.Dataset) -> list[str]:
    return [str(dim) for dim in result["status"].dims]


def space_dims(result: xr.Dataset) -> list[str]:
    # A model without space may sweep a parameter called x or y.
    return [dim for dim in ("x", "y") if dim in result.dims and dim not in sweep_dims(result)]


def allow_dims(result: xr.Dataset, dims: list[str], most: int) -> None:
    """Refuse a result that varies along more of `dims` than the figure has room for."""
    dims = [dim for dim in dims if result.sizes.get(dim, 1) > 1]
    if len(dims) > most:
        choice = ", ".join(f"{dim!r}: 0" for dim in dims[most:])
        raise InputError(
            f"The result varies along {', '.join(dims)}, and this figure has room for "
            f"{most or 'none'} of them. Select first, as in `result.isel({{{choice}}})`."
        )


def allow_space(result: xr.Dataset, count: int, remedy: str) -> list[str]:
    """The space dimensions, which must number `count`."""
    space = space_dims(result)
    if len(space) != count:
        raise InputError(
            f"This figure needs a habitat in {count}-D, and the result has "
            + (f"one in {len(space)}-D. {remedy}" if space else "none. Use `mean_density`.")
        )
    return space


def ruler(result: xr.Dataset, name: str) -> Ruler:
    return Ruler(name, str(result[name].dims[0]), result[name].values)


def parameters(result: xr.Dataset, dim: str) -> list[Ruler]:
    """What varies along a sweep dimension: its paired or random parameters, or else itself."""
    names = [
        str(name)
        for name, coordinate in result.coords.items()
        if coordinate.dims == (dim,) and name != dim and coordinate.dtype.kind in "iuf"
    ]
    varied = [name for name in names if np.ptp(result[name].values) > 0]
    return [ruler(result, name) for name in varied or [dim]]


def is_cloud(result: xr.Dataset, dim: str) -> bool:
    """Whether the parameters along `dim` scatter, so that no one of them orders the members."""
    first, *others = parameters(result, dim)
    order = np.argsort(first.values)
    steps = [np.diff(other.values[order]) for other in others]
    return any((step > 0).any() and (step < 0).any() for step in steps)


def leading(result: xr.Dataset, dim: str) -> Ruler:
    """The one coordinate that best places the members along `dim`, each apart from the others."""
    ordering = [] if is_cloud(result, dim) else parameters(result, dim)
    apart = (found for found in ordering if count_places([found]) == result.sizes[dim])
    return next(apart, ruler(result, dim))


def count_places(rulers: list[Ruler]) -> int:
    """How many distinct places these coordinates of one dimension give the members."""
    values = np.stack([found.values for found in rulers])
    values = values[:, np.lexsort(values)]
    return 1 + int((values[:, 1:] != values[:, :-1]).any(axis=0).sum())


def along(array: xr.DataArray, dim: str) -> list[tuple[str, xr.DataArray]]:
    """The named slices of `array` along `dim`, which a selection may have left as a scalar."""
    if dim not in array.dims:
        return [(str(array[dim].values) if dim in array.coords else "", array)]
    return [(str(name), array.isel({dim: i})) for i, name in enumerate(array[dim].values)]


def numbers(array: xr.DataArray, *dims: str) -> np.ndarray:
    """The values along `dims`, any other dimension being of length one; NaN unless finite."""
    values = array.squeeze([dim for dim in array.dims if dim not in dims]).transpose(*dims).values
    return np.where(np.isfinite(values), values, np.nan)
