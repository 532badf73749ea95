"""One branch of steady states in one parameter: its corrector, and what happens along it."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpop.batching.driving import Member
from jaxpop.continuation.events import Flags, Point, Vector
from jaxpop.kernels.branch_newton import onto_branch
from jaxpop.kernels.spectrum import counted, modes_at
from jaxpop.kernels.stability import CLEARLY_COMPLEX
from jaxpop.kernels.status import Event

_LEAVING = 1e-5
"""A species leaves at this share of its unit. At zero two branches cross, and Newton has no way."""
_MARGIN = 1e-9
"""Past an end of the range, so that a branch may begin on it; also the noise of a tangent."""
_ABSENT = 1e-6
"""The share of a mode below which its part on the absent species is only rounding."""


class _Tests(NamedTuple):
    """The tests of a point by kind, or whether each has a zero there."""

    outside: Any
    ill_posed: Any
    leaving: Any
    fold: Any
    growing: Any

    def joined(self) -> np.ndarray:
        return np.hstack([np.ravel(part) for part in self])


class Notes(NamedTuple):
    eigenvalues: Any
    mode: np.ndarray
    """The eigenvector whose eigenvalue is nearest to zero, in the branch's units."""
    rounding: float


class BranchPoint(NamedTuple):
    """A point of a branch, in the user's densities.

    Attributes:
        share: the parameter, from 0 to 1.
        species: which one enters or leaves.
        frequency: the angular one at a Hopf point.
        entering: the shape of an absent species that enters here, or else zero.
    """

    kind: Event
    share: float
    density: Any
    species: np.ndarray
    entering: np.ndarray
    frequency: float = math.nan
    eigenvalues: Any = None
    stable: bool = False


@dataclass(frozen=True)
class BranchCorrector:
    """It watches so many of the rightmost `eigenvalues`, at places in the `frame`."""

    member: Member
    parameter: str
    frame: Any
    eigenvalues: int

    @functools.cached_property
    def _weights(self) -> Any:
        return self.member.model.piece_weights()

    def _piece_means(self, field: np.ndarray) -> np.ndarray:
        """By species, and within each by piece."""
        weights = self._weights.reshape(len(self._weights), -1)
        whole = np.broadcast_to(field, self.frame.units.shape).reshape(len(field), -1)
        return (whole @ weights.T / weights.sum(1)).ravel()

    def _on_group(self, index: Any) -> np.ndarray:
        """The nodes of one species on one piece, by its place among the `_piece_means`."""
        species, piece = divmod(index, len(self._weights))
        (nodes := np.zeros(self.frame.units.shape, bool))[species] = self._weights[piece] > 0
        return nodes

    def _by_kind(self, *values: Any) -> np.ndarray:
        """One value for all tests of each kind."""
        groups = len(self.frame.units) * len(self._weights)
        return np.repeat(values, [2, 1, groups, 1, self.eigenvalues])

    def limits(self) -> Flags:
        return self._by_kind(True, True, True, False, False)

    def growing(self) -> Flags:
        """Which tests are the real parts of eigenvalues."""
        return self._by_kind(False, False, False, False, True)

    async def correct(self, guess: Vector, normal: Vector) -> Point | None:
        frame, model = self.frame, self.member.model
        found: Any = await self.member.vary(
            onto_branch, frame, guess, normal, parameter=self.parameter
        )
        place, state = found.place, frame.state(found.place)
        # Lengths are relative once a species outgrows its unit.
        weights = self._weights.sum(0) / model.peak(state).clip(1) ** 2
        metric = np.append(np.broadcast_to(weights, state.shape), 1)
        tangent = found.tangent / np.sqrt(metric @ found.tangent**2)
        if not (found.converged and np.isfinite(tangent).all()):
            return None

        values, mode = np.full(self.eigenvalues, complex(np.nan, np.nan)), np.zeros_like(state)
        if found.parabolic:
            there = self.member.at({self.parameter: frame.value(place[-1])})
            modes: Any = await there.solve(
                modes_at, state * frame.units, **counted(model, len(values))
            )
            if np.isnan((values := modes.eigenvalues)[0]):
                return None
            mode = np.nan_to_num(modes.eigenvectors[np.nanargmin(abs(values))].real / frame.units)
        mortal = self._piece_means(frame.present & model.unsigned(state)) > 0
        tests = _Tests(
            outside=np.array([-place[-1], place[-1] - 1]) - _MARGIN,
            ill_posed=-1.0 if found.parabolic else 1.0,
            leaving=np.where(mortal, _LEAVING - self._piece_means(state), np.nan),
            fold=tangent[-1],
            growing=np.real(values),
        ).joined()
        noise, notes = (
            self._by_kind(0, 0, 0, _MARGIN, found.rounding),
            Notes(values, mode, found.rounding),
        )
        return Point(place, tangent, metric, tests, noise, notes, np.zeros(len(tests), bool))

    def _crossing(self, notes: Notes, growing: Flags) -> tuple[Event, np.ndarray, float]:
        """What the zero of an eigenvalue means, the shape of who enters, and the frequency."""
        mode, nobody = notes.mode, np.zeros_like(notes.mode)
        frequency = abs(notes.eigenvalues.imag[np.argmax(growing)])
        if frequency > CLEARLY_COMPLEX * notes.rounding:
            return Event.hopf, nobody, frequency
        sizes = self._piece_means(abs(mode) * ~self.frame.present)
        if sizes[group := np.argmax(sizes)] <= _ABSENT * abs(mode).max():
            return Event.branch_point, nobody, math.nan
        mean = self._piece_means(mode)[group]
        shape = self._on_group(group) * mode / mean
        # Only a leading mode is a density. It may still have the central scheme's wiggles.
        is_leading = not (notes.eigenvalues.real > notes.rounding)[~growing].any()
        if self.member.model.is_density(shape) or (is_leading and 2 * abs(mean) > sizes[group]):
            return Event.invasion, shape * self.frame.units, math.nan
        return Event.none, nobody, math.nan

    def described(self, point: Point) -> BranchPoint:
        """What the zeros of the tests mean at a point."""
        starts = np.flatnonzero(np.diff(self._by_kind(*range(len(_Tests._fields))))) + 1
        zero, notes, place = _Tests(*np.split(point.zeros, starts)), point.notes, point.place
        kind, entering, frequency = Event.none, np.zeros_like(notes.mode), math.nan
        gone = np.zeros(entering.shape, bool)
        if zero.leaving.any():
            kind, gone = Event.invasion, self._on_group(group := np.argmax(zero.leaving))
            # The last bit of the way to zero is taken along the tangent.
            slope = self._piece_means(self.frame.state(point.tangent))[group]
            place = place - _LEAVING / slope * point.tangent
        elif zero.growing.any():
            kind, entering, frequency = self._crossing(notes, zero.growing)
        if kind != Event.invasion and (zero.ill_posed[0] or zero.fold[0]):
            kind, frequency = Event.ill_posed if zero.ill_posed[0] else Event.fold, math.nan
        # An eigenvalue that was located at zero is zero, whatever its last digits say.
        grows = (notes.eigenvalues.real > notes.rounding) & ~zero.growing
        return BranchPoint(
            kind=kind,
            share=place[-1].clip(0, 1),
            density=np.where(gone, 0, self.frame.state(place)) * self.frame.units,
            species=(gone | (entering != 0)).reshape(len(gone), -1).any(1),
            entering=entering,
            frequency=frequency,
            eigenvalues=notes.eigenvalues,
            stable=not (grows.any() or np.isnan(notes.eigenvalues[0])),
        )
