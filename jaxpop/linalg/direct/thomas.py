"""Block-tridiagonal elimination from one end of a line to the other."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpop.linalg import blocks
from jaxpop.linalg.direct.pivot import Inverses, Pivots, factored, rounding
from jaxpop.linalg.stencil import Field, Stencil

Line = Float[Array, "nodes m m"]


class Thomas(eqx.Module):
    """A = (S + L)(I + C), with S block-diagonal, L strictly lower and C strictly upper."""

    lower: Line
    pivots: Inverses | Pivots
    coupling: Line
    positive_pivots: Bool[Array, ""]

    def __init__(self, matrix: Stencil, singular: bool = False) -> None:
        tiny = rounding(matrix) if singular else None

        def eliminate(coupling: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Any, ...]]:
            lower, centre, upper = row
            pivot = factored(centre - blocks.times(lower, coupling), tiny)
            coupling = pivot.solve_block(upper)
            return coupling, (pivot, coupling, pivot.positive)

        rows = tuple(jnp.moveaxis(b, -1, 0) for b in (*matrix.lower, matrix.centre, *matrix.upper))
        _, swept = jax.lax.scan(eliminate, jnp.zeros_like(rows[0][0]), rows)
        self.lower = rows[0]
        self.pivots, self.coupling, positive = swept
        self.positive_pivots = positive.all()

    def solve(self, rhs: Field) -> Field:
        def forward(before: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
            lower, pivot, b = row
            y = pivot.solve(b - blocks.times_vector(lower, before))
            return y, y

        def backward(after: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            coupling, y = row
            x = y - blocks.times_vector(coupling, after)
            return x, x

        zero = jnp.zeros_like(rhs[:, 0])
        _, y = jax.lax.scan(forward, zero, (self.lower, self.pivots, rhs.T))
        return jax.lax.scan(backward, zero, (self.coupling, y), reverse=True)[1].T
