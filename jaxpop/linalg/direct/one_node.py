"""The matrix of a model without space: a single block, whose diagonal may well hold zeros."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxpop.linalg import blocks
from jaxpop.linalg.stencil import Field, Stencil

_LEAST_PIVOT = 1e-6
"""A share of its column. A smaller pivot could cost more than six digits, so it is swapped."""


class OneNode(eqx.Module):
    """Gauss-Jordan elimination. It swaps rows only where it must, since that mixes components."""

    inverse: blocks.Block
    positive_pivots: Bool[Array, ""]

    def __init__(self, matrix: Stencil) -> None:
        m = len(matrix.centre)
        rows, index = jnp.hstack([matrix.centre, jnp.eye(m)]), jnp.arange(m)
        for k in range(m):
            sizes = jnp.where(index >= k, jnp.abs(rows[:, k]), -1)
            chosen = jnp.where(sizes[k] > _LEAST_PIVOT * sizes.max(), k, jnp.argmax(sizes))
            row = rows[chosen] / rows[chosen, k]
            rows = jnp.where(index[:, None] == chosen, rows[k], rows)
            rows = jnp.where(index[:, None] == k, row, rows - rows[:, k, None] * row)
        self.inverse, self.positive_pivots = rows[:, m:], blocks.inverse(matrix.centre)[1]

    def solve(self, rhs: Field) -> Field:
        return blocks.times_vector(self.inverse, rhs)
