"""The march from a start to where it comes to rest, at no more accuracy than the end needs."""

import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.analysis.failures import failure
from jaxpop.analysis.status import Status
from jaxpop.model.base import AbstractModel
from jaxpop.model.stencil import Field
from jaxpop.numerics import loops
from jaxpop.numerics.solvers import AbstractSolver
from jaxpop.numerics.stepping import Point, Scalar, Step, Stepper, relative

LOOSEST, TIGHTEST = 1e-2, 1e-8
_SIGNIFICANT = 1e-3
_TURNS = 8

Sizes = Float[Array, "m *#grid"]


class Stop(enum.IntEnum):
    """Why a march ends, besides the failures that have a `Status`."""

    not_yet = -1
    at_rest = -2
    swinging = -3


class Care(eqx.Module):
    """How carefully to march."""

    rtol: Scalar
    floor: Scalar
    """A species in steady exponential decline is dropped below this share of its greatest size."""
    calm: Bool[Array, ""]
    """Whether swings are known to die down, so that long steps may damp them."""


class Passage(eqx.Module):
    """How closely the path has passed a saddle, where a small error changes the winner.

    Beside a separatrix the speed is proportional to the distance from it. So when the speed has
    doubled since its lowest, the way travelled meanwhile tells that distance.
    """

    slowest: Scalar
    travelled: Scalar
    nearest: Scalar
    since: Scalar
    """The way travelled since the `nearest` passage."""

    @staticmethod
    def start() -> "Passage":
        return Passage(jnp.asarray(jnp.inf), jnp.zeros(()), jnp.asarray(jnp.inf), jnp.zeros(()))

    def after(self, change: Scalar, h: Scalar) -> "Passage":
        speed = change / h
        travelled = self.travelled + change / 2
        doubled = (speed > 2 * self.slowest) & (change > 1e-12)
        distance = jnp.where(doubled, travelled * self.slowest / (speed - self.slowest), jnp.inf)
        afresh = doubled | (speed < self.slowest)
        return Passage(
            slowest=jnp.where(afresh, speed, self.slowest),
            travelled=jnp.where(afresh, 0, travelled) + change / 2,
            nearest=jnp.minimum(self.nearest, distance),
            since=jnp.where(distance < self.nearest, 0, self.since) + change,
        )

    @property
    def clearance(self) -> Scalar:
        # A path that spirals in also speeds up at times, but it stays near its end.
        return jnp.where(self.since > 0.1, self.nearest, jnp.inf)


class March(eqx.Module):
    at: Point
    stop: Int[Array, ""]
    rtol: Scalar
    greatest: Sizes
    trend: Sizes
    """Each species' exponential rate of growth over the last step."""
    turns: Int[Array, ""]
    passage: Passage
    last_move: Scalar
    drift: Scalar
    """The relative change since then."""


def begin(model: AbstractModel, stepper: Stepper, start: Field, needed: ArrayLike) -> March:
    # An L-stable step smooths a rough start, with no need to follow how.
    at = stepper.start(start, 4 * stepper.rtol**0.5 / model.pace(start))
    return March(
        at=at,
        stop=jnp.where(needed, Stop.not_yet, Status.unsettled).astype(int),
        rtol=jnp.asarray(stepper.rtol, float),
        greatest=at.size,
        trend=jnp.zeros_like(at.size),
        turns=jnp.zeros((), int),
        passage=Passage.start(),
        last_move=at.t,
        drift=jnp.zeros(()),
    )


def without(at: Point, gone: Bool[Array, "m *#grid"]) -> Point:
    left = (jnp.where(gone, 0, at.y), jnp.where(gone, 0, at.size))
    return eqx.tree_at(lambda at: (at.y, at.size), at, left)


def underflows(old: Point, new: Point) -> Bool[Array, "m *#grid"]:
    """Who has declined to where rounding would stall the steps."""
    return (new.size < old.size) & (new.size < jnp.finfo(new.size.dtype).tiny ** 0.9)


def follow(
    model: AbstractModel, old: March, step: Step, floor: ArrayLike, ceiling: ArrayLike, budget: int
) -> March:
    """The march after one more step: who is dropped, and whether it has come to rest."""
    at, h = step.end, step.h
    changes = relative(model.peak(at.y - old.at.y), jnp.maximum(at.size, old.at.size))
    change = jnp.max(changes)
    trend = jnp.log(relative(at.size, old.at.size)) / h
    greatest = jnp.maximum(old.greatest, at.size)
    fades = (at.size < floor * greatest) & (jnp.abs(trend - old.trend) < -0.1 * trend)
    gone = fades | underflows(old.at, at)
    turned = (trend * old.trend < 0) & (changes > _SIGNIFICANT)
    moved = old.drift + change > 10 * _SIGNIFICANT
    tracked = loops.select(
        step.accepted,
        (
            trend,
            old.turns + turned.any(),
            old.passage.after(change, h),
            jnp.where(moved, at.t, old.last_move),
            jnp.where(moved, 0, old.drift + change),
        ),
        (old.trend, old.turns, old.passage, old.last_move, old.drift),
    )
    rounding = jnp.finfo(h.dtype).eps * model.jacobian(old.at.y, old.at.t).stiffness()
    # Rounding must not swallow the whole step, or any state would seem to rest.
    at_rest = step.accepted & (change < jnp.minimum(1e-7, rounding * h)) & (rounding * h > 1e-13)
    if not model.autonomous:  # Forcing may yet begin.
        at_rest &= rounding * at.t > 1
    # Near the limit of parabolicity the march stops early, to be repeated more accurately.
    failed = failure(model, at, ceiling, budget, slack=5 * old.rtol)
    stop = jnp.where(failed != Status.ok, failed, jnp.where(at_rest, Stop.at_rest, Stop.not_yet))
    return March(without(at, gone), stop, old.rtol, greatest, *tracked)


def march(
    model: AbstractModel,
    start: Field,
    solver: AbstractSolver,
    care: Care,
    ceiling: ArrayLike,
    budget: int,
    needed: ArrayLike = True,
) -> March:
    """March until nothing changes any more, starting over whenever the path calls for more care."""

    def stepper(rtol: Scalar) -> Stepper:
        return Stepper(model, solver, rtol, greatest_growth=1e3)

    first = begin(model, stepper(care.rtol), start, needed)

    def advance(old: March) -> March:
        # The first step's error lies in the stiff modes of a rough start, which the next damp.
        step = stepper(jnp.where(old.at.t == 0, 10, 1) * old.rtol).step(old.at)
        new = follow(model, old, step, care.floor, ceiling, budget)
        clearance = jnp.where(care.calm, jnp.inf, new.passage.clearance)
        close_call = (clearance**2 < new.rtol) & (new.rtol > 2 * TIGHTEST)
        failed = new.stop > 0
        again = (close_call | (failed & (new.rtol > 2e-6))) & (new.stop != Status.unsettled)
        stop = jnp.select(
            [failed, clearance < 10 * TIGHTEST, (new.turns > _TURNS) & ~care.calm],
            [new.stop, Status.unsettled, Stop.swinging],
            new.stop,
        )
        tighter = jnp.maximum(new.rtol / 100, TIGHTEST)
        afresh = eqx.tree_at(lambda m: (m.rtol, m.at.steps), first, (tighter, new.at.steps))
        return loops.select(again, afresh, eqx.tree_at(lambda m: m.stop, new, stop))

    return loops.while_loop(
        lambda state: state.stop == Stop.not_yet,
        advance,
        first,
        lanes=loops.lanes_for(start.shape),
        unroll=True,
    )
