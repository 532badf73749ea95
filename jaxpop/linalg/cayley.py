"""A test of stability for matrices that have no simple proof, such as those of Turing patterns."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxpop.compilation import loops
from jaxpop.linalg.arnoldi import probe
from jaxpop.linalg.direct import Factored
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field, Stencil

_GONE = 1e-8  # Also about the chance that the probe holds less than this of a given mode.
_GROWN = 1e8
"""A probe that has grown as much as it should have shrunk is given up, which claims nothing."""
_RATIO, _REPEATS = 6, 12  # One descent then removes every mode within 45 degrees of the real axis.
_ROUNDS = 60  # About three descents.

_State = tuple[Field, Scalar, Scalar, Int[Array, ""]]


def damps_a_probe(matrix: Stencil, margin: ArrayLike, needed: ArrayLike = True) -> Bool[Array, ""]:
    """True shows, but for a chance of about 1e-8, that every real part is below -`margin`.

    For any s > 0, (s + A)/(s - A) shrinks each mode of A that decays, and no other. So if such
    factors, for ever smaller s, reduce a patternless vector to nothing, all modes decay.
    """
    decay, top = (-matrix).plus_diagonal(-jnp.asarray(margin)), matrix.stiffness() / 2

    def descend(state: _State) -> _State:
        vector, _, shift, rounds = state
        factored = Factored(decay.plus_diagonal(shift))
        vector, _ = jax.lax.scan(
            lambda v, _: (2 * shift * factored.solve(v) - v, None), vector, length=_REPEATS
        )
        lower = jnp.where(shift > margin, shift / _RATIO, top)
        return vector, jnp.sqrt(jnp.sum(vector**2)), lower, rounds + 1

    _, size, _, _ = loops.while_loop(
        lambda state: needed & (state[1] > _GONE) & (state[1] < _GROWN) & (state[3] < _ROUNDS),
        descend,
        (probe(matrix.shape), jnp.ones(()), top, jnp.zeros((), int)),
        lanes=loops.lanes_for(matrix.shape),
        unroll=True,
    )
    return size <= _GONE
