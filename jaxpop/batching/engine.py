"""One device at work: which program runs a kernel for a batch.

A narrow program takes members one after another, and compiles in half the time. A wide one takes a
fixed number at once, whatever the size of the sweep, and is several times faster for each.
"""

import concurrent.futures
import dataclasses
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpop.compilation.kernel import Kernel
from jaxpop.compilation.path import Path
from jaxpop.compilation.programs import Program, Results, program
from jaxpop.compilation.signature import Layout, Signature

_FULL_LANES = 16
"""From this size of batch on, a wide program is the faster one to run."""
_GPU_GROWTH = 8
"""Widths on a GPU are powers of this, so that few are compiled and none is mostly padding."""
_DRAFT_WORK = 300_000
"""Calls times numbers of state, after which a draft has lost what its compilation saved."""
_REPAYING, _REPAYING_IF_LONG = 12_000, 1_000
"""Members for which a wide program saves the 6 s by which its compilation is longer: in a march of
half a millisecond, and in an accurate run of ten times that."""
_QUIET_CALLS, _WARM_CALLS = 150, 8
"""A rehearsal ends after so many calls without a new program; the fewer if none was new."""


class StoppedError(Exception):
    """The caller no longer waits for this work."""


class Pulse:
    """Between a run and the threads that compute for it."""

    def __init__(self) -> None:
        self.solves, self.stopped = 0, threading.Event()

    def beat(self, solves: int) -> None:
        if self.stopped.is_set():
            raise StoppedError
        self.solves += solves


class Rehearsal:
    """A run in which each kernel begins to compile and answers with ones, which mean success.

    So the next kernel is traced while the last one compiles on another core. If it is
    `thorough`, it also takes in the kernels that few members need.
    """

    def __init__(self, thorough: bool = False) -> None:
        self.thorough = thorough
        self._seen: set[Program] = set()
        self._calls_left = _WARM_CALLS

    @staticmethod
    def _results(chosen: Program) -> Results:
        return chosen.results

    def wait(self) -> None:
        concurrent.futures.wait([chosen.begin() for chosen in self._seen])

    def answer(self, chosen: Program, count: int) -> Any:
        is_new = chosen not in self._seen and (self.thorough or not chosen.is_begun)
        self._calls_left = _QUIET_CALLS if is_new else self._calls_left - 1
        if self._calls_left < 0:
            raise StoppedError
        self._seen.add(chosen)
        structure, shapes, _ = self._results(chosen)
        ones = [np.broadcast_to(np.ones((), dtype), (count, *shape)) for shape, dtype in shapes]
        return jax.tree.unflatten(structure, ones)


def _is_out_of_memory(error: Exception) -> bool:
    return any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory"))


@dataclasses.dataclass(frozen=True)
class Engine:
    """The settings under which one chunk is computed.

    Attributes:
        width: of a wide program; on a GPU, the greatest.
        state_numbers: how many numbers one state has.
        is_line: whether the habitat is no rectangle, whose solves already fill a CPU's vectors.
        only_job: its number of members, if the process ends with it. Then a program has to repay
            its compilation within that job.
        threads: the cores that no other chunk uses, and its own.
        is_driven: whether a search calls again and again, so that small batches repay a program.
        crowd: how many members each one stands for, in a rehearsal.
    """

    device: Any
    path: Path
    width: int
    state_numbers: int = 1
    is_line: bool = True
    only_job: int | None = None
    threads: int = 1
    is_driven: bool = False
    pulse: Pulse = dataclasses.field(default_factory=Pulse)
    rehearsal: Rehearsal | None = None
    crowd: int = 1
    _calls: dict[Kernel, int] = dataclasses.field(default_factory=dict)

    def _narrow(self, kernel: Kernel, signature: Signature, count: int) -> Program:
        best = program(signature)
        is_small = self.only_job and self.only_job * self.state_numbers <= _DRAFT_WORK / 8
        if not (is_small and kernel.brief) or best.is_at_hand:
            return best
        self._calls[kernel] = calls = self._calls.get(kernel, 0) + count
        is_worth_it = calls * self.state_numbers > _DRAFT_WORK
        return best if is_worth_it else program(signature._replace(draft=True))

    def _chosen(self, kernel: Kernel, one: Signature, own: tuple[bool, ...], count: int) -> Program:
        count *= self.crowd
        if self.path == "gpu" and count > 1 and self.width > 1:
            width = _GPU_GROWTH ** -(-(count - 1).bit_length() // (_GPU_GROWTH - 1).bit_length())
            return program(one._replace(own=own, width=min(width, self.width)))
        if kernel.wide_from and self.path == "cpu" and self.is_line and self.width > 1:
            wide = program(one._replace(own=own, width=self.width))
            repaying = _REPAYING if kernel.brief else _REPAYING_IF_LONG
            is_repaid = not self.only_job or max(count, self.only_job) >= repaying
            if is_repaid and count >= min(kernel.wide_from, self.width):
                return wide
            is_passing = not (self.is_driven or program(one).is_at_hand)
            if (count >= _FULL_LANES or is_passing) and wide.is_at_hand:
                return wide
        return self._narrow(kernel, one, count)

    def run(
        self,
        kernel: Kernel,
        layouts: tuple[Layout, Layout],
        arrays: Sequence[Any],
        own: tuple[bool, ...],
        count: int,
    ) -> Any:
        """The kernel's result for `count` members, who are the first axis of their `own` arrays."""
        shapes = tuple((a.shape[is_own:], a.dtype) for a, is_own in zip(arrays, own, strict=True))
        one = Signature(kernel.function, layouts, shapes, self.path, self.device)
        chosen = (
            self._chosen(kernel, one, own, count) if any(own) else self._narrow(kernel, one, count)
        )
        if self.rehearsal:
            return self.rehearsal.answer(chosen, count)
        try:
            return chosen(arrays, own, count, self.pulse.beat, self.threads)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not _is_out_of_memory(error):
                raise
            if (width := chosen.signature.width) == 1:
                raise MemoryError(
                    f"one member does not fit on {self.device}. Use a coarser grid or fewer times."
                ) from error
        return dataclasses.replace(self, width=width // 2).run(kernel, layouts, arrays, own, count)
