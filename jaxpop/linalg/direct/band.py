"""Elimination of a wide band, a few unknowns a step, in one loop that XLA compiles as a kernel.

The unknowns within reach of a step share a circular window that stays in the cache. Unknown i has
slot i % width, which it hands on when it is eliminated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.compilation.fusion import unfused
from jaxpop.compilation.indexing import cut, paste
from jaxpop.linalg.direct.blocks import times
from jaxpop.linalg.direct.pivot import Sizes, inverse_triangles

Panels = Float[Array, "steps step width"]
Triangles = Float[Array, "steps step step"]
_Assembly = Callable[[Array], Float[Array, "step length"]]

# Longer steps pass over the window less often, but cost more to factor.
_STEP = 8


class Entries(NamedTuple):
    """Values to add to a matrix, with row and column numbers that broadcast against them."""

    rows: Int[np.ndarray, "..."]
    columns: Int[np.ndarray, "..."]
    values: Array


def _assembly(entries: Sequence[Entries], steps: int, step: int, width: int) -> _Assembly:
    """A line for each unknown: its row and its column past its step, by slot; its row within it.

    The lines are mostly zeros, so those of a step are laid out only when its turn comes.
    """
    length, indices = 2 * width + step, []
    for i, j, values in entries:
        in_row = i * length + np.where(j // step > i // step, j % width, 2 * width + j % step)
        index = np.where(j // step < i // step, j * length + width + i % width, in_row)
        indices.append(np.broadcast_to(index, values.shape).ravel())
    order = np.argsort(index := np.concatenate(indices), kind="stable")
    turns, places = np.divmod(index[order], step * length)
    tables = np.searchsorted(turns, np.arange(steps + 1)), order, places
    firsts, sources, targets = (jnp.asarray(table, np.int32) for table in tables)
    flat = jnp.concatenate(unfused([unfused(values).ravel() for _, _, values in entries]))

    def add(entry: Array, lines: Array) -> Array:
        source, target = cut(sources, entry, 1)[0], cut(targets, entry, 1)[0]
        return paste(lines, cut(lines, target, 1) + cut(flat, source, 1), target)

    def assemble(k: Array) -> Array:
        (first, last), empty = cut(firsts, k, 2), jnp.zeros(step * length, flat.dtype)
        return jax.lax.fori_loop(first, last, add, empty).reshape(step, length)

    return assemble


def _kept(store: Array, value: Array, k: Array) -> tuple[Array, Array]:
    """Store `value` and read it back, or XLA would compute it afresh for every use."""
    store = paste(store, value[None], k)
    return store, cut(store, k, 1)[0]


def _factor(
    assemble: _Assembly, steps: int, step: int, width: int, tiny: Sizes
) -> tuple[Array, ...]:
    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        window, lowers, uppers, rows, columns = state
        start = jax.lax.rem(k * step, width)
        own_row, own_column, pivot = jnp.split(assemble(k), (width, 2 * width), axis=1)
        row, column = cut(window, start, step), cut(window, start, step, axis=1).T
        lower, upper = inverse_triangles(pivot + cut(row, start, step, axis=1), tiny)
        (lowers, lower), (uppers, upper) = _kept(lowers, lower, k), _kept(uppers, upper, k)
        slot = jnp.arange(width)
        stays = unfused(((slot < start) | (slot >= start + step)).astype(window.dtype))
        row, column = unfused((own_row + stays * row, own_column + stays * column))
        rows, row = _kept(rows, times(lower, row), k)
        columns, column = _kept(columns, times(upper.T, column), k)
        window = window * stays * stays[:, None] - times(column.T, row)
        return window, lowers, uppers, rows, columns

    shapes = (width, width), *[(steps, step, step)] * 2, *[(steps, step, width)] * 2
    empty = tuple(jnp.zeros(shape, tiny.dtype) for shape in shapes)
    return jax.lax.fori_loop(0, steps, eliminate, empty)[1:]


class Band(eqx.Module):
    """A = L U. Of each step: its inverse triangles, and its rows of U and columns of L by slot."""

    lower_inverse: Triangles
    upper_inverse: Triangles
    rows: Panels
    columns: Panels

    def __init__(self, entries: Sequence[Entries], nodes: int, reach: int, tiny: Sizes) -> None:
        """Unknowns are numbered node by node, and coupled up to `reach` nodes apart."""
        m = len(tiny)
        together = -(-_STEP // m)
        step, steps = m * together, -(-nodes // together)
        width = step * max(1, -(-reach // together))
        padding = np.arange(m * nodes, steps * step, dtype=np.int32)
        identity = Entries(padding, padding, jnp.ones(len(padding), tiny.dtype))
        assemble = _assembly([*entries, identity], steps, step, width)
        self.lower_inverse, self.upper_inverse, self.rows, self.columns = _factor(
            assemble, steps, step, width, tiny
        )

    @property
    def positive_pivots(self) -> Bool[Array, ""]:
        return (jnp.diagonal(self.upper_inverse, 0, 1, 2) > 0).all()

    def solve(self, rhs: Float[Array, " size"]) -> Float[Array, " size"]:
        steps, step, width = self.rows.shape

        def forward(window: Array, this: tuple[Array, ...]) -> tuple[Array, Array]:
            start, lower, column, b = this
            y = lower @ (b + cut(window, start, step))
            return paste(window, jnp.zeros_like(y), start) - y @ column, y

        def backward(window: Array, this: tuple[Array, ...]) -> tuple[Array, Array]:
            start, upper, row, y = this
            x = upper @ (y - row @ window)
            return paste(window, x, start), x

        starts, zero = jnp.asarray(np.arange(steps) * step % width), jnp.zeros(width, rhs.dtype)
        b = jnp.pad(rhs, (0, steps * step - len(rhs))).reshape(steps, step)
        _, y = jax.lax.scan(forward, zero, (starts, self.lower_inverse, self.columns, b))
        _, x = jax.lax.scan(
            backward, zero, (starts, self.upper_inverse, self.rows, y), reverse=True
        )
        return x.ravel()[: len(rhs)]
