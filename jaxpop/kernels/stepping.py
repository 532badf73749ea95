"""How to step through time, as `outcome` and `simulate` are told."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxpop.compilation.tracing import library
from jaxpop.integrate.solvers import Solver
from jaxpop.linalg.scales import Scalar
from jaxpop.model.ranges import POSITIVE


class Stepping(eqx.Module):
    """A `budget` of steps that is a Python integer decides the program; an array is data."""

    solver: Solver = eqx.field(static=True)
    budget: ArrayLike
    rtol: Scalar
    ceiling: Scalar
    step: Scalar | None

    @staticmethod
    def checked(
        solver: Solver,
        budget: ArrayLike,
        rtol: ArrayLike,
        ceiling: ArrayLike | None = None,
        step: ArrayLike | None = None,
    ) -> "Stepping":
        def number(value: ArrayLike) -> Scalar:
            return library(value).asarray(value, float)

        POSITIVE.require(rtol, "rtol")
        if step is not None:
            POSITIVE.require(step, "step")
        limit = number(np.inf if ceiling is None else ceiling)
        return Stepping(solver, budget, number(rtol), limit, None if step is None else number(step))
