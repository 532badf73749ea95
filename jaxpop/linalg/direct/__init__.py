"""Solves with a `Stencil`, by the elimination that suits its grid; or else by multigrid."""

import functools
import math
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxpop import _runtime
from jaxpop.compilation import path
from jaxpop.linalg.direct.cyclic_reduction import CyclicReduction
from jaxpop.linalg.direct.dissection import Dissection
from jaxpop.linalg.direct.one_node import OneNode
from jaxpop.linalg.direct.red_black import RedBlack, reaches
from jaxpop.linalg.direct.ring import Ring
from jaxpop.linalg.direct.thomas import Thomas
from jaxpop.linalg.multigrid import Multigrid
from jaxpop.linalg.scales import Sizes
from jaxpop.linalg.stencil import Field, Stencil

# In unknowns and in entries. Past these, a band has no lead over dissection in time or memory.
_WIDEST_BAND = 320
_LARGEST_BAND = 50_000_000
_MOST_NODES, _NARROW = 200 * 200, 32
"""Up to this size, or this width, an elimination is quick enough, and it never fails."""


class Elimination(Protocol):
    """A factored matrix. `solve` is linear in JAX's sense, so that it can be transposed."""

    @property
    def positive_pivots(self) -> Bool[Array, ""]:
        """For a symmetric matrix: whether it is positive definite."""
        ...

    def solve(self, rhs: Field) -> Field: ...


def _eliminate_line(matrix: Stencil, singular: bool) -> Elimination:
    method = CyclicReduction if path.current() == "gpu" else Thomas
    line = functools.partial(method, singular=singular)
    if not matrix.periodic[0]:
        return line(matrix)
    if matrix.shape[1] > 1:
        return Ring(matrix, line)
    # The only node of a ring is its own neighbour on both sides.
    centre = matrix.centre + matrix.lower[0] + matrix.upper[0]
    unlinked = (jnp.zeros_like(centre),)
    return line(Stencil(centre, unlinked, unlinked, (False,)))


def _suits_a_band(matrix: Stencil) -> bool:
    width = matrix.shape[0] * min(reaches(matrix.shape[1:], matrix.periodic))
    return width <= _WIDEST_BAND and width * math.prod(matrix.shape) <= _LARGEST_BAND


def is_iterative(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> bool:
    """Whether a matrix that acts on vectors of this shape is left to multigrid."""
    if _runtime.always_eliminates() or path.eliminating.value:
        return False
    is_large = len(periodic) == 2 and math.prod(shape[1:]) > _MOST_NODES
    return is_large and not any(periodic) and min(shape[1:]) > _NARROW


@functools.partial(jax.jit, static_argnames="singular")
def _eliminate(matrix: Stencil, singular: bool = False) -> Elimination:
    if not matrix.periodic:
        return OneNode(matrix)
    if len(matrix.periodic) == 1:
        return _eliminate_line(matrix, singular)
    if path.current() == "cpu" and _suits_a_band(matrix):
        return RedBlack(matrix)
    return Dissection(matrix)


@eqx.filter_jit
def is_positive_definite(symmetric: Stencil) -> Bool[Array, ""]:
    return _eliminate(symmetric).positive_pivots


class Factored(eqx.Module):
    """A matrix ready for many solves, each differentiable by the matrix and the right-hand side."""

    matrix: Stencil
    _elimination: Elimination | Multigrid

    def __init__(
        self,
        matrix: Stencil,
        *,
        singular: bool = False,
        accuracy: ArrayLike = 0.0,
        sizes: Sizes | None = None,
    ) -> None:
        """A matrix that may be `singular` to rounding needs a slower elimination.

        An iteration may stop at an `accuracy` relative to `sizes`, as `Multigrid` describes.
        """
        self.matrix, fixed = matrix, jax.lax.stop_gradient(matrix)
        if is_iterative(matrix.shape, matrix.periodic):
            self._elimination = Multigrid(
                fixed, _eliminate, *jax.lax.stop_gradient((accuracy, sizes))
            )
        else:
            self._elimination = _eliminate(fixed, singular)

    @property
    def is_iterative(self) -> bool:
        """If so, a solve is NaN unless it converged, and its thinnest tails are only noise."""
        return isinstance(self._elimination, Multigrid)

    def _transposed(self, rhs: Field) -> Field:
        if isinstance(self._elimination, Multigrid):
            return self._elimination.solve(rhs, transposed=True)
        return jax.linear_transpose(self._elimination.solve, rhs)(rhs)[0]

    @jax.jit
    def solve(self, rhs: Field) -> Field:
        return jax.lax.custom_linear_solve(
            self.matrix.__matmul__,
            rhs,
            solve=lambda _, b: self._elimination.solve(b),
            transpose_solve=lambda _, b: self._transposed(b),
        )

    def solve_values(self, rhs: Field) -> Field:
        """`solve` where `rhs` is no tangent. It traces no transposed iteration unless it must."""
        return _iterated(self, rhs) if self.is_iterative else self.solve(rhs)

    @jax.jit
    def solve_transposed(self, rhs: Field) -> Field:
        return jax.linear_transpose(self.solve, rhs)(rhs)[0]


@jax.custom_jvp
@jax.jit
def _iterated(factored: Factored, rhs: Field) -> Field:
    return factored._elimination.solve(rhs)


@_iterated.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return jax.jvp(Factored.solve, primals, tangents)
