"""The default method of a trajectory: at each step, the cheaper of an explicit and an implicit one.

Both have order four and the same tolerance, so the choice changes the work and not the accuracy.
"""

import dataclasses
import enum
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpop.compilation.fusion import unfused
from jaxpop.integrate.chebyshev import LEEWAY, REACH, SHARP, STAGES
from jaxpop.integrate.explicit import Hermite, Spares, explicit_step, spare_frames
from jaxpop.integrate.rodas import Attempt, Leeway, Rodas
from jaxpop.linalg.direct import is_iterative
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field

_MARGIN = 1.05
"""Over the stiffness, which is only an estimate, and changes within a step."""
_LEAST_COST, _COST_BY_WIDTH, _MULTIGRID_COST = 20, 3, 400
"""An implicit step in evaluations of the rate: on the narrowest band, for each unknown across a
band, and with multigrid. They were measured, and need only be right within a factor of three."""
_PATIENCE = 32
"""In implicit steps' cost: the work after which the other method gets a trial. It then doubles."""
_TRIAL = 1 / 8
"""The implicit method's trial, as a share of that work. It must first damp what the other left."""


class Stepped(enum.IntEnum):
    """The kinds of step. Results store these numbers."""

    implicit = 0
    explicit = 1
    stabilised = 2


class Ledger(NamedTuple):
    """What the accepted steps so far have shown.

    Attributes:
        spans: the time that each kind of step has covered.
        work: evaluations of the rate since the last change of method.
        price: those of the last explicit step, for each unit of time.
        overshot: whether a step without leeway has been rejected, so that growth may well bind.
        spares: the frames that the last attempt left, whether or not it was accepted.
    """

    spans: Float[Array, " 3"]
    implicit: Bool[Array, ""]
    work: Scalar
    price: Scalar
    patience: Scalar
    overshot: Bool[Array, ""]
    spares: Spares


def has_choice(shape: tuple[int, ...]) -> bool:
    """For states of this shape. On a line, an implicit step costs little more than any other."""
    return len(shape) == 3


def _implicit_cost(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> int:
    if is_iterative(shape, periodic):
        return _MULTIGRID_COST
    return _LEAST_COST + _COST_BY_WIDTH * shape[0] * min(shape[1:])


class Automatic(eqx.Module):
    """A `solvers.Method`.

    The stiffness tells how many explicit stages a step needs, and past the cost of an implicit
    step that one is taken. But drift or a fast oscillation can hold explicit steps short with few
    stages. So now and then the implicit method gets a trial, and it stays if it does better.

    Attributes:
        explicit_only: leave an implicit step unsolved, so that none has to be compiled.
    """

    explicit_only: bool = eqx.field(default=False, static=True)
    rodas: Rodas = Rodas(4)

    @property
    def is_adaptive(self) -> bool:
        return True

    @property
    def is_implicit(self) -> bool:
        return True

    @property
    def order(self) -> int:
        return self.rodas.order

    def with_tolerances(self, rtol: ArrayLike, size: Array) -> Self:
        return dataclasses.replace(self, rodas=self.rodas.with_tolerances(rtol, size))

    def with_both_derivatives(self) -> Rodas:
        """With both methods, a reverse derivative would take over a minute to compile."""
        return self.rodas

    def first_memory(self, system: Any, t: Array, h: Array, y: Field) -> Ledger | None:
        if not has_choice(y.shape):
            return None
        zero, no, spares = jnp.zeros((), y.dtype), jnp.asarray(False), spare_frames(system, y)
        return Ledger(jnp.zeros(3, y.dtype), no, zero, zero, zero + _PATIENCE, no, spares)

    def within(self, h: Array, dense: PyTree, fraction: ArrayLike) -> Field:
        if isinstance(dense, Hermite):
            return dense.at(fraction)
        return self.rodas.within(h, dense, fraction)

    def attempt(self, system: Any, t0: Array, t1: Array, y: Field, memory: PyTree) -> Attempt:
        if not has_choice(y.shape):
            return self.rodas.attempt(system, t0, t1, y, None)
        paces = unfused(jax.lax.stop_gradient(system.paces(y, t0)))
        h, stiffness = jax.lax.stop_gradient(t1 - t0), 2 * paces.max()
        cost = _implicit_cost(y.shape, tuple(axis.periodic for axis in system.habitat.grid.axes))
        affordable = REACH[cost >= STAGES]
        rung = jnp.sum(affordable < _MARGIN * h * stiffness)
        pays = (cost < memory.price * h) | (memory.work < _TRIAL * memory.patience * cost)
        on_trial = memory.work > memory.patience * cost
        implicit = (rung == len(affordable)) | jnp.where(
            memory.implicit, pays & ~on_trial, on_trial
        )
        rung = jnp.where(implicit, 0, rung)

        def explicitly() -> tuple[Any, ...]:
            return *explicit_step(system, t0, t1 - t0, y, rung, memory.spares)[:4], implicit

        def implicitly() -> tuple[Any, ...]:
            tried = self.rodas.attempt(system, t0, t1, y, None)
            unsolved = jnp.asarray(tried.unsolved is not None and tried.unsolved)
            return tried.y, tried.error, Hermite.of(**tried.dense), memory.spares, unsolved

        y1, error, dense, spares, unsolved = (
            explicitly() if self.explicit_only else jax.lax.cond(implicit, implicitly, explicitly)
        )
        old, is_sharp = memory._replace(spares=spares), ~implicit & (rung < SHARP)
        longest = jnp.where(old.overshot, float(REACH[SHARP - 1]) / (_MARGIN * stiffness), jnp.inf)
        return Attempt(
            y1,
            error,
            dense,
            memory=_entered(old, implicit, rung, h, cost),
            succeeded=~unsolved,
            unsolved=unsolved,
            paces=paces,
            leeway=Leeway(jnp.where(is_sharp, LEEWAY, 1), longest),
            if_rejected=old._replace(overshot=old.overshot | ~is_sharp),
        )


def _entered(old: Ledger, implicit: Array, rung: Array, h: Scalar, cost: int) -> Ledger:
    work = jnp.where(implicit, cost, jnp.asarray(STAGES)[rung] + 1).astype(h.dtype)
    kind = jnp.select(
        [implicit, rung == 0], [Stepped.implicit, Stepped.explicit], Stepped.stabilised
    )
    return old._replace(
        spans=old.spans + h * (jnp.arange(len(Stepped)) == kind),
        implicit=implicit,
        work=work + jnp.where(implicit == old.implicit, old.work, 0),
        price=jnp.where(implicit, old.price, work / h),
        patience=jnp.where(old.implicit & ~implicit, 2 * old.patience, old.patience),
    )


def chief_method(solver: Any, memory: PyTree) -> Int[Array, ""]:
    """The kind of step that covered the most time."""
    if isinstance(memory, Ledger):
        return jnp.argmax(memory.spans)
    return jnp.asarray(int(Stepped.implicit if solver.is_implicit else Stepped.explicit))
