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
from jaxpop.integrate.chebyshev import REACH, STAGES
from jaxpop.integrate.explicit import Hermite, explicit_step
from jaxpop.integrate.rodas import Attempt, Rodas
from jaxpop.linalg.direct import is_iterative
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field, Stencil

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
    """

    spans: Float[Array, " 3"]
    implicit: Bool[Array, ""]
    work: Scalar
    price: Scalar
    patience: Scalar


def has_choice(shape: tuple[int, ...]) -> bool:
    """For states of this shape. On a line, an implicit step costs little more than any other."""
    return len(shape) == 3


def _implicit_cost(jacobian: Stencil) -> int:
    if is_iterative(jacobian.shape, jacobian.periodic):
        return _MULTIGRID_COST
    return _LEAST_COST + _COST_BY_WIDTH * jacobian.shape[0] * min(jacobian.shape[1:])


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
        zero = jnp.zeros((), y.dtype)
        return Ledger(jnp.zeros(3, y.dtype), jnp.asarray(False), zero, zero, zero + _PATIENCE)

    def within(self, h: Array, dense: PyTree, fraction: ArrayLike) -> Field:
        if isinstance(dense, Hermite):
            return dense.at(fraction)
        return self.rodas.within(h, dense, fraction)

    def attempt(self, system: Any, t0: Array, t1: Array, y: Field, memory: PyTree) -> Attempt:
        if not has_choice(y.shape):
            return self.rodas.attempt(system, t0, t1, y, None)
        jacobian = system.jacobian(y, t0)
        jacobian = dataclasses.replace(jacobian, centre=unfused(jacobian.centre))
        h, stiffness = jax.lax.stop_gradient((t1 - t0, jacobian.stiffness()))
        cost = _implicit_cost(jacobian)
        affordable = REACH[cost >= STAGES]
        rung = jnp.sum(affordable < _MARGIN * h * stiffness)
        pays = (cost < memory.price * h) | (memory.work < _TRIAL * memory.patience * cost)
        on_trial = memory.work > memory.patience * cost
        implicit = (rung == len(affordable)) | jnp.where(
            memory.implicit, pays & ~on_trial, on_trial
        )
        rung = jnp.where(implicit, 0, rung)

        def explicitly() -> tuple[Any, ...]:
            return *explicit_step(system, t0, t1 - t0, y, rung)[:3], implicit

        def implicitly() -> tuple[Any, ...]:
            tried = self.rodas.attempt(system, t0, t1, y, None)
            unsolved = jnp.asarray(tried.unsolved is not None and tried.unsolved)
            return tried.y, tried.error, Hermite.of(**tried.dense), unsolved

        y1, error, dense, unsolved = (
            explicitly() if self.explicit_only else jax.lax.cond(implicit, implicitly, explicitly)
        )
        ledger = _entered(memory, implicit, rung, h, cost)
        return Attempt(y1, error, dense, ledger, ~unsolved, jacobian=jacobian, unsolved=unsolved)


def _entered(old: Ledger, implicit: Array, rung: Array, h: Scalar, cost: int) -> Ledger:
    work = jnp.where(implicit, cost, jnp.asarray(STAGES)[rung] + 1).astype(h.dtype)
    kind = jnp.select(
        [implicit, rung == 0], [Stepped.implicit, Stepped.explicit], Stepped.stabilised
    )
    return Ledger(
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
