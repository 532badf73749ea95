"""Libraries that are slow to import, and that a run needs only once its kernels have compiled."""

import importlib
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import h5netcdf
    import h5py
    import xarray as xr
else:
    h5netcdf, h5py, xr = map(_Deferred, ("h5netcdf", "h5py", "xarray"))

__all__ = ["h5netcdf", "h5py", "xr"]
