"""Eigenvalues at a steady state, and invasion exponents."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxpop import _limits
from jaxpop._errors import InputError
from jaxpop.kernels.implicit import or_undefined, shielded
from jaxpop.kernels.stability import own_units, rounding_rate
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import require_autonomous
from jaxpop.linalg import arnoldi
from jaxpop.linalg.perron import leading_mode
from jaxpop.linalg.perturbation import as_eigenvalue
from jaxpop.linalg.stencil import Field, Stencil
from jaxpop.model.base import AbstractModel, Initial
from jaxpop.model.model import Model


class Spectrum(eqx.Module):
    """Eigenvalues, rightmost first; a complex pair counts twice. NaN unless `status` is `ok`.

    Attributes:
        status: `ok`, or `not_converged`.
        eigenvalues: a simple one has exact derivatives up to the third; a multiple one has NaN.
        eigenvectors: by mode, species and place, with a largest entry of 1. Not differentiable.
    """

    status: Int[Array, ""]
    eigenvalues: Complex[Array, " mode"]
    eigenvectors: Complex[Array, "mode m *grid"]


@jax.custom_jvp
def differentiable_where(exists: Bool[Array, ""], value: Array) -> Array:
    """`value`, with a NaN derivative unless one `exists`."""
    return value


@differentiable_where.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return differentiable_where(*primals), or_undefined(primals[0], tangents[1])


def _tracked(matrix: Stencil, value: Array, vector: Array, found: Array, simple: Array) -> Array:
    value = as_eigenvalue(shielded(matrix, found), value, vector)
    return jnp.where(found, differentiable_where(simple, value), jnp.nan)


def _linearised(model: AbstractModel, density: Field) -> tuple[Stencil, Array, Array]:
    """The Jacobian, the typical rate, and whether the input is usable. If not, no NaN spreads."""
    usable = jnp.isfinite(density).all() & model.is_valid()
    model, density = shielded((model, density), usable)
    return model.jacobian(density), jax.lax.stop_gradient(model.typical_rate(density)), usable


@eqx.filter_jit
def _spectrum(model: Model, density: Field, count: int) -> Spectrum:
    jacobian, typical_rate, usable = _linearised(model, density)
    units = own_units(model, density, absent=1.0)
    matrix = jacobian.scaled(1 / units, units)
    # One more than asked for shows whether the last is simple.
    wanted = min(count + 1, len(model.names) * model.habitat.habitable_cells)
    modes = arnoldi.rightmost(jax.lax.stop_gradient(matrix), wanted, typical_rate, usable)
    gaps = jnp.abs(modes.values[:, None] - modes.values)
    simple = jnp.sum(gaps < 1e-8 * typical_rate + 1e3 * rounding_rate(matrix), 1) == 1
    values = jax.vmap(_tracked, (None, 0, 0, None, 0))(
        matrix, modes.values[:count], modes.vectors[:count], modes.converged, simple[:count]
    )
    flat = (modes.vectors[:count] * units).reshape(count, -1)
    flat /= jnp.take_along_axis(flat, jnp.argmax(jnp.abs(flat), 1, keepdims=True), 1)
    vectors = jnp.where(modes.converged, flat, jnp.nan).reshape(count, *density.shape)
    status = jnp.where(modes.converged, Status.ok, Status.not_converged)
    return Spectrum(status, values, model.shown(vectors))


@functools.singledispatch
def spectrum(model: Any, density: Initial, count: int | None = None) -> Spectrum:
    """The `count` rightmost eigenvalues of the equations linearised at `density`; by default all.

    Absent species take part, so their invasion exponents are among the eigenvalues.
    """
    require_autonomous(model)
    state = model.state(density)
    unknowns: int = len(model.names) * model.habitat.habitable_cells
    count = unknowns if count is None else count
    if not 1 <= count <= unknowns:
        raise InputError(
            f"there are {unknowns} eigenvalues, so ask for 1 to {unknowns}, not {count}."
        )
    length = math.prod(state.shape)
    if length * min(length, arnoldi.basis_size(count)) > _limits.SPECTRUM_NUMBERS:
        raise InputError(
            f"{count:,} eigenvalues of {unknowns:,} unknowns need too much memory. Ask for fewer."
        )
    return _spectrum(jax.tree.map(jnp.asarray, model), state, count)


def beyond_rounding(rate: Array, jacobian: Stencil) -> Array:
    """`rate`, or exactly zero if it cannot be told from zero."""
    return jnp.where(jnp.abs(rate) <= rounding_rate(jacobian), 0, rate)


@functools.partial(jax.jit, static_argnames="quick")
def _invasion(
    model: AbstractModel, density: Field, index: ArrayLike, quick: bool
) -> tuple[Float[Array, ""], Stencil]:
    """The exponent of one species, and its own part of the Jacobian."""
    jacobian, typical_rate, usable = _linearised(model, density.at[index].set(0))
    own = jax.tree.map(lambda blocks: blocks[index, index][None, None], jacobian)
    value, vector, found = leading_mode(own, typical_rate, usable, quick=quick)
    return _tracked(own, value, vector, found, jnp.asarray(True)), own


def invasion_rate(
    model: AbstractModel, density: Field, index: ArrayLike, quick: bool
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """An invasion exponent whose sign can be trusted, with `ok` or else why it is NaN."""
    exponent, own = _invasion(model, density, index, quick)
    failure = Status.unsettled if quick else Status.not_converged
    return beyond_rounding(exponent, own), jnp.where(jnp.isnan(exponent), failure, Status.ok)


def invasion_exponent(model: AbstractModel, density: Initial, invader: str) -> Float[Array, ""]:
    """The rate at which `invader`, when rare, grows among the others at their steady `density`.

    It is the leading eigenvalue of the invader's own equation; its entry in `density` is ignored.
    Derivatives are exact up to the third. NaN if the others' density is.
    """
    require_autonomous(model)
    return _invasion(model, model.state(density), model.index(invader), False)[0]
