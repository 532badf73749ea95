"""Solves on a large rectangle, in time and memory that grow as its nodes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxpop.linalg.multigrid.cycle import Cycle
from jaxpop.linalg.multigrid.krylov import Solution, bicgstab
from jaxpop.linalg.scales import Scalar, Sizes
from jaxpop.linalg.stencil import Field, Stencil

_SHARPEST = 512
"""The best accuracy that is asked for, in roundings."""


class Multigrid(eqx.Module):
    """A Krylov iteration around a multigrid cycle. A solve that does not converge is NaN.

    Each component is solved to `accuracy` of its own largest value. Where `sizes` are given, both
    the error and that value are taken relative to them.
    """

    matrix: Stencil
    cycle: Cycle
    accuracy: Scalar
    weights: Sizes | None

    def __init__(
        self,
        matrix: Stencil,
        eliminate: Callable[[Stencil], Any],
        accuracy: ArrayLike = 0.0,
        sizes: Sizes | None = None,
    ) -> None:
        """`eliminate` factors the coarsest grid."""
        self.matrix, self.cycle = matrix, Cycle(matrix, eliminate)
        sharpest = _SHARPEST * jnp.finfo(matrix.centre.dtype).eps
        self.accuracy = jnp.maximum(accuracy * self.cycle.least_seen, sharpest)
        self.weights = None
        if sizes is not None and sizes.shape[1:] != (1, 1):
            self.weights = jnp.where(sizes > 0, sizes.max((1, 2), keepdims=True) / sizes, 1)

    def iterated(self, rhs: Field, transposed: bool = False) -> Solution:
        if not transposed:
            return bicgstab(self.matrix, self.cycle, rhs, self.accuracy, self.weights)
        backwards = jax.linear_transpose(lambda field: self.cycle(field), rhs)
        matrix, weights = self.matrix.transpose(), jax.tree.map(jnp.reciprocal, self.weights)
        return bicgstab(matrix, lambda r: backwards(r)[0], rhs, self.accuracy, weights)

    def solve(self, rhs: Field, transposed: bool = False) -> Field:
        solution = self.iterated(rhs, transposed)
        return jnp.where(solution.converged, solution.x, jnp.nan)
