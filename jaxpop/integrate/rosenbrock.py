"""L-stable Rosenbrock methods as a Diffrax solver, with the exact banded Jacobian."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxpop._errors import InputError
from jaxpop.compilation import path
from jaxpop.linalg.direct import Factored
from jaxpop.linalg.stencil import Field, Stencil

Row = tuple[float, ...]


class _Tableau(NamedTuple):
    """(1/(gamma h) - J) k_i = f(t + at_i h, y + sum a_ij k_j) + sum c_ij k_j / h + drift_i h f_t.

    Both methods are stiffly accurate: the last stage's argument is the embedded solution, and
    the last k is the error estimate.
    """

    gamma: float
    a: tuple[Row, ...]
    c: tuple[Row, ...]
    at: Row
    drift: Row
    bend: tuple[Row, Row]


_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_TABLEAUX = {
    # Rodas3: Sandu and others, Atmospheric Environment 31, 1997.
    3: _Tableau(
        gamma=0.5,
        a=((), (0,), (2, 0), (2, 0, 1)),
        c=((), (4,), (1, -1), (1, -1, -8 / 3)),
        at=(0, 0, 1, 1),
        drift=(0.5, 1.5, 0, 0),
        bend=((3, -1, 1), ()),
    ),
    # RODAS: Hairer and Wanner, Solving Ordinary Differential Equations II.
    4: _Tableau(
        gamma=0.25,
        a=(
            (),
            (1.544,),
            (0.9466785280815826, 0.2557011698983284),
            (3.314825187068521, 2.896124015972201, 0.9986419139977817),
            _A5,
            (*_A5, 1),
        ),
        c=(
            (),
            (-5.6688,),
            (-2.430093356833875, -0.2063599157091915),
            (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
            (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
            (
                8.083246795921522,
                -7.981132988064893,
                -31.52159432874371,
                16.31930543123136,
                -6.058818238834054,
            ),
        ),
        at=(0, 0.386, 0.21, 0.63, 1, 1),
        drift=(0.25, -0.1043, 0.1035, -0.0362, 0, 0),
        bend=(
            (
                10.12623508344586,
                -7.487995877610167,
                -34.80091861555747,
                -7.992771707568823,
                1.025137723295662,
            ),
            (
                -0.6762803392801253,
                6.087714651680015,
                16.43084320892478,
                24.76722511418386,
                -6.594389125716872,
            ),
        ),
    ),
}


def _combined(base: Field, weights: Row, stages: Sequence[Field], factor: ArrayLike = 1) -> Field:
    for weight, stage in zip(weights, stages, strict=False):
        if not isinstance(weight, int) or weight:
            base = base + (weight * factor) * stage
    return base


class _Cubic(diffrax.AbstractLocalInterpolation):
    """Dense output from the stages alone, since f itself magnifies stiff errors."""

    t0: Any
    t1: Any
    y0: Field
    y1: Field
    bend: tuple[Field, Field]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Field:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        length = self.t1 - self.t0
        s = (t0 - self.t0) / jnp.where(length == 0, 1, length)
        return (1 - s) * self.y0 + s * (self.y1 + (1 - s) * (self.bend[0] + s * self.bend[1]))


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Rodas3 or RODAS, for integrating a model with `diffrax.diffeqsolve`.

    Pass the model as `args`, with `ODETerm(lambda t, y, model: model.rate(y, t))`: the Jacobian
    is the model's, so the term must add nothing to it. `BacksolveAdjoint` solves other equations,
    and needs a `solver` of its own.

    Args:
        accuracy: the order, 3 or 4.
    """

    accuracy: Literal[3, 4] = eqx.field(default=4, static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Cubic]] = _Cubic

    def __check_init__(self) -> None:
        if self.accuracy not in _TABLEAUX:
            raise InputError(f"the Rosenbrock methods have order 3 or 4, not {self.accuracy}.")

    def order(self, terms: Any) -> int:
        return self.accuracy

    def init(self, terms: Any, t0: Any, t1: Any, y0: Field, args: Any) -> None:
        if not hasattr(args, "jacobian"):
            raise InputError(
                f"Rosenbrock takes its Jacobian from the model, but args is {type(args).__name__}. "
                "Pass args=model, with ODETerm(lambda t, y, model: model.rate(y, t))."
            )
        if not eqx.is_array(y0):
            raise InputError(
                "Rosenbrock steps one array of densities. Pass y0=model.state(start); and give "
                "BacksolveAdjoint a solver of its own, as in BacksolveAdjoint(solver=Kvaerno5())."
            )

    def func(self, terms: Any, t0: Any, y0: Field, args: Any) -> Field:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Field, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Field, Field, dict[str, Any], None, Any]:
        return *self._attempt(terms, t0, t1, y0, args)[:3], None, diffrax.RESULTS.successful

    def _attempt(
        self, terms: Any, t0: Any, t1: Any, y0: Field, args: Any
    ) -> tuple[Field, Field, dict[str, Any], Factored]:
        """The new state, its error, the dense output, and the factors of 1/(gamma h) - J."""
        # Members of a batch that have ended take empty steps, whose NaN would reach gradients.
        length = jnp.where(t1 == t0, jnp.finfo(y0.dtype).eps ** 2, t1 - t0)
        # Going backwards, Diffrax counts in minus the time, and only the term knows of it.
        direction = terms.contr(0.0, 1.0)
        tableau, h = _TABLEAUX[self.accuracy], direction * length
        jacobian: Stencil = args.jacobian(y0, direction * t0)
        matrix = Factored((-jacobian).plus_diagonal(1 / (tableau.gamma * h)))
        trend = None
        if not args.autonomous:
            trend = jax.jacfwd(lambda t: terms.vf(t, y0, args))(jnp.asarray(t0, y0.dtype))

        def stage(latest_first: tuple[Field, ...], row: Any) -> tuple[tuple[Field, ...], None]:
            a, c, at, drift = row
            rate = terms.vf(t0 + at * length, _combined(y0, a, latest_first), args)
            rhs = _combined(rate, c, latest_first, 1 / h)
            k = matrix.solve(rhs if trend is None else rhs + drift * length * trend)
            return (k, *latest_first[:-1]), None

        count = len(tableau.at)
        a, c = (
            tuple((*row[::-1], *[0] * count)[: count - 1] for row in rows)
            for rows in (tableau.a, tableau.c)
        )
        stages = (jnp.zeros_like(y0),) * count
        # Each solve is compiled anew where it stands, which pays only on the busiest path.
        if self.accuracy == 3 and y0.ndim == 2 and path.current() == "cpu":
            for row in zip(a, c, tableau.at, tableau.drift, strict=True):
                stages, _ = stage(stages, row)
        else:
            columns = (
                tuple(np.array(a, float).T),
                tuple(np.array(c, float).T),
                *map(np.array, (tableau.at, tableau.drift)),
            )
            stages, _ = jax.lax.scan(
                stage, stages, jax.tree.map(lambda v: v.astype(y0.dtype), columns)
            )
        stages = stages[::-1]
        y1 = _combined(y0, tableau.a[-1], stages) + stages[-1]
        bend = tuple(_combined(jnp.zeros_like(y0), row, stages) for row in tableau.bend)
        return y1, stages[-1], {"y0": y0, "y1": y1, "bend": bend}, matrix
