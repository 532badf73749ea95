"""An explicit step of order four, with as many stages as the stiffness asks for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxpop.compilation.fusion import threaded_while, unfused
from jaxpop.integrate.chebyshev import STAGES, tableaux
from jaxpop.integrate.rodas import Attempt, cubic
from jaxpop.linalg.blocks import total
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field

Frame = Array
"""A state as its system keeps it, to read the neighbours of each node from."""
_Stages = tuple[Int[Array, ""], Frame, Frame, Frame]
"""The next one's number, the last two, and a frame to spare."""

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


def _weighted(weights: Array, terms: Sequence[Field]) -> Field:
    return total(weights[k] * term for k, term in enumerate(terms))


def explicit_step(system: Any, t: Scalar, h: Scalar, y0: Field, rung: Int[Array, ""]) -> Attempt:
    """With `STAGES[rung]` stages. It has a forward derivative only."""
    method = jax.tree.map(lambda table: jnp.asarray(table, y0.dtype)[rung], tableaux())

    def move(frame: Frame, share: Scalar | float) -> Field:
        return h * system.framed_rate(frame, t + share * h)

    def move_past_end(frame: Frame, share: Scalar) -> Field:
        """Extrapolated in time, since the equations may switch at the end of the step."""
        weights = share ** np.arange(len(_WITHIN)) @ _FROM_POWERS.astype(y0.dtype)
        within = jax.lax.map(lambda s: move(frame, s), _WITHIN.astype(y0.dtype))
        return jnp.tensordot(weights, within, 1)

    def three_stages(state: _Stages) -> _Stages:
        """So none is copied, and none overwrites what it reads, which would not be vectorised."""
        j, older, last, spare = state
        for k in (j, j + 1, j + 2):
            y, before = system.unframed(last), system.unframed(older)
            y += method.push[k] * move(last, method.at[k]) + method.carry[k] * (y - before)
            older, last, spare = last, system.framed(y, spare), older
        return j + 3, older, last, spare

    start, count = system.framed(y0), jnp.asarray(STAGES)[rung] - 4
    first = unfused(move(start, 0.0))
    frame = system.framed(y0 + method.push[0] * first)
    begun = (jnp.ones_like(count), start, frame, jnp.zeros_like(start))
    _, older, frame, spare = threaded_while(lambda state: state[0] < count, three_stages, begun)
    damped, differences = system.unframed(frame), []
    for stage, free in enumerate((older, spare, None, None)):
        evaluate = move_past_end if stage == 3 and not system.autonomous else move
        terms = (*differences, evaluate(frame, method.finish_at[stage]))
        frame = system.framed(damped + _weighted(method.finish[stage], terms), free)
        differences.append(system.unframed(frame) - damped)
    y1, last = unfused(system.unframed(frame)), unfused(move(frame, 1.0))
    error = _weighted(method.finish[-1], (*differences, last))
    return Attempt(y1, error, Hermite(y0, y1, first, last))
