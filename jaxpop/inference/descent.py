"""A local minimum in the unit box, by Optax's L-BFGS with a line search for the weak Wolfe rule.

That rule, unlike the strong one, can be met across a kink, so the method also follows ridges. There
the gradient flips from step to step and cannot say whether to leave a bound. So a bound holds until
the search has converged on it, and if anything then pulls inwards, a new leg begins just inside.
"""

import enum
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpop.compilation.loops import select
from jaxpop.linalg.scales import Scalar

Vector = Float[Array, " n"]

_RESOLUTION = 1e-10
_RESOLUTION_OF_FAILURE = 1e-4
_NUDGE, _FIRST_STEP, _LONGEST_STEP = 1e-3, 0.1, 0.5
# Optax's own rescaling would shrink the steps along a ridge to those across it.
_LBFGS = optax.scale_by_lbfgs(memory_size=40, scale_init_precond=False)


class Trial(eqx.Module):
    """The function at `point`. Its `value` is NaN if it failed, for the reason in `code`."""

    point: Vector
    value: Scalar
    gradient: Vector
    noise: Scalar
    """How far off `value` may be."""
    code: Int[Array, ""]
    extra: PyTree = None

    @property
    def is_usable(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class End(enum.IntEnum):
    """Why a descent ends."""

    not_yet = 0
    minimum = 1
    failure = 2
    """At the start, or at the edge of a region where the function fails."""
    stuck = 3
    """At a jump, along which there may be lower values, or for want of evaluations."""


class _Line(eqx.Module):
    """A search from `base`, for a length of step between `near` and `far`."""

    base: Trial
    direction: Vector
    length: Scalar
    """The one to try next."""
    near: Scalar
    far: Scalar
    best: Trial
    """The trial at `near`."""
    beyond: Trial
    """The trial at `far`, without its extra."""

    @property
    def room(self) -> Scalar:
        """The length at which the line leaves the box."""
        gap = jnp.where(self.direction > 0, 1 - self.base.point, self.base.point)
        return jnp.min(jnp.where(self.direction == 0, jnp.inf, gap / jnp.abs(self.direction)))

    def point(self) -> Vector:
        point = self.base.point + jnp.minimum(self.length, self.room) * self.direction
        return jnp.where(point < _RESOLUTION, 0, jnp.where(point > 1 - _RESOLUTION, 1, point))


class _Curvature(eqx.Module):
    """What L-BFGS has learnt since a step last ran into a bound."""

    memory: optax.OptState
    free: Bool[Array, " n"]
    unit: Scalar
    """The gradient for which the first step has length 1."""


class _Leg(eqx.Module):
    line: _Line
    curvature: _Curvature
    mark: Scalar
    """The value at the last gain of more than the noise."""
    quiet: Int[Array, ""]
    """The number of steps since then."""
    pulled: Bool[Array, " n"]
    """Where a gradient since the last gain has pulled away from a bound."""
    end: Int[Array, ""]


class Descent(eqx.Module):
    best: Trial
    end: Int[Array, ""]
    code: Int[Array, ""]
    """That of the trial that stopped a descent whose end is `failure`."""
    evaluations: Int[Array, ""]


class _Progress(eqx.Module):
    so_far: Descent
    leg: _Leg
    entry: Vector
    """Where the next leg begins; NaN during a leg."""


def _bare(trial: Trial) -> Trial:
    return Trial(trial.point, trial.value, trial.gradient, trial.noise, trial.code)


def _leaves_box(point: Vector, direction: Vector) -> Bool[Array, " n"]:
    return ((point == 0) & (direction < 0)) | ((point == 1) & (direction > 0))


def _new_line(at: Trial, known: _Curvature, afresh: Array) -> tuple[_Line, _Curvature]:
    """The quasi-Newton line in the coordinates that no bound holds."""
    free = jnp.where(afresh, ~_leaves_box(at.point, -at.gradient), known.free)
    gradient = jnp.where(free, at.gradient, 0)
    blank = _Curvature(_LBFGS.init(at.point), free, jnp.max(jnp.abs(gradient)) / _FIRST_STEP)
    known = select(afresh, blank, known)
    uphill, memory = _LBFGS.update(gradient / known.unit, known.memory, at.point)
    step = -jnp.asarray(uphill)
    # Rounding can spoil the memory; the next line then begins without it.
    descends = step @ gradient < 0
    step, memory = select(descends, (step, memory), (-gradient / blank.unit, blank.memory))
    length, zero = jnp.max(jnp.abs(step)), jnp.zeros(())
    first = length.clip(10 * _RESOLUTION, _LONGEST_STEP)
    line = _Line(at, step / length, first, zero, zero + jnp.inf, at, _bare(at))
    return line, _Curvature(memory, free, known.unit)


def _searched(line: _Line, trial: Trial) -> tuple[_Line, Bool[Array, ""]]:
    """The line after one more trial, and whether to go on from that trial."""
    base, length = line.base, jnp.minimum(line.length, line.room)
    slope, new_slope = base.gradient @ line.direction, trial.gradient @ line.direction
    # Where values differ by no more than their noise, the slopes decide.
    level = (trial.value <= base.value + base.noise) & (new_slope < -0.8 * slope)
    lower = trial.is_usable & ((trial.value < base.value + 1e-4 * length * slope) | level)
    accepted = lower & ((new_slope > 0.7 * slope) | (length == line.room))
    near, far, best, beyond = select(
        lower, (length, line.far, trial, line.beyond), (line.near, length, line.best, _bare(trial))
    )
    fall = -(best.gradient @ line.direction) * (far - near)
    vertex = jnp.nan_to_num(fall / (beyond.value - best.value + fall) / 2, nan=0.5)
    share = jnp.where(near > 0, 0.5, vertex.clip(0.1, 0.5))
    following = jnp.where(far < jnp.inf, near + share * (far - near), 4 * length)
    return _Line(base, line.direction, following, near, far, best, beyond), accepted


def _end_of(line: _Line) -> Int[Array, ""]:
    """What it means if the line has closed in on a point without finding a step."""
    best, beyond, gap = line.best, line.beyond, line.far - line.near
    slopes = jnp.sum(jnp.abs(best.gradient) + jnp.abs(beyond.gradient))
    jumps = beyond.value - best.value > 100 * best.noise + 10 * slopes * _RESOLUTION
    return jnp.select(
        [
            ~jnp.isfinite(beyond.value) & (gap < _RESOLUTION_OF_FAILURE),
            gap >= _RESOLUTION,
            jumps & (len(best.point) > 1),
        ],
        [End.failure, End.not_yet, End.stuck],
        End.minimum,
    )


def _leg_after(old: _Leg, trial: Trial, first: Array) -> _Leg:
    searched, accepted = _searched(old.line, trial)
    base, bounded = old.line.base, old.line.length >= old.line.room
    step = trial.point - base.point
    convex = (trial.gradient - base.gradient) @ step > 0
    moved = _new_line(trial, old.curvature, first | bounded | ~convex)
    line, curvature = select(first | accepted, moved, (searched, old.curvature))
    gains = first | (accepted & (bounded | (trial.value < old.mark - trial.noise)))
    quiet = jnp.where(gains, 0, old.quiet + accepted)
    pulled = (old.pulled & ~gains) | _leaves_box(trial.point, trial.gradient)
    stationary = ((line.base.gradient == 0) | ~curvature.free).all()
    end = jnp.select(
        [first & ~trial.is_usable, stationary | (quiet > len(step))],
        [End.failure, End.minimum],
        _end_of(line),
    )
    mark = jnp.where(gains, trial.value, old.mark)
    return _Leg(line, curvature, mark, quiet, pulled, end.astype(int))


def _after(old: _Progress, trial: Trial, budget: int, gives_up: ArrayLike) -> _Progress:
    leg = _leg_after(old.leg, trial, jnp.isfinite(old.entry).all() | (old.so_far.evaluations == 0))
    found, record, evaluations = leg.line.best, old.so_far.best, old.so_far.evaluations + 1
    # A later leg that gains nothing confirms the minimum of the one before.
    gains = jnp.isinf(record.value) | (found.value < record.value - record.noise)
    again = (leg.end == End.minimum) & gains & leg.pulled.any()
    over = (leg.end != End.not_yet) & ~again
    end = jnp.select(
        [gives_up, over & gains, over, evaluations >= budget],
        [End.failure, leg.end, End.minimum, End.stuck],
        End.not_yet,
    )
    best = select(gains & (again | (end != End.not_yet)), found, record)
    code = jnp.where(gives_up, trial.code, leg.line.beyond.code)
    inside = found.point + leg.pulled * _NUDGE * jnp.sign(0.5 - found.point)
    return _Progress(Descent(best, end, code, evaluations), leg, jnp.where(again, inside, jnp.nan))


def descend(
    function: Callable[[Vector], Trial],
    start: Vector,
    budget: int,
    gives_up: Callable[[Trial], Bool[Array, ""]] | None = None,
) -> Descent:
    """Go downhill from `start`, with at most `budget` evaluations.

    Args:
        function: it is traced once. Under `vmap` it is given NaN for a member that has ended, and
            should then fail at no cost.
        start: in the unit box.
        budget: of evaluations.
        gives_up: whether a trial ends the descent at once, as a `failure`.
    """
    function = jax.jit(function)

    def advance(old: _Progress) -> _Progress:
        point = jnp.where(jnp.isnan(old.entry), old.leg.line.point(), old.entry)
        trial = function(jnp.where(old.so_far.end == End.not_yet, point, jnp.nan))
        return _after(old, trial, budget, gives_up(trial) if gives_up else False)

    zero, none, nowhere = jnp.zeros((), int), jnp.zeros(()), jnp.zeros(start.shape, bool)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, start))
    line = _Line(blank, jnp.zeros_like(start), none, none, none, blank, _bare(blank))
    leg = _Leg(line, _Curvature(_LBFGS.init(start), nowhere, none), none, zero, nowhere, zero)
    nothing = Descent(eqx.tree_at(lambda t: t.value, blank, none + jnp.inf), zero, zero, zero)
    return jax.lax.while_loop(
        lambda progress: progress.so_far.end == End.not_yet, advance, _Progress(nothing, leg, start)
    ).so_far
