import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space, subspace_angles

import jaxpop
from jaxpop.linalg import null_space as nulls
from jaxpop.linalg.bordered import Bordered


def conserving(intervals):
    """Two species that only move: a Jacobian that is not symmetric, with a kernel of two."""
    model = jaxpop.Model(
        jaxpop.Habitat(1.0, intervals, lambda x: 1 + x**2),
        u=jaxpop.Species(0.1, 0.0, resource_taxis=0.2, taxis={"v": 0.02}),
        v=jaxpop.Species(0.3, 0.0, drift=0.4),
    )
    return model.jacobian(model.state([lambda x: 1 + x, 1.0]))


def test_a_singular_matrix_with_a_border_is_solved_to_rounding():
    matrix, random = conserving(30), np.random.default_rng(0)
    columns, rows = random.normal(size=(2, 2, *matrix.shape))
    corner, rhs = random.normal(size=(2, 2)), random.normal(size=64)
    whole = np.block([[matrix.dense(), columns.reshape(2, -1).T], [rows.reshape(2, -1), corner]])

    @jax.jit
    def solve(rhs):
        bordered = Bordered(matrix, jnp.array(columns), jnp.array(rows), corner, jnp.ones(()))
        return jnp.append(*bordered.solve(rhs[:-2].reshape(matrix.shape), rhs[-2:]))

    np.testing.assert_allclose(solve(rhs), np.linalg.solve(whole, rhs), rtol=0, atol=1e-10)


@pytest.mark.parametrize("intervals", [30, 150], ids=["svd", "factors"])
def test_kernels_match_scipy(intervals):
    matrix = conserving(intervals)
    found = jax.jit(nulls.null_space, static_argnums=1)(matrix, 3, 1e-8, 1.0)
    assert found.dimension == 2
    for basis, dense in ((found.right, matrix.dense()), (found.left, matrix.dense().T)):
        assert subspace_angles(basis[:2].T, null_space(dense, 1e-12)).max() < 1e-9
        assert not basis[2].any()
