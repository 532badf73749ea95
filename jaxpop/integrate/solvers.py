"""Diffrax's solvers and ours, by name and by kind.

Diffrax is imported only once a step is traced. It is slow to import, and a run whose compiled
program was kept has no need of it.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxpop._errors import InputError, suggestion
from jaxpop.linalg.direct import Factored

if TYPE_CHECKING:
    from diffrax import AbstractSolver as AbstractSolver
else:
    AbstractSolver = Any

Solver = str | AbstractSolver


def solver_named(solver: Solver) -> AbstractSolver:
    import diffrax

    from jaxpop.integrate.rosenbrock import Rosenbrock
    from jaxpop.integrate.runge_kutta import RungeKutta4

    if isinstance(solver, diffrax.AbstractSolver):
        return solver
    known: dict[str, Callable[[], AbstractSolver]] = {
        "rodas3": lambda: Rosenbrock(3),
        "rodas4": lambda: Rosenbrock(4),
        "rk4": RungeKutta4,
        "bosh3": diffrax.Bosh3,
        "tsit5": diffrax.Tsit5,
        "dopri5": diffrax.Dopri5,
        "dopri8": diffrax.Dopri8,
        "kvaerno3": diffrax.Kvaerno3,
        "kvaerno4": diffrax.Kvaerno4,
        "kvaerno5": diffrax.Kvaerno5,
    }
    name = str(solver).lower()
    if name not in known:
        raise InputError(f"there is no solver '{solver}'. {suggestion(name, known)}")
    return known[name]()


def is_adaptive(solver: AbstractSolver) -> bool:
    from diffrax import AbstractAdaptiveSolver

    from jaxpop.integrate.runge_kutta import RungeKutta4

    return isinstance(solver, AbstractAdaptiveSolver) and not isinstance(solver, RungeKutta4)


def is_implicit(solver: AbstractSolver) -> bool:
    from diffrax import AbstractImplicitSolver

    from jaxpop.integrate.rosenbrock import Rosenbrock

    return isinstance(solver, Rosenbrock | AbstractImplicitSolver)


def is_explicit_runge_kutta(solver: AbstractSolver) -> bool:
    from diffrax import AbstractERK

    return isinstance(solver, AbstractERK)


def with_both_derivatives(solver: AbstractSolver) -> AbstractSolver:
    """Diffrax's own choice of loop over Runge-Kutta stages has only a reverse derivative."""
    from diffrax import AbstractRungeKutta, AbstractWrappedSolver

    if isinstance(solver, AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, with_both_derivatives(solver.solver))
    if not isinstance(solver, AbstractRungeKutta):
        return solver
    return eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)


def with_tolerances(solver: AbstractSolver, rtol: ArrayLike, size: Array) -> AbstractSolver:
    """Diffrax's implicit solvers expect their tolerances from the caller, and get a guarded LU."""
    from diffrax import AbstractImplicitSolver, AbstractWrappedSolver
    from lineax import AutoLinearSolver

    from jaxpop.linalg.guarded_lu import GuardedLU

    if isinstance(solver, AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, with_tolerances(solver.solver, rtol, size))
    if not isinstance(solver, AbstractImplicitSolver):
        return solver
    if isinstance(getattr(solver.root_finder, "linear_solver", None), AutoLinearSolver):
        solver = eqx.tree_at(lambda s: s.root_finder.linear_solver, solver, GuardedLU())
    rtol = jax.lax.stop_gradient(rtol)
    smallest = jnp.min(jnp.where(size > 0, size, jnp.maximum(jnp.max(size), 1e-300)))
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (rtol, rtol * smallest, lambda v: jnp.max(jnp.abs(v))),
    )


@functools.cache
def term() -> Any:
    """The equations as Diffrax takes them, with the system as their argument."""
    from diffrax import ODETerm

    return ODETerm(lambda t, y, system: system.rate(y, t))


class Attempt(NamedTuple):
    """What a solver makes of one step, before its error is judged."""

    y: Array
    error: Any
    dense: PyTree
    memory: PyTree
    succeeded: ArrayLike
    midpoint_factors: Factored | None
    """Those of 2/h - J, if the solver had them anyway."""


def attempt(
    solver: AbstractSolver, system: Any, t0: Array, t1: Array, y: Array, memory: PyTree
) -> Attempt:
    from diffrax import RESULTS

    from jaxpop.integrate.rosenbrock import Rosenbrock

    if isinstance(solver, Rosenbrock) and solver.accuracy == 3:
        *parts, factors = solver._attempt(term(), t0, t1, y, system)
        return Attempt(*parts, None, True, factors)  # pyright: ignore[reportCallIssue]
    *parts, result = solver.step(term(), t0, t1, y, system, memory, False)
    return Attempt(*parts, result == RESULTS.successful, None)  # pyright: ignore[reportCallIssue]
