"""An explicit step of order four, with as many stages as the stiffness asks for."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxpop.compilation.fusion import threaded_while, unfused
from jaxpop.integrate.chebyshev import STAGES, tableaux
from jaxpop.integrate.rodas import Attempt, cubic
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field

_Stages = tuple[Int[Array, ""], Field, Field, Any]
"""The next one's number, the last two, and the frame."""

_WITHIN = np.array([0.25, 0.5, 0.75, 1])
_FROM_POWERS = np.linalg.inv(np.vander(_WITHIN, increasing=True))
"""The cubic through these shares of a step keeps the order."""


class Hermite(NamedTuple):
    """The cubic through the ends of a step, with its slopes there by the fraction of the step."""

    y0: Field
    y1: Field
    first: Field
    last: Field

    @staticmethod
    def of(y0: Field, y1: Field, bend: tuple[Field, Field]) -> "Hermite":
        """From the arguments of `rodas.cubic`."""
        return Hermite(y0, y1, y1 - y0 + bend[0], y1 - y0 - bend[0] - bend[1])

    def at(self, fraction: ArrayLike) -> Field:
        move = self.y1 - self.y0
        return cubic(fraction, *self[:2], (self.first - move, 2 * move - self.first - self.last))


def explicit_step(system: Any, t: Scalar, h: Scalar, y0: Field, rung: Int[Array, ""]) -> Attempt:
    """With `STAGES[rung]` stages. It has a forward derivative only."""
    method = jax.tree.map(lambda table: jnp.asarray(table, y0.dtype)[rung], tableaux())

    def move(frame: Any, y: Field, share: Scalar | float) -> tuple[Field, Any]:
        rate, frame = system.rate_in(frame, y, t + share * h)
        return h * rate, frame

    def move_past_end(frame: Any, y: Field, share: Scalar) -> tuple[Field, Any]:
        """Extrapolated in time, since the equations may switch at the end of the step."""
        weights = share ** np.arange(len(_WITHIN)) @ _FROM_POWERS.astype(y.dtype)
        within = jax.lax.map(lambda s: move(None, y, s)[0], _WITHIN.astype(y.dtype))
        return jnp.tensordot(weights, within, 1), frame

    def following(frame: Any, j: Array, older: Field, y: Field) -> tuple[Field, Any]:
        pushed, frame = move(frame, y, method.at[j])
        return unfused(y + method.push[j] * pushed + method.carry[j] * (y - older)), frame

    def three_stages(state: _Stages) -> _Stages:
        """So none is copied, and none overwrites what it reads, which would not be vectorised."""
        j, older, y, frame = state
        for k in range(3):
            older, (y, frame) = y, following(frame, j + k, older, y)
        return j + 3, older, y, frame

    first, frame = move(None, y0, 0.0)
    first, count = unfused(first), jnp.asarray(STAGES)[rung] - 4
    begun = (jnp.ones_like(count), y0, y0 + method.push[0] * first, frame)
    _, _, damped, frame = threaded_while(lambda state: state[0] < count, three_stages, begun)
    y1, moves = damped, []
    for stage in range(5):
        y1 = damped + sum(method.finish[stage, k] * m for k, m in enumerate(moves))
        y1 = unfused(y1) if stage == 4 else y1
        evaluate = move_past_end if stage == 3 and not system.autonomous else move
        moved, frame = evaluate(frame, y1, method.finish_at[stage])
        moves.append(unfused(moved))
    error = sum(weight * m for weight, m in zip(method.error, moves, strict=True))
    return Attempt(y1, unfused(error), Hermite(y0, y1, first, moves[-1]))
