"""The process-wide JAX settings that jaxpop makes, without importing JAX."""

import atexit
import contextlib
import functools
import gc
import math
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxpop._errors import InputError, JaxpopWarning

_EXTRA = "--xla_backend_extra_options="
_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_FAST_WITHOUT_FLAGS = (0, 12, 1)
"""The first JAX on which a map takes as long without these options as with them."""
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

is_command = False
"""Whether this process runs one study and ends, so that no program is used a second time."""


def with_fused_loops(flags: str) -> str:
    """`XLA_FLAGS` that make a sweep over nodes one vectorised kernel. The user's own stay."""
    if _LOOPS in flags:
        return flags
    # JAX 0.10 unrolls the loop over a few members first, and then cannot vectorise it.
    option = f"{_EXTRA}{_LOOPS}=1000000000,xla_cpu_disable_loop_unrolling=1"
    if _EXTRA in flags:
        return flags.replace(_EXTRA, f"{option},", 1)
    return f"{flags} {option}".strip()


def _warn_if_too_late() -> None:
    """XLA reads its flags once, when JAX first computes."""
    # JAX has no public way to ask this without starting. If this one goes, only the warning does.
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    if started and started() and sys.modules["jax"].__version_info__ < _FAST_WITHOUT_FLAGS:
        warnings.warn(
            "JAX started before jaxpop was imported, so XLA missed jaxpop's settings, and on a CPU "
            "everything runs about 3 times slower. Import jaxpop before JAX computes anything; in "
            "a notebook, restart the kernel first.",
            JaxpopWarning,
            stacklevel=4,
        )


def configure() -> None:
    """Turn on float64 and fused loops, unless the environment says otherwise."""
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = with_fused_loops(flags)
    if "JAX_ENABLE_X64" not in os.environ:
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", True)
        else:
            os.environ["JAX_ENABLE_X64"] = "1"
    if os.environ["XLA_FLAGS"] != flags:
        _warn_if_too_late()


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_bytes() -> float:
    """The machine's memory, or its container's; infinite if the system does not say."""
    found = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            found.append(int(Path(path).read_text("ascii")))
    return min(size for size in found if size > 0)


@functools.cache
def always_eliminates() -> bool:
    """Whether `JAXPOP_LINEAR` rules out multigrid. It is read once, as programs depend on it."""
    chosen = os.environ.get("JAXPOP_LINEAR") or "auto"
    if chosen not in ("auto", "direct"):
        raise InputError(f"JAXPOP_LINEAR is '{chosen}'. Set it to direct, or unset it.")
    return chosen == "direct"


def is_private(found: os.stat_result) -> bool:
    """Whether only this user can write a file or folder. Windows' own rules are not read."""
    return not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o022)


def cache_folder() -> Path | None:
    """The folder for compiled programs; None if it is turned off, or anyone else could write it."""
    chosen = os.environ.get("JAXPOP_CACHE")
    if chosen == "off":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        outer = Path(chosen) if chosen else Path(base or Path.home() / ".cache", "jaxpop")
        # Files are deleted from the inner one, and the user may have chosen any outer one.
        for folder in (outer, inner := outer / "jaxpop-programs"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not is_private(folder.stat()):
                return None
    except (OSError, RuntimeError):
        return None
    return inner


def prepare_command() -> None:
    """Settings for a process that is jaxpop's own."""
    global is_command
    # Imports and tracing make millions of objects that all stay; searching them takes a second.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    is_command = True


def hide_dask() -> None:
    """xarray imports Dask wherever it is installed, which takes half a second."""
    modules: dict[str, Any] = sys.modules
    if "xarray" in modules:  # It may have found Dask already, and would then fail without it.
        return
    for name in ("dask", "distributed"):
        modules.setdefault(name, None)
