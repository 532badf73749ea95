"""Compiled programs by their signature: in memory, else from the disk, else compiled now."""

import contextlib
import functools
import itertools
import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxpop import _runtime
from jaxpop.compilation import executable_cache, memory, path
from jaxpop.compilation.indexing import cut, paste
from jaxpop.compilation.packing import Packing, Shape
from jaxpop.compilation.signature import Signature, description

_KEPT_IN_MEMORY = 256
"""Each program maps hundreds of pages of code, and a process may map only so many."""
_SMALL = 1_000
"""Up to this size of argument, a narrow program gains nothing from vector instructions."""
_UNTRIED = (0, 11)
"""From this JAX on, the choice of emitter is untried, and an unknown option is an error."""
_NOT_WORTH_IT = (
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
    "tree_reduction_rewriter",
)
"""For a small member. Two copy a loop's body to learn its length, and one splits each short sum."""
_TURNS = 16
"""The most members of one call to a narrow program."""
_WORTH_SHARING = 4e-3
"""In seconds: a batch that takes less is done before threads would repay their start."""
_LARGE = 100_000
"""Beside arguments of this size, constants are too large for the compiler to evaluate and keep."""
_compilers = ThreadPoolExecutor(_runtime.cores(), "jaxpop-compiler")
"""With no more threads than cores, the program that is needed first is ready first."""


def _largest(signature: Signature) -> int:
    return max((math.prod(shape) for shape, _ in signature.shapes), default=0)


def _options(signature: Signature) -> Mapping[str, Any]:
    largest = _largest(signature)
    options: dict[str, Any] = {}
    if largest > _LARGE:
        options["xla_disable_hlo_passes"] = "constant_folding"
    if signature.device.platform != "cpu":
        return options
    options["xla_cpu_prefer_vector_width"] = 512
    # One member on a line waits for each node in turn, and no optimiser changes that.
    if signature.draft or (largest <= _SMALL and not signature.own):
        options.setdefault("xla_disable_hlo_passes", ",".join(_NOT_WORTH_IT))
        options["xla_backend_optimization_level"] = 0 if signature.draft else 1
    # Work on a large map waits for the memory. So this costs it a twentieth at most, and saves a
    # quarter of the compiling.
    if largest > _LARGE:
        options.setdefault("xla_backend_optimization_level", 1)
    # The older emitter has no cost for each fusion, and for one member its code is as fast.
    if not signature.own and jax.__version_info__ < _UNTRIED:
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _padded(array: np.ndarray, width: int) -> np.ndarray:
    """A member of NaN and false ends before it starts."""
    if len(array) == width:
        return array
    whole = np.full(
        (width, *array.shape[1:]), np.nan if array.dtype.kind in "fc" else 0, array.dtype
    )
    whole[: len(array)] = array
    return whole


class Results(NamedTuple):
    """Of one member."""

    structure: Any
    shapes: list[Shape]
    width: int = 1
    """How many members one call computes."""

    def __reduce__(self) -> Any:
        """Equinox's structures do not survive a pickle, but its modules do."""
        return _results_like, (self.structure.unflatten([0] * len(self.shapes)), *self[1:])


def _results_like(skeleton: PyTree, *rest: Any) -> Results:
    return Results(jax.tree.structure(skeleton), *rest)


class Program:
    """It is compiled when it is first needed."""

    def __init__(self, signature: Signature) -> None:
        self.signature, self._lock = signature, threading.Lock()
        self._compiled: Future[Any] | None = None
        self._results = Results(None, [])
        self._seconds_each = math.inf
        self._arguments = Packing(signature.shapes)
        self._is_large = signature.device.platform == "cpu" and _largest(signature) > _LARGE
        text = description(signature._replace(device=None))
        self._file = executable_cache.place(text, signature.device) if text else None

    @property
    def is_begun(self) -> bool:
        return self._compiled is not None

    @property
    def is_at_hand(self) -> bool:
        """Whether using it would cost no further compilation."""
        return self.is_begun or bool(self._file and self._file.exists())

    def _member(self, *arrays: Any) -> list[Any]:
        first, rest = self.signature.layouts
        count = first.static.count(None)
        others, options = rest.filled(arrays[count:])
        result = self.signature.function(first.filled(arrays[:count]), *others, **options)
        leaves, structure = jax.tree.flatten(result)
        leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
        self._results = Results(structure, [(leaf.shape, leaf.dtype) for leaf in leaves])
        return leaves

    def _wide(self) -> tuple[Callable[..., Any], list[Shape], int]:
        shapes, own, width = self.signature.shapes, self.signature.own, self.signature.width
        arguments = [
            ((width,) * is_own + s, dtype) for (s, dtype), is_own in zip(shapes, own, strict=True)
        ]
        return (
            jax.vmap(
                lambda *arrays: self._member(*arrays),
                tuple(0 if is_own else None for is_own in own),
            ),
            arguments,
            width,
        )

    def _narrow(self) -> tuple[Callable[..., Any], list[Shape], int]:
        """Small members take turns within one call. XLA makes that loop one function, and so
        spares them the scheduler that would hand each operation to a thread.
        """

        @jax.jit
        def member(*packed: Any) -> list[Any]:
            results = self._member(*self._arguments.opened(*packed))
            return Packing(self._results.shapes).closed(results)

        def alone(_: Any, words: Any, *loose: Any) -> list[Any]:
            return [result[None] for result in member(words[0], *loose)]

        def in_turn(count: Any, words: Any) -> list[Any]:
            def turn(at: Any, tables: list[Any]) -> list[Any]:
                pairs = zip(tables, member(cut(words, at, 1)[0]), strict=True)
                return [paste(table, result[None], at) for table, result in pairs]

            return jax.lax.fori_loop(
                0, count, turn, [jnp.zeros((_TURNS, *s.shape), s.dtype) for s in one]
            )

        (words, dtype), *loose = self._arguments.shapes
        one = member.eval_shape(*itertools.starmap(jax.ShapeDtypeStruct, self._arguments.shapes))
        is_small = self._arguments.is_whole and sum(s.size for s in one) <= _TURNS * _SMALL
        takes_turns = is_small and self.signature.path == "cpu" and not self.signature.draft
        width = _TURNS if takes_turns else 1
        return (
            in_turn if takes_turns else alone,
            [((), np.int32), ((width, *words), dtype), *loose],
            width,
        )

    def trace(self) -> Any:
        with (
            path.forced(self.signature.path),
            path.eliminating(self.signature.eliminates),
            jax.default_device(self.signature.device),
        ):
            whole, arguments, width = self._wide() if self.signature.own else self._narrow()
            whole.__name__ = self.signature.function.__name__
            traced = jax.jit(whole).trace(*itertools.starmap(jax.ShapeDtypeStruct, arguments))
        self._results = self._results._replace(width=width)
        return traced

    def _begun(self) -> Future[Any]:
        device = self.signature.device
        if kept := executable_cache.fetch(self._file, device):
            compiled, self._results = Future(), kept[1]
            compiled.set_result(kept[0])
            return compiled
        with (
            path.forced(self.signature.path),
            path.eliminating(self.signature.eliminates),
            jax.default_device(device),
        ):
            lowered = self.trace().lower()
        how = (self._file, lowered, _options(self.signature), self._results)
        return _compilers.submit(executable_cache.compile_and_keep, *how)

    def begin(self) -> Future[Any]:
        """Trace it now. It compiles on another core, while the caller goes on."""
        with self._lock:
            if self._compiled is None:
                self._compiled = self._begun()
            return self._compiled

    @property
    def results(self) -> Results:
        self.begin()
        return self._results

    def _executable(self) -> Any:
        if error := (compiled := self.begin()).exception():
            self._compiled = None  # Memory, for one, may be free next time.
            raise error
        return compiled.result()

    @functools.cached_property
    def bytes(self) -> int:
        """What one call takes on its device, by the compiler's own account; 0 if it gives none."""
        if (taken := self._executable().memory_analysis()) is None:
            return 0
        return taken.argument_size_in_bytes + taken.output_size_in_bytes + taken.temp_size_in_bytes

    @functools.cached_property
    def _packing(self) -> Packing:
        return Packing(self.results.shapes)

    def __call__(
        self,
        arrays: Sequence[Any],
        own: Sequence[bool],
        count: int,
        done: Callable[[int], Any] = int,
        threads: int = 1,
    ) -> PyTree:
        """The result for `count` members, in NumPy and with the members first.

        They are the first axis of the `arrays` that are their `own`. `done` is told of each call,
        and so many `threads` share the calls.
        """
        run, (structure, _, width) = self._executable(), self._results
        threads = threads if count * self._seconds_each > _WORTH_SHARING else 1
        size = width if self.signature.own else min(width, math.ceil(count / threads))

        def part(first: int) -> list[np.ndarray]:
            rows = slice(first, min(first + size, count))
            if self.signature.own:
                pairs = zip(arrays, own, strict=True)
                given = [_padded(a[rows], width) if is_own else a for a, is_own in pairs]
            else:
                given = [
                    np.int32(rows.stop - first),
                    *self._arguments.packed(arrays, own, rows, width),
                ]
            with memory.reserved(self.bytes) if self._is_large else contextlib.nullcontext():
                began = time.perf_counter()
                results = [np.asarray(result)[: rows.stop - first] for result in run(*given)]
            self._seconds_each = (time.perf_counter() - began) / (rows.stop - first)
            done(rows.stop - first)
            return results

        firsts = range(0, count, size)
        if min(threads, len(firsts)) == 1:
            parts = list(map(part, firsts))
        else:
            with ThreadPoolExecutor(threads) as pool:
                parts = list(pool.map(part, firsts))
        leaves = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        return structure.unflatten(
            leaves if self.signature.own else self._packing.unpacked(*leaves)
        )


_programs = functools.lru_cache(maxsize=_KEPT_IN_MEMORY)(Program)
_finding = threading.Lock()


def program(signature: Signature) -> Program:
    with _finding:
        return _programs(signature)


def forget() -> None:
    """Drop the programs that are in memory, as a restart would."""
    _programs.cache_clear()
