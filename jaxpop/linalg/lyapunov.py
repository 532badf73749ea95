"""A proof of stability for the price of two factorisations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxpop.linalg.direct import Factored, is_iterative, is_positive_definite
from jaxpop.linalg.stencil import Field, Stencil

_ACCURACY = 1e-10
"""The residual must stay below the right-hand side, which is up to 1e8 times below the terms."""


def _is_dominant(matrix: Stencil) -> Bool[Array, ""]:
    """Whether some positive weights make each diagonal entry outweigh the rest of its row.

    By Gershgorin's theorem all real parts are then positive. It takes no pivots, only a solve, and
    the weights are checked however they came.
    """
    diagonal = matrix.diagonal()
    worst = jax.tree.map(lambda blocks: -abs(blocks), matrix).plus_diagonal(2 * diagonal.clip(0))
    weights = Factored(worst, accuracy=_ACCURACY).solve_values(diagonal)
    return ((weights > 0) & (worst @ weights > 0)).all()


def is_proved_stable(matrix: Stencil, margin: ArrayLike, guess: Field) -> Bool[Array, ""]:
    """True proves that every eigenvalue has a real part below -`margin`. False proves nothing.

    If P A + A'P is negative definite for a positive diagonal P, then x'P x falls along every
    solution of x' = A x. The ratio of A's slowest left and right modes is such a P whenever
    changes of sign make A's off-diagonal entries positive, and mostly when they nearly do.
    Of the `guess` at those modes, only the signs and rough sizes matter.
    """
    decay = (-matrix).plus_diagonal(-jnp.asarray(margin))
    if is_iterative(decay.shape, decay.periodic):
        return _is_dominant(decay)
    factored = Factored(decay)
    weights = jnp.abs(factored.solve_transposed(guess) / factored.solve(guess))
    half = decay.scaled(rows=weights)
    return is_positive_definite(half + half.transpose())
