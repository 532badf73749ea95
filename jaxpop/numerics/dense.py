"""LAPACK on one matrix at a time.

Given a batch, jaxlib spreads it over XLA's thread pool and blocks until it is done. When every
thread of the pool does that at once, as with one chunk running on each core, none ever wakes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jaxpop.numerics import path


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, as a loop under `vmap` on a CPU. Its result counts as a constant."""

    def call(*arrays: Any) -> Any:
        chosen = sequential_vmap(function) if path.current() == "cpu" else function
        return chosen(*jax.lax.stop_gradient(arrays))

    return call


eig = one_by_one(lambda matrix: tuple(jnp.linalg.eig(matrix)))
