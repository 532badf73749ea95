"""BiCGStab (van der Vorst, 1992), with each component measured against its own size.

It is preconditioned on the left, so that its residual estimates the error. The preconditioner is
compiled once: each round of the loop is half an iteration, or a fresh start from the true residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxpop.linalg.multigrid.network import product
from jaxpop.linalg.scales import Scalar, Sizes, relative
from jaxpop.linalg.stencil import Field, Stencil

_ROUNDS = 1000
"""An ordinary matrix takes two rounds a digit, and a maze of corridors some tens."""
_TRUSTED_ROUNDS = 20
"""After more, the updated residual may have drifted from the true one, which is then checked."""
_AFRESH, _FIRST_HALF, _SECOND_HALF = range(3)
_LEAST_COSINE = 0.7
"""Sleijpen and van der Vorst's bound, which keeps a poor second half from spoiling the next."""


class Solution(NamedTuple):
    x: Field
    converged: Bool[Array, ""]
    rounds: Int[Array, ""]


class _Iterate(NamedTuple):
    x: Field
    residual: Field
    direction: Field
    image: Field
    """Of the last round's operand: after a first half, of the direction."""
    shadow: Field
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
    matrix: Stencil,
    precondition: Callable[[Field], Field],
    rhs: Field,
    accuracy: ArrayLike,
    weights: Sizes | None,
) -> Solution:
    """For each component, the largest error is within `accuracy` of the largest value.

    Both are taken after multiplying by `weights`, if there are any.
    """
    limits = jnp.finfo(rhs.dtype)

    def weighted(field: Field) -> Field:
        return field if weights is None else field * weights

    def largest(field: Field) -> Sizes:
        return jnp.max(weighted(abs(field)), (1, 2), keepdims=True)

    def is_small(error: Field, scale: Field) -> Bool[Array, ""]:
        error = largest(error) if weights is None else error
        underflowing = abs(error) < limits.tiny / limits.eps
        return (largest(jnp.where(underflowing, 0, error)) <= accuracy * largest(scale)).all()

    def solves(x: Field) -> Bool[Array, ""]:
        terms = product(jax.tree.map(abs, matrix), abs(x)) + abs(rhs)
        return is_small((rhs - product(matrix, x)) / matrix.diagonal(), terms / matrix.diagonal())

    def advance(old: _Iterate) -> _Iterate:
        afresh, first = old.phase == _AFRESH, old.phase == _FIRST_HALF
        operand = jnp.where(afresh, old.x, jnp.where(first, old.direction, old.residual))
        image = precondition(product(matrix, operand) - jnp.where(afresh, rhs, 0))

        def dot(a: Field, b: Field) -> Scalar:
            return jnp.sum(jnp.conj(weighted(a) * old.scale) * (weighted(b) * old.scale))

        def start() -> _Numbers:
            scale = relative(1, jnp.maximum(largest(old.x), largest(image)))
            rho = jnp.sum(abs(weighted(image) * scale) ** 2).astype(image.dtype)
            return scale, rho, number, number

        def first_half() -> _Numbers:
            alpha = _or_zero(old.rho / dot(old.shadow, image))
            return old.scale, old.rho, alpha, alpha

        def second_half() -> _Numbers:
            along, square = dot(image, old.residual), dot(image, image)
            cosine = abs(along) / jnp.sqrt(abs(square * dot(old.residual, old.residual)))
            omega = _or_zero(along / square * jnp.maximum(1, _LEAST_COSINE / cosine))
            rho = dot(old.shadow, old.residual - omega * image)
            return old.scale, rho, omega, _or_zero(rho / old.rho * old.alpha / omega)

        # No field leaves a branch, since XLA would copy each of them.
        scale, rho, step, alpha = jax.lax.switch(old.phase, (start, first_half, second_half))
        x = old.x + step * operand
        residual = jnp.where(afresh, -image, old.residual - step * image)
        turned = residual + jnp.where(afresh, 0, alpha * (old.direction - step * old.image))
        direction = jnp.where(first, old.direction, turned)
        shadow = jnp.where(afresh, residual, old.shadow)
        converged = is_small(residual, x) & jnp.isfinite(rho)
        doubted = converged & (old.rounds >= _TRUSTED_ROUNDS)
        drifted = jax.lax.cond(doubted, lambda: ~solves(x), lambda: doubted)
        restarts = drifted | (~afresh & (alpha == 0))
        phase = jnp.where(restarts, _AFRESH, jnp.where(first, _SECOND_HALF, _FIRST_HALF))
        rounds = jnp.where(jnp.isfinite(rho), old.rounds + 1, _ROUNDS)
        fields = x, residual, direction, image, shadow
        return _Iterate(*fields, scale, rho, alpha, phase, rounds, converged & ~drifted)

    zero, number, count = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype), jnp.zeros((), int)
    scale = jnp.zeros((len(rhs), 1, 1), limits.dtype)
    no = jnp.asarray(False)
    first = _Iterate(zero, zero, zero, zero, zero, scale, number, number, count, count, no)
    last = jax.lax.while_loop(lambda it: ~it.converged & (it.rounds < _ROUNDS), advance, first)
    return Solution(last.x + last.residual, last.converged, last.rounds)
