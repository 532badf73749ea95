"""L-stable Rosenbrock methods, with the exact banded Jacobian."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxpop.compilation.fusion import once
from jaxpop.compilation.loops import select
from jaxpop.compilation.path import stored
from jaxpop.linalg.direct import Factored
from jaxpop.linalg.stencil import Field, Stencil

Row = tuple[float, ...]


class _Stage(NamedTuple):
    """A row of a `_Tableau`, with the weight of the latest stage first."""

    a: Row
    c: Row
    at: float
    drift: float
    is_own: bool = True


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

    def stages(self, with_spare: bool) -> list[_Stage]:
        zeros = (0,) * (len(self.at) - 1)
        a, c = ([(*row[::-1], *zeros)[: len(zeros)] for row in rows] for rows in (self.a, self.c))
        spare = [_Stage(zeros, zeros, 0, 0, is_own=False)] * with_spare
        return [*map(_Stage, a, c, self.at, self.drift), *spare]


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


NAMES = {"rodas3": 3, "rodas4": 4}
_SOLVED_TO = 0.1
"""In tolerances: the error of an iterative solve, as a share of its stage."""


def _combined(base: Field, weights: Row, stages: Sequence[Field], factor: ArrayLike = 1) -> Field:
    for weight, stage in zip(weights, stages, strict=False):
        if not isinstance(weight, int) or weight:
            base = base + (weight * factor) * stage
    return base


def cubic(s: Any, y0: Field, y1: Field, bend: tuple[Field, Field]) -> Field:
    """Dense output from the stages alone, since f itself magnifies stiff errors."""
    return (1 - s) * y0 + s * (y1 + (1 - s) * (bend[0] + s * bend[1]))


class Leeway(NamedTuple):
    """By what `factor` a method's step may be longer against growth, up to its `longest`."""

    factor: Array
    longest: Array

    def held(self, h: Array) -> Array:
        """An allowed step `h`, cut to the `longest` unless it would need no leeway there."""
        return jnp.clip(self.longest, h / self.factor, h)


class Attempt(NamedTuple):
    """What a method makes of one step, before its error is judged."""

    y: Array
    error: Any
    dense: PyTree
    memory: PyTree = None
    succeeded: ArrayLike = True
    jacobian: Any = None
    """The `Stencil` J at the step's start. A `Stepper` adds it, if it judges the error."""
    carried: Field | None = None
    """The solution of (2/h - J) x = `Rodas.passenger`, if the method has those factors anyway."""
    unsolved: Any = None
    """For a method that iterates: whether it failed because the iteration did not converge."""
    paces: Field | None = None
    """The size of J's diagonal, from a method that has no need of the rest."""
    leeway: Leeway | None = None
    if_rejected: PyTree = None
    """The `memory` to go on with in that case, unless it is the old one."""


class Rodas(eqx.Module):
    """The `solvers.Method` of this order. A `passenger` is solved for beside the stages."""

    order: int = eqx.field(static=True)
    rtol: ArrayLike = 0.0
    size: Array | None = None
    passenger: Field | None = None

    @property
    def is_adaptive(self) -> bool:
        return True

    @property
    def is_implicit(self) -> bool:
        return True

    def with_tolerances(self, rtol: ArrayLike, size: Array) -> Self:
        return dataclasses.replace(self, rtol=rtol, size=size)

    def with_both_derivatives(self) -> Self:
        return self

    def first_memory(self, system: Any, t: Array, h: Array, y: Field) -> None:
        return None

    def within(self, h: Array, dense: PyTree, fraction: ArrayLike) -> Field:
        return cubic(fraction, **dense)

    def attempt(self, system: Any, t0: Array, t1: Array, y: Field, memory: PyTree) -> Attempt:
        return self.stages(lambda t, y: system.rate(y, t), system, t0, t1, y, 1.0)

    def stages(
        self,
        slope: Callable[[Any, Field], Field],
        system: Any,
        t0: Any,
        t1: Any,
        y0: Field,
        direction: Any,
    ) -> Attempt:
        """One step along `slope`, whose Jacobian is that of `system`."""
        # Members of a batch that have ended take empty steps, whose NaN would reach gradients.
        length = jnp.where(t1 == t0, jnp.finfo(y0.dtype).eps ** 2, t1 - t0)
        tableau, h = _TABLEAUX[self.order], direction * length
        jacobian: Stencil = system.jacobian(y0, direction * t0)
        jacobian = dataclasses.replace(jacobian, centre=stored(jacobian.centre))
        shifted = (-jacobian).plus_diagonal(1 / (tableau.gamma * h))
        matrix = Factored(shifted, accuracy=_SOLVED_TO * self.rtol, sizes=self.size)
        trend = None
        if not system.autonomous:
            trend = jax.jacfwd(lambda t: slope(t, y0))(jnp.asarray(t0, y0.dtype))

        passenger = self.passenger if tableau.gamma == 0.5 else None
        # An iteration takes long to compile, so the passenger goes through it as a further stage.
        rides = passenger is not None and matrix.is_iterative

        def stage(latest_first: tuple[Field, ...], row: _Stage) -> tuple[tuple[Field, ...], Any]:
            rate = slope(t0 + row.at * length, _combined(y0, row.a, latest_first))
            rate = once(rate) if y0.ndim == 3 else rate  # On a map, so that it is vectorised.
            rhs = _combined(rate, row.c, latest_first, 1 / h)
            rhs = rhs if trend is None else rhs + row.drift * length * trend
            k = matrix.solve_values(rhs := select(row.is_own, rhs, passenger) if rides else rhs)
            lost = jnp.isfinite(rhs).all() & jnp.isnan(k).any() if matrix.is_iterative else None
            return (k, *latest_first[:-1]), lost

        rows = tableau.stages(rides)
        stages, lost = (jnp.zeros_like(y0),) * len(rows), None
        # Each solve is compiled anew where it stands, which pays only on the busiest path.
        if self.order == 3 and y0.ndim == 2:
            for row in rows:
                stages, _ = stage(stages, row)
        else:
            columns = jax.tree.map(lambda *column: np.array(column, y0.dtype), *rows)
            stages, lost = jax.lax.scan(stage, stages, columns)
        carried = stages[0] if rides else None if passenger is None else matrix.solve(passenger)
        stages = stages[rides:][::-1]
        y1 = _combined(y0, tableau.a[-1], stages) + stages[-1]
        bend = tuple(_combined(jnp.zeros_like(y0), row, stages) for row in tableau.bend)
        dense = {"y0": y0, "y1": y1, "bend": bend}
        found = Attempt(y1, stages[-1], dense, jacobian=jacobian, carried=carried)
        return found if lost is None else found._replace(unsolved=lost.any())
