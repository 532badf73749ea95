"""A result as a NetCDF file, written a slab at a time so that it never has to fit in memory."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from jaxpop.ensemble.store import release

_SLAB_BYTES = 2**23


def _slabs(values: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Indices that cut `values` into contiguous parts of bounded size."""
    axis = next(
        a
        for a in range(values.ndim)
        if values.itemsize * math.prod(values.shape[a + 1 :]) <= _SLAB_BYTES
    )
    rows = _SLAB_BYTES // (values.itemsize * math.prod(values.shape[axis + 1 :]))
    for leading in np.ndindex(values.shape[:axis]):
        for first in range(0, values.shape[axis], rows):
            yield (*leading, slice(first, first + rows))


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    large = {
        k: v for k, v in result.data_vars.items() if v.dtype.kind == "f" and v.nbytes > _SLAB_BYTES
    }
    # Given a file and not a path, HDF5 reports a full disk as the OSError that it is.
    with path.open("w+b") as file:
        result.drop_vars(large).to_netcdf(file, engine="h5netcdf")
        if not large:
            return
        with h5netcdf.File(file, "r+") as stored:
            for name, variable in large.items():
                for dim in set(variable.dims) - set(stored.dimensions):
                    stored.dimensions[dim] = variable.sizes[dim]
                target = stored.create_variable(
                    name, variable.dims, variable.dtype, fillvalue=np.nan
                )
                target.attrs.update(variable.attrs)
                for slab in _slabs(variable.values):
                    target[slab] = variable.values[slab]
                    release(variable.values)
