"""An analysis over a sweep, compiled once and computed a chunk of members at a time."""

import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxpop.batching.sweep import Sweep
from jaxpop.compilation import executable_cache, path
from jaxpop.kernels.status import Status
from jaxpop.model.precision import require_float64

Values = Mapping[str, Any]
Columns = dict[str, np.ndarray]
"""Variables by name, with the members on the first axis."""

_LATER_WIDTH = {"cpu": 64, "gpu": 1024}
_OPTIONS: dict[str, dict[str, Any]] = {"cpu": {"xla_cpu_prefer_vector_width": 512}, "gpu": {}}
_UNFOLDED = {"xla_disable_hlo_passes": "constant_folding"}
_compiling = threading.RLock()


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["value"],
    meta_fields=["name", "dims", "description"],
)
@dataclass(frozen=True)
class Variable:
    """One member's part of a result variable. Each analysis gives one named `status`."""

    name: str
    dims: tuple[str, ...]
    value: ArrayLike
    description: str


Stage = Callable[[Values], Sequence[Variable]]
"""A pure, hashable function of one member's values."""
Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Program:
    """A stage over a chunk on one device. It is traced, and compiled, only when it has to be."""

    def __init__(
        self, stage: Stage, fixed: Shapes, swept: Shapes, on: path.Path, device: Any, large: bool
    ) -> None:
        self._stage, self._arguments, self._device = stage, (fixed, swept), device
        self._on: path.Path = on
        self._options = _OPTIONS[on] | (_UNFOLDED if large else {})
        self._file = executable_cache.place((stage, fixed, swept, on), device)
        self._shelved = executable_cache.fetch(self._file, device)

    @functools.cached_property
    def traced(self) -> Any:
        def chunk(fixed: Values, swept: Values) -> Sequence[Variable]:
            if not swept:
                return jax.tree.map(lambda value: value[None], jax.jit(self._stage)(fixed))
            return jax.vmap(lambda own: self._stage({**fixed, **own}))(swept)

        there = jax.sharding.make_single_device_sharding(self._device)
        arguments = (
            {k: jax.ShapeDtypeStruct(s, float) for k, s in part} for part in self._arguments
        )
        with path.forced(self._on):
            return jax.jit(chunk, in_shardings=there, out_shardings=there).trace(*arguments)

    def layout(self) -> Sequence[Variable]:
        """The variables, each with one member's shape and type in place of a value."""
        if self._shelved:
            return self._shelved[1]
        return jax.tree.map(
            lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), self.traced.out_info
        )

    @functools.cached_property
    def _compiled(self) -> Any:
        if self._shelved:
            return self._shelved[0]
        with path.forced(self._on):
            lowered = self.traced.lower()
            return executable_cache.compile_and_keep(
                self._file, lowered, self._options, self.layout(), self._device
            )

    def __call__(self, fixed: Values, swept: Values) -> Columns:
        with _compiling:
            compiled = self._compiled
        return {variable.name: np.array(variable.value) for variable in compiled(fixed, swept)}


_program = functools.lru_cache(maxsize=64)(Program)


def _is_out_of_memory(error: Exception) -> bool:
    return any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory"))


@dataclass
class Job:
    """Each member goes through `stages` until one leaves it other than `unsettled`.

    A later stage is compiled only if some member needs it.
    """

    stages: tuple[Stage, ...]
    fixed: Mapping[str, np.ndarray]
    sweep: Sweep
    width: int
    """How many members one call computes. It halves whenever the device runs out of memory."""
    forced_path: path.Path | None = None
    large: bool = False
    """Whether a member's arrays are too large for the compiler to evaluate and keep constants."""

    def _path(self, device: Any) -> path.Path:
        return self.forced_path or path.suited_to(device.platform)

    def program(self, stage: int, width: int, device: Any) -> Program:
        fixed = tuple((name, value.shape) for name, value in self.fixed.items())
        swept = tuple((name, (width, *value.shape)) for name, value in self.sweep.at(0).items())
        with _compiling:
            on = self._path(device)
            return _program(self.stages[stage], fixed, swept, on, device, self.large)

    def layout(self, device: Any) -> Sequence[Variable]:
        return self.program(0, self.width, device).layout()

    def _stage(self, stage: int, members: np.ndarray, device: Any) -> Columns:
        parts, done = [], 0
        while done < len(members):
            width = min(self.width, _LATER_WIDTH[self._path(device)]) if stage else self.width
            chunk = members[done : done + width]
            swept = {  # A member of NaNs ends before it starts.
                name: np.concatenate([v, np.full((width - len(v), *v.shape[1:]), np.nan)])
                for name, v in self.sweep.at(chunk).items()
            }
            try:
                columns = self.program(stage, width, device)(self.fixed, swept)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not _is_out_of_memory(error):
                    raise
                if width == 1:
                    raise MemoryError(
                        f"one member does not fit on {device}. Use a coarser grid or fewer times."
                    ) from error
                self.width = min(self.width, width // 2)
                continue
            parts.append({name: column[: len(chunk)] for name, column in columns.items()})
            done += len(chunk)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def compute(self, members: np.ndarray, device: Any) -> Columns:
        """The results of the members with these flat indices."""
        require_float64()  # A worker, and even a thread, has settings of its own.
        columns = self._stage(0, members, device)
        for stage in range(1, len(self.stages)):
            if len(rows := np.flatnonzero(columns["status"] == Status.unsettled)):
                for name, column in self._stage(stage, members[rows], device).items():
                    columns[name][rows] = column
        return columns
