"""Where a job's results gather: in memory, or in a checkpoint that outlives the process."""

import json
import math
import mmap
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxpop.ensemble.job import Columns, Variable

CHECKPOINT_VERSION = 1
_MANIFEST, _LOG = "manifest.json", "chunks.jsonl"


class Store(Protocol):
    done: np.ndarray
    """For each member, whether it has been computed."""

    def write(self, members: np.ndarray, columns: Columns, computed: bool = True) -> None: ...
    def columns(self) -> Columns: ...


def _formats(layout: Sequence[Variable]) -> dict[str, tuple[str, tuple[int, ...]]]:
    values: list[Any] = [variable.value for variable in layout]
    return {v.name: (value.dtype.str, value.shape) for v, value in zip(layout, values, strict=True)}


def member_bytes(layout: Sequence[Variable]) -> int:
    return sum(
        np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in _formats(layout).values()
    )


class MemoryStore:
    def __init__(self, layout: Sequence[Variable], size: int) -> None:
        self.done = np.zeros(size, bool)
        self._columns = {
            k: np.zeros((size, *shape), t) for k, (t, shape) in _formats(layout).items()
        }

    def write(self, members: np.ndarray, columns: Columns, computed: bool = True) -> None:
        for name, column in columns.items():
            self._columns[name][members] = column
        self.done[members] = computed

    def columns(self) -> Columns:
        return self._columns


def _runs(members: np.ndarray) -> list[tuple[int, int]]:
    """Ascending indices as (first, count) of each unbroken run."""
    starts = np.flatnonzero(np.diff(members, prepend=-2) != 1)
    return list(
        zip(members[starts].tolist(), np.diff(starts, append=len(members)).tolist(), strict=True)
    )


def stored_fingerprint(folder: Path) -> str | None:
    """That of the study whose checkpoint is in `folder`, if one is."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_text("utf-8"))
    except (OSError, ValueError):
        return None
    if manifest.get("format_version") != CHECKPOINT_VERSION:
        return f"format {manifest.get('format_version')}"
    return manifest.get("fingerprint")


class Checkpoint:
    """A folder with one file of raw values for each variable, and a log of the finished chunks.

    A chunk is logged after its values are written, with their checksum. So whatever a kill, a
    full disk or a power cut leaves behind, a chunk either verifies or is computed again.
    """

    def __init__(
        self, folder: Path, layout: Sequence[Variable], size: int, fingerprint: str
    ) -> None:
        self._folder, self._formats, self.done = folder, _formats(layout), np.zeros(size, bool)
        described = {"format_version": CHECKPOINT_VERSION, "fingerprint": fingerprint}
        manifest = json.dumps(described | {"members": size, "variables": self._formats}, indent=1)
        folder.mkdir(exist_ok=True)
        if not (folder / _MANIFEST).exists() or (folder / _MANIFEST).read_text("utf-8") != manifest:
            (folder / _LOG).write_bytes(b"")
            (folder / _MANIFEST).write_text(manifest, "utf-8")
        for name in self._formats:
            with self._path(name).open("ab") as file:
                file.truncate(size * self._row_bytes(name))
        for first, count in self._verified_runs():
            self.done[first : first + count] = True

    def _path(self, name: str) -> Path:
        return self._folder / f"{name}.bin"

    def _row_bytes(self, name: str) -> int:
        dtype, shape = self._formats[name]
        return np.dtype(dtype).itemsize * math.prod(shape)

    def _stored_checksum(self, runs: Sequence[Sequence[int]]) -> int:
        checksum = 0
        for name in self._formats:
            with self._path(name).open("rb") as file:
                for first, count in runs:
                    file.seek(first * self._row_bytes(name))
                    checksum = zlib.crc32(file.read(count * self._row_bytes(name)), checksum)
        return checksum

    def _verified_runs(self) -> Iterator[Sequence[int]]:
        with (self._folder / _LOG).open("a+b") as log:
            log.seek(0)
            for line in log:
                try:
                    entry = json.loads(line)
                except ValueError:  # Torn, or blank.
                    continue
                if self._stored_checksum(entry["runs"]) == entry["crc32"]:
                    yield from entry["runs"]

    def write(self, members: np.ndarray, columns: Columns, computed: bool = True) -> None:
        runs, checksum = _runs(members), 0
        for name in self._formats:
            data, row = memoryview(columns[name].tobytes()), self._row_bytes(name)
            checksum = zlib.crc32(data, checksum)
            with self._path(name).open("r+b") as file:
                for first, count in runs:
                    file.seek(first * row)
                    file.write(data[: count * row])
                    data = data[count * row :]
        if computed:
            with (self._folder / _LOG).open("a") as log:  # On a new line, whatever came before.
                log.write("\n" + json.dumps({"runs": runs, "crc32": checksum}))
        self.done[members] = computed

    def columns(self) -> Columns:
        """Mapped from the files, so that only what is read takes memory."""

        def mapped(name: str) -> np.ndarray:
            dtype, shape = self._formats[name]
            whole = (len(self.done), *shape)
            return (
                np.memmap(self._path(name), dtype, "r", shape=whole)
                if math.prod(whole)
                else np.zeros(whole, dtype)
            )

        return {name: mapped(name) for name in self._formats}


def release(values: Any) -> None:
    """Give back the memory that reading a mapped array has taken."""
    while isinstance(values, np.ndarray):
        values = values.base
    if isinstance(values, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        values.madvise(mmap.MADV_DONTNEED)
