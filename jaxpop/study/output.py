"""The folder that a run writes: `result.nc`, `summary.csv`, the figures and the maps."""

from __future__ import annotations

import errno
import importlib
import os
import shutil
import warnings
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import filelock

from jaxpop._deferred import h5py, xr
from jaxpop._errors import InputError, JaxpopWarning
from jaxpop.batching.job import Variable
from jaxpop.batching.store import (
    Checkpoint,
    member_bytes,
    remove,
    stored_fingerprint,
    stored_sample,
)
from jaxpop.io.geotiff_writer import standard_maps, write_geotiff
from jaxpop.study import fit_files, illustrator
from jaxpop.study.identity import TRIAL_MEMBERS, Identity
from jaxpop.study.result import sample_of
from jaxpop.study.result_file import write_netcdf
from jaxpop.study.summary import write_summary

RESULT, SUMMARY, CHECKPOINT = "result.nc", "summary.csv", "unfinished"
_LOADED_BYTES = 2**26
LISTS = ("files", "figures", "maps")
"""The attributes that name a result's other files."""

_readers: weakref.WeakValueDictionary[tuple[Path, int], xr.Dataset] = weakref.WeakValueDictionary()
"""The results that were too large to load. Each holds its file open, so Windows would keep it."""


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


def import_writers(figures: bool) -> None:
    """They take a second to import, which can pass while the compiler works."""
    xr.Dataset(coords={"x": [0]})  # The first one imports more.
    importlib.import_module("h5netcdf")
    if figures:
        illustrator.prepare()


class Output:
    """A folder that this run alone may write."""

    def __init__(self, folder: Path, identity: Identity) -> None:
        self.folder, self._identity, self.saved = folder, identity, False
        self._unfinished = stored_fingerprint(folder / CHECKPOINT)
        self._resumes = identity.owns(self._unfinished)

    def _stored(self) -> dict[str, str]:
        if not (self.folder / RESULT).exists():
            return {}
        try:
            with h5py.File(self.folder / RESULT) as stored:
                return {key: str(stored.attrs.get(key, "")) for key in ("fingerprint", *LISTS)}
        except (OSError, ValueError):
            return {}

    def _checkpoint_passes_trial(self) -> bool:
        if not self._identity.may_own(self._unfinished):
            return False
        sample = stored_sample(self.folder / CHECKPOINT, self._identity.sweep.size, TRIAL_MEMBERS)
        if sample is None or not self._identity.reproduces(*sample):
            return False
        if count := len(sample[0]):
            warnings.warn(
                f"{self.folder}: the unfinished run was begun by another installation, so a change "
                f"in your Python code cannot be ruled out. {count} of its members were computed "
                "again and agree, so it resumes. If the code has changed, pass overwrite=True.",
                JaxpopWarning,
                stacklevel=5,
            )
        return True

    def _result_is_own(self) -> bool:
        fingerprint, sweep = self._stored().get("fingerprint"), self._identity.sweep
        if self._identity.owns(fingerprint):
            return True
        if not self._identity.may_own(fingerprint):
            return False
        with xr.open_dataset(self.folder / RESULT, engine="h5netcdf") as stored:
            sample = sample_of(stored, sweep, TRIAL_MEMBERS)
        return sample is not None and self._identity.reproduces(*sample)

    def require_own(self) -> None:
        self._resumes = self._resumes or self._checkpoint_passes_trial()
        if self._resumes:  # An earlier run was given this folder.
            return
        used = (self.folder / RESULT).exists() or (self.folder / SUMMARY).exists()
        if self._unfinished or (used and not self._result_is_own()):
            what = "an unfinished run" if self._unfinished else "the results"
            raise InputError(
                f"{self.folder}: holds {what} of another study, or of other values or data. "
                "Choose another --out, or pass --overwrite to replace it."
            )

    def checkpoint(self, layout: Sequence[Variable]) -> Checkpoint:
        """Where the chunks go. They and the final file are on the disk together for a moment."""
        members = self._identity.sweep.size
        needed = member_bytes(layout) * members * (1 if self._resumes else 2)
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"{self.folder}: the result needs {needed / 1e9:,.3g} GB and {free / 1e9:,.3g} GB "
                "are free. Make room, take a smaller sweep or fewer times, or set profiles = false."
            )
        fingerprint = (self._resumes and self._unfinished) or self._identity.fingerprint
        return Checkpoint(self.folder / CHECKPOINT, layout, members, fingerprint)

    def save(self, result: xr.Dataset, figures: bool) -> xr.Dataset:
        """Write the files, and return the result as it is stored."""
        if small := result.nbytes <= _LOADED_BYTES:
            result = result.copy(deep=True)  # So that nothing below holds the checkpoint open.
        drawn, pictures = illustrator.pictures(result, small) if figures else ([], ())
        maps, writers, stored = (
            standard_maps(result),
            dict(fit_files.files(result)),
            self._stored(),
        )
        earlier = [SUMMARY, *(name for key in LISTS for name in stored.get(key, "").split())]
        path, fingerprint = self.folder / RESULT, self._identity.fingerprint
        with atomically(path) as scratch:
            stamped = result.assign_attrs(fingerprint=fingerprint, figures=" ".join(drawn))
            stamped.attrs |= {"maps": " ".join(maps)} if maps else {}
            stamped.attrs |= {"files": " ".join(writers)} if writers else {}
            write_netcdf(stamped, scratch)
            # A reader opens the file again when it next reads, so only its own study may close it.
            for (read, _), reader in list(_readers.items()):
                if read == path.resolve() and reader.attrs.get("fingerprint") == fingerprint:
                    reader.close()
            for name in earlier:  # They must not stand beside the new result.
                (self.folder / Path(name).name).unlink(missing_ok=True)
        with atomically(self.folder / SUMMARY) as scratch:
            write_summary(result, scratch)
        for name, write in writers.items():
            with atomically(self.folder / name) as scratch:
                write(scratch)
        for name, field in maps.items():
            with atomically(self.folder / name) as scratch:
                write_geotiff(field, scratch)
        for name, picture in zip(drawn, pictures, strict=True):
            with atomically(self.folder / name) as scratch:
                scratch.write_bytes(picture)
        self.saved = True
        if small:
            return stamped
        reader = xr.open_dataset(path, engine="h5netcdf")
        _readers[path.resolve(), id(reader)] = reader
        return reader


@contextmanager
def claimed(folder: Path, identity: Identity, overwrite: bool) -> Iterator[Output]:
    """The folder, locked. Without `overwrite`, it must hold nothing of another study.

    Once the result is saved, the checkpoint goes.
    """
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
        output = Output(folder, identity)
        if not overwrite:
            output.require_own()
        yield output
        if output.saved:
            remove(folder / CHECKPOINT)
    except PermissionError as error:
        raise PermissionError(
            f"{error.filename2 or error.filename or folder}: cannot be written or replaced. If it "
            "is open, here or in another program, close it; otherwise check who may write there. "
            "Then run the same again: what was computed is kept."
        ) from error
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        cause = (
            f"{folder}: {os.strerror(error.errno)}. Make room, and run the same again to resume."
        )
        raise OSError(cause) from error
    finally:
        lock.release()
