"""The march from a start to where it comes to rest, at no more accuracy than the end needs."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxpop.compilation import loops
from jaxpop.compilation.rounds import Legs, kernel_in_rounds
from jaxpop.integrate.path_error import PathError, length, squares
from jaxpop.integrate.rodas import Attempt
from jaxpop.integrate.solvers import method_named
from jaxpop.integrate.stepping import Step, Stepper
from jaxpop.integrate.tolerance import Tolerance
from jaxpop.kernels.course import (
    RESTING,
    SIGNIFICANT,
    March,
    Stop,
    again,
    begin,
    follow,
    rounding_speed,
)
from jaxpop.kernels.failures import failure_at_start
from jaxpop.kernels.status import Status
from jaxpop.kernels.stepping import Stepping
from jaxpop.linalg.scales import Scalar, relative
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel

LOOSEST, CAREFUL, TIGHTEST = 1e-2, 1e-5, 1e-8
"""Tolerances: to begin with, as only the end matters; to confirm a failure; and to give up at."""
_TIGHTER = 32  # Four such steps lead from the loosest to the tightest, each at thrice the cost.
_DOUBT = 0.1  # Where to start over. The way to 1 is room for the estimate's own error.
_SLIP = 0.15  # The most that a step may err by, as a share of its own move.
_CREEPING = 1e-3  # A move below this share of the tolerance is no yardstick for that.
_TURNS = 12  # More than a path makes that only overshoots.
_DECADES = 8  # How far below the tolerance to look for a density at which a decline would end.
_FIRST_SLACK = 10  # The first step errs in a rough start's stiff modes, which the next damp.
_GROWTH, _GROWTH_AT_REST = 10, 1e3  # In motion, a step that grew faster could leap a growing mode.
_NEAR, _CLOSING = 0.1, 5  # Near rest: a move of this share of the tolerance, down by this factor.
_GONE = 10 * RESTING  # Of its yardstick. A decline seems to rest from about `RESTING` down.
_BELOW_FLOOR = 10  # A trough so many times under the floor was not followed closely.
_MARGIN = 3  # A new run aims so many times below the doubt that is allowed.


def _step(stepper: Stepper, old: March) -> Step:
    def slip(tried: Attempt, h: Scalar) -> Scalar:
        """A small pattern that grows, or a front that creeps, moves less than the tolerance."""
        least = (_CREEPING * old.rtol + rounding_speed(stepper, tried) * h) * tried.y[0].size ** 0.5
        way = jnp.sqrt(squares(tried.y - old.at.y, old.weights).sum()) + least
        share = length(tried.error, old.weights) / (_SLIP * way)
        return jnp.where(old.at.t == 0, 0, share * jnp.sqrt(share))

    return stepper.step(
        old.at,
        least=old.least,
        slack=jnp.where(old.at.t == 0, _FIRST_SLACK, 1),
        greatest_growth=jnp.where(old.change < SIGNIFICANT, _GROWTH_AT_REST, _GROWTH),
        further=slip,
    )


def _hastened(old: March, new: March, error: PathError) -> March:
    """`new`, with the longest next step if a longer one has moved far less and no error grows.

    Once a step outlasts the slowest mode, a longer one errs less. The step control expects more.
    """
    closes_in = (new.stride > old.stride) & (_CLOSING * new.change < old.change)
    closes_in &= (new.change < _NEAR * new.rtol) & (error.growth <= 0)
    following = jnp.where(closes_in, _GROWTH_AT_REST * new.stride, new.at.h)
    return eqx.tree_at(lambda run: run.at.h, new, following)


def _cleared(model: AbstractModel, run: March) -> tuple[March, Bool[Array, ""]]:
    """`run` without the species that have died out, and whether they surely have.

    The last long steps saw nothing below the tolerance. So nothing may be there to stop a decline:
    no supply, and no density at which the species does much better than when it is rarest.
    """
    least = run.least
    gone = (run.stop == Stop.at_rest) & (run.at.size < _GONE * least)
    at = run.at.without(gone)

    def per_capita(decade: ArrayLike) -> Field:
        density = run.rtol * least * 0.1**decade
        return model.local_rate(jnp.where(gone, density, at.y)) * relative(1, density)

    def is_rescued() -> Bool[Array, ""]:
        rarest = per_capita(_DECADES)
        best = jax.lax.fori_loop(0, _DECADES, lambda k, best: jnp.fmax(best, per_capita(k)), rarest)
        better = best - rarest > run.decline / 2 + RESTING * abs(rarest)
        return (gone & (better | (abs(model.local_rate(at.y)) > 0))).any()

    rescued = loops.when(
        gone.any(), is_rescued, jnp.asarray(False), lanes=loops.lanes_for(at.y.shape), light=True
    )
    return eqx.tree_at(lambda run: run.at, run, at), ~rescued


class Care(NamedTuple):
    """How closely to follow one march.

    Attributes:
        floor: as in `March`.
        calm: whether its swings are known to die down, so that long steps may damp them.
        checks_start: whether the start is the user's, and may be out of range.
    """

    rtol: Scalar
    floor: Scalar
    calm: Bool[Array, ""]
    checks_start: Bool[Array, ""]
    needed: Bool[Array, ""]

    @staticmethod
    def at_first(shape: tuple[int, ...], rtol: ArrayLike = LOOSEST) -> "Care":
        one, yes = np.ones(shape), np.ones(shape, bool)
        return Care(rtol * one, one, np.zeros(shape, bool), yes, yes)  # pyright: ignore[reportArgumentType]


@kernel_in_rounds(wide_from=128)
def marched(model: AbstractModel, start: Field, care: Care, *, stepping: Stepping) -> Legs[March]:
    """March until nothing changes any more, starting over whenever the end is in doubt."""
    solver, ceiling, budget = method_named(stepping.solver), stepping.ceiling, stepping.budget
    refusal = jnp.where(care.checks_start, failure_at_start(model, start, ceiling), Status.ok)
    refusal, calm = jnp.where(care.needed, refusal, Status.unsettled), care.calm
    tolerance = Tolerance.of(model, start, care.rtol)
    first = begin(Stepper(model, solver, tolerance), start, care.floor, refusal)
    no_error = PathError.none(start)
    afresh = functools.partial(again, first, tolerance.typical_rate)

    def advance(state: tuple[March, PathError]) -> tuple[March, PathError]:
        old, error = state
        now = eqx.tree_at(lambda own: own.rtol, tolerance, old.rtol)
        stepper = Stepper(model, error.aboard(solver), now)
        step = _step(stepper, old)
        error = error.after(stepper, old.at, step, old.weights)
        new = _hastened(old, follow(stepper, old, step, ceiling, budget), error)
        doubtful, failed = ~calm & ~(error.doubt <= _DOUBT), new.stop > 0
        # One that came back from below the floor must be followed further down, not more closely.
        trough = new.trough
        deeper = trough < new.floor / _BELOW_FLOOR
        # An estimate can cancel by chance, so the next run must also satisfy this one's.
        factor = jnp.fmax(_TIGHTER, _MARGIN * error.doubt / _DOUBT).clip(max=_TIGHTER**2)
        rtol = jnp.where(deeper, new.rtol, jnp.maximum(new.rtol / factor, TIGHTEST))
        tighter = (doubtful & (new.rtol > TIGHTEST)) | (failed & (new.rtol > CAREFUL))
        starts_over = tighter | (deeper & (doubtful | failed))
        stop = jnp.select(
            [failed, doubtful, (new.turns > _TURNS) & ~calm],
            [new.stop, Status.unsettled, Stop.swinging],
            new.stop,
        )
        return loops.select(
            starts_over & (new.stop != Status.unsettled) & (new.stop != Status.not_converged),
            (afresh(rtol, jnp.where(deeper, trough**2, new.floor), new.at.steps), no_error),
            (eqx.tree_at(lambda run: run.stop, new, stop), error),
        )

    def goes_on(state: tuple[March, PathError]) -> Bool[Array, ""]:
        return state[0].stop == Stop.not_yet

    def to_rest(state: tuple[March, PathError], left: ArrayLike | None) -> tuple[March, PathError]:
        lanes = loops.lanes_for(start.shape)
        run, error = loops.while_loop(goes_on, advance, state, lanes=lanes, unroll=True, left=left)
        run, sure = _cleared(model, run)
        anew = afresh(run.rtol, run.floor * 0.1**_DECADES, run.at.steps)
        # Only a pause needs the error kept. Without it, a whole march has less to compile.
        kept = no_error if left is None else loops.select(sure, error, no_error)
        return loops.select(sure, run, anew), kept

    return Legs((first, no_error), goes_on, to_rest, lambda state: state[0].at_end())
