"""Every zero curve of some gauges in a plane of two parameters, and the points where they meet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.continuation.curve import Tracer
from jaxpop.continuation.events import Point
from jaxpop.continuation.growth_rates import GrowthRates
from jaxpop.continuation.polyline import distance, grid_places, neighbouring
from jaxpop.continuation.zero_curve import CORNER, Marks, ZeroCurve, marks
from jaxpop.kernels.status import Status

MEETINGS = 32
_SAME_MEETING = 1e-5


class Boundary(NamedTuple):
    """Curves, padded with NaN.

    Attributes:
        gauge: the one that vanishes on each curve; -1 past the last.
        marks: by curve and point.
    """

    status: Int[Array, ""]
    gauge: Int[Array, " curve"]
    marks: Marks

    def zone_edges(self) -> Float[Array, "curve point 2"]:
        return jnp.where(self.marks.is_zone_edge[..., None], self.marks.place, jnp.nan)

    def meetings(self) -> Float[Array, "meeting 2"]:
        """Each once, though it lies on several curves."""
        places = _chosen(
            self.marks.place.reshape(-1, 2), self.marks.is_meeting.ravel(), 4 * MEETINGS
        )
        near = jnp.abs(places[:, None] - places).max(-1) < _SAME_MEETING
        return _chosen(places, ~jnp.tril(near, -1).any(1), MEETINGS)


def _chosen(places: Array, wanted: Array, most: int) -> Array:
    (rows,) = jnp.nonzero(wanted, size=most, fill_value=len(places))
    return places.at[rows].get(mode="fill", fill_value=jnp.nan)


def chord_error(step: float) -> float:
    """How far a curve may stray from the straight lines between its points."""
    return step / 20


class _Seeds(NamedTuple):
    """By gauge and by pair of neighbours on a grid: where the sign changes, if it does."""

    guess: Float[Array, "gauge pair 2"]
    normal: Float[Array, "pair 2"]
    waiting: Bool[Array, "gauge pair"]
    readable: Bool[Array, ""]


def _seeds(gauges: GrowthRates, count: int) -> _Seeds:
    # The odd margins keep the grid off the straight lines on which a gauge is often zero.
    places = grid_places(np.linspace(0.0013, 0.9991, count), np.linspace(0.0007, 0.9979, count))

    def rate(job: Array) -> Array:
        which, node = jnp.divmod(job, len(places))
        reading = gauges.read(which, jnp.asarray(places)[node])
        clear = jnp.where(jnp.abs(reading.rate) <= reading.rounding, 0, reading.rate)
        return jnp.where(reading.ill_posed, jnp.nan, clear)

    rates = jax.lax.map(rate, jnp.arange(len(gauges) * len(places))).reshape(len(gauges), -1)
    low, high = neighbouring(count, count)
    share, way = rates[:, low] / (rates[:, low] - rates[:, high]), places[high] - places[low]
    changes = jnp.sign(rates[:, low]) * jnp.sign(rates[:, high]) < 0
    normal = jnp.asarray(way[:, ::-1] > 0, float)
    return _Seeds(places[low] + share[..., None] * way, normal, changes, ~jnp.isnan(rates).all())


def boundary(gauges: GrowthRates, *, seeds: int, curves: int, step: float, most: int) -> Boundary:
    """The curves across which a gauge changes sign on a grid of `seeds` by `seeds` places.

    Each gauge has its own curves, so two are told apart however close they run.

    Args:
        curves: the most to follow.
        step, most: the longest step, and the most points each way on each curve.
    """
    found = _seeds(gauges, seeds)

    def extend(state: tuple[Boundary, Array]) -> tuple[Boundary, Array]:
        old, waiting = state
        which, pair = jnp.divmod(jnp.argmax(waiting), waiting.shape[1])
        known = jnp.where((old.gauge == which)[:, None, None], old.marks.place, jnp.nan)

        def is_new(point: Point) -> Array:
            inside = ~(edge.limits() & (point.tests > 0)).any()
            return inside & (distance(point.place, known) > chord_error(step))

        edge = ZeroCurve(gauges, which)
        trace = Tracer(edge.correct, edge.limits(), step, most, CORNER)
        curve = trace(found.guess[which, pair], found.normal[pair], is_new)
        # A gauge may also jump across zero, where its steady state folds. That is no curve.
        exists, count = curve.points.found[0], jnp.sum(old.gauge >= 0)
        lost = exists & (~curve.complete | (count == curves))
        new = (which, jax.vmap(marks)(curve.points, curve.events))
        row = jnp.where(exists, count, curves)
        kept = jax.tree.map(lambda rows, one: rows.at[row].set(one, mode="drop"), old[1:], new)
        waiting = waiting.at[which, pair].set(False) & ~(lost & (count == curves))
        return Boundary(jnp.where(lost, Status.not_converged, old.status), *kept), waiting

    shape = (curves, 2 * most + 1)
    nothing, never = jnp.full(shape, jnp.nan), jnp.zeros(shape, bool)
    empty = Boundary(
        jnp.where(found.readable, Status.ok, Status.not_converged).astype(int),
        jnp.full(curves, -1, int),
        Marks(jnp.stack([nothing, nothing], -1), never, never, nothing),
    )
    return jax.lax.while_loop(lambda state: state[1].any(), extend, (empty, found.waiting))[0]
