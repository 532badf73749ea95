"""The course of a run to infinity: its trends and turns, and whether it has come to rest."""

import dataclasses
import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from jaxpop.compilation import loops
from jaxpop.integrate.path_error import squares
from jaxpop.integrate.rodas import Attempt
from jaxpop.integrate.stepping import Point, Step, Stepper
from jaxpop.kernels.bottleneck import Record
from jaxpop.kernels.failures import failure, overdrawn
from jaxpop.kernels.status import Status
from jaxpop.linalg.scales import Scalar, Sizes, relative
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel
from jaxpop.model.timetable import NEVER

_FLOOR = 10  # The highest floor, in tolerances.
_STEADY_DECLINE = 0.2  # By how much its rate may differ between two steps.
SIGNIFICANT = 1e-3  # A relative change that counts as motion.
_TREMBLE = 1 / 32  # The least that a turn counts for.
RESTING = 1e-6  # The most that a last step may change. What remains is far less.
_FIRST_STEP = 4  # In typical times, by the root of the tolerance.
_MOVED = 10 * SIGNIFICANT  # The change of 1% by which an outcome's end time is dated.
_RESOLVED = 1e-13  # The least change that a step must be able to show, well above rounding.
_SLACK = 5  # In tolerances: by how much loosely followed densities may be too low.


class Stop(enum.IntEnum):
    """Why a march ends, besides the failures that have a `Status`."""

    not_yet = -1
    at_rest = -2
    swinging = -3


class March(eqx.Module):
    at: Point
    stop: Int[Array, ""]
    rtol: Scalar
    floor: Scalar
    """The share of its greatest size down to which a declining species is followed closely."""
    record: Record
    trend: Sizes
    """Each species' exponential rate of growth over the last step."""
    decline: Sizes
    """The steady rate at which a species began to decline, for as long as it does; else zero."""
    change: Scalar
    """The root mean square of the last step's relative change."""
    stride: Scalar
    """That step's length."""
    turns: Scalar
    swing: Sizes
    """By how much each species' size has changed since it last turned, in its logarithm."""
    way: Sizes
    """The relative change of its density since then."""
    last_move: Scalar
    drift: Scalar
    """The relative change since then."""

    def at_end(self) -> "March":
        """Without the solver's memory."""
        return dataclasses.replace(self, at=dataclasses.replace(self.at, memory=None))

    @property
    def least(self) -> Sizes:
        """The least yardstick of a species in steady decline, so that long steps can finish it.

        It stays in the equations. If it returns, its errors grow with it and raise the doubt.
        """
        least = self.floor * self.record.greatest
        return jnp.where((self.decline > 0) & (least > self.at.size), least, 0)

    @property
    def trough(self) -> Scalar:
        """The lowest share of its greatest size at which any species has stopped falling."""
        lowest, size = self.record.lowest, self.at.size
        stopped = (self.trend > 0) | (size > 2 * lowest * self.record.greatest)
        return jnp.min(jnp.where(stopped, lowest, 1))

    @property
    def weights(self) -> Sizes:
        return relative(1, jnp.maximum(self.at.size, self.least))


def _first_step(typical_rate: Scalar, rtol: Scalar) -> Scalar:
    # An L-stable step smooths a rough start, with no need to follow how.
    return _FIRST_STEP * rtol**0.5 / typical_rate


def begin(stepper: Stepper, start: Field, floor: ArrayLike, refusal: ArrayLike) -> March:
    """A march before its first step. Unless `refusal` is `ok`, it has stopped with that status."""
    rtol = stepper.tolerance.rtol
    at = stepper.start(start, _first_step(stepper.tolerance.typical_rate, rtol))
    none, stop = jnp.zeros_like(at.size), jnp.where(refusal == Status.ok, Stop.not_yet, refusal)
    return March(
        at=at,
        stop=stop.astype(int),
        rtol=rtol,
        floor=jnp.minimum(floor, _FLOOR * rtol),
        record=Record.start(at),
        trend=none,
        decline=none,
        change=jnp.ones(()),
        stride=at.h,
        turns=jnp.zeros(()),
        swing=none,
        way=none,
        last_move=at.t,
        drift=jnp.zeros(()),
    )


def again(first: March, typical_rate: Scalar, rtol: Scalar, floor: Scalar, steps: Array) -> March:
    """`first`, to be run with more care, and with so many `steps` of the budget spent."""
    own = (rtol, jnp.minimum(floor, _FLOOR * rtol), _first_step(typical_rate, rtol), steps)
    return eqx.tree_at(lambda run: (run.rtol, run.floor, run.at.h, run.at.steps), first, own)


def rounding_speed(stepper: Stepper, tried: Attempt) -> Scalar:
    """The rate of relative change that rounding alone may cause."""
    stiffness = jnp.minimum(tried.jacobian.stiffness(), stepper.tolerance.stiff_above)
    return jnp.finfo(stiffness.dtype).eps * stiffness


def follow(
    stepper: Stepper, old: March, step: Step, ceiling: ArrayLike, budget: ArrayLike
) -> March:
    """The march after one more step, and whether it has come to rest or failed."""
    model: AbstractModel = stepper.system  # pyright: ignore[reportAssignmentType]
    at, h, moves = step.end, step.h, squares(step.attempt.y - old.at.y, old.weights)
    appeared = ((old.at.size == 0) & (at.size > 0)).any()
    changes = jnp.sqrt(moves / old.at.y[0].size)
    change = jnp.max(changes) + appeared
    trend = jnp.log(relative(at.size, old.at.size)) / h
    steady = jnp.abs(trend - old.trend) < -_STEADY_DECLINE * trend
    decline = jnp.where(old.decline > 0, old.decline * (trend < 0), jnp.where(steady, -trend, 0))
    # The peak of a travelling front or wave only trembles, so it takes many of its turns.
    turn, reverses = (relative(old.swing, old.way) ** 2).clip(_TREMBLE, 1), trend * old.trend < 0
    turn = jnp.where(reverses & (old.way > SIGNIFICANT), turn, 0)
    moved = old.drift + change > _MOVED
    tracked = loops.select(
        step.accepted,
        (
            trend,
            decline,
            change,
            h,
            old.turns + turn.max(),
            jnp.where(reverses, 0, old.swing) + trend * h,
            jnp.where(reverses, 0, old.way) + changes,
            jnp.where(moved, at.t, old.last_move),
            jnp.where(moved, 0, old.drift + change),
        ),
        (
            old.trend,
            old.decline,
            old.change,
            old.stride,
            old.turns,
            old.swing,
            old.way,
            old.last_move,
            old.drift,
        ),
    )
    rounding = rounding_speed(stepper, step.attempt)
    still = (jnp.sum(moves) < RESTING**2) & (change < rounding * h)
    rising = (old.at.y > 0) & (step.attempt.y > (1 + SIGNIFICANT) * old.at.y)
    still &= ~(rising & model.unsigned(at.y)).any()  # However thin a tail is, it may take over.
    # Rounding must not swallow the whole step, or any state would seem to rest.
    is_sure = rounding * h > _RESOLVED
    if (table := stepper.timetable) is not None:  # Forcing may yet begin.
        # Under a longest step, only the length of the wait can tell.
        is_sure = (is_sure & (rounding * at.t > 1)) | (2 * at.steps > budget)
        is_sure &= table.after(at.t) >= NEVER
    at_rest = step.accepted & still & ~appeared & is_sure
    # Near the limit of parabolicity the march stops early, to be repeated more accurately.
    failed = failure(model, step, ceiling, budget, slack=_SLACK * old.rtol)
    stop = jnp.where(failed != Status.ok, failed, jnp.where(at_rest, Stop.at_rest, Stop.not_yet))
    past_zero = jnp.max(jnp.where(overdrawn(model, at.y, at.t), at.y / (at.y - old.at.y), 0))
    at = eqx.tree_at(lambda at: at.t, at, at.t - jnp.minimum(past_zero, 1) * h)
    return March(at, stop, old.rtol, old.floor, old.record.after(at), *tracked)
