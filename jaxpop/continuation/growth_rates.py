"""The growth rates whose zeros are the edges of zones in a plane of two parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxpop.continuation.polyline import Place
from jaxpop.kernels.equilibrium import Start, least_rate, rest_state
from jaxpop.kernels.spectrum import spectrum
from jaxpop.kernels.status import Status
from jaxpop.linalg.bordered import nearly
from jaxpop.linalg.perron import leading_mode
from jaxpop.linalg.scales import Scalar, relative
from jaxpop.linalg.stencil import Field, Stencil
from jaxpop.model.base import AbstractModel
from jaxpop.model.model import Model

Build = Callable[[Place], tuple[AbstractModel, Field]]
"""The model and its start, for two parameters that each run from 0 to 1."""


class Reading(NamedTuple):
    """A growth rate at one place; NaN where there is no steady state to take it at.

    Attributes:
        frequency: the angular one of the leading mode.
        rounding: the size below which `rate` cannot be told from zero.
        density: the steady state.
        holds: whether that state can be an outcome, and is not the centre of the residents' cycle.
    """

    rate: Scalar
    frequency: Scalar
    rounding: Scalar
    density: Field
    holds: Bool[Array, ""]
    ill_posed: Bool[Array, ""]


class _Residents(eqx.Module):
    """`model` with its invader cut out, whose zero exponent would make the Jacobian singular."""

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


def _colonists(model: AbstractModel, initial: Field) -> Field:
    """A start with every species on every piece, as `alone` takes for one."""
    if isinstance(model, Model):
        return model.state([lambda p: p] * len(model.names))
    return jnp.where(initial == 0, 1.0, initial)


def _exponent(jacobian: Stencil, invader: Array, typical_rate: Scalar, needed: Array) -> Scalar:
    """`invasion_exponent` for an invader that is chosen at run time."""
    own = jax.tree.map(lambda blocks: blocks[invader, invader][None, None], jacobian)
    if not own.periodic:
        return own.centre[0, 0]
    value, _, found = leading_mode(own, typical_rate, needed)
    return jnp.where(found, value, jnp.nan)


@dataclass(frozen=True)
class GrowthRates:
    """Each invader's exponent and then, for `stability`, the leading eigenvalue's real part.

    An exponent is taken among all other species, where their dynamics lead without the invader.
    The eigenvalue is taken at the steady state of the study's own start.
    """

    build: Build
    invaders: tuple[int, ...]
    stability: bool
    start: Start

    def __len__(self) -> int:
        return len(self.invaders) + self.stability

    def absent(self, count: int) -> Bool[np.ndarray, "gauge m"]:
        """For each gauge, which of so many species is its invader."""
        return np.array([*self.invaders, -1])[: len(self), None] == np.arange(count)

    def read(
        self,
        which: Int[Array, ""],
        place: Place,
        near: Field | None = None,
        afresh: ArrayLike = True,
    ) -> Reading:
        """Unless `afresh`, the state is the one that Newton finds from that of a place `near`."""
        model, initial = self.build(place)
        absent = jnp.asarray(self.absent(len(initial)))[which]
        invades, gone = absent.any(), absent.reshape(-1, *[1] * (initial.ndim - 1))
        guess = jnp.where(gone, 0, _colonists(model, initial))
        guess = jnp.where(invades, guess, initial) if self.stability else guess
        guess = guess if near is None else jnp.where(afresh, guess, near)
        marches = afresh & (invades | (self.start == "dynamics"))
        residents: Any = _Residents(model, ~gone)
        rest = rest_state(residents, guess, "dynamics" if self.invaders else self.start, marches)

        ill_posed, density = rest.status == Status.ill_posed, rest.density
        jacobian, typical_rate = model.jacobian(density), model.typical_rate(density)
        # Just past the place where a resident is lost, Newton's root has it slightly negative.
        size = model.peak(density)
        slight = ~jnp.asarray(afresh) | ((density >= 0) | (size < 1e-6 * model.peak(guess))).all()
        steady = (
            model.peak(model.rate(density)) <= 1e-9 * typical_rate * size
        ).all() & model.is_valid()
        exists = (rest.status == Status.ok) | ill_posed | (steady & slight)
        exists &= ~(gone & (model.rate(density) != 0)).any()
        value = jnp.asarray(jnp.nan, complex)
        if self.stability:
            state = jnp.where(exists & ~invades, density, jnp.nan)
            value = spectrum(model, state, 1).eigenvalues[0]
        if self.invaders:
            exponent = _exponent(jacobian, jnp.argmax(absent), typical_rate, exists & invades)
            value = jnp.where(invades, exponent, value)
        rate = jnp.where(exists & jnp.isfinite(value), value.real, jnp.nan)
        rounding, holds = least_rate(jacobian, typical_rate), rest.attracts | ~invades
        return Reading(rate, jnp.abs(value.imag), rounding, density, holds, ill_posed)

    def is_gradual(self, which: Int[Array, ""], place: Place, density: Field) -> Bool[Array, ""]:
        """Whether an invader whose exponent is zero here slows its own growth as it multiplies.

        If it speeds it up instead, a large introduction succeeds before a small one can.
        """
        if not self.invaders:
            return jnp.array(True)
        model, absent = self.build(place)[0], jnp.asarray(self.absent(len(density)))[which]
        invader = absent.reshape(-1, *[1] * (density.ndim - 1)) * jnp.ones_like(density)
        typical_rate = model.typical_rate(density)
        factored = nearly(model.jacobian(density), typical_rate)

        def iterate(_: int, pair: tuple[Field, Field]) -> tuple[Field, Field]:
            right, left = factored.solve(pair[0]), invader * factored.solve_transposed(pair[1])
            return right / jnp.sum(invader * right), left / jnp.sum(left)

        right, left = jax.lax.fori_loop(0, 3, iterate, (invader, invader))
        bend = jax.jvp(lambda at: jax.jvp(model.rate, (at,), (right,))[1], (density,), (right,))[1]
        # On a cosymmetric line the feedback is zero, but for rounding.
        zero = 1e-8 * typical_rate * jnp.max(relative(model.peak(right), model.peak(density)))
        return ~absent.any() | (jnp.sum(left * bend) / jnp.sum(left * right) <= zero)
