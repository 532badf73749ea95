"""The folder that a run writes: `result.nc`, `summary.csv` and the figures."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from jaxpop._errors import InputError
from jaxpop.study.summary import write_summary

RESULT, SUMMARY = "result.nc", "summary.csv"


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch path that replaces `path` once it is whole and on the disk."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _stored_attributes(folder: Path) -> dict[str, str]:
    try:
        with xr.open_dataset(folder / RESULT, engine="h5netcdf") as stored:
            return stored.attrs
    except (OSError, ValueError):
        return {}


def claim(folder: Path, fingerprint: str, overwrite: bool) -> None:
    """Make sure, before the run, that its files can go here and will replace no other study's."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another --out."
        ) from None
    used = (folder / RESULT).exists() or (folder / SUMMARY).exists()
    if used and not overwrite and _stored_attributes(folder).get("fingerprint") != fingerprint:
        raise InputError(
            f"{folder}: holds the results of another study, or of other values. "
            "Choose another --out, or pass --overwrite to replace them."
        )


def save(result: xr.Dataset, folder: Path, figures: bool = True) -> list[Path]:
    """Write the files, and return their paths. An earlier run's figures do not outlive it."""
    drawn = {}
    if figures:
        from jaxpop.plot import standard_figures  # Matplotlib is slow to import.

        drawn = {f"{stem}.png": figure for stem, figure in standard_figures(result)}
    for name in (SUMMARY, *_stored_attributes(folder).get("figures", "").split()):
        (folder / Path(name).name).unlink(missing_ok=True)
    with atomically(folder / RESULT) as scratch:
        result.assign_attrs(figures=" ".join(drawn)).to_netcdf(scratch, engine="h5netcdf")
    with atomically(folder / SUMMARY) as scratch, scratch.open("w", encoding="utf-8") as file:
        write_summary(result, file)
    for name, figure in drawn.items():
        with atomically(folder / name) as scratch:
            figure.savefig(scratch, format="png", dpi=200)
    return [folder / name for name in (RESULT, SUMMARY, *drawn)]
