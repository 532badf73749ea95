"""Pseudo-arclength continuation of any curve, with step control and the location of events.

The corrector is the costly part, so it appears once: each round of one loop tries one point,
which begins a leg, takes a step, or narrows the bracket about an event within that step.
"""

import dataclasses
import enum
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxpop.compilation.loops import select
from jaxpop.continuation.events import Bracket, Point, Vector
from jaxpop.continuation.trend import Trend
from jaxpop.linalg.scales import Scalar

_EASY_TURN, _SHARPEST_TURN = 0.08, 0.2
_CLOSED = 1e-6
_SHORTEST = 1e-9
_TRIALS_PER_POINT = 20
_FINEST = 1 / 256
"""The shortest step that a wary test can ask for, as a share of the longest."""


Corrector = Callable[[Vector, Vector], Point]
"""From a guess and a normal: the curve's point on that plane, its tangent on the normal's side."""


class Curve(eqx.Module):
    """Points in order along a curve, events among them. Past the last, none is `found`."""

    points: Point
    events: Bool[Array, "point test"]
    complete: Bool[Array, ""]
    """Whether it closed, or both legs reached a limit."""


class _Phase(enum.IntEnum):
    begin = 0
    step = 1
    locate = 2
    ended = 3


class _Leg(eqx.Module):
    """The way from the first point in one direction."""

    phase: Int[Array, ""]
    base: Point
    far: Point
    step: Scalar
    free_step: Scalar
    """The step that the bend allows, which a wary test may have cut short."""
    trend: Trend
    bracket: Bracket
    count: Int[Array, ""]
    """The points that are kept, and `count_at_base` those before the present step."""
    count_at_base: Int[Array, ""]
    arrived: Bool[Array, ""]

    @staticmethod
    def begun(at: Point, tracer: "Tracer", phase: ArrayLike) -> "_Leg":
        none, free = jnp.zeros((), int), jnp.asarray(tracer.longest / 4, float)
        # A wary test has no trend until a first short step has shown it.
        step = jnp.where(jnp.any(tracer.wary), tracer.finest, free)
        trend, bracket = Trend.at(tracer.watched(at)), Bracket.over(at, at, step)
        phase = jnp.asarray(phase, int)
        return _Leg(phase, at, at, step, free, trend, bracket, none, none, jnp.array(False))

    def guess(self) -> Vector:
        ahead = (
            self.base.place + jnp.where(self.phase == _Phase.step, self.step, 0) * self.base.tangent
        )
        within = self.bracket.place(self.bracket.next_share())
        return jnp.where(self.phase == _Phase.locate, within, ahead)

    def turn(self, point: Point) -> Scalar:
        """The angle by which the tangent, or the chord, has turned on the way to `point`."""
        aside = self.base.length(point.place - self.base.place - self.step * self.base.tangent)
        bent = self.base.length(point.tangent / self.base.length(point.tangent) - self.base.tangent)
        return jnp.maximum(bent, 2 * aside / self.step)

    def retried(self, limits: ArrayLike) -> "_Leg":
        """With half the step. A model may cease to exist just past a limit, and stall it there."""
        stalled = self.step < _SHORTEST
        return dataclasses.replace(
            self,
            phase=jnp.where(stalled, _Phase.ended, _Phase.step),
            step=self.step / 2,
            free_step=self.step / 2,
            count=self.count_at_base,
            arrived=stalled & (limits & (self.base.tests > -10 * _SHORTEST)).any(),
        )

    def moved_on(self, first: Point, tracer: "Tracer") -> "_Leg":
        """From the end of this step, with a step that suits the bend and does not pass `first`."""
        far = self.far
        growth = jnp.maximum(2, self.free_step / self.step)
        free = self.step * (_EASY_TURN / self.turn(far)).clip(0.5, growth)
        free = free.clip(jnp.minimum(2 * self.step, tracer.corner), tracer.longest)
        trend = self.trend.after(self.step, tracer.watched(far))
        step = jnp.minimum(free, trend.reach(far.noise) + tracer.finest)
        home = first.place - far.place
        closed = (self.count > 3) & (far.length(home) < 1e-3 * self.step)
        ahead = far.normal @ home
        step = jnp.where((far.length(home) < 1.1 * ahead) & (ahead < 1.2 * step), ahead, step)
        arrived = closed | (tracer.limits & (far.tests > 0)).any()
        phase, count = jnp.where(arrived, _Phase.ended, _Phase.step), self.count + 1
        return _Leg(phase, far, far, step, free, trend, self.bracket, count, count, arrived)


class _Log(eqx.Module):
    """The first point in the middle, with a leg on either side."""

    points: Point
    events: Bool[Array, "point test"]

    def written(self, place: Array, wanted: Array, point: Point, events: ArrayLike) -> "_Log":
        place = jnp.where(wanted, place, len(self.events))
        entry = _Log(point, jnp.broadcast_to(events, point.tests.shape))
        return jax.tree.map(lambda rows, row: rows.at[place].set(row, mode="drop"), self, entry)


class _Trace(eqx.Module):
    leg: _Leg
    sense: Int[Array, ""]
    """1 on the first leg, -1 on the second, and 0 when both have ended."""
    first: Point
    log: _Log
    counts: Int[Array, " 2"]
    complete: Bool[Array, ""]
    trials: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Tracer:
    """Follows a curve both ways from a point.

    Attributes:
        correct: the corrector.
        limits: for each test, whether the curve ends where it turns positive.
        longest: the longest step.
        most: the most points on either side of the first.
        corner: a step this short may turn by any angle, so that a kink does not end the curve.
        wary: for each test, whether steps heed its trend. Two zeros of any other test within a
            step go unseen.
    """

    correct: Corrector
    limits: ArrayLike
    longest: float
    most: int
    corner: float = 1e-6
    wary: ArrayLike = False

    @property
    def finest(self) -> float:
        return _FINEST * self.longest

    def watched(self, point: Point) -> Array:
        return jnp.where(self.wary, point.tests, jnp.nan)

    def _advanced(self, old: _Trace, trial: Point) -> tuple[_Leg, _Log]:
        """After a trial that takes a step or narrows a bracket."""
        leg, steps = old.leg, old.leg.phase == _Phase.step
        sharpest = jnp.where(leg.step <= self.corner, 20, _SHARPEST_TURN)
        foreseen = leg.trend.surprise(leg.step, self.watched(trial), trial.noise) <= 1
        smooth = (leg.turn(trial) < sharpest) & (foreseen | (leg.step <= 2 * self.finest))
        good = trial.found & (leg.phase != _Phase.begin) & (~steps | smooth)
        far, narrowed = (
            select(steps, trial, leg.far),
            leg.bracket.narrowed(trial, leg.bracket.next_share()),
        )
        bracket = select(steps, Bracket.over(leg.base, trial, leg.step), narrowed)
        events, event = bracket.crossing, bracket.event()
        located = good & events.any() & bracket.is_tight
        stops = located & (events & self.limits & (event.tests > 0)).any()
        bracket = select(located, bracket.beyond(far, leg.step), bracket)
        moves = good & ~stops & ~bracket.crossing.any()

        count, phase = leg.count + located, jnp.where(stops, _Phase.ended, _Phase.locate)
        log = old.log.written(self.most + old.sense * count, located, event, events)
        log = log.written(self.most + old.sense * (count + 1), moves, far, False)
        new = dataclasses.replace(
            leg, phase=phase, far=far, bracket=bracket, count=count, arrived=stops
        )
        new = select(moves, new.moved_on(old.first, self), new)
        return select(good, new, leg.retried(self.limits)), log

    def _round(self, old: _Trace, is_new: Callable[[Point], Array]) -> _Trace:
        trial = self.correct(old.leg.guess(), old.leg.base.normal)
        begins, forwards = old.leg.phase == _Phase.begin, old.sense > 0
        opens = begins & forwards
        unwanted = opens & ~(trial.found & is_new(trial))
        first = select(opens, dataclasses.replace(trial, found=~unwanted), old.first)
        leg, log = self._advanced(old, trial)
        phase = jnp.where(trial.found & ~unwanted, _Phase.step, _Phase.ended)
        leg = select(begins, _Leg.begun(trial, self, phase), leg)

        ended = (leg.phase == _Phase.ended) | (leg.count > self.most - 2)
        closed = (
            leg.arrived & (leg.count > 3) & (first.length(first.place - leg.base.place) < _CLOSED)
        )
        back = dataclasses.replace(first, tangent=-first.tangent)
        return _Trace(
            leg=select(ended, _Leg.begun(back, self, _Phase.begin), leg),
            sense=jnp.where(ended, jnp.where(forwards & ~closed & ~unwanted, -1, 0), old.sense),
            first=first,
            log=log.written(jnp.asarray(self.most), opens, first, False),
            counts=old.counts.at[1 * forwards].set(leg.count),
            complete=old.complete & (~ended | leg.arrived | (unwanted & trial.found)),
            trials=old.trials + 1,
        )

    def __call__(
        self,
        guess: Vector,
        normal: Vector,
        is_new: Callable[[Point], Array] = lambda _: jnp.array(True),
    ) -> Curve:
        """The curve that meets the plane through `guess`; empty unless that point `is_new`."""
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.correct, guess, normal))
        seed = dataclasses.replace(blank, place=guess, tangent=normal, metric=jnp.ones_like(guess))
        size, none = 2 * self.most + 1, jnp.zeros((), int)
        log = _Log(blank, blank.tests > 0)
        log = jax.tree.map(lambda row: jnp.broadcast_to(row, (size, *row.shape)), log)
        leg = _Leg.begun(seed, self, _Phase.begin)
        last = jax.lax.while_loop(
            lambda trace: (trace.sense != 0) & (trace.trials < _TRIALS_PER_POINT * size),
            lambda trace: self._round(trace, is_new),
            _Trace(leg, none + 1, blank, log, jnp.zeros(2, int), jnp.array(True), none),
        )
        log = jax.tree.map(lambda rows: jnp.roll(rows, last.counts[0] - self.most, 0), last.log)
        kept = (jnp.arange(size) <= last.counts.sum()) & last.first.found
        points = dataclasses.replace(log.points, found=kept)
        return Curve(points, log.events & kept[:, None], last.complete & (last.sense == 0))
