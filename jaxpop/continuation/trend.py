"""Step control for a walk that must not pass over two zeros of a function.

Signs at the ends of a step tell only of an odd number of zeros. So a step ends where the last
secant meets zero, and is taken again if the function has strayed from that secant.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpop.linalg.scales import Scalar

Values = Float[Array, " function"]

_STRAYING = 1 / 16
"""How far a function may leave its secant, as a share of its sizes at both ends of the step."""


class Trend(eqx.Module):
    """Some functions at the newest point, with the slopes that led there. NaN is not watched."""

    values: Values
    slopes: Values

    @classmethod
    def at(cls, values: Values) -> Self:
        return cls(values, jnp.full_like(values, jnp.nan))

    def after(self, step: Scalar, values: Values) -> "Trend":
        return Trend(values, (values - self.values) / step)

    def surprise(self, step: Scalar, values: Values, noise: ArrayLike = 0.0) -> Scalar:
        """Above 1, the step to `values` was too long. It grows as the square of the step."""
        strayed = jnp.abs(values - self.values - step * self.slopes)
        allowed = _STRAYING * (jnp.abs(self.values) + jnp.abs(values)) + noise
        return jnp.max(strayed / allowed, where=strayed > 0, initial=0)

    def reach(self, noise: ArrayLike = 0.0) -> Scalar:
        """The way to the first zero that the secants foretell."""
        nears = (self.values * jnp.sign(self.slopes) < 0) & (jnp.abs(self.values) > noise)
        return jnp.min(-self.values / self.slopes, where=nears, initial=jnp.inf)
