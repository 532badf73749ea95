"""Points on a curve, and the search between two of them for the zeros of their tests."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.compilation.loops import select
from jaxpop.linalg.scales import Scalar

Vector = Float[Array, " n"]
Tests = Float[Array, " test"]
Flags = Bool[Array, " test"]

_TIGHT = 1e-10


class Point(eqx.Module):
    """A point on a curve, in coordinates in which the whole curve is about 1 long.

    Attributes:
        tangent: of length 1.
        metric: the weight of each coordinate in a squared length.
        tests: functions along the curve whose zeros are events; NaN where one does not apply.
        noise: the size below which the sign of each test means nothing.
        found: whether the corrector converged.
        notes: whatever else is to be kept of the point.
    """

    place: Vector
    tangent: Vector
    metric: Vector
    tests: Tests
    noise: Tests
    found: Bool[Array, ""]
    notes: Any

    def length(self, vector: Vector) -> Scalar:
        return jnp.sqrt(jnp.sum(self.metric * vector**2, -1))

    @property
    def normal(self) -> Vector:
        return self.metric * self.tangent


class _Side(eqx.Module):
    """One end of a bracket, `offset` along the step."""

    point: Point
    offset: Scalar
    weight: Tests
    """Anderson and Bjorck's, which keeps the secants from creeping up from one side."""
    kept: Bool[Array, ""]
    """Whether the last trial left it standing."""

    @staticmethod
    def at(point: Point, offset: ArrayLike) -> "_Side":
        return _Side(
            point, jnp.asarray(offset, float), jnp.ones_like(point.tests), jnp.array(False)
        )

    def outlasting(self, replaced: Point, trial: Point) -> "_Side":
        factor = 1 - trial.tests / replaced.tests
        weight = self.weight * jnp.where(self.kept, jnp.where(factor > 0, factor, 0.5), 1)
        return _Side(self.point, self.offset, weight, jnp.array(True))


class Bracket(eqx.Module):
    """The part of a step that holds the first zero of any `watched` test."""

    low: _Side
    high: _Side
    watched: Flags
    trials: Int[Array, ""]

    @staticmethod
    def over(base: Point, far: Point, step: Scalar) -> "Bracket":
        clear = jnp.maximum(jnp.abs(base.tests), jnp.abs(far.tests)) > base.noise
        watched = _differ(base, far) & clear
        return Bracket(_Side.at(base, 0), _Side.at(far, step), watched, jnp.zeros((), int))

    @property
    def crossing(self) -> Flags:
        return self.watched & _differ(self.low.point, self.high.point)

    @property
    def width(self) -> Scalar:
        return self.high.offset - self.low.offset

    @property
    def is_tight(self) -> Bool[Array, ""]:
        return self.width <= _TIGHT

    def _first_zero(self, low: Tests, high: Tests) -> Scalar:
        return jnp.min(jnp.where(self.crossing, low / (low - high), 1))

    def place(self, share: Scalar) -> Vector:
        return self.low.point.place + share * (self.high.point.place - self.low.point.place)

    def next_share(self) -> Scalar:
        """Where to try next: by a secant, and in turn by halving once secants have proved slow."""
        secant = self._first_zero(*(s.weight * s.point.tests for s in (self.low, self.high)))
        margin = jnp.minimum(0.5, _TIGHT / 2 / self.width)
        halves = (self.trials > 8) & (self.trials % 2 == 1)
        return jnp.where(halves, 0.5, secant.clip(margin, 1 - margin))

    def narrowed(self, trial: Point, share: Scalar) -> "Bracket":
        low, high = self.low, self.high
        new = _Side.at(trial, low.offset + share * self.width)
        sides = select(
            (self.watched & _differ(low.point, trial)).any(),
            (low.outlasting(high.point, trial), new),
            (new, high.outlasting(low.point, trial)),
        )
        return Bracket(*sides, self.watched, self.trials + 1)

    def event(self) -> Point:
        share = self._first_zero(self.low.point.tests, self.high.point.tests)
        return dataclasses.replace(self.high.point, place=self.place(share))

    def beyond(self, far: Point, step: Scalar) -> "Bracket":
        """The rest of the step. An event may be singular, so no step ever starts from one."""
        low = _Side.at(self.high.point, self.high.offset)
        return Bracket(low, _Side.at(far, step), self.watched & ~self.crossing, 0 * self.trials)


def _differ(a: Point, b: Point) -> Flags:
    return ((a.tests > 0) != (b.tests > 0)) & ~jnp.isnan(a.tests + b.tests)
