"""Whether a steady state is stable, against the species that are given as present."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.compilation import loops
from jaxpop.compilation.fusion import once
from jaxpop.compilation.kernel import kernel
from jaxpop.compilation.loops import select
from jaxpop.kernels.solving import Solving
from jaxpop.kernels.status import Status
from jaxpop.linalg import arnoldi
from jaxpop.linalg.cayley import damps_a_probe
from jaxpop.linalg.lyapunov import is_proved_stable
from jaxpop.linalg.stencil import Field, Stencil
from jaxpop.model.base import AbstractModel
from jaxpop.model.model import Model

Groups = Bool[Array, "m *#grid"]
"""One flag for each species on each piece of the habitat, or at each node."""

CLEARLY_COMPLEX = 1e3
"""In units of rounding: an imaginary part that no double real eigenvalue could have split into."""
_EMPTY = 1e-6
"""The share of a species' size below which the march's long steps no longer see it."""
_SEED = 0.01
"""The share at which a lost remnant is put back: the loosest tolerance, so that steps see it."""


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


def visited(model: AbstractModel, highest: Any, size: Any) -> Groups:
    """Who has been where, from the `highest` densities and the greatest sizes. Also for a batch."""
    signed = np.reshape(model.signed, (-1, *[1] * (len(model.state_shape) - 1)))
    return (highest > 0) | ((size > 0) & signed)


def _among(model: AbstractModel, density: Field, present: Groups, t: ArrayLike = 0.0) -> Stencil:
    """The balanced Jacobian among those who are `present`, wherever they can get to.

    One that does not move gets to a new node only where another species gives rise to it.
    """
    matrix, about = balanced_jacobian(model, density, t), model.peak(1.0 * present) > 0
    arrives = ~model.rooted(density)
    if not model.only_competes:
        others = np.expand_dims(~np.eye(len(about), dtype=bool), tuple(range(2, density.ndim + 1)))
        arrives = arrives | ((matrix.centre != 0) & others & about).any(1)
    return once(once(matrix).restricted(present | (about & arrives)))


@kernel(wide_from=128, usual=True)
def is_proved(
    model: AbstractModel, density: Field, present: Groups, needed: ArrayLike
) -> Bool[Array, ""]:
    """Whether stability is shown quickly, without any eigenvalue."""

    def attempt() -> Array:
        matrix = _among(model, density, present)
        living = model.peak(density) > 0
        # In the slowest mode of competitors, one gains what the other loses.
        signs = jnp.where(living & (jnp.cumsum(living, 0) % 2 == 0), -1.0, 1.0)
        return is_proved_stable(matrix, rounding_rate(matrix), signs * jnp.ones_like(density))

    lanes = loops.lanes_for(density.shape)
    proved = loops.when(needed, attempt, jnp.asarray(False), lanes=lanes, unroll=True)
    # Competitors seldom need more, and on a rectangle Arnoldi's few factorisations cost less.
    if density.ndim != 2 or model.only_competes:
        return proved
    matrix = _among(model, density, present)
    return proved | damps_a_probe(matrix, rounding_rate(matrix), needed & ~proved)


class Verdict(NamedTuple):
    """What the leading mode says.

    Attributes:
        status: `settled`, `neutral` or `unstable`; `unsettled` if no eigenvalue was found.
        spirals: whether the leading mode is one of a complex pair.
        invades: whether it lies on empty ground, as does that of a remnant too small for a float.
        seeded: the density with a little of that mode on the empty ground.
    """

    status: Int[Array, ""]
    spirals: Bool[Array, ""]
    invades: Bool[Array, ""]
    seeded: Field


@kernel()
@functools.singledispatch
def by_eigenvalue(
    model: AbstractModel, density: Field, present: Groups, t: Array, needed: ArrayLike
) -> Verdict:
    """The verdict of the leading eigenvalue."""
    matrix = _among(model, density, present, t)
    modes = arnoldi.rightmost(matrix, 1, model.typical_rate(density), needed)
    leading, vector, zero = modes.values[0], modes.vectors[0], rounding_rate(matrix)
    status = jnp.select(
        [~modes.converged, leading.real > zero, leading.real >= -zero],
        [Status.unsettled, Status.unstable, Status.neutral],
        Status.settled,
    )
    mode, units = (
        (vector / vector.ravel()[jnp.argmax(jnp.abs(vector))]).real,
        own_units(model, density),
    )
    empty = jnp.abs(density) < _EMPTY * units
    seeded = density + jnp.where(empty, _SEED * units * mode.clip(0), 0)
    spirals = jnp.abs(leading.imag) > CLEARLY_COMPLEX * zero
    return Verdict(status, spirals, (empty & (mode > 0.5)).any(), seeded)


def by_proof(solving: Solving, density: Field, present: Groups, needed: Any) -> Int[Array, ""]:
    """`settled` where that can be shown without an eigenvalue, and otherwise `unsettled`."""
    proved: Any = np.zeros(solving.shape, bool)
    if isinstance(solving.model, Model) and solving.model.autonomous:
        proved = solving.where(needed, proved, is_proved, density, present)
    return select(proved, int(Status.settled), int(Status.unsettled))  # pyright: ignore[reportReturnType]


def verdict(
    solving: Solving, density: Field, present: Groups, needed: Any, t: Any = None
) -> Verdict:
    """The proof where there is one, and otherwise the leading eigenvalue."""
    status, no = by_proof(solving, density, present, needed), np.zeros(solving.shape, bool)
    proved: Any = Verdict(status, no, no, density)  # pyright: ignore[reportArgumentType]
    t = np.zeros(solving.shape) if t is None else t
    return solving.where(
        needed & (status != Status.settled), proved, by_eigenvalue, density, present, t
    )
