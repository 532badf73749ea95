"""The value of a parameter at which a species can invade, or a state changes its stability."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.compilation.loops import select
from jaxpop.continuation.branch_corrector import eigenvalue_count
from jaxpop.continuation.crossing import Crossing, Sample, find_crossing
from jaxpop.kernels.assembly import assembled, missing
from jaxpop.kernels.equilibrium import rest_state
from jaxpop.kernels.invasibility import other_alone
from jaxpop.kernels.spectrum import beyond_rounding, invasion_rate, spectrum
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import is_density, steady_state, unless_stable
from jaxpop.linalg.newton import find_root
from jaxpop.linalg.scales import Scalar, relative
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel

Build = Callable[[Scalar], tuple[AbstractModel, Field]]
"""The model and its start at a value of the parameter."""

_WATCHED = 3
"""The rightmost eigenvalues that steer the walk: a leading pair, and the mode that is behind it."""
_LARGEST_CORRECTION = 0.1
"""Of a guess, as a share of each species' size. Beyond it Newton has found another state."""
_SAME = 1e-6
"""Two roots this close, as a share of each species' size, are one."""


class Threshold(eqx.Module):
    """Where a growth rate crosses zero. The numbers are NaN unless `status` is `ok`.

    Attributes:
        status: `ok`, `no_crossing`, or the failure that stopped the search.
        value: of the parameter.
        direction: 1 if the rate is positive above `value`, and -1 if below.
        density: the steady state there.
        period: of the oscillation that is born at a Hopf point; otherwise NaN.
    """

    status: Int[Array, ""]
    value: Float[Array, ""]
    direction: Float[Array, ""]
    density: Field
    period: Float[Array, ""]


def _reported(
    crossing: Crossing, real: Array, density: Field, frequency: Array, way: ArrayLike = 1.0
) -> Threshold:
    """A crossing that is not `real` lies where the state has negative densities."""
    status = jnp.select(
        [crossing.found & real, crossing.found | crossing.keeps_sign, crossing.code != Status.ok],
        [Status.ok, Status.no_crossing, crossing.code],
        Status.not_converged,
    )
    period = jnp.where(frequency > 0, 2 * jnp.pi / frequency, jnp.nan)
    numbers = (way * crossing.x, -crossing.sign * way, density, period)
    return Threshold(status, *(jnp.where(status == Status.ok, n, jnp.nan) for n in numbers))


def _residents(
    model: AbstractModel, start: Field, invader: int, max_steps: int, quick: bool
) -> tuple[Field, Int[Array, ""]]:
    start = start.at[invader].set(0)
    if len(model.names) == 1:
        return start, jnp.where(model.is_valid(), Status.ok, Status.invalid)
    if len(model.names) == 2:
        return other_alone(model, invader, start)
    state = steady_state(model, start, max_steps=max_steps, quick=quick)
    return model.state(state.density), unless_stable(state.status)


def invasion_threshold(
    build: Build, between: tuple[float, float], invader: str, max_steps: int, quick: bool = False
) -> Threshold:
    """Where the exponent of `invader` is zero, in the state that the start without it leads to."""

    def sample(x: Scalar, _: Field) -> Sample:
        model, start = build(x)
        index = model.index(invader)
        density, failure = _residents(model, start, index, max_steps, quick)
        sound = failure == Status.ok
        exponent, found = invasion_rate(model, jnp.where(sound, density, jnp.nan), index, quick)
        return Sample(x, exponent[None], jnp.where(sound, found, failure), density)

    blank = jnp.zeros_like(jax.eval_shape(lambda x: build(x)[1], jnp.zeros(())))
    crossing = find_crossing(sample, between, blank, goes_on=True)
    # A zero beyond a stretch that only the full search can settle may not be the first.
    crossing = replace(
        crossing, found=crossing.found & ~(quick & (crossing.code == Status.unsettled))
    )
    return _reported(crossing, jnp.asarray(True), crossing.state, jnp.zeros(()))


class _Followed(eqx.Module):
    density: Field
    first_size: Float[Array, "m *#grid"]
    """Each species' size at the low end of the bracket; NaN until that is known."""
    frequency: Scalar


def _corrected(model: AbstractModel, guess: _Followed) -> tuple[Field, Array, Int[Array, ""]]:
    """Newton's state, the first sizes, and `ok` if it continues the one that is followed."""
    first = jnp.isnan(guess.first_size).any()
    valid = jnp.where(first, model.can_start(guess.density), model.is_valid())
    valid &= jnp.isfinite(guess.density).all()
    density, found = find_root(model, guess.density, model.typical_rate(guess.density), valid)
    size = jnp.maximum(guess.first_size, model.peak(guess.density))
    near = jnp.max(relative(model.peak(density - guess.density), size)) < _LARGEST_CORRECTION
    found &= jnp.where(first, is_density(model, density), near)
    status = jnp.select(
        [~valid, ~found, ~model.is_parabolic(density)],
        [Status.invalid, Status.not_converged, Status.ill_posed],
        Status.ok,
    )
    return density, jnp.where(first, model.peak(density), guess.first_size), status


class _Walk(NamedTuple):
    """What came of following one state."""

    threshold: Threshold
    stable: Bool[Array, ""]
    """Whether it was so at first."""
    whole: Bool[Array, ""]
    """Whether it had every species of the start."""

    @property
    def decides(self) -> Bool[Array, ""]:
        """Whether it changed its stability, was lost while stable, or was stable and whole."""
        status = self.threshold.status
        return (status == Status.ok) | self.stable & (self.whole | (status != Status.no_crossing))


def _follow(
    build: Build, between: tuple[float, float], from_high: ArrayLike, first: Field
) -> _Walk:
    """Newton's state from `first` at one end of the bracket, followed towards the other."""
    way = jnp.where(from_high, -1.0, 1.0)
    ends = jnp.sort(way * jnp.array(between, float))
    model, start = build(way * ends[0])
    watched = int(min(_WATCHED, eigenvalue_count(model)))

    def sample(along: Scalar, guess: _Followed) -> Sample:
        model = build(way * along)[0]
        density, size, failure = _corrected(model, guess)
        sound = failure == Status.ok
        modes = spectrum(model, jnp.where(sound, density, jnp.nan), watched)
        matrix = model.jacobian(density)
        rates = beyond_rounding(modes.eigenvalues.real, matrix)
        # Where a species leaves, Newton may land on the state without it. The two states exchange
        # stability there, so that one's eigenvalue is the opposite of the one that is sought.
        leading = jnp.where(missing(model, density, size).any(), -1, 1) * rates[0]
        # While one mode grows, the zeros of the others change nothing.
        rates = jnp.append(leading, jnp.where(leading > 0, jnp.nan, rates[1:]))
        frequency = beyond_rounding(jnp.abs(modes.eigenvalues[0].imag), matrix)
        code = jnp.where(sound, modes.status, failure)
        return Sample(
            along, jnp.where(sound, rates, jnp.nan), code, _Followed(density, size, frequency)
        )

    guess = _Followed(first, jnp.full_like(model.peak(first), jnp.nan), jnp.zeros(()))
    crossing = find_crossing(sample, (ends[0], ends[1]), guess, watched=watched)
    state = crossing.state
    real = is_density(model, state.density, state.first_size)
    return _Walk(
        _reported(crossing, real, state.density, state.frequency, way),
        crossing.sign <= 0,
        ~missing(model, state.first_size * jnp.ones_like(start), model.peak(start)).any(),
    )


class _Lead(NamedTuple):
    """How to find a state to follow."""

    from_high: bool
    marches: bool
    everyone: bool


# A change of stability has a stable side, which the dynamics can find; but a state that is stable
# only well inside the bracket, or only to small shocks, is left to Newton's method.
_LEADS = (
    _Lead(from_high=False, marches=False, everyone=False),
    _Lead(from_high=False, marches=False, everyone=True),
    _Lead(from_high=False, marches=True, everyone=False),
    _Lead(from_high=True, marches=True, everyone=False),
    _Lead(from_high=True, marches=False, everyone=True),
)


class _Inquiry(NamedTuple):
    tried: Int[Array, ""]
    firsts: Float[Array, "lead m *grid"]
    best: Threshold
    followed: Bool[Array, ""]
    """Whether any lead has given a state."""
    decided: Bool[Array, ""]


def _by_every_lead(build: Build, between: tuple[float, float], like: Field) -> Threshold:
    """The first walk that decides, or else the first that there was."""
    leads = jnp.array(_LEADS)

    def inquire(old: _Inquiry) -> _Inquiry:
        from_high, marches, everyone = leads[old.tried]
        model, start = build(jnp.where(from_high, float(between[1]), float(between[0])))
        start = jnp.where(old.decided, jnp.nan, start)  # Under `vmap`, this costs no work.
        rest = assembled(model, start, rest_state(model, start, "dynamics", marches), everyone)
        same = jnp.abs(old.firsts - rest.density) <= _SAME * model.peak(rest.density)
        known = (same.reshape(len(leads), -1).all(1) & (leads[:, 0] == from_high)).any()
        new = (rest.status == Status.ok) & ~known
        first = jnp.where(new, rest.density, jnp.nan)
        walk = _follow(build, between, from_high, first)
        found = replace(walk.threshold, status=jnp.where(new, walk.threshold.status, rest.status))
        best = select(walk.decides | (old.tried == 0) | (new & ~old.followed), found, old.best)
        decided = walk.decides | (best.status == Status.invalid)
        firsts = old.firsts.at[old.tried].set(first)
        return _Inquiry(old.tried + 1, firsts, best, old.followed | new, decided)

    zero, nan, no = jnp.zeros((), int), jnp.full((), jnp.nan, float), jnp.array(False)
    blank = Threshold(zero, nan, nan, nan * like, nan)
    none = _Inquiry(zero, jnp.stack([blank.density] * len(leads)), blank, no, no)
    return jax.lax.while_loop(lambda s: ~s.decided & (s.tried < len(leads)), inquire, none).best


def stability_threshold(
    build: Build, between: tuple[float, float], quick: bool = False
) -> Threshold:
    """Where a steady state of the start's species first changes its stability.

    If `quick`, only Newton's state at the low end is followed, which compiles much sooner. The
    status is then `unsettled` unless that decides.
    """
    start = build(jnp.asarray(between[0], float))[1]
    if not quick:
        return _by_every_lead(build, between, start)
    walk = _follow(build, between, False, start)
    status = walk.threshold.status
    # An unstable state that lacks a species may be open to it, and so is not the one to follow.
    decided = (walk.decides & (walk.stable | walk.whole)) | (status == Status.invalid)
    numbers = jax.tree.map(lambda leaf: jnp.where(decided, leaf, jnp.nan), walk.threshold)
    return replace(numbers, status=jnp.where(decided, status, Status.unsettled))
