"""Steady states in which some species are held at given shares of their joint mass."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.kernels.equilibrium import piece_weights
from jaxpop.kernels.stability import Groups, own_units
from jaxpop.linalg.bordered import Border, Bordered, Tail, flattened
from jaxpop.linalg.scales import Scalar, relative
from jaxpop.linalg.stencil import Field, Stencil
from jaxpop.model.base import AbstractModel

_ITERATIONS = 30
_LONGEST_STEP = 0.3


class FamilyCoordinates(eqx.Module):
    """Coordinates on a family: the share of each of its species but the first, on each piece.

    Its methods take states in `units`, so that no tolerance depends on the user's.
    """

    species: tuple[int, ...] = eqx.field(static=True)
    weights: Float[Array, "piece *grid"]
    units: Float[Array, "m *#grid"]
    present: Groups
    typical_rate: Scalar

    @staticmethod
    def about(
        model: AbstractModel, density: Field, species: tuple[int, ...]
    ) -> "FamilyCoordinates":
        """The coordinates for the family through `density`. Empty pieces stay empty."""
        chosen = np.array(species)
        joint = density.at[chosen].set(density[chosen].sum(0))
        units, present = own_units(model, joint, absent=1.0), model.peak(joint) > 0
        return FamilyCoordinates(
            species, piece_weights(model, density), units, present, model.typical_rate(density)
        )

    def masses(self, state: Field) -> Float[Array, "species piece"]:
        # On an empty piece a trace of rounding would have shares of its own.
        density = state * self.units * self.present
        return flattened(density[np.array(self.species)]) @ flattened(self.weights).T

    def of(self, state: Field) -> Tail:
        masses = self.masses(state)
        return relative(masses[1:], masses.sum(0)).ravel()

    def inhabited(self, state: Field) -> Bool[Array, " k"]:
        """Which coordinates lie on a piece that holds any of the species."""
        return jnp.tile(self.masses(state).sum(0) > 0, len(self.species) - 1)

    def everywhere(self, shares: Float[Array, " species"]) -> Tail:
        """The coordinates with the same `shares` on every piece."""
        return jnp.repeat(shares[1:], len(self.weights))

    def rows(self, state: Field) -> Border:
        return jax.jacrev(self.of)(state)

    def jacobian(self, model: AbstractModel, state: Field) -> Stencil:
        matrix = model.jacobian(state * self.units).scaled(1 / self.units, self.units)
        return matrix.restricted(self.present)

    def held(
        self, model: AbstractModel, guess: Field, target: Tail, drifts: Border, needed: ArrayLike
    ) -> tuple[Field, Tail, Bool[Array, ""]]:
        """Newton's state at the `target` shares whose rate is only a mixture of the `drifts`.

        Gives the state, that mixture, which is zero at a steady state, and whether it was found.
        """
        inhabited = self.inhabited(guess)
        corner = jnp.diag(1.0 - inhabited)

        def iterate(old: tuple[Field, Tail, Scalar, int]) -> tuple[Field, Tail, Scalar, int]:
            state, _, _, count = old
            matrix = Bordered(
                self.jacobian(model, state), -drifts, self.rows(state), corner, self.typical_rate
            )
            rate = model.rate(state * self.units) / self.units
            step, mixture = matrix.solve(-rate, inhabited * (target - self.of(state)))
            length = jnp.max(jnp.abs(step))
            return state + step * jnp.minimum(1, _LONGEST_STEP / length), mixture, length, count + 1

        state, mixture, length, _ = jax.lax.while_loop(
            lambda it: needed & (it[2] > 1e-9) & (it[3] < _ITERATIONS),
            iterate,
            (guess, jnp.zeros_like(target), jnp.asarray(jnp.inf), 0),
        )
        # A species that is held at no share keeps a trace of rounding.
        vanished = model.peak(state) < 1e-13
        return jnp.where(vanished, 0, state), mixture, length <= 1e-9
