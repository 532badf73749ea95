"""The least value of a function of some parameters within their bounds, from several starts."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpop.inference.descent import End, Trial, Vector, descend
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import SteadyState, unless_stable
from jaxpop.linalg.scales import Scalar

STEADY_ACCURACY = 1e-10
"""A bound on the relative error of a steady state."""

_WIDE = 100
_DISTINCT = 1e-3


class Box(eqx.Module):
    """The bounds. A positive range whose ends are far apart is searched by its logarithm."""

    low: Vector
    high: Vector

    def _scaled(self, values: Array) -> Array:
        return jnp.where(self._is_wide(), jnp.log(values), values)

    def _is_wide(self) -> Bool[Array, " n"]:
        return (self.low > 0) & (self.high >= _WIDE * self.low)

    def shares(self, values: Vector) -> Vector:
        """Coordinates in the unit box, of the nearest point that is within the bounds."""
        low, high = self._scaled(self.low), self._scaled(self.high)
        return ((self._scaled(values.clip(self.low, self.high)) - low) / (high - low)).clip(0, 1)

    def values(self, shares: Array) -> Array:
        even = (1 - shares) * self.low + shares * self.high
        geometric = self.low ** (1 - shares) * self.high**shares
        return jnp.where(self._is_wide(), geometric, even)

    def stretch(self, values: Vector) -> Vector:
        """The derivative of the values by their shares."""
        span = self._scaled(self.high) - self._scaled(self.low)
        return span * jnp.where(self._is_wide(), values, 1)


class Evaluation(eqx.Module):
    """A function to minimise at one point, with `ok` or the `Status` that says why it failed."""

    status: Int[Array, ""]
    value: Scalar
    gradient: Vector
    noise: Scalar
    """How far off `value` may be."""
    extra: PyTree
    """Floats to keep from the best point."""


class Optimum(eqx.Module):
    """The best end of all searches. Its numbers are NaN unless `status` is `ok`.

    Attributes:
        status: `ok`; the failure, if no search could begin; or `not_converged`, if the best point
            seen is one at which a search broke off.
        point, value, extra: at the optimum.
        on_bound: for each parameter.
        spread: how far off other searches ended with the same value; 0 if none did.
        start_status, start_point, start_value: how and where each search ended.
    """

    status: Int[Array, ""]
    point: Vector
    value: Scalar
    extra: PyTree
    on_bound: Bool[Array, " n"]
    spread: Vector
    start_status: Int[Array, " start"]
    start_point: Float[Array, "start n"]
    start_value: Float[Array, " start"]


def unless_differentiable(state: SteadyState) -> Int[Array, ""]:
    """`ok` for a stable and isolated state, and otherwise the failure."""
    neutral = state.status == Status.neutral
    return jnp.where(neutral, Status.no_derivative, unless_stable(state.status))


def _trial(evaluate: Callable[[Vector], Evaluation], box: Box, shares: Vector) -> Trial:
    values = box.values(shares)
    at = evaluate(values)
    status = jnp.select(
        [at.status != Status.ok, ~jnp.isfinite(at.value), ~jnp.isfinite(at.gradient).all()],
        [at.status, Status.invalid, Status.no_derivative],
        Status.ok,
    )
    # On a kink there is a value but no slope, and the search steps back as from a higher value.
    value = jnp.where((status == Status.ok) | (status == Status.no_derivative), at.value, jnp.nan)
    gradient = jnp.where(status == Status.ok, at.gradient * box.stretch(values), jnp.nan)
    noise = at.noise + STEADY_ACCURACY * jnp.nansum(jnp.abs(gradient))
    return Trial(shares, value, gradient, noise, status.astype(int), at.extra)


def _best_start(status: Array, ends: Trial) -> tuple[Array, Int[Array, ""]]:
    """The start that found the optimum, and the status of the whole search."""
    done = status == Status.ok
    best = jnp.argmin(jnp.where(done, ends.value, jnp.inf))
    begun = jnp.isfinite(ends.gradient).all(1)
    beaten = ends.value < ends.value[best] - 10 * ends.noise[best]
    return best, jnp.select(
        [done.any() & ~beaten.any(), ~begun.any(), (beaten & ~begun).any()],
        [Status.ok, status[0], Status.no_derivative],
        Status.not_converged,
    )


def minimum(
    evaluate: Callable[[Vector], Evaluation],
    box: Box,
    starts: Float[Array, "start n"],
    budget: int,
    quick: bool = False,
) -> Optimum:
    """The best of the descents from `starts`, which are shares of the box, run as one batch.

    If `quick`, one `unsettled` evaluation leaves the whole search so, to be repeated in full.
    """
    gives_up = (lambda trial: trial.code == Status.unsettled) if quick else None
    descents = jax.vmap(
        lambda start: descend(lambda shares: _trial(evaluate, box, shares), start, budget, gives_up)
    )(starts)
    ends, points = descents.best, box.values(descents.best.point)
    start_status = jnp.select(
        [descents.end == End.minimum, descents.end == End.failure],
        [Status.ok, descents.code],
        Status.not_converged,
    )
    best, status = _best_start(start_status, ends)
    status = jnp.where(quick & (start_status == Status.unsettled).any(), Status.unsettled, status)
    ok = status == Status.ok
    ties = (start_status == Status.ok) & (ends.value <= ends.value[best] + 10 * ends.noise[best])
    apart = ties[:, None] & (jnp.abs(ends.point - ends.point[best]) > _DISTINCT)
    spread = jnp.max(jnp.where(apart, jnp.abs(points - points[best]), 0), 0)
    point, value, extra = jax.tree.map(
        lambda leaf: jnp.where(ok, leaf[best], jnp.nan), (points, ends.value, ends.extra)
    )
    return Optimum(
        status=status,
        point=point,
        value=value,
        extra=extra,
        on_bound=ok & ((ends.point[best] == 0) | (ends.point[best] == 1)),
        spread=jnp.where(ok, spread, jnp.nan),
        start_status=start_status,
        start_point=jnp.where(jnp.isfinite(ends.value)[:, None], points, jnp.nan),
        start_value=ends.value,
    )
