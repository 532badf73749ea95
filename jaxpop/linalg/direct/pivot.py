"""Dense pivots, eliminated in the order given so that no species is mixed into another.

They are kept as two inverse triangles. Their product, the inverse, would spread the rounding
error of a nearly singular matrix in all directions rather than along its null vector.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpop.compilation import path
from jaxpop.compilation.fusion import once
from jaxpop.compilation.indexing import cut, paste
from jaxpop.linalg import blocks
from jaxpop.linalg.blocks import Block, Vector
from jaxpop.linalg.stencil import Stencil

Sizes = Float[Array, " components"]
Matrix = Float[Array, "size size"]

_PANEL = 32
"""Rows at a time: a wider panel needs fewer products, but more elimination within it."""

# By default a GPU may round the factors of a float32 product to fewer digits.
product = functools.partial(jnp.matmul, precision="highest")


def rounding(matrix: Stencil) -> Sizes:
    """The size of a pivot that is zero to rounding, for each component."""
    diagonal = once(jnp.abs(matrix.diagonal())).reshape(matrix.shape[0], -1)
    return jnp.finfo(diagonal.dtype).eps * diagonal.max(axis=1)


def _indices(a: Block) -> tuple[Array, Array]:
    index = jnp.arange(len(a)).reshape(-1, *[1] * (a.ndim - 2))
    return index[:, None], index[None]


def _unpacked(both: Block) -> tuple[Block, Block]:
    """A sweep leaves L⁻¹ below the diagonal, and -U⁻¹ on and above it."""
    i, j = _indices(both)
    return jnp.where(i > j, both, i == j), jnp.where(i <= j, -both, 0)


def inverse_triangles(a: Block, tiny: Sizes, unroll: bool = False) -> tuple[Block, Block]:
    """L⁻¹ and U⁻¹, where a = L U and L has a unit diagonal. The rows cycle through the components.

    A pivot that cancels exactly becomes -`tiny`: the answer stays finite, the pivot not positive.
    """
    i, j = _indices(a)

    def eliminate(k: Array, a: Block) -> Block:
        row, column = cut(a, k, 1), cut(a, k, 1, axis=1)
        pivot = cut(row, k, 1, axis=1)
        pivot = jnp.where(pivot == 0, -cut(tiny, k % len(tiny), 1), pivot)
        update = jnp.where(i == k, 1, column) / pivot * jnp.where(j == k, 1, row)
        swept = jnp.where((i == k) | (j == k), 0, a) - update
        return jnp.where((i <= k) & (j < k), a, swept)

    return _unpacked(jax.lax.fori_loop(0, len(a), eliminate, a, unroll=unroll))


def large_inverse_triangles(a: Matrix, tiny: Sizes) -> tuple[Matrix, Matrix]:
    """The same, a panel of rows at a time, so that matrix products do most of the work."""
    size, step = len(a), len(tiny) * -(-_PANEL // len(tiny))
    a = jax.scipy.linalg.block_diag(a, jnp.eye(-size % step, dtype=a.dtype))
    i, j = (index // step for index in _indices(a))
    identity = jnp.eye(step, dtype=a.dtype)

    def eliminate(k: Array, a: Matrix) -> Matrix:
        start = k * step
        row, column = cut(a, start, step), cut(a, start, step, axis=1)
        lower, upper = inverse_triangles(cut(row, start, step, axis=1), tiny)
        row = product(lower, paste(row, identity, start, axis=1))
        column = product(paste(column, identity, start), upper)
        swept = jnp.where((i == k) | (j == k), 0, a) - product(column, row)
        # Rows up to the panel's own are finished, as far as its last column.
        finished = paste(a, paste(-column, jnp.tril(lower, -1) - upper, start), start, axis=1)
        finished = paste(finished, jnp.where(j < k, row, cut(finished, start, step)), start)
        return jnp.where((i <= k) & (j <= k), finished, swept)

    both = jax.lax.fori_loop(0, len(a) // step, eliminate, a)
    return _unpacked(both[:size, :size])


class Pivots(eqx.Module):
    """One small block at each node, factored."""

    lower_inverse: Block
    upper_inverse: Block

    def __init__(self, a: Block, tiny: Sizes) -> None:
        self.lower_inverse, self.upper_inverse = inverse_triangles(a, tiny, unroll=True)

    @property
    def positive(self) -> Bool[Array, ""]:
        return (jnp.diagonal(self.upper_inverse) > 0).all()

    @property
    def inverse(self) -> Block:
        return blocks.times(self.upper_inverse, self.lower_inverse)

    def solve(self, rhs: Vector) -> Vector:
        # XLA copies plain arithmetic into each of its uses, where it may round differently, and a
        # tiny pivot would magnify the mismatch. A reduction is computed once, but over many nodes
        # a CPU takes long for it.
        if rhs.ndim > 1 and path.current() == "cpu":
            halfway = once(blocks.times_vector(self.lower_inverse, rhs))
        else:
            halfway = (self.lower_inverse * rhs).sum(axis=1)
        return blocks.times_vector(self.upper_inverse, halfway)

    def solve_block(self, rhs: Block) -> Block:
        return blocks.times(self.upper_inverse, blocks.times(self.lower_inverse, rhs))


class Inverses(eqx.Module):
    """Twice as fast as `Pivots`, and as accurate unless the matrix is singular to rounding."""

    inverse: Block
    positive: Bool[Array, ""]

    def solve(self, rhs: Vector) -> Vector:
        return blocks.times_vector(self.inverse, rhs)

    def solve_block(self, rhs: Block) -> Block:
        return blocks.times(self.inverse, rhs)


def factored(a: Block, tiny: Sizes | None) -> Inverses | Pivots:
    """`tiny` is the matrix's `rounding`, if it may be singular."""
    if tiny is not None:
        return Pivots(a, tiny)
    inverse, positive = blocks.inverse(a)
    return Inverses(inverse, positive.all())
