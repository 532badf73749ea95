"""Step-size control around any Diffrax solver."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxpop.compilation.loops import select
from jaxpop.integrate import solvers
from jaxpop.integrate.solvers import AbstractSolver, Attempt, is_adaptive, term, with_tolerances
from jaxpop.integrate.tolerance import ReactingSystem, Tolerance
from jaxpop.linalg.scales import Scalar, Sizes
from jaxpop.linalg.stencil import Field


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

    def without(self, gone: Bool[Array, "m *#grid"]) -> "Point":
        left = (jnp.where(gone, 0, self.y), jnp.where(gone, 0, self.size))
        return eqx.tree_at(lambda at: (at.y, at.size), self, left)


class Step(eqx.Module):
    """One try. If it was rejected, `end` is the old point with a shorter next step."""

    end: Point
    accepted: Bool[Array, ""]
    h: Scalar
    attempt: Attempt


class Stepper(eqx.Module):
    system: ReactingSystem
    solver: AbstractSolver
    tolerance: Tolerance
    fixed_step: ArrayLike | None = None

    @property
    def order(self) -> int:
        """The power of the step by which an adaptive solver's error estimate goes."""
        return int(self.solver.error_order(term()))  # pyright: ignore[reportArgumentType]

    def start(self, y: Field, first_step: ArrayLike | None = None) -> Point:
        stiffness = jax.lax.stop_gradient(self.system.jacobian(y).stiffness())
        rtol = self.tolerance.rtol
        if (given := first_step if self.fixed_step is None else self.fixed_step) is not None:
            h = jnp.asarray(given, y.dtype)
        elif is_adaptive(self.solver):
            h = rtol**0.25 / stiffness
        else:  # Half of RK4's limit of stability, as room for the state to change.
            h = 1.4 / stiffness
        t, size = jnp.zeros((), y.dtype), jax.lax.stop_gradient(self.system.peak(y))
        memory = with_tolerances(self.solver, rtol, size).init(term(), t, h, y, self.system)
        return Point(t, y, size, h, jnp.zeros((), jnp.int32), memory, jnp.nan * t)

    def step(
        self,
        at: Point,
        longest: ArrayLike = jnp.inf,
        *,
        least: Sizes | float = 0.0,
        slack: ArrayLike = 1.0,
        greatest_growth: ArrayLike = 10.0,
        further: Callable[[Attempt, Scalar], Scalar] | None = None,
    ) -> Step:
        """Try a step. `least` and `slack` are as for `Tolerance.excess`.

        `further` is another such excess, of the attempt and its length, to hold the step to.
        """
        h = jnp.minimum(at.h, jax.lax.stop_gradient(longest))
        # Counted from zero, a short step keeps its digits however late it comes.
        t0 = jnp.zeros_like(at.t) if self.system.autonomous else at.t
        solver = with_tolerances(self.solver, self.tolerance.rtol, at.size)
        tried = solvers.attempt(solver, self.system, t0, t0 + h, at.y, at.memory)
        size = jax.lax.stop_gradient(self.system.peak(tried.y))
        accepted = jnp.isfinite(size).all() & tried.succeeded
        if self.fixed_step is None and is_adaptive(self.solver):
            judged = (self.system, t0, h, (at.y, tried.y), tried.error, at.size, least, slack)
            excess = self.tolerance.excess(*jax.lax.stop_gradient(judged), order=self.order)
            excess = excess if further is None else jnp.maximum(excess, further(tried, h))
            excess = jnp.where(accepted & (excess >= 0), excess, jnp.inf)
            accepted = excess <= 1
            allowed = h * excess ** (-1 / self.order)
            # While transients die the allowed step grows steadily, so its trend is carried on.
            trend = jnp.where(accepted, jnp.nan_to_num(allowed / at.allowed, nan=1.0), 1)
            following = 0.9 * allowed * trend.clip(0.7, 2) ** 0.6
            following = jnp.clip(following, 0.1 * h, greatest_growth * h)
            allowed = jnp.where(accepted, allowed, at.allowed)
        else:
            following, allowed = jnp.where(accepted, at.h, 0), at.allowed
        t, y, size, memory = select(
            accepted, (at.t + h, tried.y, size, tried.memory), (at.t, at.y, at.size, at.memory)
        )
        end = Point(t, y, size, following, at.steps + 1, memory, allowed)
        # Any lower, and rounding would stall the steps.
        underflows = (size < at.size) & (size < jnp.finfo(size.dtype).tiny ** 0.9)
        return Step(end.without(underflows), accepted, h, tried)

    def within(self, step_h: Scalar, dense: PyTree, fraction: ArrayLike) -> Field:
        """The state at a fraction of a step."""
        interpolation = self.solver.interpolation_cls(t0=jnp.zeros_like(step_h), t1=step_h, **dense)
        return interpolation.evaluate(fraction * step_h)


def is_stuck(at: Point) -> Bool[Array, ""]:
    """Whether the step has shrunk to nothing."""
    limits = jnp.finfo(at.h.dtype)
    return ~(at.h > jnp.maximum(limits.eps * at.t, limits.tiny**0.25))
