"""Which family of algorithms to trace: those for a CPU core, or those for a GPU."""

import os
from contextlib import AbstractContextManager
from typing import Any, Literal

import jax

from jaxpop._errors import InputError

Path = Literal["cpu", "gpu"]

# A JAX user context is part of every jit cache key, so one path never reuses the other's trace.
_forced = jax.make_user_context(None)


def current() -> Path:
    """The path that is forced, here or by `JAXPOP_PATH`; otherwise that of the platform."""
    path = _forced.value or os.environ.get("JAXPOP_PATH")
    if not path:
        return "cpu" if jax.default_backend() == "cpu" else "gpu"
    if path not in ("cpu", "gpu"):
        raise InputError(f"JAXPOP_PATH is '{path}'. Set it to cpu or gpu, or unset it.")
    return path


def forced(path: Path) -> AbstractContextManager[Any]:
    """Trace `path` inside the block, on any device."""
    return _forced(path)
