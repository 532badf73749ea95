"""Compiled programs kept between runs of the command.

JAX's own cache is looked up by the traced program, and tracing takes longer than computing a
whole map. This one is looked up by the program's description, so a second run traces nothing.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxpop import _runtime

_KEPT = 64


@functools.cache
def _installation() -> str:
    """All that a trace depends on, besides its description."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(str(path), (found := path.stat()).st_size, found.st_mtime_ns) for path in sources]
    versions = [*map(importlib.metadata.version, ("jax", "jaxlib", "equinox", "diffrax", "optax"))]
    settings = sorted(
        item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_"))
    )
    return repr((stamps, versions, settings))


def place(description: Any) -> Path | None:
    """The file for a program; None unless the command has turned the cache on."""
    if _runtime.command_cache is None:
        return None
    key = hashlib.sha256((_installation() + repr(description)).encode()).hexdigest()
    return _runtime.command_cache / "programs" / key


def fetch(file: Path | None, device: Any) -> tuple[Any, Any] | None:
    """The compiled program and the shapes of its results. A damaged file is as good as none."""
    if file is None or not file.exists():
        return None
    with contextlib.suppress(Exception):
        parts, shapes = pickle.loads(file.read_bytes())
        where = {"backend": device.client, "execution_devices": [device]}
        return serialize_executable.deserialize_and_load(*parts, **where), shapes
    return None


@contextlib.contextmanager
def _without_jaxs_cache() -> Iterator[None]:
    """A program loaded from there serialises without its machine code, and fails when called."""
    was = jax.config.jax_enable_compilation_cache  # pyright: ignore[reportAttributeAccessIssue]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", was)
        compilation_cache.reset_cache()


def compile_and_keep(file: Path | None, lowered: Any, options: Any, shapes: Any) -> Any:
    # A call to LAPACK or cuSOLVER works only in a process that has lowered one.
    if file is None or "_ffi" in lowered.as_text():
        return lowered.compile(options)
    with _without_jaxs_cache():
        compiled = lowered.compile(options)
    with contextlib.suppress(Exception):  # The run does not depend on it.
        file.parent.mkdir(parents=True, exist_ok=True)
        scratch = file.with_suffix(f".{os.getpid()}")
        scratch.write_bytes(pickle.dumps((serialize_executable.serialize(compiled), shapes)))
        scratch.replace(file)
        for old in sorted(file.parent.iterdir(), key=lambda path: path.stat().st_mtime)[:-_KEPT]:
            old.unlink()
    return compiled
