"""Compiled programs kept on disk, from one process to the next.

JAX's own cache is looked up by the traced program, and tracing takes longer than computing a
whole map. This one is looked up by the program's description, so a second run traces nothing.

A file is a checksum and a pickle. What it holds is run as machine code, so one that is damaged,
was made for another key or could be written by someone else is as good as none.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxpop import _installation, _runtime

_KEPT_BYTES = 2**30
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def _surroundings() -> str:
    """All that a compiled program depends on, besides its description."""
    settings = sorted(
        item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_"))
    )
    # XLA divides a large operation among as many cores as it was compiled on.
    own = _runtime.cores(), _runtime.always_eliminates()
    return repr((_installation.tracers(), _installation.processor(), own, settings))


def place(description: str, device: Any) -> Path | None:
    """The file for a program; None if the cache is off."""
    if (folder := _runtime.cache_folder()) is None:
        return None
    target = (device, device.device_kind, device.client.platform_version)
    key = hashlib.sha256((_surroundings() + repr((description, target))).encode()).hexdigest()
    return folder / key


@functools.cache
def _load_libraries(platform: str) -> None:
    """A call to LAPACK or cuSOLVER works only in a process that has lowered one."""
    matrix = jax.ShapeDtypeStruct((2, 2), jnp.result_type(float))
    with jax.default_device(jax.local_devices(backend=platform)[0]):
        jax.jit(lambda a: (jax.lax.linalg.eig(a), jax.lax.linalg.lu(a))).lower(matrix)


def _checksum(file: Path, content: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + content).digest()


def fetch(file: Path | None, device: Any) -> tuple[Any, Any] | None:
    """The compiled program and the shapes of its results, if a sound one is kept."""
    if file is None:
        return None
    with contextlib.suppress(Exception):
        with file.open("rb") as opened:
            found = os.fstat(opened.fileno())
            checksum, content = opened.read(_CHECKSUM_BYTES), opened.read()
        if not _runtime.is_private(found) or checksum != _checksum(file, content):
            return None
        with contextlib.suppress(OSError):  # Many file systems do not record a read.
            os.utime(file, ns=(time.time_ns(), found.st_mtime_ns))
        parts, shapes = pickle.loads(content)
        if device.platform != "cpu" or b"_ffi" in content:  # The name of a library's routine.
            _load_libraries(device.platform)
        where = {"backend": device.client, "execution_devices": [device]}
        return serialize_executable.deserialize_and_load(*parts, **where), shapes
    return None


def _keep(file: Path, content: bytes) -> None:
    handle, scratch = tempfile.mkstemp(dir=file.parent)  # Only its owner can write it.
    try:
        with os.fdopen(handle, "wb") as opened:
            opened.write(_checksum(file, content) + content)
        Path(scratch).replace(file)
    finally:
        Path(scratch).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    """Remove the files that were used longest ago, until the others fit the limit."""
    found, room = {path: path.stat() for path in folder.iterdir()}, _KEPT_BYTES
    for path in sorted(found, key=lambda path: found[path].st_atime_ns, reverse=True):
        if (room := room - found[path].st_size) < 0:
            with contextlib.suppress(OSError):  # On Windows, another run may have it open.
                path.unlink()


class _WithoutJaxsCache:
    """A program loaded from there serialises without its machine code, and fails when called.

    The first compilation to begin turns it off and the last to end restores it, so none waits.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._was_on = threading.Lock(), 0, False

    @staticmethod
    def _turn(on: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", on)
        compilation_cache.reset_cache()

    def __enter__(self) -> None:
        config: Any = jax.config
        with self._lock:
            self._inside += 1
            if config.jax_compilation_cache_dir and config.jax_enable_compilation_cache:
                self._was_on = True
                self._turn(False)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._was_on and not self._inside:
                self._was_on = False
                self._turn(True)


_without_jaxs_cache = _WithoutJaxsCache()


def compile_and_keep(file: Path | None, lowered: Any, options: Any, shapes: Any) -> Any:
    if file is None:
        return lowered.compile(options)
    with _without_jaxs_cache:
        compiled = lowered.compile(options)
    with contextlib.suppress(Exception):  # The run does not depend on it.
        _keep(file, pickle.dumps((serialize_executable.serialize(compiled), shapes)))
        _trim(file.parent)
    return compiled
