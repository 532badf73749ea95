"""Equal forms compute alike, and numbers never decide a form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpop.compilation.forms import traced
from jaxpop.compilation.packing import Packing

X = np.array([0.5, 2.0])


def holling(a, b, table):
    return lambda x: jnp.where(x > a, b * x / (a + x), x**b) + jnp.interp(x, np.arange(3.0), table)


@pytest.mark.smoke
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.01, 9).filter(lambda x: not x.is_integer()), min_size=5, max_size=5))
def test_one_form_serves_all_numbers(numbers):
    function = holling(*numbers[:2], np.array(numbers[2:]))
    first, own = traced(holling(0.3, 1.5, np.ones(3)), X), traced(function, X)
    assert first.form == own.form
    np.testing.assert_allclose(first.form(*own.numbers, X)[0], function(X), rtol=1e-14)


def with_slope(slope):
    @jax.custom_jvp
    def same(x):
        return x * 1

    same.defjvp(lambda primals, tangents: (same(*primals), slope * tangents[0]))
    return same


def test_whatever_computes_otherwise_has_another_form():
    functions = [
        jnp.sin,
        jnp.cos,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x - jnp.sin(x),
        lambda x: jnp.sin(x) - x,
        lambda x: x[::-1],
        lambda x: jnp.minimum(x, jnp.inf),
        lambda x: jnp.minimum(x, -jnp.inf),
        jax.jit(lambda x: 2.5 * x),
        jax.jit(lambda x: 3.5 * x),
        lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * y, x),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * y, x),
        with_slope(1.0),
        with_slope(2.0),
    ]
    digests = [traced(function, X).form.digest for function in functions]
    assert None not in digests
    assert len(set(digests)) == len(functions)
    assert digests == [traced(function, X).form.digest for function in functions]


def test_a_function_is_read_as_it_is_now():
    def scaled(x):
        return factor * x

    for factor in (2.5, 3.5):
        np.testing.assert_array_equal(traced(scaled, X)(X), factor * X)


def test_a_callback_is_equal_to_nothing_else():
    def calling(x):
        return jax.pure_callback(np.sin, x, x)

    first, second = (traced(calling, X).form for _ in range(2))
    assert (first.digest, first == first, first == second) == (None, True, False)


def test_results_name_the_arguments_that_they_read():
    function = traced(lambda a, b: (a + 1.5, 2.5, a * b), 1.0, 2.0)
    assert function.reads() == [{0}, set(), {0, 1}]


@pytest.mark.smoke
def test_packing_keeps_every_bit():
    arrays = [
        np.array([[-0.0, np.nan, 5e-324]]),
        np.array([2**62 + 1]),
        np.array([[True, False]]),
        np.array([-7], np.int8),
        np.array([[1j]]),
        np.arange(3000.0)[None],
    ]
    packing = Packing([(array.shape[1:], array.dtype) for array in arrays])
    words, *loose = packing.packed(arrays, [True] * len(arrays), slice(0, 1), 1)
    results = jax.jit(lambda *given: packing.closed(packing.opened(*given)))(words[0], *loose)
    found = packing.unpacked(*(np.asarray(result)[None] for result in results))
    assert [(a.tobytes(), a.dtype) for a in found] == [(a.tobytes(), a.dtype) for a in arrays]
