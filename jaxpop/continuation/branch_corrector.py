"""One branch of steady states in one parameter: its corrector, and what happens along it."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.continuation.events import Point, Vector
from jaxpop.kernels.equilibrium import least_rate
from jaxpop.kernels.spectrum import spectrum
from jaxpop.kernels.stability import Groups
from jaxpop.linalg.bordered import Bordered, flattened
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel
from jaxpop.model.delay import DelayModel
from jaxpop.model.model import Model

_ITERATIONS = 12
_LEAVING = 1e-5
"""A species leaves at this share of its unit. At zero two branches cross, and Newton has no way."""
_MARGIN = 1e-9


def eigenvalue_count(model: AbstractModel) -> float:
    if isinstance(model, DelayModel) and len(model.delays):
        return math.inf
    return len(model.names) * (model.habitat.habitable_cells if isinstance(model, Model) else 1)


class Event(enum.IntEnum):
    """What happens at a point of a branch. Results store these numbers."""

    none = 0
    fold = 1
    hopf = 2
    invasion = 3
    branch_point = 4
    ill_posed = 5


class Tests(NamedTuple):
    """The tests of a point by kind, or whether each has a zero there."""

    outside: Array
    ill_posed: Array
    leaving: Array
    fold: Array
    growing: Array

    def joined(self) -> Array:
        return jnp.concatenate([jnp.ravel(part) for part in self])


class Notes(NamedTuple):
    eigenvalues: Array
    mode: Field
    """The eigenvector whose eigenvalue is nearest to zero, in the branch's units."""
    mean_density: Array
    rounding: Scalar


@dataclass(frozen=True)
class BranchCorrector:
    """A place is the flattened density in `units`, and last the parameter, from 0 to 1.

    Attributes:
        model_at: the model for a value of that parameter.
        present: who lives on this branch. The others stay absent.
        mortal: who can leave it: those who are present and not signed.
        weights: of the nodes in the mean density, by piece.
        eigenvalues: how many of the rightmost to watch.
    """

    model_at: Callable[[Scalar], AbstractModel]
    units: Field
    present: Groups
    mortal: Groups
    weights: Float[Array, "piece *grid"]
    typical_rate: Scalar
    eigenvalues: int

    def state(self, place: Vector) -> Field:
        return place[:-1].reshape(self.units.shape)

    def piece_means(self, field: Field) -> Float[Array, "m piece"]:
        weights = flattened(self.weights)
        return flattened(field * jnp.ones_like(self.units)) @ weights.T / weights.sum(1)

    def _on_group(self, index: Array) -> Groups:
        """The nodes of one species on one piece, by its place among the `piece_means`."""
        species, piece = jnp.divmod(index, len(self.weights))
        return jnp.zeros(self.units.shape, bool).at[species].set(self.weights[piece] > 0)

    def _by_kind(self, joined: Array) -> Tests:
        groups = len(self.units) * len(self.weights)
        return Tests(*jnp.split(joined, np.cumsum([2, 1, groups, 1]), -1))

    def limits(self) -> Bool[Array, " test"]:
        return jnp.arange(4 + len(self.units) * len(self.weights) + self.eigenvalues) < (
            3 + len(self.units) * len(self.weights)
        )

    def growing(self) -> Bool[Array, " test"]:
        """Which tests are the real parts of eigenvalues."""
        count = len(self.limits())
        return jnp.arange(count) >= count - self.eigenvalues

    def _newton(self, guess: Vector, normal: Vector) -> tuple[Vector, Vector, Scalar, Array]:
        """The place on the plane, the tangent, the rounding of a rate, and whether it converged."""

        def iterate(old: tuple[Vector, Vector, Scalar, Array, int]) -> tuple:
            place, state = old[0], self.state(old[0])
            density, model = state * self.units, self.model_at(place[-1])
            rate, push = jax.jvp(
                lambda value: self.model_at(value).rate(density) / self.units,
                (place[-1],),
                (jnp.ones(()),),
            )
            jacobian = model.jacobian(density).scaled(1 / self.units, self.units)
            rounding = least_rate(jacobian, self.typical_rate)
            matrix = Bordered(
                jacobian.restricted(self.present),
                (self.present * push)[None],
                self.state(normal)[None],
                normal[-1].reshape(1, 1),
                self.typical_rate,
            )
            sides = jnp.stack([-rate * self.present, 0 * rate]), jnp.array([[0.0], [1.0]])
            fields, values = jax.vmap(matrix.solve)(*sides)
            step, tangent = jnp.hstack([flattened(fields * self.present), values])
            # Where branches cross, a step from a residual of mere rounding could go anywhere.
            steady = (model.peak(rate) <= rounding / 16 * model.peak(state)).all()
            short = jnp.max(jnp.abs(step)) < 1e-9 * jnp.max(jnp.abs(place)).clip(1)
            converged = (steady | short) & ~(~self.present & (rate != 0)).any()
            return place + jnp.where(steady, 0, step), tangent, rounding, converged, old[4] + 1

        return jax.lax.while_loop(
            lambda it: ~it[3] & (it[4] < _ITERATIONS) & jnp.isfinite(it[0]).all(),
            iterate,
            (guess, guess, jnp.zeros(()), jnp.array(False), 0),
        )[:4]

    def correct(self, guess: Vector, normal: Vector) -> Point:
        place, tangent, rounding, converged = self._newton(guess, normal)
        state, model = self.state(place), self.model_at(place[-1])
        density = state * self.units
        parabolic = model.is_parabolic(density)
        modes = spectrum(
            model, jnp.where(converged & parabolic, density, jnp.nan), self.eigenvalues
        )
        values = modes.eigenvalues
        mode = modes.eigenvectors[jnp.nanargmin(jnp.abs(values))].real / self.units
        # Lengths are relative once a species outgrows its unit.
        weights = self.weights.sum(0) / model.peak(state).clip(1) ** 2
        metric = jnp.append(jnp.broadcast_to(weights, state.shape), 1)
        tangent /= jnp.sqrt(metric @ tangent**2)
        mortal = self.piece_means(self.mortal) > 0
        tests = Tests(
            outside=jnp.array([-place[-1], place[-1] - 1]) - _MARGIN,
            ill_posed=jnp.where(parabolic, -1.0, 1.0),
            leaving=jnp.where(mortal, _LEAVING - self.piece_means(state), jnp.nan),
            fold=tangent[-1],
            growing=values.real,
        )
        noise = Tests(
            *(jnp.zeros_like(t) + n for t, n in zip(tests, (0, 0, 0, 1e-9, rounding), strict=True))
        )
        found = converged & (~parabolic | ~jnp.isnan(values[0])) & jnp.isfinite(tangent).all()
        notes = Notes(values, jnp.nan_to_num(mode), model.mean(density), rounding)
        return Point(place, tangent, metric, tests.joined(), noise.joined(), found, notes)

    def _entering(self, mode: Field) -> tuple[Field, Array]:
        """The absent group's part of `mode`, with a mean of 1; zero unless it can be a density."""
        sizes = self.piece_means(jnp.abs(mode) * ~self.present).ravel()
        group = jnp.argmax(sizes)
        mean = self.piece_means(mode).ravel()[group]
        enters = (sizes[group] > 1e-6 * jnp.max(jnp.abs(mode))) & (2 * jnp.abs(mean) > sizes[group])
        return jnp.where(enters & self._on_group(group), mode / mean, 0), sizes[group]

    def described(self, point: Point, zeros: Bool[Array, " test"]) -> "Happening":
        """What the `zeros` of the tests mean at a point."""
        zero, notes = self._by_kind(zeros), point.notes
        leaves, group = zero.leaving.any(), jnp.argmax(zero.leaving)
        gone = leaves & self._on_group(group)
        # The last bit of the way to zero is taken along the tangent.
        slope = self.piece_means(self.state(point.tangent)).ravel()[group]
        place = point.place - jnp.where(leaves, _LEAVING / slope, 0) * point.tangent
        frequency = jnp.abs(notes.eigenvalues.imag[jnp.argmax(zero.growing)])
        crosses, swings = zero.growing.any(), frequency > 1e3 * notes.rounding
        entering, absent_part = self._entering(notes.mode)
        enters = crosses & ~swings & ~leaves & (entering != 0).any()
        among_present = absent_part <= 1e-6 * jnp.max(jnp.abs(notes.mode))
        kind = jnp.select(
            [
                leaves | enters,
                zero.ill_posed[0],
                zero.fold[0],
                crosses & swings,
                crosses & among_present,
            ],
            [Event.invasion, Event.ill_posed, Event.fold, Event.hopf, Event.branch_point],
            Event.none,
        )
        concerned = jnp.where(leaves, gone, enters & (entering != 0))
        return Happening(
            kind=kind,
            value=place[-1].clip(0, 1),
            density=jnp.where(gone, 0, self.state(place)) * self.units,
            species=flattened(concerned).any(1),
            frequency=jnp.where(kind == Event.hopf, frequency, jnp.nan),
            entering=jnp.where(enters, entering * self.units, 0),
        )


class Happening(NamedTuple):
    """A point of a branch, in the user's densities.

    Attributes:
        kind: an `Event`.
        value: of the parameter, from 0 to 1.
        species: which one enters or leaves.
        frequency: the angular one at a Hopf point.
        entering: the shape of an absent species that enters here, or else zero.
    """

    kind: Array
    value: Array
    density: Array
    species: Array
    frequency: Array
    entering: Array
