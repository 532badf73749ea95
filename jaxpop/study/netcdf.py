"""A result as a NetCDF file, written a slab at a time so that it never has to fit in memory."""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from jaxpop.ensemble.store import release

_SLAB_BYTES = 2**23


class _Sink(io.FileIO):
    """A file that holds back the error of a full disk until it is closed.

    HDF5 cannot close a file after a failed write, and then crashes the interpreter's exit.
    """

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.failure:
            raise self.failure


def _slabs(values: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Indices that cut `values` into contiguous parts of bounded size."""
    if values.nbytes <= _SLAB_BYTES:
        yield from [(...,)] * bool(values.size)
        return
    axis = next(
        a
        for a in range(values.ndim)
        if values.itemsize * math.prod(values.shape[a + 1 :]) <= _SLAB_BYTES
    )
    rows = _SLAB_BYTES // (values.itemsize * math.prod(values.shape[axis + 1 :]))
    for leading in np.ndindex(values.shape[:axis]):
        for first in range(0, values.shape[axis], rows):
            yield (*leading, slice(first, first + rows))


def _write(stored: h5netcdf.File, name: str, variable: xr.Variable, coordinates: list[str]) -> None:
    """As xarray would, with its marks for truth values and for further coordinates."""
    values, attrs = variable.values, dict(variable.attrs)
    if values.dtype == bool:
        values, attrs = values.view(np.int8), attrs | {"dtype": "bool"}
    is_text = values.dtype.kind in "UO"
    target = stored.create_variable(
        name,
        variable.dims,
        h5py.string_dtype() if is_text else values.dtype,
        fillvalue=np.nan if values.dtype.kind == "f" else None,
    )
    target.attrs.update(attrs | ({"coordinates": " ".join(coordinates)} if coordinates else {}))
    for slab in _slabs(values):
        target[slab] = values[slab].astype(object) if is_text else values[slab]
        release(values)


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    further = {str(k): set(v.dims) for k, v in result.coords.items() if k not in result.dims}
    with _Sink(path, "w+") as file, h5netcdf.File(file, "w") as stored:
        stored.attrs.update(result.attrs)
        stored.dimensions = dict(result.sizes)
        for name, variable in result.variables.items():
            own = [
                k
                for k, dims in further.items()
                if name in result.data_vars and dims <= set(variable.dims)
            ]
            _write(stored, str(name), variable, own)
