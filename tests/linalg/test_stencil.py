"""The scales of a stencil, against its dense matrix."""

import numpy as np
import pytest

from jaxpop.linalg.stencil import Stencil


@pytest.mark.parametrize("grid", [(), (5,), (4, 3)])
@pytest.mark.parametrize("link", [1e-3, 1e3])
def test_stiffness_is_read_off_each_components_own_entries(grid, link):
    centre, *links = np.random.default_rng(0).normal(size=(1 + 2 * len(grid), 2, 2, *grid))
    links = [link * blocks for blocks in links]
    matrix = Stencil(centre, tuple(links[::2]), tuple(links[1::2]), (True,) * len(grid))
    nodes = centre[0, 0].size
    own = np.einsum("iris->irs", abs(np.asarray(matrix.dense())).reshape(2, nodes, 2, nodes))
    diagonal, between = np.einsum("irr->ir", own), own * (1 - np.eye(nodes))
    assert matrix.stiffness() == pytest.approx(2 * diagonal.max())
    assert matrix.stiff_above() == pytest.approx(100 * max(diagonal.max(0).min(), between.max()))
