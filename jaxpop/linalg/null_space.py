"""The null spaces of a stencil: by SVD if it is small, and otherwise by inverse iteration."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpop.linalg.arnoldi import probe
from jaxpop.linalg.bordered import nearly
from jaxpop.linalg.dense import one_by_one, svd
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field, Stencil

_LARGEST_DENSE = 256
"""In unknowns. The dense decomposition's cost is cubic, so a larger matrix is factored instead."""

Basis = Float[Array, "most size"]

_orthonormal = one_by_one(lambda rows: jnp.linalg.qr(rows.T)[0].T)


class NullSpace(eqx.Module):
    """Orthonormal null vectors, flattened. The rows past `dimension` are zero."""

    dimension: Int[Array, ""]
    right: Basis
    left: Basis


def _by_svd(matrix: Stencil, most: int) -> tuple[Array, Basis, Basis]:
    left, sizes, right = svd(matrix.dense())
    return sizes[::-1][:most], right[::-1][:most], left.T[::-1][:most]


def _least_stretched(
    matrix: Stencil, solve: Callable[[Field], Field], most: int
) -> tuple[Array, Basis]:
    def each(function: Callable[[Field], Field], basis: Basis) -> Basis:
        return jax.vmap(function)(basis.reshape(most, *matrix.shape)).reshape(most, -1)

    def iterate(_: int, basis: Basis) -> Basis:
        return _orthonormal(each(solve, basis))

    basis = jax.lax.fori_loop(0, 3, iterate, probe((most, math.prod(matrix.shape))))
    mixtures, sizes, _ = svd(each(matrix.__matmul__, basis))
    return sizes[::-1], (mixtures.T @ basis)[::-1]


def _by_factors(matrix: Stencil, most: int, typical_rate: Scalar) -> tuple[Array, Basis, Basis]:
    factored = nearly(matrix, typical_rate)
    sizes, right = _least_stretched(matrix, factored.solve, most)
    return sizes, right, _least_stretched(matrix.transpose(), factored.solve_transposed, most)[1]


def null_space(matrix: Stencil, most: int, zero: Scalar, typical_rate: Scalar) -> NullSpace:
    """At `most` so many directions that `matrix` stretches by less than `zero`."""
    size = math.prod(matrix.shape)
    most = min(most, size)
    small = size <= _LARGEST_DENSE
    sizes, right, left = _by_svd(matrix, most) if small else _by_factors(matrix, most, typical_rate)
    null = (sizes < zero)[:, None]
    return NullSpace(jnp.sum(null), jnp.where(null, right, 0), jnp.where(null, left, 0))
