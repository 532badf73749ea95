"""One zero curve of a gauge: its corrector, and where other curves meet it.

Slopes are differences, since readings are cheap and their derivatives slow to compile.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.compilation.loops import select
from jaxpop.continuation.events import Point
from jaxpop.continuation.growth_rates import GrowthRates, Reading
from jaxpop.continuation.polyline import Place
from jaxpop.linalg.scales import Scalar

_ITERATIONS = 12
_SPACING = 1e-4
_STAR = _SPACING * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 1], [-1, -1]])
CORNER = 4 * _SPACING
"""A curve has a kink where the residents change, and this near it the slopes are blurred."""
_MARGIN = 1e-9
_LIMITS = 5
"""The first tests end a curve: the four sides of the plane, and the loss of parabolicity."""


class Notes(NamedTuple):
    saddle: Place
    """Where the gauge's gradient vanishes, as it does where two of its zero curves cross."""
    rivals: Bool[Array, " gauge"]
    """The residents that can themselves be kept out, so that there is another stable state."""
    holds: Bool[Array, ""]
    gradual: Bool[Array, ""]
    period: Scalar


class Marks(NamedTuple):
    """What is kept of a point."""

    place: Place
    is_zone_edge: Bool[Array, ""]
    is_meeting: Bool[Array, ""]
    period: Scalar


class _Survey(NamedTuple):
    """Secants across the curve, then the star about the point found, then the other gauges."""

    job: Int[Array, ""]
    """Negative while the secants go on."""
    place: Place
    step: Scalar
    own: Reading
    rates: Array
    found: Bool[Array, ""]


def _quadratic(star: Float[Array, " 7"]) -> tuple[Place, Float[Array, "2 2"]]:
    """The gradient and the Hessian at the middle of the star."""
    gradient = (star[1:3] - star[3:5]) / (2 * _SPACING)
    xx, yy = star[1:3] + star[3:5] - 2 * star[0]
    xy = (star[5] + star[6] - 2 * star[0] - xx - yy) / 2
    return gradient, jnp.array([[xx, xy], [xy, yy]]) / _SPACING**2


def _across(vector: Place) -> Place:
    return jnp.array([-vector[1], vector[0]])


def _inside(place: Place) -> Place:
    """The middle of a star that stays in the plane, where the model is known to be valid."""
    return place.clip(_SPACING, 1 - _SPACING)


@dataclass(frozen=True)
class ZeroCurve:
    gauges: GrowthRates
    which: Int[Array, ""]

    def limits(self) -> np.ndarray:
        return np.arange(_LIMITS + 1 + len(self.gauges)) < _LIMITS

    def _survey(self, guess: Place, way: Place) -> _Survey:
        jobs = len(_STAR) + len(self.gauges)

        def secant(old: _Survey, reading: Reading) -> _Survey:
            first, last = old.job == -_ITERATIONS, old.job == -1
            step = (old.step * reading.rate / (old.own.rate - reading.rate)).clip(-0.05, 0.05)
            exact = jnp.abs(reading.rate) <= reading.rounding / 8
            step = jnp.select([exact, first], [0, 1e-6], step)
            found = jnp.abs(step) < jnp.where(last, 1e-8, 1e-10)
            job = jnp.select([found, last | jnp.isnan(reading.rate)], [0, jobs], old.job + 1)
            return _Survey(job, old.place + step * way, step, reading, old.rates, found)

        def read(old: _Survey) -> _Survey:
            on_star, other = (old.job >= 0) & (old.job < len(_STAR)), old.job - len(_STAR)
            beside = _inside(old.place) + jnp.asarray(_STAR)[old.job.clip(0, len(_STAR) - 1)]
            place = jnp.select([on_star, other == self.which], [beside, jnp.nan], old.place)
            which = jnp.where(other < 0, self.which, other)
            reading = self.gauges.read(which, place, old.own.density, ~on_star)
            noted = old._replace(job=old.job + 1, rates=old.rates.at[old.job].set(reading.rate))
            return select(old.job < 0, secant(old, reading), noted)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.gauges.read, self.which, guess))
        job, rates = jnp.asarray(-_ITERATIONS, int), jnp.full(jobs, jnp.nan)
        first = _Survey(job, guess, jnp.zeros(()), blank, rates, jnp.array(False))
        return jax.lax.while_loop(lambda survey: survey.job < jobs, read, first)

    def correct(self, guess: Place, normal: Place) -> Point:
        survey = self._survey(guess, _across(normal))
        place, own, middle = survey.place, survey.own, _inside(survey.place)
        slope, hessian = _quadratic(survey.rates[: len(_STAR)])
        gradient, others = slope + hessian @ (place - middle), survey.rates[len(_STAR) :]
        # The gradient swaps sides where another zero curve of this gauge crosses.
        side = _across(gradient) @ normal
        tangent = jnp.where(side < 0, -1, 1) * _across(gradient) / jnp.linalg.norm(gradient)
        ill_posed = jnp.where(own.ill_posed, 1.0, -1.0)
        tests = jnp.hstack([-place - _MARGIN, place - 1 - _MARGIN, ill_posed, side, others])
        # Another gauge may vanish all along this curve, as on a cosymmetric line.
        zero = 16 * own.rounding + 1e-9 * jnp.linalg.norm(gradient)
        noise = jnp.hstack(
            [jnp.zeros(_LIMITS), own.rounding / _SPACING, jnp.full_like(others, zero)]
        )

        adjugate = jnp.stack([-_across(hessian[1]), _across(hessian[0])])
        saddle = middle - adjugate @ slope / (adjugate[0] @ hessian[0])
        lives = (own.density != 0).reshape(len(own.density), -1).any(1)
        rivals = (self.gauges.absent(len(lives)) & lives).any(1) & (others < -zero)
        period = jnp.where(own.frequency > 1e3 * own.rounding, 2 * jnp.pi / own.frequency, jnp.nan)
        found = survey.found & jnp.isfinite(gradient).all()
        gradual = self.gauges.is_gradual(self.which, place, own.density)
        notes = Notes(saddle, rivals, own.holds, gradual, period)
        return Point(place, jnp.nan_to_num(tangent), jnp.ones(2), tests, noise, found, notes)


def marks(point: Point, zeros: Bool[Array, " test"]) -> Marks:
    """What the `zeros` of the tests mean at a point."""
    notes, meets = point.notes, zeros[_LIMITS + 1 :]
    # Near a crossing the curve itself is blurred by rounding, but the saddle is sharp.
    crosses = zeros[_LIMITS] & (jnp.linalg.norm(notes.saddle - point.place) < _SPACING)
    place = jnp.where(crosses, notes.saddle, point.place).clip(0, 1)
    is_meeting = crosses | meets.any()
    alternative = (notes.rivals & ~meets).any() | ~(notes.gradual | is_meeting)
    return Marks(
        place=jnp.where(point.found, place, jnp.nan),
        is_zone_edge=point.found & notes.holds & ~alternative,
        is_meeting=is_meeting,
        period=jnp.where(point.found, notes.period, jnp.nan),
    )
