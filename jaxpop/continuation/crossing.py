"""Where a function first crosses zero: a walk to a change of sign, then Chandrupatla's method."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpop.compilation.loops import select
from jaxpop.continuation.trend import Trend
from jaxpop.linalg.scales import Scalar

_ROUNDS = 1000
"""The most samples. A smooth function takes about 50, and each jump or gap as many again."""
_TOLERANCE = 1e-11
"""Of a zero, as a share of the range."""
_LONGEST, _SHORTEST = 1 / 32, 1e-5
"""Of a step, as shares of the range. Zeros closer together than the shortest may cancel."""
_NEAR_ZERO = 16
"""A range over decades counts as at most this many times x, so that each decade is walked."""
_CHANGE = 4
"""The most by which one step differs from the last."""


class Sample(eqx.Module):
    """The function at `x`. Its value is NaN if it failed, for the reason that `code` gives."""

    x: Scalar
    values: Float[Array, " watched"]
    """The function, and then any others whose approach to zero foretells its own."""
    code: Int[Array, ""]
    state: PyTree
    """Floats that vary smoothly with `x`, from which the next sample gets its guess."""

    @property
    def value(self) -> Scalar:
        return self.values[0]


class Crossing(eqx.Module):
    """A zero. Without one, the function failed, kept its sign, or else jumped."""

    found: Bool[Array, ""]
    keeps_sign: Bool[Array, ""]
    code: Int[Array, ""]
    """That of the first sample that failed for good, or 0."""
    x: Scalar
    sign: Scalar
    """The function's before the zero, or where the walk ended; NaN if it has none there."""
    state: PyTree
    """At the zero, or else at the farthest sample that did not fail."""


class _Phase(enum.IntEnum):
    walk = 0
    narrow = 1
    found = 2
    ended = 3


class _Search(eqx.Module):
    phase: Int[Array, ""]
    newest: Sample
    other: Sample
    """The sample before the newest; once there is a bracket, its other end."""
    farthest: Sample
    dropped: tuple[Scalar, Scalar]
    trend: Trend
    stride: Scalar
    sign: Scalar
    """Of the last value on the walk that was not zero; 0 if all were, and NaN if none is known."""
    rise: Scalar
    """The change of value across the bracket, when that was last much wider than the tolerance."""
    unbroken: Bool[Array, ""]
    code: Int[Array, ""]
    rounds: Int[Array, ""]

    @property
    def width(self) -> Scalar:
        return jnp.abs(self.other.x - self.newest.x)

    def state_at(self, x: Scalar) -> PyTree:
        share = jnp.where(self.width > 0, (x - self.newest.x) / (self.other.x - self.newest.x), 0)
        return jax.tree.map(lambda a, b: a + share * (b - a), self.newest.state, self.other.state)


def _inside(s: _Search, tolerance: Scalar) -> Scalar:
    """By inverse quadratic interpolation if that is monotone in the bracket, else the middle."""
    (a, fa), (b, fb), (c, fc) = (s.newest.x, s.newest.value), (s.other.x, s.other.value), s.dropped
    along, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
    share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    share = jnp.where((up**2 < along) & ((1 - up) ** 2 < 1 - along), share, 0.5)
    return a + (b - a) * share.clip(tolerance / s.width, 1 - tolerance / s.width)


@dataclass(frozen=True)
class _Range:
    low: Scalar
    high: Scalar
    goes_on: bool

    @property
    def tolerance(self) -> Scalar:
        rounding = 4 * jnp.finfo(float).eps * (abs(self.low) + abs(self.high))
        return _TOLERANCE * (self.high - self.low) + rounding

    def strides(self, x: Scalar) -> tuple[Scalar, Scalar]:
        """The shortest and the longest step from `x`."""
        scale = jnp.where(self.low * self.high > 0, _NEAR_ZERO * jnp.abs(x), jnp.inf)
        scale = jnp.minimum(scale, self.high - self.low)
        # A bracket must be able to shrink a hundredfold, which tells a zero from a jump.
        shortest = jnp.maximum(_SHORTEST * scale, 200 * self.tolerance)
        return shortest, jnp.maximum(_LONGEST * scale, shortest)

    def next_x(self, s: _Search) -> Scalar:
        ahead = s.newest.x + s.stride
        ahead = jnp.where(ahead > self.high - self.tolerance, self.high, ahead)
        phases = [s.phase == _Phase.walk, s.phase == _Phase.narrow]
        return jnp.select(phases, [ahead, _inside(s, self.tolerance)], jnp.nan)

    def _past_a_break(self, s: _Search, at: Sample, code: Array) -> _Search:
        """The walk begun again `at` a sample beyond a failure or a jump, if it may go on."""
        shortest, longest = self.strides(at.x)
        return replace(
            s,
            phase=jnp.where(self.goes_on & (at.x < self.high), _Phase.walk, _Phase.ended),
            newest=at,
            other=at,
            trend=Trend.at(at.values),
            stride=jnp.where(jnp.isfinite(at.value), shortest, longest),
            sign=jnp.sign(at.value) if self.goes_on else s.sign,
            unbroken=jnp.array(False),
            code=jnp.where(s.code == 0, code, s.code),
        )

    def walked(self, s: _Search, sample: Sample) -> _Search:
        step, sign, last = sample.x - s.newest.x, jnp.sign(sample.value), sample.x == self.high
        shortest, longest = self.strides(sample.x)
        failed, first = ~jnp.isfinite(sample.value), ~jnp.isfinite(s.newest.value)
        # A function that touches zero and turns back does not cross; at an end none can tell.
        crosses = (s.sign * sign < 0) | ((s.sign == 0) & (sign != 0))
        crosses |= last & (sign == 0) & (jnp.abs(s.newest.value) > 0)
        surprise, trend = s.trend.surprise(step, sample.values), s.trend.after(step, sample.values)
        stride = step * jnp.minimum(_CHANGE, (2 * surprise) ** -0.5)
        stride = jnp.minimum(stride, trend.reach() + shortest).clip(shortest, longest)
        moved = replace(
            s,
            phase=jnp.select([crosses, last], [_Phase.narrow, _Phase.ended], _Phase.walk),
            newest=sample,
            other=select(first, sample, s.newest),
            farthest=sample,
            dropped=(s.other.x, s.other.value),
            trend=trend,
            stride=jnp.where(first, shortest, stride),
            sign=jnp.select([first, crosses & (sign != 0), sign == 0], [sign, -sign, s.sign], sign),
            rise=jnp.abs(sample.value - s.newest.value),
        )
        again = ~first & (failed | (surprise > 1)) & (step > 2 * shortest)
        shorter = replace(s, stride=jnp.maximum(step / _CHANGE, shortest))
        return select(
            again, shorter, select(failed, self._past_a_break(s, sample, sample.code), moved)
        )

    def narrowed(self, s: _Search, sample: Sample) -> _Search:
        stays = jnp.sign(sample.value) == jnp.sign(s.newest.value)
        other, dropped = select(stays, (s.other, s.newest), (s.newest, s.other))
        wide = jnp.abs(sample.x - other.x) > self.strides(sample.x)[0] / 2
        rise = jnp.where(wide, jnp.abs(sample.value - other.value), s.rise)
        return replace(s, newest=sample, other=other, dropped=(dropped.x, dropped.value), rise=rise)

    def judged(self, s: _Search) -> _Search:
        """A bracket that can shrink no more holds a zero or a break."""
        a, b = s.newest.value, s.other.value
        narrows, tight = s.phase == _Phase.narrow, s.width <= 2 * self.tolerance
        # Across a jump the change of value does not shrink with the bracket.
        found = (a * jnp.sign(b) == 0) | (tight & (jnp.abs(a - b) < 0.1 * s.rise))
        broken = narrows & ~found & (tight | ~jnp.isfinite(a))
        s = replace(s, phase=jnp.where(narrows & found, _Phase.found, s.phase))
        return select(broken, self._past_a_break(s, s.farthest, s.newest.code), s)


def find_crossing(
    function: Callable[[Scalar, PyTree], Sample],
    between: tuple[ArrayLike, ArrayLike],
    guess: PyTree,
    *,
    watched: int = 1,
    goes_on: bool = False,
) -> Crossing:
    """The first zero that a walk from the low end of `between` to the high end passes.

    Args:
        function: of x and a guess of its state there. It is traced once. Under `vmap` it is given
            NaN for a member that has ended, and should then fail at no cost.
        between: the ends.
        guess: the state at the low end.
        watched: how many values a sample has.
        goes_on: whether to walk on past failures and jumps, as one can that needs no guess.
    """
    span = _Range(jnp.asarray(between[0], float), jnp.asarray(between[1], float), goes_on)

    def advance(s: _Search) -> _Search:
        x = span.next_x(s)
        sample = function(x, s.state_at(x))
        sample = replace(sample, code=sample.code.astype(int))
        new = select(s.phase == _Phase.walk, span.walked(s, sample), span.narrowed(s, sample))
        return replace(span.judged(new), rounds=s.rounds + 1)

    nan, zero = jnp.full((), jnp.nan, float), jnp.zeros((), int)
    none = Sample(span.low, jnp.full(watched, nan), zero, guess)
    first = _Search(
        phase=zero + _Phase.walk,
        newest=none,
        other=none,
        farthest=none,
        dropped=(nan, nan),
        trend=Trend.at(none.values),
        stride=jnp.zeros(()),
        sign=nan,
        rise=nan,
        unbroken=jnp.array(True),
        code=zero,
        rounds=zero,
    )
    end = jax.lax.while_loop(
        lambda s: (s.phase <= _Phase.narrow) & (s.rounds < _ROUNDS), advance, first
    )
    a, b, found = end.newest, end.other, end.phase == _Phase.found
    x = jnp.where(found, a.x + (b.x - a.x) * a.value / (a.value - b.value), nan)
    state = select(found, end.state_at(x), end.farthest.state)
    return Crossing(found, (end.phase == _Phase.ended) & end.unbroken, end.code, x, end.sign, state)
