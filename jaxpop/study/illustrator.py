"""A result's figures as PNG files, drawn beside the command by a process of its own.

While the command imports JAX and traces its first kernel, Python holds it to one core. The other
process spends that time importing Matplotlib, and later draws while the result is written.
"""

from __future__ import annotations

import contextlib
import importlib
import io
import itertools
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from jaxpop import _runtime
from jaxpop._deferred import xr

_DPI = 200
_waiting: list[subprocess.Popen[bytes]] = []


def _drawn(result: xr.Dataset) -> Iterator[Any]:
    """First the files' names, and then each one's content."""
    from jaxpop.plot import standard_figures  # Matplotlib is slow to import.

    figures = dict(standard_figures(result))
    yield [f"{stem}.png" for stem in figures]
    for figure in figures.values():
        figure.savefig(png := io.BytesIO(), format="png", dpi=_DPI)
        yield png.getvalue()


def _drawn_by(process: subprocess.Popen[bytes], result: xr.Dataset) -> Iterator[Any]:
    """What the process fails to draw is drawn here, where a true fault is then raised."""
    pipes: Any = process
    received, expected = 0, 1
    with contextlib.suppress(EOFError, OSError, pickle.PickleError), process:
        with pipes.stdin:
            pickle.dump(result, pipes.stdin, pickle.HIGHEST_PROTOCOL)
        while received < expected:
            part = pickle.load(pipes.stdout)
            received, expected = received + 1, expected if received else 1 + len(part)
            yield part
    if received < expected:
        yield from itertools.islice(_drawn(result), received, None)


def pictures(result: xr.Dataset, is_small: bool) -> tuple[list[str], Iterator[bytes]]:
    """The files' names, and their contents as they are drawn. Only a small result can travel."""
    parts = _drawn_by(_waiting.pop(), result) if _waiting and is_small else _drawn(result)
    return next(parts), parts


def prepare() -> None:
    """Import what draws, unless another process has."""
    for module in () if _waiting else ("jaxpop.plot", "matplotlib.backends.backend_agg"):
        importlib.import_module(module)


@contextlib.contextmanager
def beside() -> Iterator[None]:
    """Within this block the next `pictures` come from another process, if a core is free for it."""
    if _runtime.cores() > 1:
        # It must find the modules that this process finds, and none in the working folder.
        same = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        with contextlib.suppress(OSError):
            _waiting.append(subprocess.Popen(command, stdin=pipe, stdout=pipe, env=same))
    try:
        yield
    finally:
        while _waiting:
            with _waiting.pop() as unused:
                unused.kill()


def _serve() -> None:
    """It says nothing of a fault, and ends when the command's end of the pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    with contextlib.suppress(Exception):
        _runtime.prepare_command()
        _runtime.hide_dask()
        prepare()
        xr.Dataset(coords={"x": [0]})  # The first one imports more.
        for part in _drawn(pickle.load(sys.stdin.buffer)):
            pickle.dump(part, answers)
            answers.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
