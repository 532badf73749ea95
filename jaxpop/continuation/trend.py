"""Step control for a walk that must not pass over two zeros of a function.

Signs at the ends of a step tell only of an odd number of zeros. So a step ends where the last
secant meets zero, and is taken again if the function has strayed from that secant.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, " function"]

_STRAYING = 1 / 16
"""How far a function may leave its secant, as a share of its sizes at both ends of the step."""


class Trend(NamedTuple):
    """Some functions at the newest point, with the slopes that led there. NaN is not watched."""

    values: Values
    slopes: Values

    @staticmethod
    def at(values: Values) -> "Trend":
        return Trend(values, np.full_like(values, np.nan))

    def after(self, step: float, values: Values) -> "Trend":
        return Trend(values, (values - self.values) / step)

    def surprise(self, step: float, values: Values, noise: Values | float = 0.0) -> float:
        """Above 1, the step to `values` was too long. It grows as the square of the step."""
        strayed = abs(values - self.values - step * self.slopes)
        allowed = _STRAYING * (abs(self.values) + abs(values)) + noise
        return (strayed / allowed).max(where=strayed > 0, initial=0)

    def reach(self, noise: Values | float = 0.0) -> float:
        """The way to the first zero that the secants foretell."""
        nears = (self.values * np.sign(self.slopes) < 0) & (abs(self.values) > noise)
        return (-self.values / self.slopes).min(where=nears, initial=np.inf)
