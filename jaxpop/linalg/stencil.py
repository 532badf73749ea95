"""The shape of every Jacobian here: small blocks that couple a node to its neighbours."""

import functools
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.compilation.fusion import once

Blocks = Float[Array, "m m *grid"]
Field = Float[Array, "m *grid"]
Fields = Float[Array, "..."]
"""Any array whose last axes are the grid's."""

# Wide enough for the spread of an ordinary habitat, and costs only two digits where it binds.
_OUTLIER = 100


def neighbours(values: Array, axis: int, offset: int, periodic: bool) -> Array:
    """`values` at the next (`offset` 1) or previous (-1) node; zero past an open end."""
    if periodic:
        return jnp.roll(values, -offset, axis)
    padding = [(0, 0, 0)] * values.ndim
    padding[axis] = (-offset, offset, 0)
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)


def _largest_on_diagonals(*blocks: Blocks) -> Float[Array, "*grid"]:
    largest = functools.reduce(jnp.maximum, (abs(b[i, i]) for b in blocks for i in range(len(b))))
    # Before a large reduction, XLA would make each slice in a pass of its own.
    return once(largest) if largest.ndim == 2 and len(blocks) * len(blocks[0]) > 1 else largest


class Stencil(eqx.Module):
    """A block-tridiagonal matrix, or its five-point analogue on a rectangle.

    `lower[a][i, j, r]` is the entry in the row of component i at node r and the column of
    component j at the node before r along axis a; `upper` looks at the node after. Blocks that
    would reach past the end of an axis are zero, unless that axis is periodic. In a matrix that is
    known to be `separate`, those blocks are diagonal: no component drives a flow of another.
    """

    centre: Blocks
    lower: tuple[Blocks, ...]
    upper: tuple[Blocks, ...]
    periodic: tuple[bool, ...] = eqx.field(static=True)
    separate: bool = eqx.field(default=False, static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the vectors it acts on."""
        return self.centre.shape[1:]

    def _beside(self, values: Array, axis: int, offset: int) -> Array:
        return neighbours(values, axis - len(self.periodic), offset, self.periodic[axis])

    def _map(self, change: Callable[[Blocks, Callable[[Array], Array]], Blocks]) -> "Stencil":
        """Apply `change(blocks, at_column)`, where `at_column` reads a field at their column."""

        def side(blocks: tuple[Blocks, ...], offset: int) -> tuple[Blocks, ...]:
            return tuple(
                change(block, lambda values, axis=axis: self._beside(values, axis, offset))
                for axis, block in enumerate(blocks)
            )

        centre = change(self.centre, lambda values: values)
        return replace(self, centre=centre, lower=side(self.lower, -1), upper=side(self.upper, 1))

    def __matmul__(self, vector: Field) -> Field:
        def times(blocks: Blocks, at_column: Callable[[Array], Array]) -> Field:
            column = at_column(vector)
            return sum(blocks[:, j] * column[j] for j in range(len(column)))  # pyright: ignore[reportReturnType]

        return jax.tree.reduce(jnp.add, self._map(times))

    def __add__(self, other: "Stencil") -> "Stencil":
        both = (replace(one, separate=self.separate and other.separate) for one in (self, other))
        return jax.tree.map(jnp.add, *both)

    def __neg__(self) -> "Stencil":
        return jax.tree.map(jnp.negative, self)

    def transpose(self) -> "Stencil":
        def mirrored(blocks: tuple[Blocks, ...], offset: int) -> tuple[Blocks, ...]:
            return tuple(self._beside(b.swapaxes(0, 1), a, offset) for a, b in enumerate(blocks))

        lower, upper = mirrored(self.upper, -1), mirrored(self.lower, 1)
        return replace(self, centre=self.centre.swapaxes(0, 1), lower=lower, upper=upper)

    def diagonal(self) -> Field:
        return jnp.stack([self.centre[i, i] for i in range(self.shape[0])])

    def stiffness(self) -> Float[Array, ""]:
        """About the largest size of an eigenvalue, whatever units the components have."""
        return 2 * _largest_on_diagonals(self.centre).max()

    def stiff_above(self) -> Float[Array, ""]:
        """The stiffness past which a node is an outlier, such as a cell of tiny capacity.

        Such a node relaxes by itself. Slow modes all but vanish on it, and escape its rounding.
        """
        mildest = _largest_on_diagonals(self.centre).min()
        if not (links := (*self.lower, *self.upper)):
            return _OUTLIER * mildest
        return _OUTLIER * _largest_on_diagonals(*links).max().clip(mildest)

    def bulk_stiffness(self) -> Float[Array, ""]:
        """`stiffness` without the outliers: what sets the rounding error of a slow mode."""
        return jnp.minimum(self.stiffness(), self.stiff_above())

    def plus_diagonal(self, values: ArrayLike) -> "Stencil":
        """This matrix with a number, or a field, added along its diagonal."""
        m = self.shape[0]
        identity = jnp.eye(m, dtype=bool).reshape(m, m, *[1] * len(self.periodic))
        return replace(self, centre=self.centre + jnp.where(identity, values, 0))

    def scaled(self, rows: ArrayLike = 1.0, columns: ArrayLike = 1.0) -> "Stencil":
        """diag(`rows`) A diag(`columns`)."""
        left, right = jnp.broadcast_to(rows, self.shape), jnp.broadcast_to(columns, self.shape)
        return self._map(lambda blocks, at_column: left[:, None] * blocks * at_column(right))

    def restricted(self, keep: Bool[Array, "m *#grid"], past: ArrayLike | None = None) -> "Stencil":
        """The part among the `keep` unknowns.

        The others decouple, and decay at a rate `past` the given one: by default `bulk_stiffness`.
        """
        kept = keep.astype(self.centre.dtype)
        fastest = jax.lax.stop_gradient(self.bulk_stiffness() if past is None else past)
        return self.scaled(kept, kept).plus_diagonal(2 * fastest * (kept - 1))

    def dense(self) -> Float[Array, "size size"]:
        """The full matrix, for vectors flattened in C order. For small grids only."""
        size = self.centre[0].size
        basis = jnp.eye(size, dtype=self.centre.dtype).reshape(size, *self.shape)
        return jax.vmap(self.__matmul__)(basis).reshape(size, size).T
