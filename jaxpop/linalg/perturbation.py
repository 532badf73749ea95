"""How a simple eigenvalue moves with its matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpop.linalg.direct import Factored
from jaxpop.linalg.stencil import Stencil

_BESIDE = 1e-11
"""A relative shift off the eigenvalue: clear of rounding, yet so near that few solves settle."""


def _rayleigh(matrix: Stencil, value: Array, vector: Array) -> Array:
    """The two-sided Rayleigh quotient, with both eigenvectors corrected to first order.

    By the 2n + 1 rule its first three derivatives are those of the eigenvalue.
    """
    matrix = jax.tree.map(lambda blocks: blocks.astype(value.dtype), matrix)
    fixed = jax.lax.stop_gradient(matrix)
    beside = value + _BESIDE * fixed.bulk_stiffness() + _BESIDE * jnp.abs(value)
    factored = Factored(fixed.plus_diagonal(-beside))

    def settled(solve: Any, guess: Array) -> Array:
        def once(_: int, v: Array) -> Array:
            return (image := solve(v)) / jnp.max(jnp.abs(image))

        return jax.lax.fori_loop(0, 3, once, guess)

    right = settled(factored.solve, vector)
    left = settled(factored.solve_transposed, vector.conj())
    left /= jnp.sum(left * right)

    def corrected(operator: Stencil, solve: Any, own: Array, dual: Array) -> Array:
        def across(v: Array) -> Array:
            return v - own * jnp.sum(dual * v)

        return own - across(solve(across(operator @ own - value * own)))

    x = corrected(matrix, factored.solve, right, left)
    y = corrected(matrix.transpose(), factored.solve_transposed, left, right)
    return jnp.sum(y * (matrix @ x)) / jnp.sum(y * x)


@jax.custom_jvp
def as_eigenvalue(matrix: Stencil, value: Array, vector: Array) -> Array:
    """`value`, marked as a simple eigenvalue of `matrix` so that it moves with it."""
    return value


@as_eigenvalue.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value, vector = jax.lax.stop_gradient(primals[1:])
    return jax.jvp(lambda matrix: _rayleigh(matrix, value, vector), primals[:1], tangents[:1])
