"""Many small arrays as one, on their way into and out of a program.

Passing an array costs JAX some microseconds, and the fifty of a call would take as long as a
small solve. The packet holds 64-bit words, so that every number keeps its bits.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Shape = tuple[tuple[int, ...], Any]
"""An array's shape and type."""

_LARGEST = 2_000
"""A larger array costs more to copy than to pass."""


def _fits(shape: tuple[int, ...], dtype: Any) -> bool:
    is_word = isinstance(dtype, np.dtype) and (dtype == np.float64 or dtype.kind in "bi")
    return is_word and math.prod(shape) <= _LARGEST


class Packing:
    """For arrays of these shapes: first a packet of all that fit, and then the others."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self._shapes = shapes
        packed = [at for at, shape in enumerate(shapes) if _fits(*shape)]
        ends = list(itertools.accumulate((math.prod(shapes[at][0]) for at in packed), initial=0))
        self._places = dict(
            zip(packed, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        self._loose, self._words = [at for at in range(len(shapes)) if at not in packed], ends[-1]

    @property
    def shapes(self) -> list[Shape]:
        return [((self._words,), np.dtype(np.int64)), *(self._shapes[at] for at in self._loose)]

    @property
    def is_whole(self) -> bool:
        return not self._loose

    @property
    def numbers(self) -> int:
        return sum(math.prod(shape) for shape, _ in self._shapes)

    def packed(
        self, arrays: Sequence[Any], own: Sequence[bool], rows: slice, width: int
    ) -> list[Any]:
        """Some `rows` of the `own` arrays, each with the others, as `width` packed members."""
        words, count = np.empty((width, self._words), np.int64), rows.stop - rows.start
        reals = words.view(np.float64)
        for at, place in self._places.items():
            target = reals if self._shapes[at][1].kind == "f" else words
            part = (
                arrays[at][rows].reshape(count, -1) if own[at] else np.asarray(arrays[at]).ravel()
            )
            target[:count, place] = part
        return [words, *(arrays[at][rows.start] if own[at] else arrays[at] for at in self._loose)]

    def unpacked(self, words: np.ndarray, *loose: np.ndarray) -> list[np.ndarray]:
        """The arrays in some members' packed results, with the members first."""
        arrays = dict(zip(self._loose, loose, strict=True))
        for at, place in self._places.items():
            shape, dtype = self._shapes[at]
            part = (
                words.view(dtype)[:, place] if dtype.kind == "f" else words[:, place].astype(dtype)
            )
            arrays[at] = part.reshape(len(words), *shape)
        return [arrays[at] for at in range(len(arrays))]

    def opened(self, words: jax.Array, *loose: jax.Array) -> list[jax.Array]:
        """Inside a program, the arrays that were packed."""
        arrays = dict(zip(self._loose, loose, strict=True))
        reals = jax.lax.bitcast_convert_type(words, np.float64)
        for at, place in self._places.items():
            shape, dtype = self._shapes[at]
            part = jax.lax.slice(reals if dtype.kind == "f" else words, [place.start], [place.stop])
            arrays[at] = jax.lax.convert_element_type(part, dtype).reshape(shape)
        return [arrays[at] for at in range(len(arrays))]

    def closed(self, arrays: Sequence[jax.Array]) -> list[jax.Array]:
        """Inside a program, its results packed."""

        def words(array: jax.Array) -> jax.Array:
            cast = (
                jax.lax.bitcast_convert_type
                if array.dtype.kind == "f"
                else jax.lax.convert_element_type
            )
            return cast(array, np.int64).ravel()

        parts = [np.zeros(0, np.int64), *(words(arrays[at]) for at in self._places)]
        return [jnp.concatenate(parts), *(arrays[at] for at in self._loose)]
