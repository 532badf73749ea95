"""The range that each kind of input must lie in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpop._errors import InputError
from jaxpop.compilation.tracing import is_traced, library


class Range(NamedTuple):
    """`holds` works element by element, on NumPy and JAX arrays alike."""

    wording: str
    holds: Callable[[Any], Any]

    def require(self, values: Any, name: str, place: Callable[[tuple], str] | None = None) -> None:
        """Refuse known values out of range. Traced ones become the status `invalid` instead."""
        if is_traced(values):
            return
        values = np.asarray(values)
        wrong = np.argwhere(~self.holds(values))
        if len(wrong):
            index = tuple(wrong[0].tolist())
            at = f" at {place(index)}" if place and index else ""
            raise InputError(f"{name} is {values[index]:.6g}{at}. It must be {self.wording}.")


FINITE = Range("a finite number", lambda v: abs(v) < np.inf)
POSITIVE = Range("positive and finite", lambda v: (v > 0) & (v < np.inf))
NONNEGATIVE = Range("zero or positive, and finite", lambda v: (v >= 0) & (v < np.inf))
_ROUNDING_DIP = 1e-12
"""A share of the peak: well above a formula's rounding, and far below any dip that is meant."""


def as_numbers(value: Any, name: str) -> Any:
    """`value` as an array of floats."""
    try:
        if value is None or isinstance(value, str) or "complex" in str(getattr(value, "dtype", "")):
            raise TypeError
        return library(value).asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r:.60}. Give a real number or an array.") from None


def without_rounding_dips(density: Any, axes: tuple[int, ...] | None = None) -> Any:
    """`density` with zero where rounding left it just below, as sin(pi) does."""
    peak = abs(density).max(axis=axes, keepdims=True)
    return library(density).where((density < 0) & (density > -_ROUNDING_DIP * peak), 0, density)
