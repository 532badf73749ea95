"""The coefficients of stabilised explicit methods of order four, worked out on first use.

The construction is that of ROCK4 (Abdulle, SIAM J. Sci. Comput. 23, 2002). A three-term recurrence
of orthogonal polynomials damps the stiff modes, and four last stages bring the order to four.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

STAGES = np.array([5, 8, 11, 14, 17, 20, 23, 29, 35, 44, 53, 65, 80, 98, 122])
"""The recurrence takes one stage and then three at a time, and four more finish the step."""
REACH = 0.35 * STAGES**2 - 3
"""How far each is stable along the negative axis. Up to there a mode is damped to 0.93 or less."""

_ESTIMATE = 1 / 120
"""Times z^4, the error estimate on exp(z). So it exceeds the true error of any step with z < 1."""
_ITERATIONS = 8
"""Enough to fix the recurrence to five digits, and the order conditions to rounding."""
_LOWER = np.tril_indices(5, -1)


class Tableau(NamedTuple):
    """Y[j+1] = Y[j] + `push`[j] h f(Y[j]) + `carry`[j] (Y[j] - Y[j-1]), at the times `at`[j].

    The last Y, three more stages and the result lie at `finish_at`, the fourth about 3% past the
    end of the step. Row k of `finish` weighs the first k differences from Y, and then the latest
    h f. Each sum is the next difference, and the fifth is the error.
    """

    push: np.ndarray
    carry: np.ndarray
    at: np.ndarray
    finish: np.ndarray
    finish_at: np.ndarray


def _recurrence(stages: int, reach: float) -> np.ndarray:
    """Of polynomials P that are orthogonal under w^2, where the quartic w makes w P of order 4."""
    z = reach / 2 * (np.cos(np.pi * (np.arange(2 * stages) + 0.5) / (2 * stages)) - 1)
    exponential, quartic = [1 / math.factorial(k) for k in range(5)], [1, 0.7, 0.2, 0.03, 0.002]
    rows = np.zeros((stages - 4, 2))
    for _ in range(_ITERATIONS):
        # The polynomials' values at the Chebyshev points times w, and their Taylor series.
        p, q, series, older = np.polyval(quartic[::-1], z), 0 * z, np.eye(5)[0], np.zeros(5)
        for j in range(stages - 4):
            own, back = z * p @ p / (p @ p), z * p @ q / (q @ q) if j else 0
            rows[j] = push, carry = -1 / (own + back), -back / (own + back)
            p, q = p + push * z * p + carry * (p - q), p
            series, older = (
                series + push * np.append(0, series[:-1]) + carry * (series - older),
                series,
            )
        quartic = []
        for i, term in enumerate(exponential):
            quartic.append(term - sum(c * series[i - k] for k, c in enumerate(quartic)))
    return rows


def _trees(a: np.ndarray, before: np.ndarray) -> np.ndarray:
    """For each stage, the terms of Butcher's eight conditions up to order four.

    `before` has their weighted sums over the stages that came before those of the matrix `a`.
    """
    c = before[0] + a.sum(1)
    ac = before[1] + a @ c
    return np.array([c**0, c, c**2, ac, c**3, c * ac, before[2] + a @ c**2, before[3] + a @ ac])


def _by_stages(by_slopes: np.ndarray) -> np.ndarray:
    """Rows that weigh all slopes so far, as rows that weigh the stages and the latest slope.

    In this form of Shu and Osher's no slope is stored, and a stage is one pass over the memory.
    """
    earlier = np.tril(by_slopes, -1)[:, :-1] @ np.linalg.inv(by_slopes[:-1, :-1])
    return np.pad(np.tril(earlier, -1), ((0, 0), (0, 1))) + np.diag(np.diag(by_slopes))


def _tableau(stages: int, reach: float) -> Tableau:
    push, carry = _recurrence(stages, reach).T
    first = np.zeros((stages - 3, stages - 3))
    for j in range(stages - 4):
        first[j + 1] = first[j] + carry[j] * (first[j] - first[j - 1])
        first[j + 1, j] = push[j]
    before = _trees(first, np.zeros(8)) @ first[-1]

    def matrix(finish: np.ndarray) -> np.ndarray:
        a = np.zeros((5, 5), finish.dtype)
        a[_LOWER] = finish
        return a

    def defects(finish: np.ndarray) -> np.ndarray:
        trees = _trees(a := matrix(finish), before)
        return before + trees @ a[-1] - 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])

    # Ten numbers meet eight conditions. Newton's shortest steps stay near the 3/8 rule.
    finish = (1 - before[0]) * np.array([8, -8, 24, 24, -24, 24, 3, 9, 9, 3]) / 24
    for _ in range(_ITERATIONS):
        slopes = np.array([np.imag(defects(finish + 1e-30j * unit)) * 1e30 for unit in np.eye(10)])
        finish -= np.linalg.lstsq(slopes.T, defects(finish))[0]
    trees = _trees(matrix(finish), before)
    error = np.linalg.solve(trees[[0, 1, 2, 3, 7]], [0, 0, 0, 0, _ESTIMATE])
    push, carry, at = (
        np.pad(v, (0, STAGES[-1] - stages)) for v in (push, carry, first.sum(1)[:-1])
    )
    return Tableau(push, carry, at, _by_stages(np.vstack([matrix(finish)[1:], error])), trees[1])


@functools.cache
def tableaux() -> Tableau:
    """One for each of `STAGES`, along a first axis."""
    return Tableau(*map(np.array, zip(*map(_tableau, STAGES, REACH), strict=True)))
