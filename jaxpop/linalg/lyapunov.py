"""A proof of stability for the price of two factorisations."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxpop.linalg.direct import Factored, is_positive_definite
from jaxpop.linalg.stencil import Field, Stencil


def is_proved_stable(matrix: Stencil, margin: ArrayLike, guess: Field) -> Bool[Array, ""]:
    """True proves that every eigenvalue has a real part below -`margin`. False proves nothing.

    If P A + A'P is negative definite for a positive diagonal P, then x'P x falls along every
    solution of x' = A x. The ratio of A's slowest left and right modes is such a P whenever
    changes of sign make A's off-diagonal entries positive, and mostly when they nearly do.
    Of the `guess` at those modes, only the signs and rough sizes matter.
    """
    decay = (-matrix).plus_diagonal(-jnp.asarray(margin))
    factored = Factored(decay)
    weights = jnp.abs(factored.solve_transposed(guess) / factored.solve(guess))
    half = decay.scaled(rows=weights)
    return is_positive_definite(half + half.transpose())
