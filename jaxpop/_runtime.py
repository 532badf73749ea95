"""The process-wide JAX settings that jaxpop makes, without importing JAX."""

import atexit
import gc
import os
import platform
import sys
from pathlib import Path

_EXTRA = "--xla_backend_extra_options="
_LOOPS = "xla_cpu_small_while_loop_byte_threshold"

command_cache: Path | None = None
"""Where the command keeps compiled programs. A library call keeps none."""


def with_fused_loops(flags: str) -> str:
    """`XLA_FLAGS` that make a sweep over nodes one vectorised kernel. The user's own stay."""
    if _LOOPS in flags:
        return flags
    # JAX 0.10 unrolls the loop over a few members first, and then cannot vectorise it.
    option = f"{_EXTRA}{_LOOPS}=1000000000,xla_cpu_disable_loop_unrolling=1"
    if _EXTRA in flags:
        return flags.replace(_EXTRA, f"{option},", 1)
    return f"{flags} {option}".strip()


def configure() -> None:
    """Turn on float64 and fused loops, unless the environment says otherwise."""
    os.environ["XLA_FLAGS"] = with_fused_loops(os.environ.get("XLA_FLAGS", ""))
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def cache_folder() -> Path | None:
    """The folder for compiled programs; None if it is turned off, or anyone else could write it."""
    chosen = os.environ.get("JAXPOP_CACHE")
    if chosen == "off":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen) if chosen else Path(base or Path.home() / ".cache", "jaxpop")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    # What is loaded from there is run as machine code.
    shared = hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022)
    # A home folder may serve machines with different processors.
    return None if shared else folder / (platform.node() or "local")


def prepare_command() -> None:
    """Settings for a process that is jaxpop's own. A cache that the user has set for JAX stays."""
    global command_cache
    # Imports and tracing make millions of objects that all stay; searching them takes a second.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    if command_cache := cache_folder():
        own = str(command_cache / "xla")
        if os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", own) == own:
            os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**30)
