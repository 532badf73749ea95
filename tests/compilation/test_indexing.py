"""Reading at known places, against NumPy's indexing."""

import jax
import numpy as np
import pytest

from jaxpop.compilation.indexing import summed, take_known

VALUES = np.arange(1.0, 15).reshape(2, 7)


@pytest.mark.parametrize(
    ("indices", "is_sliced"),
    [
        ([[1, 3, 5]], True),
        ([[-1, 0, 1, -1, 3], [4, 5, 6, -1, -1]], True),
        ([[-1, -1, 0, 3, 6, -1]], True),
        ([[0, 1, 3]], False),
        ([[5, 3, 1]], False),
        ([[2, 2, -1]], False),
        ([[0, 1, 2], [-1, -1, -1]], False),
    ],
)
def test_evenly_spaced_places_are_sliced_and_all_are_read_rightly(indices, is_sliced):
    def read(values):
        return take_known(values, np.array(indices))

    for found, index in zip(read(VALUES * jax.numpy.ones(())), np.array(indices), strict=True):
        np.testing.assert_array_equal(found[:, index >= 0], VALUES[:, index[index >= 0]])
    assert ("gather" not in str(jax.make_jaxpr(read)(VALUES))) == is_sliced


def test_sums_by_number_are_right_alone_in_a_batch_and_in_reverse():
    numbers = np.array([2, 0, 2, 3, 0, 0, 2])
    truth = VALUES @ (numbers[:, None] == np.arange(5))
    found, back = jax.vjp(lambda values: summed(values, numbers, 5), VALUES)
    np.testing.assert_array_equal(found, truth)
    np.testing.assert_array_equal(back(found)[0], truth[:, numbers])
    each = jax.vmap(summed, (None, 0, None))(VALUES, np.stack([numbers, 4 - numbers]), 5)
    np.testing.assert_array_equal(each, [truth, truth[:, ::-1]])
