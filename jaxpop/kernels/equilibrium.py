"""What every continuation begins with: a steady state, and the pieces that it lives on."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.integrate.solvers import solver_named
from jaxpop.kernels.course import Stop
from jaxpop.kernels.march import LOOSEST, march
from jaxpop.kernels.stability import rounding_rate
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import nearest_root
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field, Stencil
from jaxpop.model.base import AbstractModel
from jaxpop.model.model import Model

Start = Literal["dynamics", "initial"]

_STEPS = 2_000


class Rest(eqx.Module):
    """A steady state, whose stability is not judged."""

    status: Int[Array, ""]
    """`ok`, or why there is none."""
    density: Field
    attracts: Bool[Array, ""]
    """Whether the dynamics led to it."""


def rest_state(model: AbstractModel, guess: Field, start: Start, marches: ArrayLike = True) -> Rest:
    """Newton's root from `guess` or, for "dynamics" where it `marches`, from where that leads.

    Unlike `outcome`, it gives a state on a family at little cost, and the one inside a cycle.
    """
    valid, attracts = model.can_start(guess), jnp.asarray(False)
    if start == "dynamics":
        run = march(model, guess, solver_named("rodas3"), LOOSEST, jnp.inf, _STEPS, valid & marches)
        attracts = run.stop == Stop.at_rest
        guess = jnp.where(attracts | (run.stop == Stop.swinging), run.at.y, guess)
    density, found = nearest_root(model, guess, valid)
    status = jnp.select(
        [~valid, ~found, ~model.is_parabolic(density)],
        [Status.invalid, Status.not_converged, Status.ill_posed],
        Status.ok,
    )
    return Rest(status, density, attracts)


def piece_weights(model: AbstractModel, like: Field) -> Float[Array, "piece *grid"]:
    """Each node's weight in the mean density, split among the pieces of the habitat."""
    weights = jax.grad(lambda density: model.mean(density)[0])(jnp.zeros_like(like))[:1]
    if not isinstance(model, Model) or model.habitat.piece is None:
        return weights
    return weights * jax.nn.one_hot(model.habitat.piece, model.habitat.pieces, axis=0)


def least_rate(jacobian: Stencil, typical_rate: Scalar) -> Scalar:
    """`rounding_rate`, also where the whole matrix vanishes, as at a fold without space."""
    return jnp.maximum(
        rounding_rate(jacobian), 64 * jnp.finfo(typical_rate.dtype).eps * typical_rate
    )
