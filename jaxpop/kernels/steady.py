"""Steady states: where the dynamics lead, or the nearest one."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop._errors import InputError, suggestion
from jaxpop.kernels import stability
from jaxpop.kernels.implicit import as_steady
from jaxpop.kernels.outcome import MAX_STEPS, is_steady, outcome
from jaxpop.kernels.status import Status
from jaxpop.linalg.newton import find_root
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel, Initial


class SteadyState(eqx.Module):
    """A steady state of one member; NaN if none was found.

    Attributes:
        status: `settled`, `neutral` or `unstable`, against the species that were present at the
            start; otherwise the `Status` that says why there is no state.
        density: by species and place.
        mean_density: by species.
    """

    status: Int[Array, ""]
    density: Field
    mean_density: Float[Array, " m"]


def require_autonomous(model: AbstractModel) -> None:
    if not model.autonomous:
        raise InputError(
            "a reaction reads t, so the model has no steady states. "
            "Use simulate, outcome or fit, or take t out of the reaction."
        )


def unless_stable(status: Array) -> Int[Array, ""]:
    """`ok` for a state that nothing present can leave, and otherwise its `status`."""
    return jnp.where((status == Status.settled) | (status == Status.neutral), Status.ok, status)


def is_density(model: AbstractModel, root: Field, size: Array | None = None) -> Bool[Array, ""]:
    """Whether a root has no negative part to speak of, beside each species' `size`."""
    return model.can_start(root + 1e-3 * (model.peak(root) if size is None else size))


def nearest_root(
    model: AbstractModel, guess: Field, needed: ArrayLike = True
) -> tuple[Field, Bool[Array, ""]]:
    """Newton's root from `guess`, differentiable, and whether it was found and is a density."""
    fixed, guess = jax.lax.stop_gradient((model, guess))
    root, found = find_root(fixed, guess, fixed.typical_rate(guess), needed)
    found &= is_density(fixed, root)
    return as_steady(model, root, found), found


@eqx.filter_jit
def _nearest(model: AbstractModel, guess: Field, quick: bool) -> SteadyState:
    valid = model.can_start(guess)
    density, found = nearest_root(model, guess, valid)
    fixed, root = jax.lax.stop_gradient((model, density))
    present, parabolic = (fixed.peak(guess) > 0) | (fixed.peak(root) > 0), fixed.is_parabolic(root)
    status = jnp.select(
        [~valid, ~found, ~parabolic],
        [Status.invalid, Status.not_converged, Status.ill_posed],
        stability.verdict(fixed, root, present, found & parabolic, quick=quick).status,
    )
    return _reported(model, status, density)


def _reported(model: AbstractModel, status: Array, density: Field) -> SteadyState:
    density = jnp.where(is_steady(status), density, jnp.nan)
    return SteadyState(status, model.shown(density), model.mean(density))


def steady_state(
    model: AbstractModel,
    initial: Initial,
    *,
    start: Literal["dynamics", "initial"] = "dynamics",
    max_steps: int = MAX_STEPS,
    quick: bool = False,
) -> SteadyState:
    """A steady state, differentiable to any order by every coefficient of `model`.

    Derivatives come from the implicit function theorem. On a continuous family none exists, and
    they are NaN for that member alone. A member that failed has NaN densities, and adds zero to
    every derivative.

    Args:
        model: the equations.
        initial: each species' density to begin from.
        start: `"dynamics"` for the state that `initial` leads to in time, or `"initial"` for the
            one that Newton's method finds from it, stable or not.
        max_steps: the budget of a march in time.
        quick: as for `outcome`.
    """
    require_autonomous(model)
    if start == "initial":
        return _nearest(jax.tree.map(jnp.asarray, model), model.start(initial), quick)
    if start != "dynamics":
        raise InputError(f"start is '{start}'. {suggestion(str(start), ['dynamics', 'initial'])}")
    end = outcome(model, initial, max_steps=max_steps, quick=quick)
    return _reported(model, end.status, end.density)
