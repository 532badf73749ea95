"""Dense pivots, eliminated in the order given so that no species is mixed into another.

They are kept as two inverse triangles. Their product, the inverse, would spread the rounding
error of a nearly singular matrix in all directions rather than along its null vector.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpop.model.stencil import Stencil
from jaxpop.numerics import blocks
from jaxpop.numerics.blocks import Block, Vector

Sizes = Float[Array, " components"]


def rounding(matrix: Stencil) -> Sizes:
    """The size of a pivot that is zero to rounding, for each component."""
    diagonal = jnp.abs(matrix.diagonal()).reshape(matrix.shape[0], -1)
    return jnp.finfo(diagonal.dtype).eps * diagonal.max(axis=1)


def _indices(a: Block) -> tuple[Array, Array]:
    index = jnp.arange(len(a)).reshape(-1, *[1] * (a.ndim - 2))
    return index[:, None], index[None]


def inverse_triangles(a: Block, tiny: Sizes, unroll: bool = False) -> tuple[Block, Block]:
    """L⁻¹ and U⁻¹, where a = L U and L has a unit diagonal. The rows cycle through the components.

    A pivot that cancels exactly becomes -`tiny`: the answer stays finite, the pivot not positive.
    """
    i, j = _indices(a)

    def eliminate(k: Array, a: Block) -> Block:
        row, column = (jax.lax.dynamic_slice_in_dim(a, k, 1, axis) for axis in (0, 1))
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, 1)
        pivot = jnp.where(pivot == 0, -tiny[k % len(tiny)], pivot)
        update = jnp.where(i == k, 1, column) / pivot * jnp.where(j == k, 1, row)
        swept = jnp.where((i == k) | (j == k), 0, a) - update
        return jnp.where((i <= k) & (j < k), a, swept)

    both = jax.lax.fori_loop(0, len(a), eliminate, a, unroll=unroll)
    return jnp.where(i > j, both, i == j), jnp.where(i <= j, -both, 0)


class Pivots(eqx.Module):
    """One small block at each node, factored."""

    lower_inverse: Block
    upper_inverse: Block

    def __init__(self, a: Block, tiny: Sizes) -> None:
        self.lower_inverse, self.upper_inverse = inverse_triangles(a, tiny, unroll=True)

    @property
    def positive(self) -> Bool[Array, ""]:
        return (jnp.diagonal(self.upper_inverse) > 0).all()

    def solve(self, rhs: Vector) -> Vector:
        return blocks.times_vector(self.upper_inverse, blocks.times_vector(self.lower_inverse, rhs))

    def solve_block(self, rhs: Block) -> Block:
        return blocks.times(self.upper_inverse, blocks.times(self.lower_inverse, rhs))
