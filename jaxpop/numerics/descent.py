"""A local minimum in the unit box, by Optax's L-BFGS with a line search for the weak Wolfe rule.

That rule, unlike the strong one, can be met across a kink, so the method also follows ridges.
"""

import enum
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpop.numerics.loops import select
from jaxpop.numerics.stepping import Scalar

Vector = Float[Array, " n"]

_RESOLUTION = 1e-10
_RESOLUTION_OF_FAILURE = 1e-4
_FIRST_STEP, _LONGEST_STEP = 0.1, 0.5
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
    """What L-BFGS has learnt since the set of `free` coordinates last changed."""

    memory: optax.OptState
    free: Bool[Array, " n"]
    unit: Scalar
    """The gradient for which the first step has length 1."""


class Descent(eqx.Module):
    line: _Line
    curvature: _Curvature
    quiet: Int[Array, ""]
    """How many steps in a row have gained no more than the noise."""
    end: Int[Array, ""]
    evaluations: Int[Array, ""]

    @property
    def best(self) -> Trial:
        return self.line.best

    @property
    def code(self) -> Int[Array, ""]:
        """That of the trial that stopped a descent whose end is `failure`."""
        return self.line.beyond.code


def _bare(trial: Trial) -> Trial:
    return Trial(trial.point, trial.value, trial.gradient, trial.noise, trial.code)


def _leaves_box(point: Vector, direction: Vector) -> Bool[Array, " n"]:
    return ((point == 0) & (direction < 0)) | ((point == 1) & (direction > 0))


def _new_line(at: Trial, known: _Curvature, afresh: Array) -> tuple[_Line, _Curvature]:
    """The quasi-Newton line in the coordinates that no bound holds."""
    free = ~_leaves_box(at.point, -at.gradient)
    gradient = jnp.where(free, at.gradient, 0)
    blank = _Curvature(_LBFGS.init(at.point), free, jnp.max(jnp.abs(gradient)) / _FIRST_STEP)
    known = select(afresh | (free != known.free).any(), blank, known)
    uphill, memory = _LBFGS.update(gradient / known.unit, known.memory, at.point)
    step = -jnp.asarray(uphill)
    step = jnp.where(free & ~_leaves_box(at.point, step), step, 0)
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


def _after(old: Descent, trial: Trial, budget: int) -> Descent:
    first, base = old.evaluations == 0, old.line.base
    searched, accepted = _searched(old.line, trial)
    step = trial.point - base.point
    bounded = old.line.length >= old.line.room
    convex = (trial.gradient - base.gradient) @ step > 0
    moved = _new_line(trial, old.curvature, first | ~convex)
    line, curvature = select(first | accepted, moved, (searched, old.curvature))
    gains = bounded | (jnp.abs(base.gradient @ step) > trial.noise)
    quiet = jnp.where(accepted, jnp.where(gains, 0, old.quiet + 1), old.quiet)
    stationary = (jnp.where(curvature.free, line.base.gradient, 0) == 0).all()
    end = jnp.select(
        [first & ~trial.is_usable, stationary | (quiet > len(step))],
        [End.failure, End.minimum],
        _end_of(line),
    )
    end = jnp.where((end == End.not_yet) & (old.evaluations + 1 >= budget), End.stuck, end)
    return Descent(line, curvature, quiet, end.astype(int), old.evaluations + 1)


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

    def advance(old: Descent) -> Descent:
        point = jnp.where(old.evaluations == 0, start, old.line.point())
        trial = function(jnp.where(old.end == End.not_yet, point, jnp.nan))
        new = _after(old, trial, budget)
        ended = eqx.tree_at(
            lambda d: (d.end, d.line.beyond), new, (zero + End.failure, _bare(trial))
        )
        return select(gives_up(trial), ended, new) if gives_up else new

    zero, none = jnp.zeros((), int), jnp.zeros(())
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, start))
    line = _Line(blank, jnp.zeros_like(start), none, none, none, blank, _bare(blank))
    first = Descent(line, _Curvature(_LBFGS.init(start), start > 0, none), zero, zero, zero)
    return jax.lax.while_loop(lambda descent: descent.end == End.not_yet, advance, first)
