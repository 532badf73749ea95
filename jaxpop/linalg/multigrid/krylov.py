"""BiCGStab (van der Vorst, 1992), with each component measured against its own size.

It is preconditioned on the left, so that its residual estimates the error. The preconditioner is
compiled once: each round of the loop is half an iteration, or a fresh start from the true residual.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxpop.compilation.fusion import tied
from jaxpop.linalg import scales
from jaxpop.linalg.blocks import Vector
from jaxpop.linalg.multigrid.reduced import Reduced
from jaxpop.linalg.scales import Scalar, Sizes

_ROUNDS = 1000
"""An ordinary matrix takes two rounds a digit, and a maze of corridors some tens."""
_TRUSTED_ROUNDS = 20
"""After more, the updated residual may have drifted from the true one, which is then checked."""
_AFRESH, _FIRST_HALF, _SECOND_HALF = range(3)
_LEAST_COSINE = 0.7
"""Sleijpen and van der Vorst's bound, which keeps a poor second half from spoiling the next."""


class Solution(NamedTuple):
    x: Vector
    converged: Bool[Array, ""]
    rounds: Int[Array, ""]


class _Iterate(NamedTuple):
    """All vectors are weighted. Those after `x` are also multiplied by the `scale`."""

    x: Vector
    residual: Vector
    direction: Vector
    image: Vector
    """Of the last round's operand: after a first half, of the direction."""
    shadow: Vector
    scale: Sizes
    rho: Scalar
    alpha: Scalar
    """The last half's coefficient, which is zero if the recurrence has broken down."""
    phase: Int[Array, ""]
    rounds: Int[Array, ""]
    converged: Bool[Array, ""]


_Numbers = tuple[Sizes, Scalar, Scalar, Scalar]
"""The new `scale` and `rho`, the step along the operand, and the new `alpha`."""


def _or_zero(number: Scalar) -> Scalar:
    return jnp.where(jnp.isfinite(number), number, 0)


def bicgstab(
    matrix: Reduced,
    precondition: Callable[[Vector], Vector],
    rhs: Vector,
    accuracy: ArrayLike,
    weights: Vector | None,
) -> Solution:
    """For each component, the largest error is within `accuracy` of the largest value.

    Both are taken after multiplying by `weights`, if there are any.
    """
    limits, fixed = jnp.finfo(rhs.dtype), (matrix, precondition, rhs)
    weight = 1 if weights is None else weights
    largest = functools.partial(scales.largest, axes=(1,))

    def is_small(error: Vector, unit: ArrayLike, size: Sizes) -> Bool[Array, ""]:
        """`error` is weighted and in this `unit`, as is the `size`."""
        error = largest(error) if weights is None else abs(error)
        underflowing = error < limits.tiny / limits.eps * unit * weight
        return (largest(jnp.where(underflowing, 0, error)) <= accuracy * size).all()

    def advance(old: _Iterate) -> _Iterate:
        afresh, first = old.phase == _AFRESH, old.phase == _FIRST_HALF
        scale = jnp.where(afresh, 1, old.scale)
        operand = jnp.where(afresh, old.x, jnp.where(first, old.direction, old.residual))
        operand *= 1 / scale
        own, cycle, given = tied(fixed, old.rounds)
        image = cycle(own.defect(jnp.where(afresh, given, 0), operand / weight)) * (weight * scale)

        def start() -> _Numbers:
            size = jnp.maximum(largest(old.x), largest(image))
            scale = 1 / jnp.where(size == 0, 1, size)
            return scale, jnp.vdot(image * scale, image * scale), number, number

        def first_half() -> _Numbers:
            alpha = _or_zero(old.rho / jnp.vdot(old.shadow, image))
            return old.scale, old.rho, alpha, alpha

        def second_half() -> _Numbers:
            along, square = jnp.vdot(image, old.residual), jnp.vdot(image, image)
            cosine = abs(along) / jnp.sqrt(abs(square * jnp.vdot(old.residual, old.residual)))
            omega = _or_zero(along / square * jnp.maximum(1, _LEAST_COSINE / cosine))
            rho = jnp.vdot(old.shadow, old.residual - omega * image)
            return old.scale, rho, omega, _or_zero(rho / old.rho * old.alpha / omega)

        # No field leaves a branch, since XLA would copy each of them.
        scale, rho, step, alpha = jax.lax.switch(old.phase, (start, first_half, second_half))
        x = old.x + step * operand
        residual = jnp.where(afresh, -scale * image, old.residual - step * image)
        turned = residual + jnp.where(afresh, 0, alpha * (old.direction - step * old.image))
        direction = jnp.where(first, old.direction, turned)
        shadow = jnp.where(afresh, residual, old.shadow)
        converged = is_small(residual, scale, scale * largest(x)) & jnp.isfinite(rho)
        doubted = converged & (old.rounds >= _TRUSTED_ROUNDS)

        def has_drifted() -> Bool[Array, ""]:
            error, terms = own.backward_error(given, x / weight)
            return ~is_small(weight * error, 1, largest(weight * terms))

        drifted = jax.lax.cond(doubted, has_drifted, lambda: doubted)
        restarts = drifted | (~afresh & (alpha == 0))
        phase = jnp.where(restarts, _AFRESH, jnp.where(first, _SECOND_HALF, _FIRST_HALF))
        rounds = jnp.where(jnp.isfinite(rho), old.rounds + 1, _ROUNDS)
        fields = x, residual, direction, image, shadow
        return _Iterate(*fields, scale, rho, alpha, phase, rounds, converged & ~drifted)

    zero, number = (
        jnp.zeros((len(rhs), matrix.board.length(0)), rhs.dtype),
        jnp.zeros((), rhs.dtype),
    )
    scale, count = jnp.ones((len(rhs), 1), limits.dtype), jnp.zeros((), int)
    no = jnp.asarray(False)
    first = _Iterate(zero, zero, zero, zero, zero, scale, number, number, count, count, no)
    last = jax.lax.while_loop(lambda it: ~it.converged & (it.rounds < _ROUNDS), advance, first)
    return Solution((last.x + last.residual / last.scale) / weight, last.converged, last.rounds)
