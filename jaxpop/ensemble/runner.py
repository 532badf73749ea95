"""Every member of a job, chunk by chunk on all cores."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed

import numpy as np

from jaxpop.ensemble.job import Columns, Job

_CHUNK_NUMBERS = 2**18


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def chunk_width(members: int, numbers: int) -> int:
    """Equal chunks for all cores, given how many `numbers` a member holds while it runs."""
    widest = max(1, min(1024, _CHUNK_NUMBERS // numbers))
    rounds = math.ceil(members / (widest * cores()))
    return math.ceil(members / (rounds * cores()))


def run(job: Job, advance: Callable[[int], None]) -> Columns:
    """All results. `advance` is told of each number of members done."""
    size = job.sweep.size
    results: Columns = {}

    def compute(first: int) -> tuple[int, Columns]:
        return first, job.compute(np.arange(first, min(first + job.width, size)))

    pool = ThreadPoolExecutor(cores())
    try:
        for done in as_completed(
            pool.submit(compute, first) for first in range(0, size, job.width)
        ):
            first, columns = done.result()
            for name, column in columns.items():
                if name not in results:
                    results[name] = np.empty((size, *column.shape[1:]), column.dtype)
                results[name][first : first + len(column)] = column
            advance(len(columns["status"]))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return results
