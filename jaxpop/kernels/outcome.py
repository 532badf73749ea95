"""Who survives as t goes to infinity, checked for stability."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop._errors import InputError
from jaxpop.compilation import loops
from jaxpop.integrate.solvers import AbstractSolver, Solver, is_adaptive, is_implicit, solver_named
from jaxpop.kernels import stability
from jaxpop.kernels.bottleneck import bottleneck
from jaxpop.kernels.course import March, Stop
from jaxpop.kernels.cycles import CycleDetector, watch
from jaxpop.kernels.failures import diagnosed, failure_at_start
from jaxpop.kernels.implicit import as_steady
from jaxpop.kernels.march import CAREFUL, LOOSEST, TIGHTEST, march
from jaxpop.kernels.status import Status
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel, Initial

MAX_STEPS = 100_000
_QUICK_STEPS = 5_000
_ON_A_FAMILY = 1e-6
_ATTEMPTS = 12


class Outcome(eqx.Module):
    """Where one member ends. Unless `status` claims an end, the densities are NaN.

    Attributes:
        status: a `Status`.
        survives: for each species; all false for a member that failed.
        density: the final state, or one moment of a cycle. Differentiable where it is steady.
        mean_density: over the habitat and, on a cycle, over time.
        min_density, max_density: the range of the mean density over a cycle.
        period: of the cycle; NaN if there is none, or it never repeats exactly.
        end_time: roughly when the last change of 1% ended, when a cycle was confirmed, or when
            the member failed.
        bottleneck: NaN, unless a survivor came through a trough or a barrier at under 1e-9 of its
            peak, where a real population would have ended. Then it is that share.
    """

    status: Int[Array, ""]
    survives: Bool[Array, " m"]
    density: Field
    mean_density: Float[Array, " m"]
    min_density: Float[Array, " m"]
    max_density: Float[Array, " m"]
    period: Float[Array, ""]
    end_time: Float[Array, ""]
    bottleneck: Float[Array, ""] = eqx.field(default=jnp.nan, kw_only=True)


class _End(eqx.Module):
    status: Int[Array, ""]
    density: Field
    time: Float[Array, ""]
    bottleneck: Float[Array, ""]
    period: Float[Array, ""]
    cycle_means: Float[Array, "3 m"]

    @staticmethod
    def at(
        status: ArrayLike, density: Field, time: ArrayLike, thinnest: ArrayLike = jnp.nan
    ) -> "_End":
        none = jnp.full((3, len(density)), jnp.nan)
        time, thinnest = jnp.asarray(time, float), jnp.asarray(thinnest, float)
        return _End(jnp.asarray(status, int), density, time, thinnest, none[0, 0], none)

    @staticmethod
    def of(model: AbstractModel, run: March, start: Field, at_rest_status: Array) -> "_End":
        rests = run.stop == Stop.at_rest
        stopped = jnp.where(run.stop < 0, Status.unsettled, diagnosed(run.stop, run.at, start))
        time = jnp.where(rests, run.last_move, run.at.t)
        # A cycle may end in its trough.
        living = jnp.where(rests, run.at.y, run.record.highest * (run.at.size > 0))
        thinnest = bottleneck(model, start, run.record, living, run.stop != Status.unsettled)
        return _End.at(jnp.where(rests, at_rest_status, stopped), run.at.y, time, thinnest)

    def with_cycle(self, watched: CycleDetector, cycles: ArrayLike = True) -> "_End":
        cycle = loops.select(cycles, watched.cycle(), (self.period, self.cycle_means))
        return _End(self.status, self.density, self.time, self.bottleneck, *cycle)


def is_steady(status: Array) -> Bool[Array, ""]:
    return (status == Status.settled) | (status == Status.neutral) | (status == Status.unstable)


def _reported(model: AbstractModel, end: _End) -> Outcome:
    steady, cycles = is_steady(end.status), end.status == Status.oscillating
    density = as_steady(model, end.density, steady & model.autonomous)
    means = jnp.where(steady, model.mean(density), jnp.where(cycles, end.cycle_means, jnp.nan))
    return Outcome(
        status=end.status,
        survives=(steady | cycles) & (end.density != 0).reshape(len(density), -1).any(1),
        density=model.shown(jnp.where(steady | cycles, density, jnp.nan)),
        mean_density=means[0],
        min_density=means[1],
        max_density=means[2],
        period=jnp.where(cycles, end.period, jnp.nan),
        end_time=end.time,
        bottleneck=jnp.where(steady | cycles, end.bottleneck, jnp.nan),
    )


class _Search(eqx.Module):
    """What the next attempt starts from, and the last one's result."""

    start: Field
    rtol: Float[Array, ""]
    floor: Float[Array, ""]
    calm: Bool[Array, ""]
    elapsed: Float[Array, ""]
    bottleneck: Float[Array, ""]
    """On the way to this start."""
    present: stability.Groups
    watched: Bool[Array, ""]
    attempts_left: Int[Array, ""]
    end: _End


def _attempt(
    model: AbstractModel,
    solver: AbstractSolver,
    ceiling: ArrayLike,
    budget: int,
    s: _Search,
) -> _Search:
    """March and judge. An end that is not plainly stable is tried again with more care."""
    going = s.attempts_left > 0
    run = march(model, s.start, solver, s.rtol, ceiling, budget, going, floor=s.floor, calm=s.calm)
    rests, present = run.stop == Stop.at_rest, s.present | (run.record.greatest > 0)
    verdict = stability.verdict(model, run.at.y, present, rests)
    unstable = rests & (verdict.status == Status.unstable)
    neutral = rests & (verdict.status == Status.neutral)

    # A mode that grows on empty ground is an invasion by a remnant too small for a float.
    units = stability.own_units(model, run.at.y)
    empty = jnp.abs(run.at.y) < 1e-6 * units
    invaded = unstable & (empty & (verdict.mode > 0.5)).any()
    seeded = run.at.y + jnp.where(empty, 0.01 * units * verdict.mode.clip(0), 0)
    reseed, deeper = invaded & (run.floor == 0), invaded & (run.rtol <= CAREFUL)

    swings = (run.stop == Stop.swinging) | (unstable & verdict.spirals & ~invaded)
    swings &= going & ~s.watched
    watched = watch(model, s.start, ceiling, budget, swings)
    calmed = swings & (watched.march.stop < 0)

    # Where on a family a member lands depends on the whole path.
    tighten = (neutral & (run.rtol > _ON_A_FAMILY)) | (unstable & (run.rtol > TIGHTEST))
    tighter = jnp.where(neutral, _ON_A_FAMILY, jnp.where(run.rtol > CAREFUL, CAREFUL, TIGHTEST))
    # A swing that died down cannot have been around an unstable focus, unless it never left it.
    tighten &= ~(s.calm & unstable & ~invaded)
    again = jnp.where(swings, calmed, tighten | invaded)

    # Only the solvers' own memory differs in form between the two, and it has served.
    last = loops.select(swings, *(m.at_end() for m in (watched.march, run)))
    at_rest_status = jnp.where(again | swings, Status.unsettled, verdict.status)
    end = _End.of(model, last, s.start, at_rest_status).with_cycle(watched, swings)
    so_far = (end.time + s.elapsed, jnp.where(reseed, 0, jnp.fmin(end.bottleneck, s.bottleneck)))
    elapsed, thinnest = loops.select(calmed | reseed, so_far, (s.elapsed, s.bottleneck))
    return _Search(
        start=jnp.where(calmed, watched.march.at.y, jnp.where(reseed, seeded, s.start)),
        rtol=jnp.where(calmed, LOOSEST, jnp.where(deeper, run.rtol, tighter)),
        floor=jnp.where(deeper & ~reseed, 0.0, 1.0),
        calm=calmed | (s.calm & ~reseed),
        elapsed=elapsed,
        bottleneck=thinnest,
        present=present,
        watched=(s.watched | swings) & ~reseed,
        attempts_left=jnp.where(again, s.attempts_left - 1, 0),
        end=eqx.tree_at(lambda end: (end.time, end.bottleneck), end, so_far),
    )


def _forced_end(
    model: AbstractModel, start: Field, ceiling: ArrayLike, budget: int, ok: Array
) -> _End:
    """With t in the equations only an accurate run can tell, and it has seen who died out."""
    watched = watch(model, start, ceiling, budget, ok)
    at = watched.march.at
    rests = watched.march.stop == Stop.at_rest
    verdict = stability.verdict(model, at.y, at.size > 0, rests & (at.size > 0).any(), t=at.t)
    status = jnp.where((at.size > 0).any(), verdict.status, Status.settled)
    return _End.of(model, watched.march, start, status).with_cycle(watched)


@eqx.filter_jit
def _outcome(
    model: AbstractModel,
    start: Field,
    solver: AbstractSolver,
    rtol: Array,
    ceiling: Array,
    budget: int,
    quick: bool,
) -> Outcome:
    fixed, start, rtol, ceiling = jax.lax.stop_gradient((model, start, rtol, ceiling))
    failed = failure_at_start(fixed, start, ceiling)
    ok, refused = failed == Status.ok, _End.at(failed, start, 0)
    if not model.autonomous:
        end = _forced_end(fixed, start, ceiling, budget, ok)
    elif quick:
        run = march(fixed, start, solver, rtol, ceiling, min(budget, _QUICK_STEPS), ok)
        rests = run.stop == Stop.at_rest
        verdict = stability.verdict(fixed, run.at.y, run.record.greatest > 0, rests, quick=True)
        end = _End.of(fixed, run, start, verdict.status)
    else:
        nobody, no = jnp.zeros_like(fixed.peak(start), bool), jnp.asarray(False)
        end = jax.lax.while_loop(
            lambda search: search.attempts_left > 0,
            lambda search: _attempt(fixed, solver, ceiling, budget, search),
            _Search(
                start,
                rtol,
                jnp.ones(()),
                no,
                refused.time,
                refused.bottleneck,
                nobody,
                no,
                ok * _ATTEMPTS,
                refused,
            ),
        ).end
    return _reported(model, loops.select(ok, end, refused))


@functools.singledispatch
def outcome(
    model: AbstractModel,
    initial: Initial,
    *,
    ceiling: ArrayLike | None = None,
    solver: Solver = "rodas3",
    rtol: ArrayLike = LOOSEST,
    max_steps: int = MAX_STEPS,
    quick: bool = False,
) -> Outcome:
    """The state that `initial` leads to as t goes to infinity.

    Args:
        model: the equations.
        initial: each species' density at the start.
        ceiling: a density above which the member ends as `blow_up`.
        solver: an adaptive implicit solver, by name or from Diffrax.
        rtol: the loosest tolerance along the way. It tightens by itself where the end depends on
            it, and does not limit the accuracy of a steady state.
        max_steps: the budget of each march, after which the member is `unsettled`.
        quick: make only the first attempt, which compiles sooner. A member that it cannot prove
            stable is left `unsettled`.
    """
    chosen = solver_named(solver)
    if not (is_implicit(chosen) and is_adaptive(chosen)):
        raise InputError(
            f"the solver {solver!s:.30} cannot take the huge steps that reach t = infinity. "
            "Choose rodas3, rodas4 or a kvaerno method, or stop at a finite time with `until`."
        )
    limit = jnp.asarray(jnp.inf if ceiling is None else ceiling, float)
    start, model = model.start(initial), jax.tree.map(jnp.asarray, model)
    return _outcome(model, start, chosen, jnp.asarray(rtol, float), limit, max_steps, quick)


@jax.jit
def _alone(single: AbstractModel, start: Field) -> Float[Array, "*grid"]:
    fixed, start = jax.lax.stop_gradient((single, start))
    ok = fixed.can_start(start)
    run = march(fixed, start, solver_named("rodas3"), LOOSEST, jnp.inf, MAX_STEPS, ok)
    rests = run.stop == Stop.at_rest
    # An ill-posed state is handed on as it is, for the analysis that starts from it to say so.
    usable = rests | (run.stop == Status.ill_posed)
    density = as_steady(single, run.at.y, rests) * jnp.where(rests, 1, 1 + 10 * run.rtol)
    return single.shown(jnp.where(usable, density, jnp.nan))[0]


def alone(model: AbstractModel, name: str, initial: Initial | None = None) -> Float[Array, "*grid"]:
    """The steady density of one species by itself; NaN if it reaches none.

    It is where `initial`, by default the resource, leads. Differentiable by every coefficient.
    """
    single = model.only(name)
    if not single.autonomous:
        raise InputError(f"the reaction of {name} reads t, so it has no steady state by itself.")
    return _alone(single, single.start([(lambda p: p) if initial is None else initial]))
