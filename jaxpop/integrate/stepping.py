"""Step-size control around any method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxpop.compilation.fusion import once
from jaxpop.compilation.loops import select
from jaxpop.integrate.automatic import Ledger
from jaxpop.integrate.rodas import Attempt
from jaxpop.integrate.solvers import Method
from jaxpop.integrate.tolerance import ReactingSystem, Tolerance
from jaxpop.linalg.scales import Scalar, Sizes
from jaxpop.linalg.stencil import Field
from jaxpop.model.timetable import Timetable

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.1, 10.0
"""The next step aims below the tolerance, and stays near the one whose error is known."""
_TREND_RANGE, _TREND_POWER = (0.7, 2), 0.6
"""The trend of the allowed step is carried on only in part, since one ratio may be chance."""
_STABLE_STEP = 1.4
"""Over the stiffness: half of RK4's limit of stability, as room for the state to change."""


class Point(eqx.Module):
    """Where an integration stands."""

    t: Scalar
    y: Field
    size: Sizes
    h: Scalar
    """The step to try next."""
    steps: Int[Array, ""]
    memory: PyTree
    allowed: Scalar
    """The step that would just have met the tolerance when last one was accepted; or NaN."""
    unsolved: Int[Array, ""] | None = None
    """On a rectangle, how many attempts have been left so."""

    def without(self, gone: Bool[Array, "m *#grid"]) -> "Point":
        left = (once(jnp.where(gone, 0, self.y)), jnp.where(gone, 0, self.size))
        return eqx.tree_at(lambda at: (at.y, at.size), self, left)


class Step(eqx.Module):
    """One try. If it was rejected, `end` is the old point with a shorter next step."""

    end: Point
    accepted: Bool[Array, ""]
    h: Scalar
    attempt: Attempt
    overdraws: ArrayLike = False
    """Whether an event at its end took a density below zero."""


class Stepper(eqx.Module):
    system: ReactingSystem
    solver: Method
    tolerance: Tolerance
    fixed_step: ArrayLike | None = None
    timetable: Timetable | None = None
    """Steps end on its times. With one, `system` is a model."""

    def start(self, y: Field, first_step: ArrayLike | None = None) -> Point:
        stiffness = jax.lax.stop_gradient(self.system.jacobian(y).stiffness())
        rtol = self.tolerance.rtol
        if (given := first_step if self.fixed_step is None else self.fixed_step) is not None:
            h = jnp.asarray(given, y.dtype)
        elif self.solver.is_adaptive:
            h = rtol**0.25 / stiffness
        else:
            h = _STABLE_STEP / stiffness
        t, size = jnp.zeros((), y.dtype), jax.lax.stop_gradient(self.system.peak(y))
        memory = self.solver.with_tolerances(rtol, size).first_memory(self.system, t, h, y)
        none = jnp.zeros((), jnp.int32)
        return Point(t, y, size, h, none, memory, jnp.nan * t, none if y.ndim == 3 else None)

    def step(
        self,
        at: Point,
        longest: ArrayLike = jnp.inf,
        *,
        least: Sizes | float = 0.0,
        slack: ArrayLike = 1.0,
        greatest_growth: ArrayLike = _GREATEST_FACTOR,
        further: Callable[[Attempt, Scalar], Scalar] | None = None,
        until: ArrayLike | None = None,
    ) -> Step:
        """Try a step. `least` and `slack` are as for `Tolerance.excess`.

        `further` is another such excess, of the attempt and its length, to hold the step to.
        A step that ends on the time `until` moves with it, where `longest` has no derivative.
        """
        how = (least, slack, greatest_growth, further)
        h = jnp.minimum(at.h, jax.lax.stop_gradient(longest))
        if (table := self.timetable) is None:
            h = h if until is None else jnp.minimum(h, until - at.t)
            return self._tried(at, h, *how)
        model: Any = self.system
        stop, h = table.after(at.t), jnp.minimum(h, table.longest)
        stop = stop if until is None else jnp.where(until <= stop + table.margin(stop), until, stop)
        lands = stop - at.t <= h + table.margin(stop)
        h = jnp.where(lands, stop - at.t, h)
        within = dataclasses.replace(self, system=model.between(table.window(at.t, at.t + h)))
        step = within._tried(at, h, *how)
        end, lands = step.end, lands & step.accepted
        stop = jnp.where(lands, stop, end.t)  # Nothing is read at a time that may never come.
        y = model.pulsed(end.y, stop, [lands & due for due in table.due(stop)])
        size = jax.lax.stop_gradient(model.peak(y)) if model.pulses else end.size
        # A step that was cut short says nothing against the longer one.
        following = jnp.maximum(end.h, at.h) if self.solver.is_adaptive else at.h
        beyond = model.between(table.window(stop, stop + following))
        if not isinstance(memory := end.memory, Ledger):  # That holds nothing of the state.
            memory = self.solver.first_memory(beyond, stop, stop + following, y)
        landed = Point(
            stop, y, size, following, end.steps, memory, jnp.nan * end.allowed, end.unsolved
        )
        below = (y < jnp.minimum(end.y, 0) - self.tolerance.rtol * size) & model.unsigned(y)
        return Step(select(lands, landed, end), step.accepted, h, step.attempt, below.any())

    def opened(self, y: Field) -> Field:
        """`y` after the events that fall on the very start."""
        model: Any = self.system
        return y if self.timetable is None else model.pulsed(y, 0.0, self.timetable.due(0.0))

    def _tried(
        self,
        at: Point,
        h: Scalar,
        least: Sizes | float,
        slack: ArrayLike,
        greatest_growth: ArrayLike,
        further: Callable[[Attempt, Scalar], Scalar] | None,
    ) -> Step:
        # Counted from zero, a short step keeps its digits however late it comes.
        t0 = jnp.zeros_like(at.t) if self.system.autonomous else at.t
        solver = self.solver.with_tolerances(self.tolerance.rtol, at.size)
        tried = solver.attempt(self.system, t0, t0 + h, at.y, at.memory)
        size = jax.lax.stop_gradient(self.system.peak(tried.y))
        accepted = jnp.isfinite(size).all() & tried.succeeded
        if self.fixed_step is None and self.solver.is_adaptive:
            if (paces := tried.paces) is None:
                jacobian = tried.jacobian or self.system.jacobian(at.y, t0)
                tried, paces = tried._replace(jacobian=jacobian), abs(jacobian.diagonal())
            states, leeway = (at.y, tried.y), tried.leeway
            allowances = (least, slack, leeway.factor if leeway else 1)
            judged = (self.system, t0, h, states, paces, tried.error, at.size, *allowances)
            excess = self.tolerance.excess(*jax.lax.stop_gradient(judged), order=self.solver.order)
            excess = excess if further is None else jnp.maximum(excess, further(tried, h))
            excess = jnp.where(accepted & (excess >= 0), excess, jnp.inf)
            accepted = excess <= 1
            last = jax.lax.stop_gradient(h)
            allowed = last * excess ** (-1 / self.solver.order)
            allowed = leeway.held(allowed) if leeway else allowed
            # While transients die the allowed step grows steadily, so its trend is carried on.
            trend = jnp.where(accepted, jnp.nan_to_num(allowed / at.allowed, nan=1.0), 1)
            following = _SAFETY * allowed * trend.clip(*_TREND_RANGE) ** _TREND_POWER
            following = jnp.clip(following, _LEAST_FACTOR * last, greatest_growth * last)
            allowed = jnp.where(accepted, allowed, at.allowed)
        else:
            following, allowed = jnp.where(accepted, at.h, 0), at.allowed
        kept = at.memory if tried.if_rejected is None else tried.if_rejected
        t, y, size, memory = select(
            accepted, (at.t + h, tried.y, size, tried.memory), (at.t, at.y, at.size, kept)
        )
        unsolved = at.unsolved if tried.unsolved is None else at.unsolved + tried.unsolved
        end = Point(t, y, size, following, at.steps + 1, memory, allowed, unsolved)
        # Any lower, and rounding would stall the steps.
        underflows = (size < at.size) & (size < jnp.finfo(size.dtype).tiny ** 0.9)
        return Step(end.without(underflows), accepted, h, tried)


def is_stuck(at: Point) -> Bool[Array, ""]:
    """Whether the step has shrunk to nothing."""
    limits = jnp.finfo(at.h.dtype)
    return ~(at.h > jnp.maximum(limits.eps * at.t, limits.tiny**0.25))
