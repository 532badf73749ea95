"""The peer on an interval: SciPy's `odeint` with a banded Jacobian and a Numba right-hand side.

It imports nothing of jaxpop. As a script it does the whole job for the invasion map, figure
included: `python odeint_peer.py RTOL ATOL FOLDER`.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from scipy.integrate import odeint

END = 1e7
PRESENT_ABOVE = 1e-6


class Problem(NamedTuple):
    """A map over two numbers a and b, which `taxis` turns into alpha and beta."""

    height: float
    intervals: int
    diffusion: tuple[float, ...]
    growth: tuple[float, ...]
    taxis: Callable[[float, float], tuple]
    a: np.ndarray
    b: np.ndarray
    shares: tuple[float, ...] | None = None
    """Of the resource at the start. None: a resident alone, and an invader in one place."""


def invasion(intervals: int = 100, count: int = 64) -> Problem:
    def taxis(a: float, b: float) -> tuple:
        return (0.0, a), ((0.0, 0.0), (b, 0.0))

    a, b = np.linspace(0, 0.2, count), np.linspace(-0.15, 0.15, count)
    return Problem(0.5, intervals, (0.03, 0.04), (3.0, 3.5), taxis, a, b)


def harmonic_means(resource: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    points, weights = np.polynomial.legendre.leggauss(5)
    inner = x[:, None] + np.append(points - 1, points + 1) * (x[1] - x[0]) / 4
    inside = np.minimum(abs(inner), 2 * x[-1] - inner)
    return 4 / (1 / resource(inside) @ np.tile(weights, 2))


class Peer:
    def __init__(self, problem: Problem) -> None:
        def resource(x: np.ndarray) -> np.ndarray:
            return problem.height * np.sin(np.pi * x / 2) ** 3 + 0.1

        x, h = np.linspace(0, 2, problem.intervals + 1, retstep=True)
        n, m, k, eta = len(x), len(problem.growth), problem.diffusion, problem.growth
        width = np.where((x == 0) | (x == 2), h / 2, h)
        # Arrays frozen into the function, with numbers as its arguments, halve the cost of a call.
        rise, per_width, per_capacity = (
            np.diff(resource(x)),
            1 / width,
            1 / harmonic_means(resource, x),
        )
        taxis = numba.njit(problem.taxis, inline="always")

        @numba.njit(fastmath=True)
        def rate(y: np.ndarray, t: float, a: float, b: float) -> np.ndarray:
            alpha, beta = taxis(a, b)
            out = np.empty(n * m)
            for r in range(n):
                total = 0.0
                for i in range(m):
                    total += y[r * m + i]
                for i in range(m):
                    out[r * m + i] = eta[i] * y[r * m + i] * (1 - total * per_capacity[r])
            for r in range(n - 1):
                for i in range(m):
                    phi = alpha[i] * rise[r]
                    for j in range(m):
                        phi += beta[i][j] * (y[(r + 1) * m + j] - y[r * m + j])
                    low, high = y[r * m + i], y[(r + 1) * m + i]
                    flux = (k[i] * (low - high) + 0.5 * (low + high) * phi) / h
                    out[r * m + i] -= flux * per_width[r]
                    out[(r + 1) * m + i] += flux * per_width[r + 1]
            return out

        self.rate, self.band, self.weights = rate, 2 * m - 1, width / 2
        self.members = [(float(a), float(b)) for a in problem.a for b in problem.b]
        self.start = np.outer(resource(x), problem.shares or (1, 0))
        if problem.shares is None:
            self.start = self.end((0.0, 0.0), 1e-8, 1e-12)
            self.start[:, 1] = np.where((x > 0.21) & (x < 0.81), 0.2 * np.sin(np.pi * x / 2), 0)

    def end(self, member: tuple[float, float], rtol: float, atol: float) -> np.ndarray:
        how = {"ml": self.band, "mu": self.band, "rtol": rtol, "atol": atol, "mxstep": 20_000}
        ends = odeint(self.rate, self.start.ravel(), [0, END], member, **how)
        return ends[-1].reshape(self.start.shape)

    def mean(self, member: int, rtol: float, atol: float) -> np.ndarray:
        return self.weights @ self.end(self.members[member], rtol, atol)

    def means(self, rtol: float, atol: float) -> np.ndarray:
        return np.array([self.mean(member, rtol, atol) for member in range(len(self.members))])


def loosest_tolerances(mean: Callable[..., np.ndarray], truth: np.ndarray) -> list[tuple]:
    """For each rtol, the loosest atol at which `mean(member, rtol, atol)` is always right.

    A pair that is tighter in both than another is left out.
    """
    order, found = list(np.random.default_rng(0).permutation(len(truth))), []

    def holds(rtol: float, atol: float) -> bool:
        for at in order:
            if not is_right(mean(at, rtol, atol), truth[at]):
                order.insert(0, order.pop(order.index(at)))  # It will likely fail the next too.
                return False
        return True

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rtol in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6):
            looser = (a for a in 10.0 ** -np.arange(2, 10) if not found or a > found[-1][1])
            if atol := next((a for a in looser if holds(rtol, a)), 0):
                found.append((rtol, atol))
    return found


def is_right(means: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The same survivors, and mean densities within 2e-5 of their sum, if there are any."""
    total = truth.sum(-1, keepdims=True)
    close = (abs(means - truth) <= 2e-5 * total) | (total < PRESENT_ABOVE)
    return (close & ((means > PRESENT_ABOVE) == (truth > PRESENT_ABOVE))).all(-1)


def main(rtol: str, atol: str, folder: str) -> None:
    from matplotlib.figure import Figure

    problem = invasion()
    means = Peer(problem).means(float(rtol), float(atol))
    np.savetxt(Path(folder, "means.csv"), means, delimiter=",")
    zones = ((means > PRESENT_ABOVE) @ [1, 2]).reshape(len(problem.a), -1)
    figure = Figure()
    figure.subplots().pcolormesh(problem.a, problem.b, zones.T)
    figure.savefig(Path(folder, "zones.png"), dpi=200)


if __name__ == "__main__":
    main(*sys.argv[1:])
