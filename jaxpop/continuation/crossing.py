"""Where a function first crosses zero: a walk to a change of sign, and then a bracket."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpop.continuation.bracket import Bracket, Side
from jaxpop.continuation.trend import Trend, Values

_SAMPLES = 1000
"""The most of a walk. A smooth function takes about 50, and each jump or gap as many again."""
_TOLERANCE = 1e-11
"""Of a zero, as a share of the range."""
_LONGEST, _SHORTEST = 1 / 32, 1e-5
"""Of a step, as shares of the range. Zeros closer together than the shortest may cancel."""
_NEAR_ZERO = 16
"""A range over decades counts as at most this many times x, so that each decade is walked."""
_CHANGE = 4
"""The most by which one step differs from the last."""
_JUMP = 0.1
"""A bracket that shrinks a hundredfold but keeps this share of its change of value holds a jump."""

State = tuple[np.ndarray, ...]
"""Floats that vary smoothly with x, from which the next sample gets its guess."""


class Sample(NamedTuple):
    """The function at `x`. Its value is NaN if it failed, for the reason that `code` gives."""

    x: float
    values: Values
    """The function, and then any others whose approach to zero foretells its own."""
    code: int
    state: State

    @property
    def value(self) -> float:
        return self.values[0]

    @property
    def failed(self) -> bool:
        return not math.isfinite(self.value)


Function = Callable[[float, State], Awaitable[Sample]]


class Crossing(NamedTuple):
    """A zero. Without one, the function failed, kept its sign, or else jumped.

    Attributes:
        code: that of the first sample that failed for good, or 0.
        sign: the function's before the zero, or where the walk ended; NaN if it has none there.
        state: at the zero, or else at the farthest sample that did not fail.
    """

    found: bool
    keeps_sign: bool
    code: int
    x: float
    sign: float
    state: State


def _state_at(x: float, a: Sample, b: Sample) -> State:
    share = 0 if a.x == b.x else (x - a.x) / (b.x - a.x)
    return tuple(one + share * (other - one) for one, other in zip(a.state, b.state, strict=True))


@dataclass(frozen=True)
class _Range:
    function: Function
    low: float
    high: float

    @property
    def tolerance(self) -> float:
        rounding = 4 * math.ulp(1) * (abs(self.low) + abs(self.high))
        return _TOLERANCE * (self.high - self.low) + rounding

    def strides(self, x: float) -> tuple[float, float]:
        """The shortest and the longest step from `x`."""
        scale = _NEAR_ZERO * abs(x) if self.low * self.high > 0 else math.inf
        scale = min(scale, self.high - self.low)
        # A bracket must be able to shrink a hundredfold, which tells a zero from a jump.
        shortest = max(_SHORTEST * scale, 200 * self.tolerance)
        return shortest, max(_LONGEST * scale, shortest)

    async def zero_between(self, a: Sample, b: Sample) -> Sample:
        """The zero; or a sample that failed, with the code 0 if the function jumps."""
        bracket = Bracket(Side(a.x, a.value, a), Side(b.x, b.value, b))
        rise = abs(a.value - b.value)
        while a.value != 0 and b.value != 0:
            if bracket.width <= 2 * self.tolerance:
                if abs(a.value - b.value) < _JUMP * rise:
                    break
                return a._replace(values=np.nan * a.values)
            x = bracket.next_x(self.tolerance)
            if (a := await self.function(x, _state_at(x, a, b))).failed:
                return a
            bracket.narrow(Side(x, a.value, a))
            b = bracket.other.kept
            if bracket.width > self.strides(x)[0] / 2:
                rise = abs(a.value - b.value)
        return Sample(x := bracket.zero(), np.zeros(1), 0, _state_at(x, a, b))


async def find_crossing(
    function: Function, between: tuple[float, float], guess: State, *, goes_on: bool = False
) -> Crossing:
    """The first zero that a walk from the low end of `between` to the high end passes.

    Args:
        function: of x and a guess of its state there.
        between: the ends.
        guess: the state at the low end.
        goes_on: whether to walk on past failures and jumps, as one can that needs no guess.
    """
    span = _Range(function, *between)
    last = before = farthest = Sample(span.low, np.full(1, np.nan), 0, guess)
    trend, stride, sign, code, unbroken = Trend.at(last.values), 0.0, math.nan, 0, True
    for _ in range(_SAMPLES):
        x = span.high if last.x + stride > span.high - span.tolerance else last.x + stride
        sample, step = await function(x, _state_at(x, last, before)), x - last.x
        (shortest, longest), new_sign = span.strides(x), np.sign(sample.value)
        surprise = trend.surprise(step, sample.values)
        if not last.failed and (sample.failed or surprise > 1) and step > 2 * shortest:
            stride = max(step / _CHANGE, shortest)
            continue

        obstacle = sample if sample.failed else None
        farthest = farthest if sample.failed else sample
        # A function that touches zero and turns back does not cross; at an end none can tell.
        crosses = sign * new_sign < 0 or (sign == 0 and new_sign != 0)
        if not obstacle and (crosses or (x == span.high and new_sign == 0 and abs(last.value) > 0)):
            sign = -new_sign if new_sign else sign
            if not (obstacle := await span.zero_between(sample, last)).failed:
                return Crossing(True, False, code, obstacle.x, sign, obstacle.state)

        if obstacle:
            code, unbroken = code or obstacle.code, False
            if not goes_on:
                break
        if obstacle or last.failed:
            before, trend, sign = sample, Trend.at(sample.values), new_sign
            stride = longest if sample.failed else shortest
        else:
            before, trend, sign = last, trend.after(step, sample.values), new_sign or sign
            stride = step * min(_CHANGE, (2 * surprise) ** -0.5)
            stride = min(max(min(stride, trend.reach() + shortest), shortest), longest)
        last = sample
        if x == span.high:
            return Crossing(False, unbroken, code, math.nan, sign, farthest.state)
    return Crossing(False, False, code, math.nan, sign, farthest.state)
