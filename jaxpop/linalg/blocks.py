"""Small matrices as plain arithmetic, since XLA fuses no loop that holds a LAPACK call or a dot.

The two block axes come first; any further axes are independent problems.
"""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpop.compilation import path

Block = Float[Array, "m m *batch"]
Vector = Float[Array, "m *batch"]


def total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def times_vector(a: Block, v: Vector) -> Vector:
    return total(a[:, k] * v[k] for k in range(len(v)))


def times(a: Block, b: Block) -> Block:
    return total(a[:, k, None] * b[k] for k in range(len(b)))


def transposed(a: Block) -> Block:
    return a.swapaxes(0, 1)


def inverse(a: Block) -> tuple[Block, Bool[Array, "*batch"]]:
    """The inverse, and whether every pivot was positive.

    Rows are never swapped, so a component that is zero or tiny keeps its own relative accuracy.
    """
    m = len(a)
    if m == 2:
        determinant = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
        adjugate = jnp.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]])
        # One division is the faster on a CPU, but on a GPU it would take a kernel of its own.
        whole = adjugate * (1 / determinant) if path.current() == "cpu" else adjugate / determinant
        return whole, (a[0, 0] > 0) & (determinant > 0)
    index = jnp.arange(m).reshape(m, *[1] * (a.ndim - 2))
    positive = jnp.ones(a.shape[2:], bool)
    for k in range(m):
        pivot = a[k, k]
        positive &= pivot > 0
        row = jnp.where(index == k, 1, a[k]) / pivot
        rest = jnp.where(index == k, 0, a) - a[:, k, None] * row
        a = jnp.where(index[:, None] == k, row, rest)
    return a, positive
