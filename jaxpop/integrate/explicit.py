"""An explicit step of order four, with as many stages as the stiffness asks for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from jaxpop.compilation.fusion import threaded_while, unfused
from jaxpop.integrate.chebyshev import STAGES, tableaux
from jaxpop.integrate.rodas import Attempt, cubic
from jaxpop.linalg.blocks import total
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field

Frame = Array
"""A state as its system keeps it, to read the neighbours of each node from."""
Spares = tuple[Frame, ...]
"""Frames to overwrite. There are none where a frame is just a field."""
_Stages = tuple[Int[Array, ""], Frame, Frame, Frame]
"""The next one's number, the last two, and a frame to spare."""

_FRAMES = 5
"""The error estimate reads the last five stages."""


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


def spare_frames(system: Any, like: Field) -> Spares:
    frame = system.framed(jnp.zeros_like(like))
    return () if frame.shape == like.shape else (frame,) * _FRAMES


def explicit_step(
    system: Any, t: Scalar, h: Scalar, y0: Field, rung: Int[Array, ""], spares: Spares = ()
) -> Attempt:
    """With `STAGES[rung]` stages. It has a forward derivative only.

    Its `memory` is the `spares` for the next step, which then has no frame to clear.
    """
    method = jax.tree.map(lambda table: jnp.asarray(table, y0.dtype)[rung], tableaux())

    def move(frame: Frame, share: Scalar | float) -> Field:
        return h * system.framed_rate(frame, t + share * h)

    def three_stages(state: _Stages) -> _Stages:
        """So none is copied, and none overwrites what it reads, which would not be vectorised."""
        j, older, last, spare = state
        for k in (j, j + 1, j + 2):
            y, before = system.unframed(last), system.unframed(older)
            y += method.push[k] * move(last, method.at[k]) + method.carry[k] * (y - before)
            older, last, spare = last, system.framed(y, spare), older
        return j + 3, older, last, spare

    free = spares or (y0,) * _FRAMES
    start, count = system.framed(y0, free[0]), jnp.asarray(STAGES)[rung] - 4
    first = unfused(move(start, 0.0))
    frame = system.framed(y0 + method.push[0] * first, free[1])
    begun = (jnp.ones_like(count), start, frame, free[2])
    _, older, frame, spare = threaded_while(lambda state: state[0] < count, three_stages, begun)
    damped, differences, frames = system.unframed(frame), [], [older, frame, spare, *free[3:]]
    for stage, place in enumerate((0, 2, 3, 4)):
        terms = (*differences, move(frame, method.finish_at[stage]))
        y = damped + _weighted(method.finish[stage], terms)
        frame = frames[place] = system.framed(y, frames[place])
        differences.append(system.unframed(frame) - damped)
    y1, last = unfused(system.unframed(frame)), unfused(move(frame, 1.0))
    error = _weighted(method.finish[-1], (*differences[:-1], y1 - damped, last))
    return Attempt(y1, error, Hermite(y0, y1, first, last), spares and tuple(frames))
