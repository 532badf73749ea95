"""An analysis over a sweep, compiled once and computed a chunk of members at a time."""

import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxpop.analysis.status import Status
from jaxpop.ensemble.sweep import Sweep
from jaxpop.numerics import path

Values = Mapping[str, Any]
Columns = dict[str, np.ndarray]
"""Variables by name, with the members on the first axis."""

_LATER_WIDTH = 64
_compiling = threading.Lock()


class Variable(eqx.Module):
    """One member's part of a result variable. Each analysis gives one named `status`."""

    name: str = eqx.field(static=True)
    dims: tuple[str, ...] = eqx.field(static=True)
    value: ArrayLike
    description: str = eqx.field(static=True)


Stage = Callable[[Values], Sequence[Variable]]
"""A pure, hashable function of one member's values."""


class _Program:
    """A stage over `width` members, traced at once and compiled when it is first called."""

    def __init__(self, stage: Stage, fixed: Values, swept: Values) -> None:
        def chunk(fixed: Values, swept: Values) -> Sequence[Variable]:
            if not swept:
                return jax.tree.map(lambda value: value[None], jax.jit(stage)(fixed))
            return jax.vmap(lambda own: stage({**fixed, **own}))(swept)

        self.traced = jax.jit(chunk).trace(fixed, swept)

    @functools.cached_property
    def _compiled(self) -> Any:
        return self.traced.lower().compile()

    def __call__(self, fixed: Values, swept: Values) -> Columns:
        with _compiling:
            compiled = self._compiled
        return {variable.name: np.array(variable.value) for variable in compiled(fixed, swept)}


@functools.lru_cache(maxsize=32)
def _program(stage: Stage, shapes: tuple[tuple[Any, ...], ...], on: path.Path) -> _Program:
    fixed, swept = ({name: jax.ShapeDtypeStruct(s, float) for name, s in part} for part in shapes)
    with path.forced(on):
        return _Program(stage, fixed, swept)


@dataclass(frozen=True)
class Job:
    """Each member goes through `stages` until one leaves it other than `unsettled`.

    A later stage is compiled only if some member needs it.
    """

    stages: tuple[Stage, ...]
    fixed: Mapping[str, np.ndarray]
    sweep: Sweep
    width: int
    """How many members one call computes."""
    on: path.Path

    def program(self, stage: int = 0) -> _Program:
        width = self.width if stage == 0 else min(self.width, _LATER_WIDTH)
        swept = {name: (width, *value.shape) for name, value in self.sweep.at(0).items()}
        shapes = tuple((name, value.shape) for name, value in self.fixed.items()), (*swept.items(),)
        with _compiling:
            return _program(self.stages[stage], shapes, self.on)

    def layout(self) -> Sequence[Variable]:
        """The variables, each with its shape and type for a whole chunk in place of a value."""
        return self.program().traced.out_info

    def member_bytes(self) -> int:
        values: list[Any] = [variable.value for variable in self.layout()]
        return sum(math.prod(value.shape[1:]) * value.dtype.itemsize for value in values)

    def _call(self, stage: int, members: np.ndarray) -> Columns:
        width = self.width if stage == 0 else min(self.width, _LATER_WIDTH)

        def padded(column: np.ndarray) -> np.ndarray:  # A member of NaNs ends before it starts.
            filler = np.full((width - len(column), *column.shape[1:]), np.nan)
            return np.concatenate([column, filler])

        swept = {name: padded(column) for name, column in self.sweep.at(members).items()}
        columns = self.program(stage)(self.fixed, swept)
        return {name: column[: len(members)] for name, column in columns.items()}

    def compute(self, members: np.ndarray) -> Columns:
        """The results of up to `width` members, given by their flat indices."""
        columns = self._call(0, members)
        for stage in range(1, len(self.stages)):
            undecided = np.flatnonzero(columns["status"] == Status.unsettled)
            for first in range(0, len(undecided), _LATER_WIDTH):
                rows = undecided[first : first + _LATER_WIDTH]
                for name, column in self._call(stage, members[rows]).items():
                    columns[name][rows] = column
        return columns
