"""The folder that a run writes: `result.nc`, `summary.csv` and the figures."""

import errno
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import filelock
import h5py
import xarray as xr

from jaxpop._errors import InputError
from jaxpop.ensemble.job import Variable
from jaxpop.ensemble.store import Checkpoint, member_bytes, stored_fingerprint
from jaxpop.study.netcdf import write_netcdf
from jaxpop.study.summary import write_summary

RESULT, SUMMARY, CHECKPOINT = "result.nc", "summary.csv", "unfinished"
_LOADED_BYTES = 2**26


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch path that replaces `path` once it is whole and on the disk."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


class Output:
    """A folder that this run alone may write."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.folder, self.fingerprint = folder, fingerprint

    def _stored(self) -> dict[str, str]:
        try:
            with h5py.File(self.folder / RESULT) as stored:
                return {key: str(stored.attrs.get(key, "")) for key in ("fingerprint", "figures")}
        except (OSError, ValueError):
            return {}

    def require_own(self) -> None:
        unfinished = stored_fingerprint(self.folder / CHECKPOINT)
        if unfinished == self.fingerprint:  # An earlier run was given this folder.
            return
        used = (self.folder / RESULT).exists() or (self.folder / SUMMARY).exists()
        if unfinished or (used and self._stored().get("fingerprint") != self.fingerprint):
            what = "an unfinished run" if unfinished else "the results"
            raise InputError(
                f"{self.folder}: holds {what} of another study, or of other values or data. "
                "Choose another --out, or pass --overwrite to replace it."
            )

    def checkpoint(self, layout: Sequence[Variable], members: int) -> Checkpoint:
        """Where the chunks go. They and the final file are on the disk together for a moment."""
        folder, size = self.folder / CHECKPOINT, member_bytes(layout) * members
        resumes = stored_fingerprint(folder) == self.fingerprint
        if (needed := size * (1 if resumes else 2)) > (free := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"{self.folder}: the result needs {needed / 1e9:,.3g} GB and {free / 1e9:,.3g} GB "
                "are free. Make room, take a smaller sweep or fewer times, or set profiles = false."
            )
        return Checkpoint(folder, layout, members, self.fingerprint)

    def save(self, result: xr.Dataset, figures: bool) -> xr.Dataset:
        """Write the files, drop the checkpoint, and return the result as it is stored."""
        drawn = {}
        if figures:
            from jaxpop.plot import standard_figures  # Matplotlib is slow to import.

            drawn = {f"{stem}.png": figure for stem, figure in standard_figures(result)}
        earlier = [SUMMARY, *self._stored().get("figures", "").split()]
        with atomically(self.folder / RESULT) as scratch:
            stamped = result.assign_attrs(fingerprint=self.fingerprint, figures=" ".join(drawn))
            write_netcdf(stamped, scratch)
            for name in earlier:  # They must not stand beside the new result.
                (self.folder / Path(name).name).unlink(missing_ok=True)
        with (
            atomically(self.folder / SUMMARY) as scratch,
            scratch.open("w", encoding="utf-8") as file,
        ):
            write_summary(result, file)
        for name, figure in drawn.items():
            with atomically(self.folder / name) as scratch:
                figure.savefig(scratch, format="png", dpi=200)
        if result.nbytes <= _LOADED_BYTES:
            stored = stamped.copy(deep=True)
        else:
            stored = xr.open_dataset(self.folder / RESULT, engine="h5netcdf")
        shutil.rmtree(self.folder / CHECKPOINT, ignore_errors=True)
        return stored


@contextmanager
def claimed(folder: Path, fingerprint: str, overwrite: bool) -> Iterator[Output]:
    """The folder, locked. Without `overwrite`, it must hold nothing of another study."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder}: another run is writing here. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another --out."
        ) from None
    try:
        output = Output(folder, fingerprint)
        if not overwrite:
            output.require_own()
        yield output
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        cause = (
            f"{folder}: {os.strerror(error.errno)}. Make room, and run the same again to resume."
        )
        raise OSError(cause) from error
    finally:
        lock.release()
