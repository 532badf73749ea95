"""The dense linear solver of Diffrax's implicit methods, held to the rules of `dense`."""

from typing import Any

import equinox.internal as eqxi
import jax
import lineax as lx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxpop.linalg.dense import guarded, one_by_one

State = tuple[tuple[Array, Array], eqxi.Static]
"""The factors with their pivots, and whether to solve with the transpose."""
Options = dict[str, Any]


class GuardedLU(lx.AbstractLinearSolver[State]):
    """LU for a real operator from a state to a state of the same form."""

    def init(self, operator: lx.AbstractLinearOperator, options: Options) -> State:
        factor = one_by_one(lambda matrix: jax.scipy.linalg.lu_factor(matrix))
        return factor(operator.as_matrix()), eqxi.Static(False)

    def compute(
        self, state: State, vector: PyTree, options: Options
    ) -> tuple[PyTree, Any, Options]:
        (factors, pivots), transposed = state
        rhs, unravel = ravel_pytree(vector)
        solve = guarded(lambda lu, b: jax.scipy.linalg.lu_solve((lu, pivots), b, transposed.value))
        return unravel(solve(factors, rhs)), lx.RESULTS.successful, {}

    def transpose(self, state: State, options: Options) -> tuple[State, Options]:
        return (state[0], eqxi.Static(not state[1].value)), options

    def conj(self, state: State, options: Options) -> tuple[State, Options]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
