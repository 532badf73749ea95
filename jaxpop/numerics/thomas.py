"""Block-tridiagonal elimination from one end of a line to the other."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpop.model.stencil import Field, Stencil
from jaxpop.numerics import blocks

Line = Float[Array, "nodes m m"]


class Thomas(eqx.Module):
    """A = (S + L)(I + C), with S block-diagonal, L strictly lower and C strictly upper."""

    lower: Line
    pivot_inverse: Line
    coupling: Line
    positive_pivots: Bool[Array, ""]

    def __init__(self, matrix: Stencil) -> None:
        def eliminate(coupling: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
            lower, centre, upper = row
            inverse, positive = blocks.inverse(centre - blocks.times(lower, coupling))
            coupling = blocks.times(inverse, upper)
            return coupling, (inverse, coupling, positive)

        rows = tuple(jnp.moveaxis(b, -1, 0) for b in (*matrix.lower, matrix.centre, *matrix.upper))
        _, swept = jax.lax.scan(eliminate, jnp.zeros_like(rows[0][0]), rows)
        self.lower = rows[0]
        self.pivot_inverse, self.coupling, positive = swept
        self.positive_pivots = positive.all()

    def solve(self, rhs: Field) -> Field:
        def forward(before: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, inverse, b = row
            y = blocks.times_vector(inverse, b - blocks.times_vector(lower, before))
            return y, y

        def backward(after: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            coupling, y = row
            x = y - blocks.times_vector(coupling, after)
            return x, x

        zero = jnp.zeros_like(rhs[:, 0])
        _, y = jax.lax.scan(forward, zero, (self.lower, self.pivot_inverse, rhs.T))
        return jax.lax.scan(backward, zero, (self.coupling, y), reverse=True)[1].T
