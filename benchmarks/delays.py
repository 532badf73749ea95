"""An ensemble of the crisis equation to t = 2000, on one core, against JiTCDDE at the same error.

Each side gets the loosest tolerance at which it meets `ERROR` on a few members; the error is the
largest at any saved time, relative to the member's peak. JiTCDDE compiles the equation to C once,
takes the swept parameters as `control_pars`, and runs with the fastest of its ways to start.

    python benchmarks/delays.py [SIDE]    # SIDE by SIDE members; 64 by default
"""

import contextlib
import functools
import sys
import tempfile
from collections.abc import Callable
from typing import Any

from harness import best_times, report, use_cores

use_cores(1)

import jitcdde
import numpy as np
import symengine

import jaxpop

ERROR = 2e-5
TIMES = [500.0, 1000.0, 1500.0, 2000.0]
TOLERANCES = 10 ** np.arange(-4, -9, -0.25)
Solve = Callable[[np.ndarray, float], np.ndarray]
"""From the members' (delta, q) and a tolerance to their densities at `TIMES`."""

STUDY = jaxpop.load("perevaryukha_2022/eq17_crisis")


def with_jaxpop(members: np.ndarray, rtol: float) -> np.ndarray:
    sweep = jaxpop.Sweep.paired(delta=members[:, 0], q=members[:, 1])
    study = STUDY.replace(task={"kind": "simulate", "times": TIMES, "rtol": rtol}, sweep=sweep)
    return study.run(progress=False)["mean_density"].values[..., 0]


@functools.cache
def compiled_peer() -> Any:
    p, y, t = STUDY.parameters, jitcdde.y, jitcdde.t
    delta, q = symengine.Symbol("delta"), symengine.Symbol("q")
    growth = p["r"] * y(0) * symengine.log(p["u"] / y(0, t - p["tau"]))
    resistance = delta * y(0, t - p["tau1"]) ** int(p["m"]) / (p["J"] - y(0)) ** 2
    delays = [p["tau"], p["tau1"]]
    peer = jitcdde.jitcdde(
        [growth - resistance - q * y(0)],
        control_pars=[delta, q],
        delays=delays,
        max_delay=max(delays),
        verbose=False,
    )
    # Its build would read any pyproject.toml in the working folder.
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        peer.compile_C(simplify=False)
    return peer


def with_peer(begin: str, members: np.ndarray, rtol: float) -> np.ndarray:
    peer, densities = compiled_peer(), []
    peer.set_integration_parameters(rtol=rtol, atol=0.0, max_step=48.0)
    for member in members:
        peer.purge_past()
        peer.constant_past([STUDY.parameters["N0"]])
        peer.set_parameters(*member)
        getattr(peer, begin)()
        densities.append([peer.integrate(time)[0] for time in TIMES])
    return np.array(densities)


def error(densities: np.ndarray, truth: np.ndarray) -> float:
    return float((abs(densities - truth) / truth.max(1, keepdims=True)).max())


def loosest(solve: Solve, members: np.ndarray, truth: np.ndarray) -> float:
    return next(float(r) for r in TOLERANCES if error(solve(members, r), truth) <= ERROR)


def main(side: int = 64) -> None:
    grid = np.meshgrid(np.linspace(5, 11, side), np.linspace(0.004, 0.0044, side))
    members = np.column_stack([values.ravel() for values in grid])
    checked = np.linspace(0, len(members) - 1, min(len(members), 16)).astype(int)
    truth = with_peer("step_on_discontinuities", members[checked], 1e-11)
    solvers: dict[str, Solve] = {"jaxpop": with_jaxpop} | {
        f"JiTCDDE, {begin}": functools.partial(with_peer, begin)
        for begin in ("adjust_diff", "step_on_discontinuities")
    }
    rtols = {name: loosest(solve, members[checked], truth) for name, solve in solvers.items()}
    works = [functools.partial(solvers[name], members, rtol) for name, rtol in rtols.items()]
    seconds = best_times(*works, repeats=2)
    rows = [
        [name, rtol, error(work()[checked], truth), 1e3 * s / len(members), min(seconds[1:]) / s]
        for (name, rtol), work, s in zip(rtols.items(), works, seconds, strict=True)
    ]
    report([f"{len(members):,} members", "rtol", "error", "ms a member", "against JiTCDDE"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
