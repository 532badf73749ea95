"""An array of several members, held as one part for each index along its short axes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

SHORT = 4

Part = Any
"""A NumPy scalar if its value is known. Otherwise a JAX array over the long axes and then the
members, of length one along any of them that it does not depend on."""


def is_known(part: Part) -> bool:
    return isinstance(part, np.generic)


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(shape) if length > SHORT)


def long_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length > SHORT)


def short_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(1 if length > SHORT else length for length in shape)


def lanes_of(parts: Iterable[Part]) -> int:
    return max((part.shape[-1] for part in parts if not is_known(part)), default=1)


@dataclass(frozen=True)
class Unrolled:
    shape: tuple[int, ...]
    """That of one member's array."""
    dtype: np.dtype
    parts: np.ndarray
    """Of the same rank, with length one along the long axes."""

    @staticmethod
    def of(shape: tuple[int, ...], dtype: np.dtype, parts: Iterable[Part]) -> "Unrolled":
        held = np.empty(short_shape(shape), object)
        for index, part in zip(np.ndindex(held.shape), parts, strict=True):
            held[index] = part
        return Unrolled(shape, dtype, held)

    @staticmethod
    def split(array: Any) -> "Unrolled":
        """From an array whose last axis is the members, or has length one."""
        shape, long = array.shape[:-1], long_axes(array.shape[:-1])
        picks = (
            tuple(slice(None) if axis in long else at for axis, at in enumerate(index))
            for index in np.ndindex(short_shape(shape))
        )
        return Unrolled.of(shape, array.dtype, (array[pick] for pick in picks))

    @staticmethod
    def known(value: Any, dtype: np.dtype) -> "Unrolled":
        values = np.asarray(value, dtype)
        if long_axes(values.shape):
            return Unrolled.split(jnp.asarray(values[..., None]))
        return Unrolled.of(values.shape, dtype, values.flat)

    def map(self, change: Callable[[Part], Part], shape: tuple[int, ...]) -> "Unrolled":
        """Each part changed, to give an array of `shape` with its short axes in the same order."""
        return Unrolled.of(shape, self.dtype, map(change, self.parts.flat))

    def spread(self, part: Part, lanes: int | None = None) -> Any:
        """One part at full length along every long axis and, if their number is given, lane."""
        return jnp.broadcast_to(part, (*long_shape(self.shape), lanes or lanes_of([part])))

    def flat(self, lanes: int) -> list[Any]:
        return [self.spread(part, lanes) for part in self.parts.flat]

    def joined(self, lanes: int) -> Any:
        """The whole array, with the members last."""
        long = long_axes(self.shape)
        short = tuple(axis for axis in range(len(self.shape)) if axis not in long)
        if not self.parts.size:
            return jnp.zeros((*self.shape, lanes), self.dtype)
        stacked = jnp.stack(self.flat(lanes))
        stacked = stacked.reshape(*(self.shape[axis] for axis in (*short, *long)), lanes)
        return jnp.moveaxis(stacked, tuple(range(len(self.shape))), (*short, *long))
