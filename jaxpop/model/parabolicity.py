"""Whether diffusion still runs forwards: all eigenvalues of k_i d_ij - u_i beta_ij to the right."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpop.linalg.stencil import Field
from jaxpop.model.habitat import Habitat
from jaxpop.model.transport import Transport


def _feedback_groups(transport: Transport) -> set[tuple[int, ...]]:
    """The sets of species whose taxis forms a loop. The others only add eigenvalues k_i."""
    reaches = np.array([[beta is not None for beta in m.taxis] for m in transport.motions])
    for k in range(len(reaches)):
        reaches |= reaches[:, k, None] & reaches[k]
    return {tuple(np.flatnonzero(row).tolist()) for row in reaches & reaches.T if row.any()}


def _characteristic(matrix: Array) -> list[Array]:
    """The coefficients of det(s + matrix), highest power first, by Berkowitz's recurrence."""
    polynomial = [jnp.ones_like(matrix[0, 0]), matrix[0, 0]]
    for k in range(1, len(matrix)):
        factors, vector = [polynomial[0], matrix[k, k]], matrix[:k, k]
        for _ in range(k):
            factors.append(-jnp.sum(matrix[k, :k] * vector, 0))
            vector = -jnp.sum(matrix[:k, :k] * vector, 1)
        polynomial = [
            jnp.asarray(sum(factors[i - j] * polynomial[j] for j in range(min(i, k) + 1)))
            for i in range(k + 2)
        ]
    return polynomial


def _roots_on_left(polynomial: Sequence[Array]) -> Bool[Array, "..."]:
    """Routh's test."""
    above, row = list(polynomial[::2]), list(polynomial[1::2])
    holds = jnp.asarray(True)
    while row:
        holds &= row[0] > 0
        ratio = above[0] / row[0]
        above, row = row, [a - ratio * b for a, b in zip(above[1:], [*row[1:], 0], strict=False)]
    return holds


def is_parabolic(transport: Transport, habitat: Habitat, density: Field) -> Bool[Array, ""]:
    """Whether the equations are parabolic along one axis, in every cell."""

    def in_cells(coefficient: Array | None) -> Array:
        if coefficient is None or coefficient.ndim == 0:
            return jnp.asarray(0.0 if coefficient is None else coefficient)
        low, high = habitat.grid.ends(transport.axis, coefficient)
        return (low + high) / 2

    def entry(i: int, j: int) -> Array:
        motion = transport.motions[i]
        return (i == j) * in_cells(motion.diffusion) - density[i] * in_cells(motion.taxis[j])

    holds = jnp.asarray(True)
    for group in _feedback_groups(transport):
        matrix = jnp.array([[entry(i, j) for j in group] for i in group])
        # In units of one diffusion coefficient, so that the powers stay in range.
        matrix /= in_cells(transport.motions[group[0]].diffusion)
        holds &= _roots_on_left(_characteristic(matrix)).all()
    return holds
