"""The march from a start to where it comes to rest, at no more accuracy than the end needs."""

import dataclasses
import enum

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxpop.analysis.bottleneck import Record
from jaxpop.analysis.failures import failure, overdrawn
from jaxpop.analysis.status import Status
from jaxpop.model.base import AbstractModel
from jaxpop.model.stencil import Field
from jaxpop.numerics import loops
from jaxpop.numerics.path_error import PathError, length, squares
from jaxpop.numerics.solvers import AbstractSolver, Attempt
from jaxpop.numerics.stepping import Point, Step, Stepper
from jaxpop.numerics.tolerance import Scalar, Sizes, Tolerance, relative

LOOSEST, CAREFUL, TIGHTEST = 1e-2, 1e-5, 1e-8
_TIGHTER = 32  # Four such steps lead from the loosest to the tightest, each at thrice the cost.
_DOUBT = 0.1  # Where to start over. The way to 1 is room for the estimate's own error.
_SLIP = 0.15  # The most that a step may err by, as a share of its own move.
_CREEPING = 1e-3  # A move below this share of the tolerance is no yardstick for that.
_FLOOR = 10  # The highest floor, in tolerances.
_STEADY_DECLINE = 0.2  # By how much its rate may differ between two steps.
_SIGNIFICANT = 1e-3  # A relative change that counts as motion.
_TURNS = 12  # More than a path makes that only overshoots.
_TREMBLE = 1 / 32  # The least that a turn counts for.
_DECADES = 8  # How far below the tolerance to look for a density at which a decline would end.
_RESTING = 1e-6  # The most that a last step may change. What remains is far less.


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
    turns: Scalar
    last_move: Scalar
    drift: Scalar
    """The relative change since then."""

    def at_end(self) -> "March":
        """Without the solver's memory."""
        return dataclasses.replace(self, at=dataclasses.replace(self.at, memory=None))

    @property
    def is_tightest(self) -> Bool[Array, ""]:
        return self.rtol < 2 * TIGHTEST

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


def _first_step(tolerance: Tolerance, rtol: Scalar) -> Scalar:
    # An L-stable step smooths a rough start, with no need to follow how.
    return 4 * rtol**0.5 / tolerance.pace


def begin(stepper: Stepper, start: Field, floor: ArrayLike, needed: ArrayLike) -> March:
    rtol = stepper.tolerance.rtol
    at = stepper.start(start, _first_step(stepper.tolerance, rtol))
    none, stop = jnp.zeros_like(at.size), jnp.where(needed, Stop.not_yet, Status.unsettled)
    return March(
        at=at,
        stop=stop.astype(int),
        rtol=rtol,
        floor=jnp.minimum(floor, _FLOOR * rtol),
        record=Record.start(at),
        trend=none,
        decline=none,
        change=jnp.ones(()),
        turns=jnp.zeros(()),
        last_move=at.t,
        drift=jnp.zeros(()),
    )


def _rounding(stepper: Stepper, at: Point) -> Scalar:
    """The rate of relative change that rounding alone may cause."""
    stiffness = stepper.system.jacobian(at.y, at.t).stiffness()
    return jnp.finfo(at.y.dtype).eps * jnp.minimum(stiffness, stepper.tolerance.stiff_above)


def _step(stepper: Stepper, old: March) -> Step:
    def slip(tried: Attempt, h: Scalar) -> Scalar:
        """A small pattern that grows, or a front that creeps, moves less than the tolerance."""
        least = (_CREEPING * old.rtol + _rounding(stepper, old.at) * h) * old.at.y[0].size ** 0.5
        way = jnp.sqrt(squares(tried.y - old.at.y, old.weights).sum()) + least
        share = length(tried.error, old.weights) / (_SLIP * way)
        return jnp.where(old.at.t == 0, 0, share * jnp.sqrt(share))

    return stepper.step(
        old.at,
        least=old.least,
        # The first step's error lies in the stiff modes of a rough start, which the next damp.
        slack=jnp.where(old.at.t == 0, 10, 1),
        # While anything moves, a step that grew faster could leap over a growing mode.
        greatest_growth=jnp.where(old.change < _SIGNIFICANT, 1e3, 10),
        further=slip,
    )


def follow(stepper: Stepper, old: March, step: Step, ceiling: ArrayLike, budget: int) -> March:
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
    turn = (relative(trend * h, changes) ** 2).clip(_TREMBLE, 1)
    turn = jnp.where((trend * old.trend < 0) & (changes > _SIGNIFICANT), turn, 0)
    moved = old.drift + change > 10 * _SIGNIFICANT
    tracked = loops.select(
        step.accepted,
        (
            trend,
            decline,
            change,
            old.turns + turn.max(),
            jnp.where(moved, at.t, old.last_move),
            jnp.where(moved, 0, old.drift + change),
        ),
        (old.trend, old.decline, old.change, old.turns, old.last_move, old.drift),
    )
    rounding = _rounding(stepper, old.at)
    still = (jnp.sum(moves) < _RESTING**2) & (change < rounding * h)
    rising = (old.at.y > 0) & (step.attempt.y > (1 + _SIGNIFICANT) * old.at.y)
    still &= ~(rising & model.unsigned(at.y)).any()  # However thin a tail is, it may take over.
    # Rounding must not swallow the whole step, or any state would seem to rest.
    at_rest = step.accepted & still & ~appeared & (rounding * h > 1e-13)
    if not model.autonomous:  # Forcing may yet begin.
        at_rest &= rounding * at.t > 1
    # Near the limit of parabolicity the march stops early, to be repeated more accurately.
    failed = failure(model, at, ceiling, budget, slack=5 * old.rtol)
    stop = jnp.where(failed != Status.ok, failed, jnp.where(at_rest, Stop.at_rest, Stop.not_yet))
    past_zero = jnp.max(jnp.where(overdrawn(model, at.y, at.t), at.y / (at.y - old.at.y), 0))
    at = eqx.tree_at(lambda at: at.t, at, at.t - jnp.minimum(past_zero, 1) * h)
    return March(at, stop, old.rtol, old.floor, old.record.after(at), *tracked)


def _cleared(model: AbstractModel, run: March) -> tuple[March, Bool[Array, ""]]:
    """`run` without the species that have died out, and whether they surely have.

    The last long steps saw nothing below the tolerance. So nothing may be there to stop a decline:
    no supply, and no density at which the species does much better than when it is rarest.
    """
    least = run.least
    gone = (run.stop == Stop.at_rest) & (run.at.size < 10 * _RESTING * least)
    at = run.at.without(gone)

    def per_capita(decade: ArrayLike) -> Field:
        density = run.rtol * least * 0.1**decade
        return model.local_rate(jnp.where(gone, density, at.y)) * relative(1, density)

    def is_rescued() -> Bool[Array, ""]:
        rarest = per_capita(_DECADES)
        best = jax.lax.fori_loop(0, _DECADES, lambda k, best: jnp.fmax(best, per_capita(k)), rarest)
        better = best - rarest > run.decline / 2 + _RESTING * abs(rarest)
        return (gone & (better | (abs(model.local_rate(at.y)) > 0))).any()

    rescued = loops.when(
        gone.any(), is_rescued, jnp.asarray(False), lanes=loops.lanes_for(at.y.shape), light=True
    )
    return eqx.tree_at(lambda run: run.at, run, at), ~rescued


def march(
    model: AbstractModel,
    start: Field,
    solver: AbstractSolver,
    rtol: ArrayLike,
    ceiling: ArrayLike,
    budget: int,
    needed: ArrayLike = True,
    *,
    floor: ArrayLike = 1.0,
    calm: ArrayLike = False,
) -> March:
    """March until nothing changes any more, starting over whenever the end is in doubt.

    `floor` is as in `March`. If it is `calm`, its swings are known to die down, and long steps may
    damp them.
    """
    tolerance = Tolerance.of(model, start, rtol)
    first, no_error = (
        begin(Stepper(model, solver, tolerance), start, floor, needed),
        PathError.none(start),
    )

    def afresh(rtol: Scalar, floor: Scalar, steps: Array) -> March:
        own = (rtol, jnp.minimum(floor, _FLOOR * rtol), _first_step(tolerance, rtol), steps)
        return eqx.tree_at(lambda run: (run.rtol, run.floor, run.at.h, run.at.steps), first, own)

    def advance(state: tuple[March, PathError]) -> tuple[March, PathError]:
        old, error = state
        stepper = Stepper(model, solver, eqx.tree_at(lambda own: own.rtol, tolerance, old.rtol))
        step = _step(stepper, old)
        new = follow(stepper, old, step, ceiling, budget)
        error = error.after(stepper, old.at, step, old.weights)
        doubtful, failed = ~jnp.asarray(calm) & ~(error.doubt <= _DOUBT), new.stop > 0
        # One that came back from below the floor must be followed further down, not more closely.
        trough = new.trough
        deeper = trough < new.floor / 10
        rtol = jnp.where(deeper, new.rtol, jnp.maximum(new.rtol / _TIGHTER, TIGHTEST))
        again = (doubtful & (deeper | ~new.is_tightest)) | (
            failed & (deeper | (new.rtol > CAREFUL))
        )
        stop = jnp.select(
            [failed, doubtful, (new.turns > _TURNS) & ~jnp.asarray(calm)],
            [new.stop, Status.unsettled, Stop.swinging],
            new.stop,
        )
        return loops.select(
            again & (new.stop != Status.unsettled),
            (afresh(rtol, jnp.where(deeper, trough**2, new.floor), new.at.steps), no_error),
            (eqx.tree_at(lambda run: run.stop, new, stop), error),
        )

    def to_rest(run: March) -> March:
        run, _ = loops.while_loop(
            lambda state: state[0].stop == Stop.not_yet,
            advance,
            (run, no_error),
            lanes=loops.lanes_for(start.shape),
            unroll=True,
        )
        run, sure = _cleared(model, run)
        return loops.select(sure, run, afresh(run.rtol, run.floor * 0.1**_DECADES, run.at.steps))

    return jax.lax.while_loop(lambda run: run.stop == Stop.not_yet, to_rest, first)
