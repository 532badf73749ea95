"""Step-size control around any Diffrax solver, with errors relative to each component's size."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpop.model.stencil import Field, Stencil
from jaxpop.numerics.loops import select
from jaxpop.numerics.solvers import AbstractSolver, is_adaptive, succeeded, term, with_tolerances

Scalar = Float[Array, ""]


class System(Protocol):
    def rate(self, density: Field, t: ArrayLike = ...) -> Field: ...
    def jacobian(self, density: Field, t: ArrayLike = ...) -> Stencil: ...
    def peak(self, field: Field) -> Array: ...
    @property
    def autonomous(self) -> bool: ...


def relative(amount: Array, size: Array) -> Array:
    """`amount` over `size`, and zero where there is nothing to measure against."""
    return jnp.where(size == 0, 0, amount / jnp.where(size == 0, 1, size))


class Point(eqx.Module):
    """Where an integration stands."""

    t: Scalar
    y: Field
    size: Float[Array, "m *#grid"]
    h: Scalar
    """The step to try next."""
    steps: Int[Array, ""]
    memory: PyTree
    allowed: Scalar
    """The step that would just have met the tolerance when last one was accepted; or NaN."""


class Step(eqx.Module):
    """One try. If it was rejected, `end` is the old point with a shorter next step."""

    end: Point
    accepted: Bool[Array, ""]
    h: Scalar
    dense: PyTree


class Stepper(eqx.Module):
    system: System
    solver: AbstractSolver
    rtol: ArrayLike
    fixed_step: ArrayLike | None = None
    greatest_growth: float = eqx.field(default=10.0, static=True)

    def start(self, y: Field, first_step: ArrayLike | None = None) -> Point:
        stiffness = jax.lax.stop_gradient(self.system.jacobian(y).stiffness())
        if (given := first_step if self.fixed_step is None else self.fixed_step) is not None:
            h = jnp.asarray(given, y.dtype)
        elif is_adaptive(self.solver):
            h = jnp.asarray(self.rtol, y.dtype) ** 0.25 / stiffness
        else:  # Half of RK4's limit of stability, as room for the state to change.
            h = 1.4 / stiffness
        t, size = jnp.zeros((), y.dtype), jax.lax.stop_gradient(self.system.peak(y))
        memory = with_tolerances(self.solver, self.rtol, size).init(term(), t, h, y, self.system)
        return Point(t, y, size, h, jnp.zeros((), jnp.int32), memory, jnp.nan * t)

    def step(self, at: Point, longest: ArrayLike = jnp.inf) -> Step:
        h = jnp.minimum(at.h, jax.lax.stop_gradient(longest))
        # Counted from zero, a short step keeps its digits however late it comes.
        t0 = jnp.zeros_like(at.t) if self.system.autonomous else at.t
        y, error, dense, memory, result = with_tolerances(self.solver, self.rtol, at.size).step(
            term(), t0, t0 + h, at.y, self.system, at.memory, False
        )
        size = jax.lax.stop_gradient(self.system.peak(y))
        accepted = succeeded(result) & jnp.isfinite(size).all()
        if self.fixed_step is None and is_adaptive(self.solver):
            # A component that has only just appeared has no size to be accurate against.
            yardstick = jnp.where(at.size > 0, jnp.maximum(at.size, size), 0)
            # Past a pole the solution returns with the other sign, and the estimate sees nothing.
            jumps = (jnp.sign(y) * at.y < 0) & (jnp.abs(y - at.y) > at.size / 4)
            error = jnp.where(jumps, jnp.inf, jnp.asarray(error))
            excess = jnp.max(relative(self.system.peak(error), yardstick)) / self.rtol
            excess = jax.lax.stop_gradient(jnp.where(accepted, excess, jnp.inf))
            accepted = excess <= 1
            allowed = h * excess ** (-1 / self.solver.error_order(term()))  # pyright: ignore[reportOperatorIssue]
            # While transients die the allowed step grows steadily, so its trend is carried on.
            trend = jnp.where(accepted, jnp.nan_to_num(allowed / at.allowed, nan=1.0), 1).clip(
                0.7, 2
            )
            following = jnp.clip(0.9 * allowed * trend**0.6, 0.1 * h, self.greatest_growth * h)
            allowed = jnp.where(accepted, allowed, at.allowed)
        else:
            following, allowed = jnp.where(accepted, at.h, 0), at.allowed
        t, y, size, memory = select(
            accepted, (at.t + h, y, size, memory), (at.t, at.y, at.size, at.memory)
        )
        return Step(Point(t, y, size, following, at.steps + 1, memory, allowed), accepted, h, dense)

    def within(self, step_h: Scalar, dense: PyTree, fraction: ArrayLike) -> Field:
        """The state at a fraction of a step."""
        interpolation = self.solver.interpolation_cls(t0=jnp.zeros_like(step_h), t1=step_h, **dense)
        return interpolation.evaluate(fraction * step_h)


def is_stuck(at: Point) -> Bool[Array, ""]:
    """Whether the step has shrunk to nothing."""
    limits = jnp.finfo(at.h.dtype)
    return ~(at.h > jnp.maximum(limits.eps * at.t, limits.tiny**0.25))
