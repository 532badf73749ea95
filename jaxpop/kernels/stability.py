"""Whether a steady state is stable, against the species that are given as present."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.compilation import loops
from jaxpop.kernels.status import Status
from jaxpop.linalg import arnoldi
from jaxpop.linalg.cayley import damps_a_probe
from jaxpop.linalg.lyapunov import is_proved_stable
from jaxpop.linalg.stencil import Field, Stencil
from jaxpop.model.base import AbstractModel

Groups = Bool[Array, "m *#grid"]
"""One flag for each species on each piece of the habitat."""


def rounding_rate(jacobian: Stencil) -> Float[Array, ""]:
    """The size below which an eigenvalue cannot be told from zero."""
    return 64 * jnp.finfo(jacobian.centre.dtype).eps * jacobian.bulk_stiffness()


def own_units(
    model: AbstractModel, density: Field, absent: float = 1e-12
) -> Float[Array, "m *#grid"]:
    """Each species' size; for one that is `absent`, that share of the least of the others'."""
    size = jax.lax.stop_gradient(model.peak(density))
    least = jnp.min(jnp.where(size > 0, size, jnp.inf))
    return jnp.where(size > 0, size, jnp.where(least < jnp.inf, absent * least, 1))


def balanced_jacobian(model: AbstractModel, density: Field, t: ArrayLike = 0.0) -> Stencil:
    """The Jacobian with every species in its own units, so that the user's do not matter."""
    units = own_units(model, density)
    return model.jacobian(density, t).scaled(1 / units, units)


def _proof(
    model: AbstractModel, density: Field, present: Groups, needed: ArrayLike = True
) -> Bool[Array, ""]:
    """Whether stability is shown quickly, without any eigenvalue."""

    def attempt() -> Array:
        matrix = balanced_jacobian(model, density).restricted(present)
        living = model.peak(density) > 0
        # In the slowest mode of competitors, one gains what the other loses.
        signs = jnp.where(living & (jnp.cumsum(living, 0) % 2 == 0), -1.0, 1.0)
        return is_proved_stable(matrix, rounding_rate(matrix), signs * jnp.ones_like(density))

    lanes = loops.lanes_for(density.shape)
    proved = loops.when(needed, attempt, jnp.asarray(False), lanes=lanes, unroll=True)
    # Competitors seldom need more, and on a rectangle Arnoldi's few factorisations cost less.
    if density.ndim != 2 or model.only_competes:
        return proved
    matrix = balanced_jacobian(model, density).restricted(present)
    return proved | damps_a_probe(matrix, rounding_rate(matrix), needed & ~proved)


class Verdict(eqx.Module):
    """`settled`, `neutral` or `unstable`; `unsettled` if the leading eigenvalue was not found."""

    status: Int[Array, ""]
    spirals: Bool[Array, ""]
    """Whether the leading mode is one of a complex pair."""
    mode: Field
    """Its shape, in `own_units`, with a largest entry of 1."""


@functools.singledispatch
def verdict(
    model: AbstractModel,
    density: Field,
    present: Groups,
    needed: ArrayLike = True,
    *,
    t: ArrayLike = 0.0,
    quick: bool = False,
) -> Verdict:
    """The proof where there is one, and otherwise, unless `quick`, the leading eigenvalue."""
    proved = _proof(model, density, present, needed) if model.autonomous else jnp.asarray(False)
    if quick:
        status = jnp.where(proved, Status.settled, Status.unsettled)
        return Verdict(status, jnp.asarray(False), jnp.zeros_like(density))
    matrix = balanced_jacobian(model, density, t).restricted(present)
    modes = arnoldi.rightmost(matrix, 1, model.typical_rate(density), needed & ~proved)
    leading, vector, zero = modes.values[0], modes.vectors[0], rounding_rate(matrix)
    status = jnp.select(
        [proved, ~modes.converged, leading.real > zero, leading.real >= -zero],
        [Status.settled, Status.unsettled, Status.unstable, Status.neutral],
        Status.settled,
    )
    largest = vector.ravel()[jnp.argmax(jnp.abs(vector))]
    return Verdict(status, jnp.abs(leading.imag) > 1e3 * zero, (vector / largest).real)
