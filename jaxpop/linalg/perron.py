"""The leading eigenvalue of a one-component stencil, by Noda's iteration."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxpop.compilation import loops
from jaxpop.linalg.direct import Factored
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field, Stencil


def perron_mode(
    matrix: Stencil, typical_rate: Scalar, needed: ArrayLike = True
) -> tuple[Scalar, Field, Bool[Array, ""]]:
    """The rightmost eigenvalue's real part, its eigenvector, and whether they were found.

    With no negative entry off the diagonal, max(A x / x) bounds that eigenvalue from above for
    any positive x, and inverse iteration shifted to the bound lowers it quadratically. Other
    matrices need Arnoldi's method, and are not found.
    """
    matrix = jax.lax.stop_gradient(matrix)
    positive = jnp.array([(b >= 0).all() for b in (*matrix.lower, *matrix.upper)]).all()
    rounding = (
        16 * jnp.finfo(matrix.centre.dtype).eps * jnp.maximum(matrix.bulk_stiffness(), typical_rate)
    )

    def lower(state: tuple[Scalar, Field, Scalar, Array]) -> tuple[Scalar, Field, Scalar, Array]:
        bound, vector, _, rounds = state
        image = Factored((-matrix).plus_diagonal(bound + rounding)).solve(vector)
        ratios, top = vector / image, jnp.argmax(image)
        # Where the mode is large the ratio gives its value, while the bound may still lag.
        gap = ratios.ravel()[top]
        following = (image / image.ravel()[top]).clip(1e-200)
        return bound + rounding - jnp.min(ratios), following, gap, rounds + 1

    ones = jnp.ones(matrix.shape)
    bound, vector, gap, _ = loops.while_loop(
        lambda state: needed & positive & (state[2] > 8 * rounding) & (state[3] < 200),
        lower,
        (jnp.max(matrix @ ones), ones, jnp.inf, 0),
        lanes=loops.lanes_for(matrix.shape),
    )
    return bound, vector, jnp.abs(gap) <= 8 * rounding
