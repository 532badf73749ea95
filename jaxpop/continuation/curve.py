"""Pseudo-arclength continuation of any curve, with step control and the location of events."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpop.continuation.events import TIGHT, Corrector, Flags, Point, Tests, Vector, events_within
from jaxpop.continuation.trend import Trend

_EASY_TURN, _SHARPEST_TURN = 0.08, 0.2
"""In radians: what a step aims at, and what has it taken again."""
_ANY_TURN = 20
"""The same at a corner. A point farther off than this many half steps lies on another curve."""
_CLOSED = 1e-6
"""A leg that ends this near its first point has gone round."""
_SHORTEST = 1e-9
"""The step at which a curve counts as lost."""
_TRIALS_PER_POINT = 20
"""The budget of steps. A kink takes about twenty halvings."""
_FINEST = 1 / 256
"""The shortest step that a wary test can ask for, as a share of the longest."""


class Curve(NamedTuple):
    """Points in order along a curve, events among them."""

    points: list[Point]
    complete: bool
    """Whether it closed, or both legs reached a limit."""


def _turn(base: Point, point: Point, step: float) -> float:
    """The angle by which the tangent, or the chord, has turned on the way to `point`."""
    aside = base.length(point.place - base.place - step * base.tangent)
    bent = base.length(point.tangent / base.length(point.tangent) - base.tangent)
    return np.maximum(bent, 2 * aside / step)


@dataclass(frozen=True)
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
        tight, shortest: the width of an event's bracket, and the step at which a curve is lost.
    """

    correct: Corrector
    limits: Flags
    longest: float
    most: int
    corner: float = 1e-6
    wary: Flags | bool = False
    tight: float = TIGHT
    shortest: float = _SHORTEST

    @property
    def _finest(self) -> float:
        return _FINEST * self.longest

    def _watched(self, point: Point) -> Tests:
        return np.where(self.wary, point.tests, np.nan)

    def _is_smooth(self, base: Point, far: Point, step: float, trend: Trend) -> bool:
        sharpest = _ANY_TURN if step <= self.corner else _SHARPEST_TURN
        foreseen = trend.surprise(step, self._watched(far), far.noise) <= 1
        return _turn(base, far, step) < sharpest and (foreseen or step <= 2 * self._finest)

    async def _leg(self, base: Point, home: Vector) -> Curve:
        """The points after `base`, in its direction. No step passes the place `home`."""
        points, trend = [], Trend.at(self._watched(base))
        # `free` is the step that the bend allows. A wary test has no trend until a first short one.
        free = self.longest / 4
        step = self._finest if np.any(self.wary) else free
        for _ in range(_TRIALS_PER_POINT * self.most):
            if len(points) > self.most - 2:
                break
            far, events = await self.correct(base.place + step * base.tangent, base.normal), None
            if far and self._is_smooth(base, far, step, trend):
                events = await events_within(self.correct, base, far, step, self.limits, self.tight)
            if far is None or events is None:
                if step < self.shortest:  # A model may cease to exist just past a limit.
                    return Curve(points, any(self.limits & (base.tests > -10 * _SHORTEST)))
                step = free = step / 2
                continue

            # An event may be singular, so no step ever starts from one.
            points += events if events and events[-1].is_past(self.limits) else [*events, far]
            left = far.length(way := home - far.place)
            if points[-1].is_past(self.limits) or (len(points) > 4 and left < 1e-3 * step):
                return Curve(points[: self.most], len(points) <= self.most)
            free = step * np.clip(_EASY_TURN / _turn(base, far, step), 0.5, max(2, free / step))
            free = min(max(free, min(2 * step, self.corner)), self.longest)
            base, trend = far, trend.after(step, self._watched(far))
            step, ahead = min(free, trend.reach(far.noise) + self._finest), float(far.normal @ way)
            step = ahead if left < 1.1 * ahead and ahead < 1.2 * step else step
        return Curve(points[: self.most], False)

    async def onwards(self, guess: Vector, normal: Vector) -> list[Point]:
        """The points of the curve from the plane through `guess`, on the side of the normal."""
        if (first := await self.correct(guess, normal)) is None:
            return []
        if first.is_past(self.limits):
            return [first._replace(zeros=self.limits & (first.tests > 0))]
        return [first, *(await self._leg(first, first.place)).points]

    async def __call__(self, guess: Vector, normal: Vector, beyond: Vector | None = None) -> Curve:
        """The curve that meets the plane through `guess`; empty if none does.

        The leg against the normal may set out from `beyond` a singular place, and so leave it out.
        """
        if (first := await self.correct(guess, normal)) is None:
            return Curve([], False)
        back = None if beyond is None else await self.correct(beyond, -normal)
        middle = [back, first] if back else [first]
        home = middle[0].place
        ahead, arrived = await self._leg(first, home)
        if arrived and len(ahead) > 3 and first.length(home - ahead[-1].place) < _CLOSED:
            return Curve([*middle, *ahead], True)
        back = back or await self.correct(first.place, -first.normal)
        # A closed curve that was too long for one leg ends where that one did.
        home = ahead[-1].place if ahead and not arrived else first.place
        behind, returned = await self._leg(back, home) if back else ([], False)
        arrived |= bool(behind) and first.length(home - behind[-1].place) < _CLOSED
        return Curve([*behind[::-1], *middle, *ahead], bool(arrived and returned))
