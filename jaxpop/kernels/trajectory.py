"""Densities at given times."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxpop._errors import InputError
from jaxpop.compilation import loops
from jaxpop.compilation.kernel import kernel
from jaxpop.compilation.tracing import is_traced
from jaxpop.integrate.automatic import Automatic, chief_method, has_choice
from jaxpop.integrate.rodas import Rodas
from jaxpop.integrate.solvers import AUTOMATIC, Method, Solver, method_named
from jaxpop.integrate.stepping import Point, Stepper
from jaxpop.integrate.tolerance import Tolerance
from jaxpop.kernels import spread
from jaxpop.kernels.bottleneck import Record, bottleneck
from jaxpop.kernels.calendar import checked_calendar
from jaxpop.kernels.choice import explicit_first
from jaxpop.kernels.failures import diagnosed, failure, failure_at_start, overdrawn
from jaxpop.kernels.implicit import shielded
from jaxpop.kernels.solving import for_one
from jaxpop.kernels.status import Status
from jaxpop.kernels.stepping import Stepping
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel, Initial
from jaxpop.model.model import Model
from jaxpop.model.ranges import FINITE, as_numbers
from jaxpop.model.timetable import timetable

RTOL = 1e-6
"""The default tolerance: well below the error of any grid that is fast to solve on."""
_IMPLICIT_STEPS, _EXPLICIT_STEPS = 10**5, 10**7
"""The default budgets. An explicit method's step is held short by diffusion."""


class Trajectory(eqx.Module):
    """One member through time. After `end_time` its densities are NaN.

    Attributes:
        status: `ok`, or the `Status` that ended it early.
        density: by time, species and place.
        mean_density: by time and species.
        end_time: the last time asked for, or when the member ended.
        bottleneck: as for an `Outcome`.
        method: the kind of step that covered the most time: 0 implicit, 1 explicit, or 2
            stabilised explicit. None for a model with delays.
        occupied_area: by time and species, where the density is above `detect`. Without that
            option, this and the next two are None.
        arrival_time: by species and place, when the density first was. NaN if it never was.
        spread_speed: by time and species, the mean speed of the front since the time before.
    """

    status: Int[Array, ""]
    density: Float[Array, "time m *grid"]
    mean_density: Float[Array, "time m"]
    end_time: Float[Array, ""]
    bottleneck: Float[Array, ""] = eqx.field(default=np.nan, kw_only=True)
    method: Int[Array, ""] | None = eqx.field(default=None, kw_only=True)
    occupied_area: Float[Array, "time m"] | None = eqx.field(default=None, kw_only=True)
    arrival_time: Field | None = eqx.field(default=None, kw_only=True)
    spread_speed: Float[Array, "time m"] | None = eqx.field(default=None, kw_only=True)


class _Problem(eqx.Module):
    model: AbstractModel
    start: Field
    times: Float[Array, " time"]
    """Since the start, as the model counts them too."""
    ceiling: Float[Array, ""]
    rtol: Float[Array, ""]
    step: Float[Array, ""] | None
    detect: spread.Levels | None


class _Run(eqx.Module):
    """The point reached, with the last attempt. That led there, unless the run has failed."""

    at: Point
    status: Int[Array, ""]
    h: Float[Array, ""]
    dense: PyTree
    jump: Field | None
    """What events changed at its end."""
    record: Record
    arrivals: spread.Arrivals | None


def _end_time(problem: _Problem, stepper: Stepper, run: _Run) -> Float[Array, ""]:
    """When, within the last step, the member passed zero or the ceiling, or lost parabolicity."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        density = stepper.solver.within(run.h, run.dense, middle)
        t = run.at.t - (1 - middle) * run.h
        sound = problem.model.is_parabolic(density, t) & (jnp.max(abs(density)) <= problem.ceiling)
        sound &= ~overdrawn(problem.model, density, t).any()
        return jnp.where(sound, middle, low), jnp.where(sound, high, middle)

    crossed = jnp.isin(run.status, np.array([Status.negative, Status.ill_posed, Status.blow_up]))
    _, fraction = loops.while_loop(
        lambda bracket: crossed & (bracket[1] - bracket[0] > 1e-6),
        halve,
        (jnp.zeros(()), jnp.ones(())),
        lanes=loops.lanes_for(problem.start.shape, rare=True),
    )
    return run.at.t - (1 - fraction) * run.h


def _integrate(
    solver: Method, budget: int, problem: _Problem, while_loop: Callable[..., Any]
) -> Trajectory:
    model, start, last = problem.model, problem.start, problem.times[-1]
    tolerance = Tolerance.of(*jax.lax.stop_gradient((model, start, problem.rtol)))
    table = timetable(model)
    stepper = Stepper(model, solver, tolerance, None if solver.is_adaptive else problem.step, table)
    start = stepper.opened(start)
    longest = jnp.inf if problem.step is None else problem.step

    def short_of(time: Array, at: Point) -> Array:
        return at.t < time * (1 - 4 * jnp.finfo(time.dtype).eps)

    def advance(run: _Run) -> _Run:
        step = stepper.step(run.at, jnp.minimum(longest, last - run.at.t))
        status = failure(model, step, problem.ceiling, budget)
        cannot_go_on = (status == Status.step_failed) | (status == Status.unsettled)
        status = jnp.where(cannot_go_on & ~short_of(last, step.end), Status.ok, status)
        if not solver.is_adaptive:  # An unstable fixed step shows as a growing zigzag.
            zigzag = jnp.min(
                step.end.y + 0.5 * step.end.size, where=model.unsigned(start), initial=0
            )
            status = jnp.where(zigzag < 0, Status.step_failed, status)
        h, dense = step.h, step.attempt.dense
        record = run.record.after(jax.lax.stop_gradient(step.end))
        jump = None
        if run.jump is not None:
            jump = jnp.where(step.accepted, step.end.y - step.attempt.y, run.jump)
        within = functools.partial(stepper.solver.within, h, dense)
        arrivals = run.arrivals and run.arrivals.after(step, within)
        return _Run(step.end, status.astype(int), h, dense, jump, record, arrivals)

    def reach(run: _Run, time: Array) -> tuple[_Run, Field]:
        run = while_loop(
            lambda run: (run.status == Status.ok) & short_of(time, run.at), advance, run
        )
        fraction = 1 - (run.at.t - time) / jnp.where(run.h > 0, run.h, 1)
        inside = stepper.solver.within(run.h, run.dense, jnp.where(fraction < 2, fraction, 1))
        if run.jump is not None and table is not None:  # At an event's own time it has happened.
            inside = jnp.where(
                abs(run.at.t - time) <= table.margin(time), inside + run.jump, inside
            )
        return run, jnp.where(run.h > 0, inside, start)

    at = stepper.start(start)
    dense = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: stepper.step(at).attempt.dense))
    refused = failure_at_start(model, start, problem.ceiling).astype(int)
    refused = jnp.where(problem.times[0] >= 0, refused, Status.invalid)
    jump = jnp.zeros_like(start) if model.pulses else None
    record = Record.start(jax.lax.stop_gradient(at))
    arrivals = None if problem.detect is None else spread.Arrivals.start(problem.detect, start)
    first = _Run(at, refused, jnp.zeros(()), dense, jump, record, arrivals)
    run, density = jax.lax.scan(reach, first, problem.times)

    end_time = jnp.where(run.status == Status.ok, last, _end_time(problem, stepper, run))
    # Dips below zero that are within the tolerance are the method's, not the model's.
    allowance = -10 * problem.rtol * jax.vmap(model.peak)(density)
    dips = model.unsigned(start) & (density < 0) & (density > allowance)
    density -= jax.lax.stop_gradient(jnp.where(dips, density, 0))
    reached = (problem.times <= end_time) & (run.status != Status.invalid)
    density = jnp.where(reached.reshape(-1, *[1] * start.ndim), density, jnp.nan)
    status = diagnosed(run.status, run.at, start)
    thinnest = bottleneck(*jax.lax.stop_gradient((model, start, run.record, run.at.y)))
    shown, means = model.shown(density), model.mean(density)
    known = jnp.where(run.status == Status.invalid, -jnp.inf, end_time)
    more = run.arrivals.measures(model, shown, problem.times, known) if run.arrivals else {}
    return Trajectory(
        status,
        shown,
        means,
        end_time + model.start_time,
        bottleneck=thinnest,
        method=chief_method(solver, run.at.memory),
        **more,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _trajectory(solver: Method, budget: int, problem: _Problem) -> Trajectory:
    lanes = loops.lanes_for(problem.start.shape)
    in_lanes = functools.partial(loops.while_loop, lanes=lanes, unroll=True)
    return _integrate(solver, budget, problem, in_lanes)


@_trajectory.defjvp
def _(solver: Method, budget: int, primals: Any, tangents: Any) -> Any:
    # A member that fails has no derivative, and must not spoil that of a shared parameter.
    ok = _trajectory.fun(solver, budget, jax.lax.stop_gradient(primals[0])).status == Status.ok
    solver, bounded = solver.with_both_derivatives(), functools.partial(loops.bounded, most=budget)
    return jax.jvp(
        lambda p: _integrate(solver, budget, shielded(p, ok), bounded), primals, tangents
    )


def _posed(
    model: AbstractModel, start: Field, times: Array, stepping: Stepping, detect: Any = None
) -> tuple[Method, int, _Problem]:
    solver = method_named(stepping.solver)
    budget: Any = stepping.budget or (_IMPLICIT_STEPS if solver.is_implicit else _EXPLICIT_STEPS)
    elapsed, options = times - model.start_time, (stepping.ceiling, stepping.rtol, stepping.step)
    return solver, budget, _Problem(model.since_start(), start, elapsed, *options, detect)


@kernel(wide_from=64, brief=False)
@functools.singledispatch
def trajectory(
    model: AbstractModel,
    start: Field,
    needed: ArrayLike = True,
    *,
    times: Array,
    stepping: Stepping,
    detect: Any = None,
) -> Trajectory:
    """`simulate`, for checked arguments. Only members that are `needed` come here."""
    return _trajectory(*_posed(model, start, times, stepping, detect))


_chosen = functools.partial(explicit_first, trajectory)


def forward_trajectory(
    model: AbstractModel, start: Field, times: Array, stepping: Stepping
) -> Trajectory:
    """`trajectory` with a forward derivative alone, which compiles in a fraction of the time."""
    if not isinstance(model, Model):
        return trajectory(model, start, times=times, stepping=stepping)
    solver, budget, problem = _posed(model, start, times, stepping)
    # Diffrax's stages have no forward derivative by default.
    is_own = isinstance(solver, Rodas | Automatic)
    solver = solver if is_own else solver.with_both_derivatives()
    return _integrate(solver, budget, problem, jax.lax.while_loop)


@functools.singledispatch
def trajectory_stepping(
    model: AbstractModel,
    *,
    ceiling: ArrayLike | None = None,
    solver: Solver = AUTOMATIC,
    rtol: ArrayLike = RTOL,
    step: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Stepping:
    """The options of `simulate`, checked, with the defaults for this kind of model."""
    method_named(solver)
    return Stepping.checked(solver, int(max_steps or 0), rtol, ceiling, step)


def checked_times(times: Any, start: Any = -np.inf) -> Any:
    times = as_numbers(times, "times")
    if times.ndim > 1 or times.size == 0:
        raise InputError("times must be one number or a list of them, such as [1.0, 10.0].")
    FINITE.require(times := times.reshape(-1), "a time")
    if not is_traced((times, start)) and times.min() < start:
        raise InputError(
            f"a time is {times.min():g}, before the start at {start:g}. Ask for later times, or "
            "set the start under [time]."
        )
    if not is_traced(times) and (np.diff(times) <= 0).any():
        raise InputError("times must ascend, with none twice. Sort them.")
    return times


def planned_times(model: AbstractModel, times: Any, step: Any = None) -> Any:
    """`checked_times` on the model's clock, with a word on what the run may get wrong."""
    times = checked_times(times, model.start_time)
    checked_calendar(model, times[-1], step)
    return times


@functools.singledispatch
def simulate(
    model: AbstractModel,
    initial: Initial,
    times: Any,
    *,
    ceiling: ArrayLike | None = None,
    solver: Solver = AUTOMATIC,
    rtol: ArrayLike = RTOL,
    step: ArrayLike | None = None,
    max_steps: int | None = None,
    detect: spread.Detect | None = None,
) -> Trajectory:
    """The densities at `times`, from `initial` at the model's start, which by default is t = 0.

    Differentiable, forwards and in reverse, by the model's coefficients and by `initial`.

    Args:
        model: the equations.
        initial: each species' density at the start.
        times: ascending, from the start on. At an event's own time it has happened.
        ceiling: a density above which the member ends as `blow_up`.
        solver: by name (`"rk4"` is the papers' method), or any Diffrax solver. `"auto"` is
            `"rodas4"` on a line, and on a map takes explicit steps wherever they are cheaper.
        rtol: the error allowed in a step, relative to each species' peak and, where it may
            grow, to its density there.
        step: the longest step. For `"rk4"` it is the step, by default half of the stable one.
        max_steps: the budget, after which the member is `unsettled`. By default 10^5 for an
            implicit solver and 10^7 for an explicit one.
        detect: the density above which a species counts as present, or a table by species.

    Returns:
        A `status`, the `density` by time, species and place, the `mean_density` by time and
        species, and the `end_time`, after which the densities are NaN. With `detect`, also the
        `occupied_area`, the `arrival_time` and the `spread_speed`.

    Example:
        >>> jaxpop.simulate(model, {"u": 0.5, "v": 0.1}, [1.0, 10.0]).mean_density.shape
        (2, 2)
    """
    options = {"ceiling": ceiling, "solver": solver, "rtol": rtol, "step": step}
    stepping = trajectory_stepping(model, max_steps=max_steps, **options)
    start, times = model.start(initial), planned_times(model, times, step)
    levels = spread.detection_levels(model, detect)
    if has_choice(start.shape):
        return for_one(_chosen, model, start, stepping, {"times": times, "detect": levels})
    return trajectory(model, start, times=times, stepping=stepping, detect=levels)
