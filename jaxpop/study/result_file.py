"""A result as a NetCDF file, written a slab at a time so that it never has to fit in memory."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxpop._deferred import h5netcdf, h5py, xr
from jaxpop._errors import InputError
from jaxpop.batching.store import release

_SLAB_BYTES = 2**23


class _Sink(io.FileIO):
    """A file that keeps in memory what a full disk refuses, and raises the error when asked.

    HDF5 crashes the interpreter after a failed write, or if it cannot read back what it wrote.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._failure: OSError | None = None
        self._refused: list[tuple[int, bytes]] = []

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        if rest:
            self._refused.append((self.tell(), bytes(rest)))
            self.seek(len(rest), io.SEEK_CUR)
        return len(whole)

    def readinto(self, buffer: Any, /) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        found = super().readinto(view) or 0
        view[found:] = bytes(len(view) - found)  # h5py takes a short read for a whole one.
        end = self.seek(start + len(view))
        for offset, data in self._refused:
            if (first := max(start, offset)) < (last := min(end, offset + len(data))):
                view[first - start : last - start] = data[first - offset : last - offset]
        return len(view)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = error
            return 0

    def require_written(self) -> None:
        if self._failure:
            raise self._failure

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self.require_written()


def require_attribute(value: Any) -> None:
    """Refuse what an attribute or a label cannot hold."""
    if not isinstance(value, str | int | float | np.number):
        raise InputError(f"{value!r:.60} cannot be stored in a result file. Give text.")
    if found := re.search("[\0\ud800-\udfff]", str(value)):
        raise InputError(
            f"the character {found[0]!r} cannot be stored in a result file. Remove it."
        )


def require_name(name: Any) -> None:
    """Refuse what a variable or a dimension cannot be called."""
    if not isinstance(name, str) or name in ("", ".") or re.search("/|^_nc4_non_coord_", name):
        raise InputError(
            f"{name!r:.60} cannot be a name in a result file. Rename it with letters, digits and "
            "_, and no slash."
        )
    require_attribute(name)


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


def _write(
    file: _Sink, stored: h5netcdf.File, name: str, variable: xr.Variable, coordinates: list[str]
) -> None:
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
        fill_time=None if is_text else "never",  # Or the first slab writes the whole variable.
    )
    target.attrs.update(attrs | ({"coordinates": " ".join(coordinates)} if coordinates else {}))
    for slab in _slabs(values):
        target[slab] = values[slab].astype(object) if is_text else values[slab]
        release(values)
        file.require_written()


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
            _write(file, stored, str(name), variable, own)
