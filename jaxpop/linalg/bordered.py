"""Solves with a stencil that may be singular, made regular by a few more rows and columns."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpop.linalg.dense import one_by_one
from jaxpop.linalg.direct import Factored
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field, Stencil

Border = Float[Array, "k m *grid"]
Tail = Float[Array, " k"]

_PASSES = 3
"""One solve, and two refinements to win back the digits that the shift and elimination lose."""
_SHIFT = 4096
"""In roundings of the matrix: clear of a pivot's own error, and yet only 1e-12 of the matrix."""


def nearly(matrix: Stencil, typical_rate: Scalar) -> Factored:
    """The factors of `matrix`, shifted just enough that no pivot is zero even if it is singular."""
    rounding = jnp.finfo(matrix.centre.dtype).eps * jnp.maximum(
        matrix.bulk_stiffness(), typical_rate
    )
    return Factored(matrix.plus_diagonal(-_SHIFT * rounding))


def flattened(border: Border) -> Float[Array, "k size"]:
    return border.reshape(len(border), -1)


def combined(weights: Array, border: Border) -> Array:
    return jnp.tensordot(weights, border, 1)


def _inverse(matrix: Array) -> Array:
    return 1 / matrix if len(matrix) == 1 else one_by_one(jnp.linalg.inv)(matrix)


class Bordered(eqx.Module):
    """The matrix [[`matrix`, `columns`], [`rows`, `corner`]], ready for many solves.

    Block elimination keeps the stencil's cost, but loses digits where the stencil is singular.
    Iterative refinement wins them back.
    """

    matrix: Stencil
    columns: Border
    rows: Float[Array, "k size"]
    corner: Float[Array, "k k"]
    _factored: Factored
    _images: Border
    _complement_inverse: Float[Array, "k k"]

    def __init__(
        self, matrix: Stencil, columns: Border, rows: Border, corner: Array, typical_rate: Scalar
    ) -> None:
        self.matrix, self.columns, self.rows, self.corner = matrix, columns, flattened(rows), corner
        self._factored = nearly(matrix, typical_rate)
        self._images = jax.vmap(self._factored.solve)(columns)
        self._complement_inverse = _inverse(corner - self.rows @ flattened(self._images).T)

    def solve(self, rhs: Field, tail: Tail) -> tuple[Field, Tail]:
        def refine(_: int, solution: tuple[Field, Tail]) -> tuple[Field, Tail]:
            x, y = solution
            dx = self._factored.solve(rhs - self.matrix @ x - combined(y, self.columns))
            dy = self._complement_inverse @ (tail - self.rows @ (x + dx).ravel() - self.corner @ y)
            return x + (dx - combined(dy, self._images)), y + dy

        return jax.lax.fori_loop(0, _PASSES, refine, (jnp.zeros_like(rhs), jnp.zeros_like(tail)))
