"""Whether values are known yet, and so which array library computes with them."""

from typing import Any

import jax
import numpy as np


def is_traced(values: Any) -> bool:
    """Whether any of `values` is unknown for now, inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))  # pyright: ignore[reportAttributeAccessIssue]


def library(*values: Any) -> Any:
    """NumPy while all `values` are known, so that they can be checked without compiling."""
    return jax.numpy if is_traced(values) else np


def as_array(value: Any) -> Any:
    """A JAX array as it is, and anything else as NumPy's."""
    return value if isinstance(value, jax.Array) else np.asarray(value)
