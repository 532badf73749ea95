"""Least squares against observed densities, and how well they determine the parameters."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpop.inference.descent import Vector
from jaxpop.inference.optimum import Box, Evaluation, Optimum
from jaxpop.kernels.status import Status
from jaxpop.linalg.dense import one_by_one
from jaxpop.linalg.scales import Scalar

Rows = Float[Array, " observation"]
Matrix = Float[Array, "n n"]

_GREATEST_INFLATION = 1e8
_eigh = one_by_one(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


class Prediction(eqx.Module):
    """What a model says at the observations, with the solution that this was read from."""

    status: Int[Array, ""]
    fitted: Rows
    density: Float[Array, "..."]
    mean_density: Float[Array, "... m"]


class Agreement(eqx.Module):
    """What a search keeps of its best point."""

    fitted: Rows
    density: Float[Array, "..."]
    mean_density: Float[Array, "... m"]
    gauss_newton: Matrix
    least_variance: Scalar
    """That which the solver's own error gives a residual."""


def misfit(
    predict: Callable[[Vector], Prediction],
    observed: Rows,
    error: Rows | None,
    accuracy: float,
    values: Vector,
) -> Evaluation:
    """The sum of squared residuals, each over its `error`. `accuracy` is that of `predict`."""
    weight = jnp.ones_like(observed) if error is None else 1 / error
    slopes, at = jax.jacfwd(lambda v: ((at := predict(v)).fitted * weight, at), has_aux=True)(
        values
    )
    residual = (at.fitted - observed) * weight
    blur = accuracy * jnp.abs(at.fitted) * weight
    return Evaluation(
        status=at.status,
        value=residual @ residual,
        gradient=2 * residual @ slopes,
        noise=jnp.linalg.norm(residual * blur) + blur @ blur,
        extra=Agreement(
            at.fitted, at.density, at.mean_density, slopes.T @ slopes, jnp.mean(blur**2)
        ),
    )


class Uncertainty(eqx.Module):
    """How well the data determine each parameter, to first order.

    Attributes:
        status: that of the search, or `unidentifiable`.
        standard_error: NaN for a parameter that is not `determined`.
        correlation: between the estimates.
        determined: false for a parameter that others can stand in for, or that has no effect.
        scatter: the root of the misfit per degree of freedom.
    """

    status: Int[Array, ""]
    standard_error: Vector
    correlation: Matrix
    determined: Bool[Array, " n"]
    scatter: Scalar


def uncertainty(best: Optimum, box: Box, errors_known: bool) -> Uncertainty:
    """From the Gauss-Newton matrix, scaled to a unit diagonal so that units do not matter."""
    ok, agreement = best.status == Status.ok, best.extra
    freedom = len(agreement.fitted) - len(best.point)
    variance = best.value / freedom if freedom > 0 else jnp.asarray(jnp.nan)
    effect = jnp.sqrt(jnp.diag(agreement.gauss_newton))
    unit = jnp.where(effect > 0, effect, 1)
    values, vectors = _eigh(jnp.where(ok, agreement.gauss_newton / jnp.outer(unit, unit), 0))
    inverse = vectors / values.clip(1e-4 / _GREATEST_INFLATION) @ vectors.T
    inflation = jnp.diag(inverse)
    assumed = 1.0 if errors_known else jnp.maximum(variance, agreement.least_variance)
    error = jnp.sqrt(assumed * inflation) / effect
    determined = (
        ok
        & (inflation < _GREATEST_INFLATION)
        & (error < jnp.maximum(box.high - box.low, jnp.abs(best.point)))
        & (best.spread <= 3 * error)
    )
    return Uncertainty(
        status=jnp.where(ok & ~determined.all(), Status.unidentifiable, best.status),
        standard_error=jnp.where(determined, error, jnp.nan),
        correlation=jnp.where(ok, inverse / jnp.sqrt(jnp.outer(inflation, inflation)), jnp.nan),
        determined=determined,
        scatter=jnp.sqrt(variance),
    )
