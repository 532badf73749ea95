"""What all benchmarks share: one core, warm timings, peak memory and a plain report."""

import importlib.metadata
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def use_cores(count: int = 1) -> None:
    """Confine this process and its children. Call it before importing JAX or NumPy."""
    for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{pool}_NUM_THREADS"] = str(count)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    else:
        print("This system cannot pin a process, so jaxpop may use more cores than its peer.")


def best_times(*works: Callable[[], Any], repeats: int = 3) -> list[float]:
    """The least wall time of each, in seconds, after one call to warm it.

    They take turns, so that a drift in the machine's speed touches all alike.
    """
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats + 1):
        for work, own in zip(works, times, strict=True):
            began = time.perf_counter()
            work()
            own.append(time.perf_counter() - began)
    return [min(own[1:]) for own in times]


def whole_command(command: Sequence[Any], **options: Any) -> tuple[float, float]:
    """The wall time in seconds and the peak memory in GB of a command that must succeed."""
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{command} ended with status {process.returncode}")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - began, usage.ru_maxrss * unit / 1e9


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def report(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table, and what it was measured on."""
    for row in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row), "|")
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "scipy"))
    print(f"\n{_processor()}, Python {platform.python_version()}, {', '.join(versions)}\n")
