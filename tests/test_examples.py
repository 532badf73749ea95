"""The examples in the public docstrings are true."""

import doctest
import inspect

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop

PUBLIC = {name: getattr(jaxpop, name) for name in jaxpop.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(jaxpop.plot, name) for name in jaxpop.plot.__all__}


def test_every_public_function_says_what_it_returns_and_has_an_example():
    functions = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
    words = ("Returns:", "Example:")
    assert [name for name, f in functions.items() if not all(w in f.__doc__ for w in words)] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__])
def test_the_example_is_true(name):
    habitat = jaxpop.Habitat(2.0, 20, lambda x: 0.5 * jnp.sin(jnp.pi * x / 2) ** 3 + 0.1)
    model = jaxpop.Model(habitat, u=jaxpop.Species(0.03, 3.0), v=jaxpop.Species(0.04, 3.5))
    names = {"jaxpop": jaxpop, "jnp": jnp, "np": np, "model": model}
    examples = doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs=names)
    assert [doctest.DocTestRunner().run(example).failed for example in examples] == [0] * len(
        examples
    )
