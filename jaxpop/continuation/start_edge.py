"""A map of outcomes, and by bisection the edges on it that depend on the start."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.compilation.loops import select
from jaxpop.continuation.growth_rates import Build
from jaxpop.continuation.polyline import (
    Lines,
    Place,
    distance,
    grid_places,
    is_crossed,
    neighbouring,
)
from jaxpop.kernels.outcome import outcome
from jaxpop.kernels.status import REMEDIES, Status

_HALVINGS = 20
_CLOSE = 1e-4
"""A member this near a separatrix may be beyond any attempt, so its failure calls for no other."""


class Ends(NamedTuple):
    status: Int[Array, " place"]
    survives: Bool[Array, "place m"]

    def are_known(self) -> Bool[Array, " place"]:
        return ~jnp.isin(self.status, np.array(list(REMEDIES)))

    def at(self, index: Array | np.ndarray) -> "Ends":
        return Ends(self.status[index], self.survives[index])


class Brackets(NamedTuple):
    """Pairs of places with different survivors; NaN past the last."""

    low: Float[Array, "pair 2"]
    high: Float[Array, "pair 2"]
    low_survives: Bool[Array, "pair m"]
    narrowing: Bool[Array, " pair"]

    @property
    def middle(self) -> Float[Array, "pair 2"]:
        return (self.low + self.high) / 2

    def halved(self, ends: Ends) -> "Brackets":
        goes_on = self.narrowing & ends.are_known()
        as_low = (ends.survives == self.low_survives).all(1)
        low = jnp.where((goes_on & as_low)[:, None], self.middle, self.low)
        high = jnp.where((goes_on & ~as_low)[:, None], self.middle, self.high)
        return Brackets(low, high, self.low_survives, goes_on)


class Survey(NamedTuple):
    cells: Ends
    brackets: Brackets
    unsettled: Bool[Array, ""]
    """Whether a fuller attempt at some outcomes would tell more."""


def centres(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _unexplained(places: np.ndarray, pairs: np.ndarray, edges: Lines, error: float) -> Array:
    """The pairs of neighbours between which none of the `edges` can pass."""
    near = jax.lax.map(lambda place: distance(place, edges) < error, places)
    crossed = jax.lax.map(lambda ends: is_crossed(ends[0], ends[1], edges), places[pairs.T])
    return ~(crossed | near[pairs].any(0))


def _bracketed(places: Array, pairs: Array, cells: Ends, wanted: Array, most: int) -> Brackets:
    """An even choice of at `most` so many `wanted` pairs whose survivors differ."""
    low, high = cells.at(pairs[0]), cells.at(pairs[1])
    wanted &= low.are_known() & high.are_known() & (low.survives != high.survives).any(1)
    slots, total = jnp.arange(most), jnp.sum(wanted)
    chosen = jnp.nonzero(wanted, size=len(wanted))[0][slots * jnp.maximum(total, most) // most]
    ends = jnp.where((slots < total)[:, None], places[pairs[:, chosen]], jnp.nan)
    return Brackets(ends[0], ends[1], low.survives[chosen], slots < total)


def survey(build: Build, cells: tuple[int, ...], edges: Lines, error: float, quick: bool) -> Survey:
    """The outcome at the centre of each cell, and where it changes away from the known `edges`.

    One loop serves both, a batch at a time, so that `outcome` is compiled once.
    """
    places, pairs = grid_places(*map(centres, cells)), neighbouring(*cells)
    unexplained, width = _unexplained(places, pairs, edges, error), 2 * sum(cells)
    batches = math.ceil(len(places) / width)
    queue = np.pad(places, ((0, batches * width - len(places)), (0, 0)), constant_values=np.nan)
    queue = jnp.asarray(queue.reshape(batches, width, 2))

    def end(place: Place) -> Ends:
        found = outcome(*build(place), quick=quick)
        return Ends(found.status, found.survives)

    def brackets_of(mapped: Ends) -> Brackets:
        return _bracketed(jnp.asarray(places), jnp.asarray(pairs), mapped, unexplained, width)

    def advance(state: tuple[Array, Survey]) -> tuple[Array, Survey]:
        turn, (mapped, brackets, unsettled) = state
        maps = turn < batches
        middles = jnp.where(brackets.narrowing[:, None], brackets.middle, jnp.nan)
        ends = jax.vmap(end)(jnp.where(maps, queue[turn.clip(max=batches - 1)], middles))
        rows = turn * width + jnp.arange(width)
        mapped = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), mapped, ends)
        matters = maps | (jnp.abs(brackets.high - brackets.low).max(1) > _CLOSE)
        unsettled |= (matters & (ends.status == Status.unsettled)).any()
        return turn + 1, Survey(
            mapped, select(maps, brackets_of(mapped), brackets.halved(ends)), unsettled
        )

    def goes_on(state: tuple[Array, Survey]) -> Array:
        turn, so_far = state
        halves = (turn < batches + _HALVINGS) & so_far.brackets.narrowing.any()
        return ((turn < batches) | halves) & ~(quick & so_far.unsettled)

    species = len(jax.eval_shape(build, places[0])[1])
    unknown = jnp.full(len(places), Status.unsettled, int)
    mapped = Ends(unknown, jnp.zeros((len(places), species), bool))
    first = Survey(mapped, brackets_of(mapped), jnp.array(False))
    return jax.lax.while_loop(goes_on, advance, (jnp.zeros((), int), first))[1]
