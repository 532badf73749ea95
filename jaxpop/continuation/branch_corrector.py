"""A branch of steady states, or a curve of their folds: its corrector, and what happens on it."""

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
_VANISHING = 1e-6
"""In typical rates: an eigenvalue that is zero at an event, which is located less sharply."""
_TIED = 1e-6
"""Nodes whose parts in some modes differ by less than this share are images of each other."""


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
    nullity: int
    """How many of the eigenvalues are zero."""


class BranchPoint(NamedTuple):
    """A point of a branch, in the user's densities.

    Attributes:
        shares: the parameters, from 0 to 1.
        species: which one enters or leaves.
        frequency: the angular one at a Hopf point.
        entering: the shape of an absent species that enters here, or else zero.
        growing, nullity: how many of the watched eigenvalues have a positive real part; are zero.
        across: at a branch point, a way off the branch: of the densities, and last of the share.
        along: there, the way of the branch itself.
    """

    kind: Event
    shares: np.ndarray
    density: Any
    species: np.ndarray
    entering: np.ndarray
    frequency: float = math.nan
    eigenvalues: Any = None
    growing: int = 0
    nullity: int = 0
    across: Any = None
    along: Any = None

    @property
    def share(self) -> float:
        return self.shares[0]

    @property
    def stable(self) -> bool:
        return not (self.growing or np.isnan(self.eigenvalues).all())


def _most_symmetric(modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mixture of `modes` that is largest at one node, and so keeps all symmetries about it.

    Symmetry makes an eigenvalue multiple, and a branch sets out along such a mixture, not any.
    """
    scale = np.sqrt(np.broadcast_to(weights, modes.shape[1:]))
    parts = (np.concatenate([np.real(modes), np.imag(modes)]) * scale).reshape(2 * len(modes), -1)
    basis = np.linalg.svd(parts, full_matrices=False)[2][: len(modes)] / scale.ravel()
    sizes = (np.nan_to_num(basis, posinf=0, neginf=0, copy=False) ** 2).sum(0)
    node = np.argmax(sizes > (1 - _TIED) * sizes.max())
    return (basis[:, node] @ basis).reshape(scale.shape) / sizes[node]


@dataclass(frozen=True)
class BranchCorrector:
    """It watches so many of the rightmost `eigenvalues`, at places in the `frame`.

    With two `parameters` it keeps to folds. One that `keeps_signs` ends where the grid no longer
    resolves a pattern, and a density turns negative.
    """

    member: Member
    parameters: tuple[str, ...]
    frame: Any
    eigenvalues: int
    keeps_signs: bool = False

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
        count = len(self.parameters)
        return np.repeat(values, [2 * count + 1, 1, groups, count, self.eigenvalues])

    def limits(self) -> Flags:
        return self._by_kind(True, True, True, False, False)

    def growing(self) -> Flags:
        """Which tests are the real parts of eigenvalues."""
        return self._by_kind(False, False, False, False, True)

    def member_at(self, place: Vector) -> Member:
        return self.member.at(dict(zip(self.parameters, self.frame.values(place), strict=True)))

    async def _notes(self, place: Vector, rounding: float) -> Notes | None:
        frame, options = self.frame, counted(self.member.model, self.eigenvalues)
        density = frame.state(place) * frame.units
        modes: Any = await self.member_at(place).solve(modes_at, density, **options)
        if np.isnan((values := modes.eigenvalues)[0]):
            return None
        vectors = np.nan_to_num(modes.eigenvectors / frame.units)
        zero = abs(values) < _VANISHING * frame.typical_rate + rounding
        mode = vectors[np.nanargmin(abs(values))].real
        if zero.sum() > 1:
            mode = _most_symmetric(vectors[zero], self._weights.sum(0))
        return Notes(values, mode, rounding, zero.sum())

    async def correct(self, guess: Vector, normal: Vector) -> Point | None:
        frame, model = self.frame, self.member.model
        found: Any = await self.member.vary(
            onto_branch, frame, guess, normal, parameters=self.parameters
        )
        place, state = found.place, frame.state(found.place)
        # Lengths are relative once a species outgrows its unit.
        weights = self._weights.sum(0) / model.peak(state).clip(1) ** 2
        shares = frame.shares(place)
        metric = np.append(np.broadcast_to(weights, state.shape), np.ones_like(shares))
        tangent = found.tangent / np.sqrt(metric @ found.tangent**2)
        if not (found.converged and np.isfinite(tangent).all()):
            return None

        # The rate of a pattern's shift is the residual over its height, so a faint one's is noisy.
        rounding = found.rounding + frame.neutral
        unknown = np.full(self.eigenvalues, complex(np.nan, np.nan))
        notes = Notes(unknown, np.zeros_like(state), rounding, 0)
        if found.parabolic and self.eigenvalues:
            notes = await self._notes(place, rounding)
        if notes is None:
            return None
        mortal = self._piece_means(frame.present & model.unsigned(state)) > 0
        is_negative = self.keeps_signs and not model.is_density(state, model.peak(state).clip(1))
        tests = _Tests(
            outside=np.r_[-shares, shares - 1, 1 if is_negative else -1] - _MARGIN,
            ill_posed=-1.0 if found.parabolic else 1.0,
            leaving=np.where(mortal, _LEAVING - self._piece_means(state), np.nan),
            fold=frame.shares(tangent),
            # A neutral mode, such as a pattern's shift around a ring, then keeps its sign.
            growing=notes.eigenvalues.real - found.rounding / 2,
        ).joined()
        noise = self._by_kind(0, 0, 0, _MARGIN, rounding)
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
        kinds, notes, place = _Tests(*range(len(_Tests._fields))), point.notes, point.place
        zero = _Tests(*(point.zeros[self._by_kind(*kinds) == kind] for kind in kinds))
        kind, entering, frequency = Event.none, np.zeros_like(notes.mode), math.nan
        gone = np.zeros(entering.shape, bool)
        if zero.leaving.any():
            kind, gone = Event.invasion, self._on_group(group := np.argmax(zero.leaving))
            # The last bit of the way to zero is taken along the tangent.
            slope = self._piece_means(self.frame.state(point.tangent))[group]
            place = place - _LEAVING / slope * point.tangent
        elif zero.growing.any():
            kind, entering, frequency = self._crossing(notes, zero.growing)
        if kind != Event.invasion and (zero.ill_posed[0] or zero.fold.any()):
            kind, frequency = Event.ill_posed if zero.ill_posed[0] else Event.fold, math.nan
        pattern = notes.mode * self.frame.present * self.frame.units
        # An eigenvalue that was located at zero is zero, whatever its last digits say.
        grows = (notes.eigenvalues.real > notes.rounding) & ~zero.growing
        return BranchPoint(
            kind=kind,
            shares=self.frame.shares(place).clip(0, 1),
            density=np.where(gone, 0, self.frame.state(place)) * self.frame.units,
            species=(gone | (entering != 0)).reshape(len(gone), -1).any(1),
            entering=entering,
            frequency=frequency,
            eigenvalues=notes.eigenvalues,
            growing=grows.sum(),
            nullity=notes.nullity,
            across=np.append(pattern, 0) if kind == Event.branch_point else None,
        )
