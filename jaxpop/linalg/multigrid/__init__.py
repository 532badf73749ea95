"""Solves on a large rectangle, in time and memory that grow as its nodes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import ArrayLike

from jaxpop.linalg.blocks import Vector
from jaxpop.linalg.multigrid.board import BLACK
from jaxpop.linalg.multigrid.cycle import Cycle
from jaxpop.linalg.multigrid.krylov import Solution, bicgstab
from jaxpop.linalg.multigrid.network import row_weights
from jaxpop.linalg.multigrid.reduced import Reduced
from jaxpop.linalg.scales import Scalar, Sizes
from jaxpop.linalg.stencil import Field, Stencil

_SHARPEST = 512
"""The best accuracy that is asked for, in roundings."""


@functools.partial(jax.jit, static_argnums=1)
def _prepared(matrix: Stencil, eliminate: Callable[[Stencil], Any]) -> tuple[Reduced, Cycle]:
    return (reduced := Reduced.of(matrix)), Cycle(reduced, row_weights(matrix), eliminate)


class Multigrid(eqx.Module):
    """A Krylov iteration around a multigrid cycle. A solve that does not converge is NaN.

    Each component is solved to `accuracy` of its own largest value. Where `sizes` are given, both
    the error and that value are taken relative to them.
    """

    matrix: Stencil
    reduced: Reduced
    cycle: Cycle
    accuracy: Scalar
    weights: Vector | None

    def __init__(
        self,
        matrix: Stencil,
        eliminate: Callable[[Stencil], Any],
        accuracy: ArrayLike = 0.0,
        sizes: Sizes | None = None,
    ) -> None:
        """`eliminate` factors the coarsest grid."""
        self.matrix, (self.reduced, self.cycle) = matrix, _prepared(matrix, eliminate)
        sharpest = _SHARPEST * jnp.finfo(matrix.centre.dtype).eps
        self.accuracy = jnp.maximum(accuracy * self.cycle.least_seen, sharpest)
        self.weights, board = None, self.reduced.board
        if sizes is not None and sizes.shape[1:] != (1, 1):
            weights = jnp.where(sizes > 0, sizes.max((1, 2), keepdims=True) / sizes, 1)
            weights = board.laid(jnp.broadcast_to(weights, matrix.shape), 1)
            self.weights = board.part(weights, BLACK, board.length(0))

    def iterated(self, rhs: Field, transposed: bool = False) -> Solution:
        reduced, weights, cycle = self.reduced, self.weights, Partial(Cycle.__call__, self.cycle)
        if transposed:
            reduced, cycle = (
                Reduced.of(self.matrix.transpose()),
                Partial(Cycle.transposed, self.cycle),
            )
            weights = jax.tree.map(jnp.reciprocal, weights)
        found = bicgstab(reduced, cycle, laid := reduced.board.laid(rhs), self.accuracy, weights)
        return found._replace(x=reduced.whole(laid, found.x))

    def solve(self, rhs: Field, transposed: bool = False) -> Field:
        solution = self.iterated(rhs, transposed)
        return jnp.where(solution.converged, solution.x, jnp.nan)
