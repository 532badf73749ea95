"""What XLA makes of the hints that speed on a CPU rests on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.compilation.fusion import threaded_while, uncounted_while
from jaxpop.compilation.loops import select


def optimised(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().as_text()


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="XLA names its kernels otherwise")
def test_a_threaded_loop_is_not_made_one_kernel():
    def doubled(loop):
        return lambda y: loop(lambda y: y[0] < 100, lambda y: 2 * y, y)

    assert jax.jit(doubled(threaded_while))(np.ones(3)).tolist() == [128] * 3
    assert "small_call" in optimised(doubled(jax.lax.while_loop), np.ones(3))
    assert "small_call" not in optimised(doubled(threaded_while), np.ones(3))


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="XLA names its kernels otherwise")
def test_xla_does_not_count_the_rounds_of_an_uncounted_loop():
    def sines(loop):
        return lambda y: loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, y))[1]

    assert jax.jit(sines(uncounted_while))(1.0) == pytest.approx(np.sin(np.sin(np.sin(1))))
    assert "known_trip_count" in optimised(sines(jax.lax.while_loop), 1.0)
    assert "known_trip_count" not in optimised(sines(uncounted_while), 1.0)


def test_a_choice_among_many_arrays_is_worked_out_once():
    def chosen(a, b, arrays):
        return select(jnp.floor(a) > b, arrays, [-array for array in arrays])

    assert optimised(chosen, 1.0, 2.0, [np.ones(n) for n in (2, 3, 4)]).count(" floor(") == 1
