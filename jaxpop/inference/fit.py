"""Least squares against observed densities, and how well they determine the parameters."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.inference.descent import Vector
from jaxpop.inference.optimum import Box, Evaluation, Observation, Optimum
from jaxpop.kernels.status import Status

Rows = Float[np.ndarray, " observation"]
Matrix = Float[np.ndarray, "n n"]

_GREATEST_INFLATION = 1e8
"""Of a variance by the other parameters. Beyond it, slopes of six digits cannot tell them apart."""


class Agreement(NamedTuple):
    """What a search keeps of its best point."""

    fitted: Observation
    gauss_newton: Matrix
    least_variance: float
    """That which the solver's own error gives a residual."""


def misfit(fitted: Observation, observed: Rows, error: Rows | None, accuracy: float) -> Evaluation:
    """The sum of squared residuals, each over its `error`. `accuracy` is that of the solver."""
    weight = np.ones_like(observed) if error is None else 1 / error
    residual, slopes = (fitted.value - observed) * weight, fitted.slopes * weight[:, None]
    blur = accuracy * abs(fitted.value) * weight
    return Evaluation(
        status=fitted.status,
        value=residual @ residual,
        gradient=2 * residual @ slopes,
        noise=np.linalg.norm(residual * blur) + blur @ blur,
        extra=Agreement(fitted, slopes.T @ slopes, np.mean(blur**2)),
    )


class Uncertainty(NamedTuple):
    """How well the data determine each parameter, to first order.

    Attributes:
        status: `ok`, or `unidentifiable`.
        standard_error: NaN for a parameter that is not `determined`.
        correlation: between the estimates.
        determined: false for a parameter that others can stand in for, or that has no effect.
        scatter: the root of the misfit per degree of freedom.
    """

    status: Status
    standard_error: Vector
    correlation: Matrix
    determined: np.ndarray
    scatter: float


def uncertainty(best: Optimum, box: Box, errors_known: bool) -> Uncertainty:
    """From the Gauss-Newton matrix, scaled to a unit diagonal so that units do not matter."""
    agreement: Agreement = best.extra
    freedom = len(agreement.fitted.value) - len(best.point)
    variance = best.value / freedom if freedom > 0 else math.nan
    effect = np.sqrt(np.diag(agreement.gauss_newton))
    unit = np.where(effect > 0, effect, 1)
    values, vectors = np.linalg.eigh(np.nan_to_num(agreement.gauss_newton / np.outer(unit, unit)))
    inverse = vectors / values.clip(1e-4 / _GREATEST_INFLATION) @ vectors.T
    inflation = np.diag(inverse)
    assumed = 1.0 if errors_known else np.maximum(variance, agreement.least_variance)
    error = np.sqrt(assumed * inflation) / effect
    determined = (
        (inflation < _GREATEST_INFLATION)
        & (error < np.maximum(box.high - box.low, abs(best.point)))
        & (best.spread <= 3 * error)
    )
    return Uncertainty(
        status=Status.ok if determined.all() else Status.unidentifiable,
        standard_error=np.where(determined, error, np.nan),
        correlation=inverse / np.sqrt(np.outer(inflation, inflation)),
        determined=determined,
        scatter=math.sqrt(variance),
    )
