"""One species spreading over 256 by 256 cells, warm and on one core, against SciPy on Numba.

`python benchmarks/spread.py [DIFFUSION ...]`. jaxpop has its defaults. The peer is the fastest
of SciPy's Runge-Kutta methods, each at the loosest tolerance that errs by under 1e-4 of the peak.
"""

import functools
import sys

import harness

harness.use_cores(1)

import numba
import numpy as np
from scipy.integrate import solve_ivp

import jaxpop

SIDE, LENGTH, GROWTH, TIMES, ALLOWED = 256, 100.0, 1.0, (5.0, 10.0, 20.0), 1e-4
X, Y = (np.indices((SIDE, SIDE)) + 0.5) * LENGTH / SIDE
RESOURCE = 0.6 + 0.4 * np.sin(X / 7) * np.cos(Y / 5)
START = 0.2 * (np.hypot(X - 40, Y - 55) < 2)


@numba.njit(fastmath=True)
def rate(_: float, state: np.ndarray, link: float, per_capacity: np.ndarray) -> np.ndarray:
    u, change = state.reshape(SIDE, SIDE), np.empty((SIDE, SIDE))
    for i in range(SIDE):
        row, before, after = u[i], u[max(i - 1, 0)], u[min(i + 1, SIDE - 1)]
        for j in range(SIDE):
            growth = GROWTH * row[j] * (1 - row[j] * per_capacity[i, j])
            change[i, j] = growth + link * (before[j] + after[j] - 2 * row[j])
        for j in range(1, SIDE - 1):
            change[i, j] += link * (row[j - 1] + row[j + 1] - 2 * row[j])
        change[i, 0] += link * (row[1] - row[0])
        change[i, -1] += link * (row[-2] - row[-1])
    return change.ravel()


def peer(diffusion: float, method: str, rtol: float, atol: float) -> np.ndarray:
    given = {"args": (diffusion * (SIDE / LENGTH) ** 2, 1 / RESOURCE), "rtol": rtol, "atol": atol}
    run = solve_ivp(rate, (0, TIMES[-1]), START.ravel(), method, TIMES, **given)
    return run.y.T.reshape(-1, SIDE, SIDE)


def measure(diffusion: float) -> list:
    truth = peer(diffusion, "DOP853", 1e-11, 1e-15)

    def error(found: np.ndarray) -> float:
        return float(abs(found - truth).max() / truth.max())

    habitat = jaxpop.Habitat((LENGTH, LENGTH), (SIDE, SIDE), RESOURCE, corner=(0.0, 0.0))
    model = jaxpop.Model(habitat, u=jaxpop.Species(diffusion, GROWTH))

    def ours() -> np.ndarray:
        return np.asarray(jaxpop.simulate(model, {"u": START}, TIMES).density[:, 0])

    def loosest(method: str) -> functools.partial:
        rtols = np.outer(0.1 ** np.arange(4, 9), [1, 0.5, 0.3, 0.2]).ravel()
        runs = (functools.partial(peer, diffusion, method, rtol, rtol / 1e3) for rtol in rtols)
        return next(run for run in runs if error(run()) < ALLOWED)

    peers = [loosest(method) for method in ("RK23", "RK45", "DOP853")]
    own, *others = harness.best_times(ours, *peers, repeats=3)
    best = peers[int(np.argmin(others))]
    setting = f"{best.args[1]}, {best.args[2]:.0e}"
    return [diffusion, own, error(ours()), min(others), setting, error(best()), min(others) / own]


if __name__ == "__main__":
    headings = ["diffusion", "jaxpop, s", "error", "peer, s", "peer, rtol", "error", "ratio"]
    harness.report(headings, [measure(float(given)) for given in sys.argv[1:] or (0.2, 1, 2, 3, 5)])
