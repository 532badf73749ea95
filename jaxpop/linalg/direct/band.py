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
from jaxpop.linalg.blocks import times, times_vector, transposed
from jaxpop.linalg.direct.pivot import Sizes, inverse_triangles

Panels = Float[Array, "steps step width"]
Triangles = Float[Array, "steps step step"]
_Assembly = Callable[[Array], Float[Array, "step length"]]

# Longer steps pass over the window less often, but cost more to factor.
_STEP = 8


class Entries(NamedTuple):
    """Blocks to add to a matrix, at a row node and a column node. A negative column drops one."""

    rows: Int[np.ndarray, " blocks"]
    columns: Int[np.ndarray, " blocks"]
    values: Float[Array, "m m blocks"]


def _assembly(entries: Sequence[Entries], steps: int, step: int, width: int) -> _Assembly:
    """A line for each unknown: its row and its column past its step, by slot; its row within it.

    The lines are mostly zeros, so those of a step are laid out only when its turn comes.
    """
    m = len(entries[0].values)
    i, j = (m * np.concatenate([each[side] for each in entries]) for side in (0, 1))
    in_column, in_row = j // step < i // step, j // step > i // step
    turns, lines = np.divmod(np.where(in_column, j, i), step)
    places = np.select([in_row, in_column], [j % width, width + i % width], 2 * width + j % step)
    (kept,) = np.nonzero(j >= 0)
    order = kept[np.argsort(turns[kept], kind="stable")]
    firsts = jnp.asarray(np.searchsorted(turns[order], np.arange(steps + 1)), np.int32)
    table = jnp.asarray(np.stack([order, lines[order], places[order]], axis=1), np.int32)
    blocks = unfused(jnp.concatenate(unfused([each.values for each in entries]), axis=2))
    blocks = unfused(jnp.where(in_column, transposed(blocks), blocks))

    def add(entry: Array, lines: Array) -> Array:
        source, *corner = cut(table, entry, 1)[0]
        block = jax.lax.dynamic_slice(lines, corner, (m, m), allow_negative_indices=False)
        block += cut(blocks, source, 1, axis=2)[..., 0]
        return jax.lax.dynamic_update_slice(lines, block, corner, allow_negative_indices=False)

    def assemble(k: Array) -> Array:
        (first, last), empty = cut(firsts, k, 2), jnp.zeros((step, 2 * width + step), blocks.dtype)
        return jax.lax.fori_loop(first, last, add, empty)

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
        start, back = jax.lax.rem(k * step, width), steps - 1 - k
        own_row, own_column, pivot = jnp.split(assemble(k), (width, 2 * width), axis=1)
        row, column = cut(window, start, step), cut(window, start, step, axis=1).T
        lower, upper = inverse_triangles(pivot + cut(row, start, step, axis=1), tiny)
        (lowers, lower), (uppers, upper) = _kept(lowers, lower, k), _kept(uppers, upper, back)
        slot = jnp.arange(width)
        stays = unfused(((slot < start) | (slot >= start + step)).astype(window.dtype))
        row, column = unfused((own_row + stays * row, own_column + stays * column))
        rows, row = _kept(rows, times(lower, row), back)
        columns, column = _kept(columns, times(upper.T, column), k)
        window = window * stays * stays[:, None] - times(column.T, row)
        return window, lowers, uppers, rows, columns

    # Only the window must start at zero. Stores with equal fillings would be copied, more slowly.
    shapes = (width, width), *[(steps, step, step)] * 2, *[(steps, step, width)] * 2
    empty = tuple(jnp.full(shape, fill, tiny.dtype) for fill, shape in enumerate(shapes))
    return jax.lax.fori_loop(0, steps, eliminate, empty)[1:]


class Band(eqx.Module):
    """A = L U. Of each step: its inverse triangles, and its rows of U and columns of L by slot.

    U's steps are kept last first, so that a solve reads all of memory forwards.
    """

    lower_inverse: Triangles
    upper_inverse: Triangles
    rows: Panels
    columns: Panels

    def __init__(self, entries: Sequence[Entries], nodes: int, tiny: Sizes) -> None:
        """Unknowns are numbered node by node."""
        m, reach = len(tiny), max(int(abs(i - j)[j >= 0].max(initial=0)) for i, j, _ in entries)
        together, tiny = -(-_STEP // m), tiny.astype(entries[0].values.dtype)
        step, steps = m * together, -(-nodes // together)
        width = step * max(1, -(-reach // together))
        padding = np.arange(nodes, steps * together)
        ones = jnp.eye(m, dtype=tiny.dtype)[..., None].repeat(len(padding), axis=2)
        identity = Entries(padding, padding, ones)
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
            return paste(window, jnp.zeros_like(y), start) - times_vector(column.T, y), y

        def backward(window: Array, this: tuple[Array, ...]) -> tuple[Array, Array]:
            start, upper, row, y = this
            x = upper @ (y - row @ window)
            return paste(window, x, start), x

        starts, zero = jnp.asarray(np.arange(steps) * step % width), jnp.zeros(width, rhs.dtype)
        b = jnp.pad(rhs, (0, steps * step - len(rhs))).reshape(steps, step)
        _, y = jax.lax.scan(forward, zero, (starts, self.lower_inverse, self.columns, b))
        _, x = jax.lax.scan(backward, zero, (starts[::-1], self.upper_inverse, self.rows, y[::-1]))
        return x[::-1].ravel()[: len(rhs)]
