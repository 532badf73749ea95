"""Where a function first crosses zero: a walk to a change of sign, then Chandrupatla's method."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxpop.numerics.loops import select
from jaxpop.numerics.stepping import Scalar

_ROUNDS = 400
_TOLERANCE = 1e-11


class Sample(eqx.Module):
    """The function at `x`. Its `value` is NaN if it failed, for the reason that `code` gives."""

    x: Scalar
    value: Scalar
    code: Int[Array, ""]
    state: PyTree
    """Floats that vary smoothly with `x`, from which the next sample gets its guess."""


class Crossing(eqx.Module):
    """A zero. Without one, the function failed, kept its sign, or else jumped."""

    found: Bool[Array, ""]
    keeps_sign: Bool[Array, ""]
    code: Int[Array, ""]
    """That of the last sample, which is the one that failed if any did."""
    x: Scalar
    rises: Bool[Array, ""]
    state: PyTree


class _Search(eqx.Module):
    newest: Sample
    other: Sample
    """The sample before the newest; once there is a bracket, its other end."""
    dropped: tuple[Scalar, Scalar]
    stride: Scalar
    rise: Scalar
    """The change of value across the bracket, when that was last much wider than the tolerance."""
    retries: Int[Array, ""]
    code: Int[Array, ""]
    rounds: Int[Array, ""]

    @property
    def brackets(self) -> Bool[Array, ""]:
        return jnp.abs(jnp.sign(self.newest.value) - jnp.sign(self.other.value)) > 0

    @property
    def hits(self) -> Bool[Array, ""]:
        return self.brackets & ((self.newest.value == 0) | (self.other.value == 0))

    @property
    def width(self) -> Scalar:
        return jnp.abs(self.other.x - self.newest.x)

    def state_at(self, x: Scalar) -> PyTree:
        share = jnp.where(self.width > 0, (x - self.newest.x) / (self.other.x - self.newest.x), 0)
        return jax.tree.map(lambda a, b: a + share * (b - a), self.newest.state, self.other.state)


def _inside(s: _Search, tolerance: Scalar) -> Scalar:
    """By inverse quadratic interpolation if that is monotone in the bracket, else the middle."""
    (a, fa), (b, fb), (c, fc) = (s.newest.x, s.newest.value), (s.other.x, s.other.value), s.dropped
    along, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
    share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    share = jnp.where((up**2 < along) & ((1 - up) ** 2 < 1 - along), share, 0.5)
    return a + (b - a) * share.clip(tolerance / s.width, 1 - tolerance / s.width)


def _after(s: _Search, sample: Sample, longest: Scalar, tolerance: Scalar) -> _Search:
    stays = s.brackets & (jnp.sign(sample.value) == jnp.sign(s.newest.value))
    other, dropped = select(stays, (s.other, s.newest), (s.newest, s.other))
    other = select(s.rounds == 0, sample, other)
    wide = ~s.brackets | (jnp.abs(sample.x - other.x) > 1e5 * tolerance)
    rise = jnp.where(wide, jnp.abs(sample.value - other.value), s.rise)
    failed = ~jnp.isfinite(sample.value)
    kept = select(
        failed,
        (s.newest, s.other, s.dropped, (sample.x - s.newest.x) / 2, s.rise),
        (sample, other, (dropped.x, dropped.value), jnp.minimum(2 * s.stride, longest), rise),
    )
    retries = jnp.where(failed & (s.brackets | (s.rounds == 0)), -1, s.retries - failed)
    return _Search(*kept, retries, sample.code.astype(int), s.rounds + 1)


def find_crossing(
    function: Callable[[Scalar, PyTree], Sample],
    between: tuple[ArrayLike, ArrayLike],
    guess: PyTree,
    *,
    steps: int = 1,
    retries: int = 0,
) -> Crossing:
    """The first zero that a walk from the low end of `between` to the high end passes.

    Args:
        function: of x and a guess of its state there. It is traced once. Under `vmap` it is given
            NaN for a member that has ended, and should then fail at no cost.
        between: the ends.
        guess: the state at the low end.
        steps: the least number of steps of the walk.
        retries: how often in all a step that failed may be halved.
    """
    low, high = (jnp.asarray(end, float) for end in between)
    longest = (high - low) / steps
    tolerance = _TOLERANCE * (high - low) + 4 * jnp.finfo(float).eps * (abs(low) + abs(high))

    def is_narrow(s: _Search) -> Array:
        return s.brackets & (s.width <= 2 * tolerance)

    def keeps_sign(s: _Search) -> Array:
        return ~s.brackets & (s.newest.x == high)

    def going(s: _Search) -> Array:
        return ~(s.hits | is_narrow(s) | keeps_sign(s)) & (s.retries >= 0) & (s.rounds < _ROUNDS)

    def advance(s: _Search) -> _Search:
        ahead = s.newest.x + jnp.where(s.rounds == 0, 0, s.stride)
        ahead = jnp.where(ahead > high - tolerance, high, ahead)
        x = jnp.where(going(s), jnp.where(s.brackets, _inside(s, tolerance), ahead), jnp.nan)
        return _after(s, function(x, s.state_at(x)), longest, tolerance)

    nan, zero = jnp.full((), jnp.nan, float), jnp.zeros((), int)
    none = Sample(low, nan, zero, guess)
    first = _Search(none, none, (nan, nan), longest, nan, zero + retries, zero, zero)
    end = jax.lax.while_loop(going, advance, first)
    a, b = end.newest, end.other
    x = a.x + (b.x - a.x) * a.value / (a.value - b.value)
    # Across a jump the change of value does not shrink with the bracket.
    found = end.hits | (is_narrow(end) & (jnp.abs(a.value - b.value) < 0.1 * end.rise))
    x, state = jax.tree.map(lambda leaf: jnp.where(found, leaf, nan), (x, end.state_at(x)))
    return Crossing(found, keeps_sign(end), end.code, x, (a.value > b.value) == (a.x > b.x), state)
