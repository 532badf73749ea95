"""Newton's method on a model: the steady state near a guess, whether or not it is stable."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxpop.compilation.kernel import kernel
from jaxpop.kernels.stability import rounding_rate
from jaxpop.linalg.newton import find_root
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field, Stencil
from jaxpop.model.base import AbstractModel

_STEADY = 1e-9
"""The share of the typical rate below which a state counts as steady without Newton's word."""


def least_rate(jacobian: Stencil, typical_rate: Scalar) -> Scalar:
    """`rounding_rate`, also where the whole matrix vanishes, as at a fold without space."""
    least = 64 * jnp.finfo(typical_rate.dtype).eps * typical_rate
    return jnp.maximum(rounding_rate(jacobian), least)


class Among(eqx.Module):
    """`model` among the `kept` species. An invader's zero exponent would make it singular."""

    model: AbstractModel
    kept: Bool[Array, "m *#grid"]

    def rate(self, density: Field, t: ArrayLike = 0.0) -> Field:
        return self.kept * self.model.rate(density, t)

    def jacobian(self, density: Field, t: ArrayLike = 0.0) -> Stencil:
        return self.model.jacobian(density, t).restricted(self.kept)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)


class Root(NamedTuple):
    """Where Newton's method ended.

    Attributes:
        valid: whether the model's coefficients are in range.
        found: whether it converged, and on a density.
        steady: whether the rates are small, as they may be though it did not converge.
        closed: whether the species that were left out have no influx.
        rounding: the size below which an eigenvalue cannot be told from zero.
    """

    density: Field
    valid: Bool[Array, ""]
    converged: Bool[Array, ""]
    found: Bool[Array, ""]
    steady: Bool[Array, ""]
    closed: Bool[Array, ""]
    parabolic: Bool[Array, ""]
    rounding: Scalar
    typical_rate: Scalar


@kernel(wide_from=512)
def newton_root(model: AbstractModel, guess: Field, kept: Bool[Array, " m"]) -> Root:
    """Newton's root from `guess`, among the `kept` species."""
    kept, valid = kept.reshape(-1, *[1] * (guess.ndim - 1)), model.is_valid()
    among: Any = Among(model, kept)
    typical_rate = model.typical_rate(guess)
    density, converged = find_root(among, guess, typical_rate, valid & jnp.isfinite(guess).all())
    rate = model.rate(density)
    return Root(
        density=density,
        valid=valid,
        converged=converged,
        found=converged & model.is_density(density),
        steady=valid & (model.peak(rate) <= _STEADY * typical_rate * model.peak(density)).all(),
        closed=~(~kept & (rate != 0)).any(),
        parabolic=model.is_parabolic(density),
        rounding=least_rate(model.jacobian(density), typical_rate),
        typical_rate=typical_rate,
    )
