"""Compiled programs by their signature: in memory, else from the disk, else compiled now."""

import dataclasses
import enum
import functools
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpop.compilation import executable_cache, path
from jaxpop.compilation.forms import Form
from jaxpop.compilation.tracing import as_array

_KEPT_IN_MEMORY = 256
"""Each program maps hundreds of pages of code, and a process may map only so many."""
_LARGE_ARRAY = 100_000
"""Beside arguments of this size, constants are too large for the compiler to evaluate and keep."""
_compilers = ThreadPoolExecutor(thread_name_prefix="jaxpop-compiler")


class Layout(NamedTuple):
    """A pytree without its arrays. `static` has the other leaves, and None for each array."""

    structure: Any
    static: tuple[Any, ...]

    def filled(self, arrays: Sequence[Any]) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf for leaf in self.static]
        return jax.tree.unflatten(self.structure, leaves)


def is_data(leaf: Any) -> bool:
    """Arrays and real numbers are a program's arguments. Integers and the rest decide it."""
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | float)


def split(tree: PyTree) -> tuple[Layout, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(None if is_data(leaf) else leaf for leaf in leaves)
    return Layout(structure, static), [as_array(leaf) for leaf in leaves if is_data(leaf)]


class Signature(NamedTuple):
    """All that decides a program.

    Attributes:
        function: of one member.
        layouts: of its first argument, and of the others with the keywords.
        shapes: of one member's arrays, with their types.
        own: for each array, whether every member has its own. Empty for a single member.
        width: how many members one call computes.
        draft: whether to leave out the optimisation of the machine code.
    """

    function: Callable[..., Any]
    layouts: tuple[Layout, Layout]
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    path: path.Path
    device: Any
    own: tuple[bool, ...] = ()
    width: int = 1
    draft: bool = False


class _UnknownCodeError(Exception):
    """An object's behaviour may differ in the next process, though its name does not."""


def _is_ours(thing: Any) -> bool:
    name = getattr(thing, "__qualname__", "<")
    return getattr(thing, "__module__", "").startswith("jaxpop.") and "<" not in name


def _described(thing: Any) -> Any:
    if isinstance(thing, str | int | None | enum.Enum | np.dtype):
        return thing
    if isinstance(thing, Form) and thing.digest:
        return thing.digest
    if isinstance(thing, jax.tree_util.PyTreeDef):
        return _described(thing.unflatten([0] * thing.num_leaves))
    if type(thing) is dict:
        return {key: _described(value) for key, value in thing.items()}
    if type(thing) in (tuple, list) or (isinstance(thing, tuple) and _is_ours(type(thing))):
        return type(thing).__name__, *map(_described, thing)
    if dataclasses.is_dataclass(thing) and _is_ours(type(thing)):
        fields = (getattr(thing, field.name) for field in dataclasses.fields(thing))
        return type(thing).__module__, type(thing).__name__, *map(_described, fields)
    if callable(thing) and _is_ours(thing):
        return thing.__module__, thing.__qualname__
    raise _UnknownCodeError


def description(thing: Any) -> str | None:
    """A text that is the same in any process; None if `thing` holds code other than jaxpop's."""
    try:
        return repr(_described(thing))
    except _UnknownCodeError:
        return None


def _options(signature: Signature) -> Mapping[str, Any]:
    options: dict[str, Any] = {}
    if signature.device.platform == "cpu":
        options["xla_cpu_prefer_vector_width"] = 512
        options |= eval(os.environ.get("XO", "{}"))
    if signature.draft:
        options["xla_backend_optimization_level"] = 0
        options |= eval(os.environ.get("XD", "{}"))
    if any(np.prod(shape) > _LARGE_ARRAY for shape, _ in signature.shapes):
        options["xla_disable_hlo_passes"] = "constant_folding"
    return options


class Program:
    """It takes and gives flat lists of arrays, and is compiled when it is first needed."""

    def __init__(self, signature: Signature) -> None:
        self.signature, self._lock = signature, threading.Lock()
        self._compiled: Future[Any] | None = None
        self._results: tuple[Any, list[Any]] = (None, [])
        text = description(signature._replace(device=None))
        self._file = executable_cache.place(text, signature.device) if text else None

    @property
    def is_at_hand(self) -> bool:
        """Whether using it would cost no further compilation."""
        return self._compiled is not None or bool(self._file and self._file.exists())

    def trace(self) -> tuple[Any, Any]:
        """The traced program, and the structure of its result."""
        function, (first, rest), shapes, on, device, own, width, _ = self.signature
        count, structures = first.static.count(None), []

        def member(*arrays: Any) -> list[Any]:
            others, options = rest.filled(arrays[count:])
            result = function(first.filled(arrays[:count]), *others, **options)
            leaves, structure = jax.tree.flatten(result)
            structures.append(structure)
            return [jax.numpy.asarray(leaf, jax.numpy.result_type(leaf)) for leaf in leaves]

        member.__name__ = function.__name__
        whole = jax.vmap(member, tuple(0 if is_own else None for is_own in own)) if own else member
        arguments = [
            jax.ShapeDtypeStruct((width, *shape) if own and own[at] else shape, dtype)
            for at, (shape, dtype) in enumerate(shapes)
        ]
        with path.forced(on), jax.default_device(device):
            return jax.jit(whole).trace(*arguments), structures[0]

    def _begun(self) -> Future[Any]:
        device = self.signature.device
        if kept := executable_cache.fetch(self._file, device):
            compiled, self._results = Future(), kept[1]
            compiled.set_result(kept[0])
            return compiled
        traced, structure = self.trace()
        with path.forced(self.signature.path), jax.default_device(device):
            lowered = traced.lower()
        wide = bool(self.signature.own)
        self._results = structure, [(s.shape[wide:], s.dtype) for s in traced.out_info]
        how = (self._file, lowered, _options(self.signature), self._results)
        return _compilers.submit(executable_cache.compile_and_keep, *how)

    def begin(self) -> Future[Any]:
        """Trace it now. It compiles on another core, while the caller goes on."""
        with self._lock:
            if self._compiled is None:
                self._compiled = self._begun()
            return self._compiled

    @property
    def results(self) -> tuple[Any, list[Any]]:
        """The structure of one member's result, and the shape and type of each leaf."""
        self.begin()
        return self._results

    def __call__(self, *arrays: Any) -> list[jax.Array]:
        if error := (compiled := self._compiled or self.begin()).exception():
            self._compiled = None  # Memory, for one, may be free next time.
            raise error
        return compiled.result()(*arrays)


_programs = functools.lru_cache(maxsize=_KEPT_IN_MEMORY)(Program)
_finding = threading.Lock()


def program(signature: Signature) -> Program:
    with _finding:
        return _programs(signature)


def forget() -> None:
    """Drop the programs that are in memory, as a restart would."""
    _programs.cache_clear()
