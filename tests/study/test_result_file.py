"""`result.nc` is written whole, in bounded memory, and a full disk is an ordinary error."""

import errno
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

from jaxpop.study import result_file


@pytest.fixture
def result():
    values = np.random.default_rng(0).random((3, 5, 4))
    variables = {
        "big": (("α", "b", "c"), values, {"long_name": "big"}),
        "flag": ("α", [True, False, True]),
    }
    variables |= {"one": ((), np.nan), "none": (("α", "root"), np.zeros((3, 0)))}
    return xr.Dataset(
        variables,
        {"α": [1.0, 2, 3], "c": [*"ab", "цэ", "d"], "beside": ("b", np.arange(5))},
        {"title": "заголовок"},
    )


@contextmanager
def disk_full_after(size):
    """No file grows past `size`, and the block must end with that error."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with pytest.raises(OSError) as caught:
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert caught.value.errno == errno.EFBIG


def test_large_variables_are_written_in_slabs(result, tmp_path, monkeypatch):
    monkeypatch.setattr(result_file, "_SLAB_BYTES", 100)
    result_file.write_netcdf(result, tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


def test_the_disk_may_fill_at_any_byte(result, tmp_path):
    result_file.write_netcdf(result, file := tmp_path / "result.nc")
    for size in np.linspace(0, file.stat().st_size - 1, 40, dtype=int).tolist():
        with disk_full_after(size):
            result_file.write_netcdf(result, file)


def test_what_the_disk_refused_still_reads_back(tmp_path):
    """HDF5 follows the references that it reads, so a byte left unset can crash the process."""
    read = bytearray(b"?" * 10)
    with disk_full_after(4), result_file._Sink(tmp_path / "file", "w+") as file:
        file.write(b"abcdefgh")
        file.write(b"i")
        file.seek(1)
        file.write(b"BC")
        file.seek(2)
        file.readinto(read)
    assert read == b"Cdefghi\0\0\0"


def test_a_full_disk_does_not_move_the_result_into_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(result_file, "_SLAB_BYTES", 2**16)
    large = xr.Dataset({"density": (("member", "x"), np.ones((2**13, 2**9)))})
    tracemalloc.start()
    try:
        with disk_full_after(2**17):
            result_file.write_netcdf(large, tmp_path / "result.nc")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < large.nbytes / 10
