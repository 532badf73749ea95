"""Members of a job, chunk by chunk, from the workers into a store."""

import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from jaxpop.batching.job import Columns, Job
from jaxpop.batching.progress import Advance
from jaxpop.batching.store import Store
from jaxpop.batching.workers import Workers

_PATIENCE_SECONDS = 5
"""Between two questions whether the workers still live."""
_TICK_SECONDS = 0.25
"""Between two updates of the progress bar, within a chunk."""


def _chunks(wanted: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """The indices of the true flags, `width` at a time, without ever listing them all."""
    waiting = np.empty(0, int)
    for first in range(0, len(wanted), 2**20):
        waiting = np.append(waiting, first + np.flatnonzero(wanted[first : first + 2**20]))
        while len(waiting) >= width:
            yield waiting[:width]
            waiting = waiting[width:]
    if len(waiting):
        yield waiting


def fill(store: Store, job: Job, workers: Workers, wanted: np.ndarray, advance: Advance) -> None:
    """Compute the `wanted` members that `store` lacks. Only a few chunks are in flight at once."""
    advance(int(np.count_nonzero(wanted & store.done)))
    chunks = _chunks(wanted & ~store.done, job.width)
    running: dict[Future[Columns], np.ndarray] = {}
    asked = time.monotonic()
    while True:
        while len(running) < 2 * workers.count() and (members := next(chunks, None)) is not None:
            running[workers.submit(job, members)] = members
        if not running:
            return
        finished, _ = wait(running, _TICK_SECONDS, FIRST_COMPLETED)
        if not finished:
            advance(0, workers.pulse.solves)
        # What succeeded is kept before any failure is raised.
        for future in sorted(finished, key=_failed):
            if _failed(future):
                workers.require_alive()
            store.write(members := running.pop(future), future.result())
            advance(len(members))
        if time.monotonic() - asked > _PATIENCE_SECONDS:
            workers.require_alive()
            asked = time.monotonic()


def _failed(future: Future[Columns]) -> bool:
    return future.cancelled() or future.exception() is not None
