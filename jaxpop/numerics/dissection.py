"""Nested dissection of a rectangle: dense eliminations, batched over the patches of each level."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpop.model.stencil import Field, Stencil
from jaxpop.numerics.fronts import Level, plan
from jaxpop.numerics.pivot import Sizes, inverse_triangles, rounding

Matrices = Float[Array, "patches rows columns"]

_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _entries(matrix: Stencil) -> Matrices:
    m = matrix.shape[0]
    stacked = jnp.stack([matrix.centre, *matrix.lower, *matrix.upper]).reshape(5, m, m, -1)
    return jnp.moveaxis(stacked, -1, 1).reshape(-1, m, m)


def _assemble(pieces: Matrices, level: Level, rows, columns, m: int) -> Matrices:
    patches, size = len(level.inner), m * (level.inner.shape[1] + level.rim.shape[1])
    rows, columns = (
        (jnp.asarray(p)[..., None] * m + jnp.arange(m, dtype="int32")).reshape(len(p), -1)
        for p in (rows, columns)
    )
    index = (jnp.asarray(level.patch)[:, None, None] * size + rows[:, :, None]) * size + columns[
        :, None
    ]
    flat = jnp.zeros(patches * size**2, pieces.dtype).at[index].add(pieces, **_IN_BOUNDS)
    return flat.reshape(patches, size, size)


def _triangles(a: Matrices, tiny: Sizes) -> tuple[Matrices, Matrices]:
    if len(a) > a.shape[1]:
        return tuple(
            jnp.moveaxis(t, -1, 0) for t in inverse_triangles(jnp.moveaxis(a, 0, -1), tiny)
        )
    return jax.vmap(inverse_triangles, (0, None))(a, tiny)


class _Fronts(eqx.Module):
    lower_inverse: Matrices
    upper_inverse: Matrices
    below: Matrices
    beside: Matrices


class Dissection(eqx.Module):
    fronts: list[_Fronts]
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, matrix: Stencil) -> None:
        m, tiny = matrix.shape[0], rounding(matrix)
        self.periodic, self.fronts = matrix.periodic, []
        pieces = _entries(matrix)
        for level in plan(matrix.shape[1:], matrix.periodic):
            place = (
                (level.place, level.place)
                if self.fronts
                else (level.place[:, :1], level.place[:, 1:])
            )
            front = _assemble(pieces, level, *place, m)
            s = m * level.inner.shape[1]
            padding = jnp.repeat(level.inner == matrix.centre[0, 0].size, m, axis=1)
            inner = jnp.where(padding[:, None] & jnp.eye(s, dtype=bool), 1, front[:, :s, :s])
            lower, upper = _triangles(inner, tiny)
            below, beside = front[:, s:, :s] @ upper, lower @ front[:, :s, s:]
            pieces = front[:, s:, s:] - below @ beside
            self.fronts.append(_Fronts(lower, upper, below, beside))

    @property
    def positive_pivots(self) -> Bool[Array, ""]:
        return jnp.array(
            [(jnp.diagonal(f.upper_inverse, 0, 1, 2) > 0).all() for f in self.fronts]
        ).all()

    def solve(self, rhs: Field) -> Field:
        m = len(rhs)
        levels = list(zip(plan(rhs.shape[1:], self.periodic), self.fronts, strict=True))
        x = jnp.pad(rhs.reshape(m, -1).T, ((0, 1), (0, 0)))

        def at(nodes):
            return x.at[nodes].get(**_IN_BOUNDS).reshape(len(nodes), -1)

        partial = []
        for level, front in levels:
            y = jnp.matvec(front.lower_inverse, at(level.inner))
            partial.append(y)
            x = x.at[level.rim].add(
                -jnp.matvec(front.below, y).reshape(*level.rim.shape, m), **_IN_BOUNDS
            )
        x = jnp.zeros_like(x)
        for (level, front), y in zip(reversed(levels), reversed(partial), strict=True):
            y = jnp.matvec(front.upper_inverse, y - jnp.matvec(front.beside, at(level.rim)))
            x = x.at[level.inner].add(y.reshape(*level.inner.shape, m), **_IN_BOUNDS)
        return x[:-1].T.reshape(rhs.shape)
