"""A delay model's characteristic roots, and the stability that they decide."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Int

from jaxpop._errors import InputError
from jaxpop.kernels import stability
from jaxpop.kernels.implicit import shielded
from jaxpop.kernels.spectrum import Spectrum, counted, differentiable_where, modes_at
from jaxpop.kernels.status import Status
from jaxpop.linalg.characteristic import Characteristic, Root, as_root, rightmost
from jaxpop.model.delay import DelayModel, Densities

_MOST_ROOTS = 100
"""Each root asked for adds nodes to a dense eigenvalue problem, whose cost is cubic."""
_DISTINCT = 1e-7
"""Roots closer than this share are one multiple root: rounding splits a double one by 1e-8."""
_ROUNDINGS = 256
"""A real part within so many roundings of the typical rate has no sign to trust."""


def _characteristic(
    model: DelayModel, density: Densities, t: ArrayLike = 0.0
) -> tuple[Characteristic, Densities]:
    """The linearised equations with every species in its own units, and those units."""
    units = stability.own_units(model, density, absent=1.0)
    now, past = (part * units / units[:, None] for part in model.linearised(density, t))
    return Characteristic(now, past, jnp.asarray(model.delays)), units


@modes_at.register(DelayModel)
def _(model: DelayModel, density: Densities, *, count: int, sought: int) -> Spectrum:
    usable = jnp.isfinite(density).all() & model.is_valid()
    model, density = shielded((model, density), usable)
    equation, units = _characteristic(model, density)
    typical_rate = jax.lax.stop_gradient(model).typical_rate(jax.lax.stop_gradient(density))
    roots, certain = rightmost(equation, sought, typical_rate, usable)
    gaps = jnp.abs(roots[:count, None] - roots)
    simple = jnp.sum(gaps < _DISTINCT * (typical_rate + jnp.abs(roots)), 1) == 1

    def tracked(root: Root, simple: Array) -> tuple[Root, Complex[Array, " m"]]:
        found = certain & jnp.isfinite(root)
        root, vector = as_root(shielded(equation, found & simple), root)
        vector *= units
        vector /= vector[jnp.argmax(jnp.abs(vector))]
        missing = complex(jnp.nan, jnp.nan)
        root = differentiable_where(simple, root + _any_change(equation, found & ~simple))
        return jnp.where(found, root, missing), jnp.where(found, vector, missing)

    values, vectors = jax.vmap(tracked)(roots[:count], simple)
    return Spectrum(jnp.where(certain, Status.ok, Status.not_converged), values, vectors)


def _any_change(equation: Characteristic, counted: Array) -> Array:
    """Zero, with a derivative that shows whether the equation is being varied."""
    total = sum(jnp.sum(part**2) for part in jax.tree.leaves(shielded(equation, counted)))
    return total - jax.lax.stop_gradient(jnp.asarray(total))


@counted.register(DelayModel)
def _(model: DelayModel, count: int | None) -> dict[str, int]:
    if count is None and len(model.delays):
        raise InputError("with a delay the eigenvalues are endless. Ask for a number, such as 6.")
    most = _MOST_ROOTS if len(model.delays) else len(model.names)
    count = most if count is None else count
    if not 1 <= count <= most:
        raise InputError(f"ask for 1 to {most} eigenvalues of this model, not {count}.")
    return dict.fromkeys(("count", "sought"), int(count))


def leading_root(
    model: DelayModel, density: Densities, present: Array, needed: ArrayLike, t: ArrayLike
) -> tuple[Int[Array, ""], Root]:
    """The status that the rightmost root among the `present` gives, and that root."""
    equation, typical_rate = _characteristic(model, density, t)[0], model.typical_rate(density)
    among = present[:, None] & present
    now = jnp.where(among, equation.now, -typical_rate * jnp.eye(len(density)))
    equation = Characteristic(now, jnp.where(among, equation.past, 0), equation.delays)
    roots, certain = rightmost(equation, 1, typical_rate, needed)
    growth, zero = roots[0].real, _ROUNDINGS * jnp.finfo(typical_rate.dtype).eps * typical_rate
    status = jnp.select(
        [~certain, growth > zero, growth >= -zero],
        [Status.unsettled, Status.unstable, Status.neutral],
        Status.settled,
    )
    return status, roots[0]


@stability.by_eigenvalue.register(DelayModel)
def _(
    model: DelayModel, density: Densities, present: stability.Groups, t: Array, needed: ArrayLike
) -> stability.Verdict:
    status, root = leading_root(model, density, present, needed, t)
    # Only the march on a habitat asks for more than the status.
    return stability.Verdict(status, root.imag != 0, jnp.asarray(False), density)
