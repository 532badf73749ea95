"""The coefficients of stabilised explicit methods of order four, worked out on first use.

The construction is that of ROCK4 (Abdulle, SIAM J. Sci. Comput. 23, 2002). A three-term recurrence
of orthogonal polynomials damps the stiff modes, and four last stages bring the order to four.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

STAGES = np.array([8, 11, 11, 14, 17, 20, 23, 29, 35, 44, 53, 65, 80, 98, 122])
"""The recurrence takes one stage and then three at a time, and four more finish the step."""
SHARP, LEEWAY = 2, 1.48
"""The first two give up half their reach, and err less on exp(z): with steps so many times as
long, no more than the others. That pays while judging a step costs about as much as its stages."""
REACH = np.append([8.73, 19.7], 0.35 * STAGES[SHARP:] ** 2 - 3)
"""How far each is stable along the negative axis. Up to there a mode is damped to 0.93 or less."""

_ESTIMATE = 1 / 120
"""Times z^4, the error estimate on exp(z). So it exceeds the true error of any step with z < 1."""
_ITERATIONS = 8
"""The recurrence need only be stable. The last stages meet the order conditions whatever it is."""
_SECOND_AT, _THIRD_AT = (0, 0.05, 0.1, 0.15, 0.2, 0.3), (0.25, 0.6, 0.85)
"""Two stages' times are free. Of these, the pair with the smallest coefficients is taken."""
_EXACT = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])


class Tableau(NamedTuple):
    """Y[j+1] = Y[j] + `push`[j] h f(Y[j]) + `carry`[j] (Y[j] - Y[j-1]), at the times `at`[j].

    The last Y, three more stages and the result lie at `finish_at`. Row k of `finish` weighs the
    first k differences from Y, and then the latest h f. Each sum is the next difference, and the
    fifth is the error.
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


def _finish(before: np.ndarray, second: float, third: float) -> np.ndarray:
    """Butcher's matrix of four stages and the result, which meets all eight conditions."""
    left, c = _EXACT - before, np.array([before[0], second, third])
    weighing = functools.partial(np.linalg.solve, np.vander(c, increasing=True).T)
    sums = left[[1, 3, 6, 7]] - before[:4] * left[0]  # Of b a with 1, c, c^2 and a c.
    ba, ac = weighing(sums[:3]), before[1] + np.array([0, (second - c[0]) * c[0], 0])
    ac[2] += (sums[3] - ba @ ac) / ba[2]
    fourth = (weighing(left[[1, 2, 4]]) @ ac - left[5]) / (weighing(left[:3]) @ ac - left[3])
    a = np.zeros((5, 5))
    a[4, :4] = np.linalg.solve(np.vander([*c, fourth], increasing=True).T, left[[0, 1, 2, 4]])
    a[2, 1] = (ac[2] - before[1] - (third - c[0]) * c[0]) / (second - c[0])
    a[1:3, 0] = c[1:] - c[0] - a[1:3, 1]
    a[3, :3] = (ba - a[4, :3] @ a[:3, :3]) / a[4, 3]
    return a


def _by_stages(finish: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The rows of `finish` and the error's, as rows that weigh the stages and the latest slope.

    In this form of Shu and Osher's no slope is stored, and a stage is one pass over the memory.
    """
    error = np.linalg.solve(_trees(finish, before)[[0, 1, 2, 3, 7]], [0, 0, 0, 0, _ESTIMATE])
    by_slopes = np.vstack([finish[1:], error])
    earlier = np.tril(by_slopes, -1)[:, :-1] @ np.linalg.inv(by_slopes[:-1, :-1])
    return np.pad(np.tril(earlier, -1), ((0, 0), (0, 1))) + np.diag(np.diag(by_slopes))


def _tableau(stages: int, reach: float) -> Tableau:
    push, carry = _recurrence(stages, reach).T
    first = np.zeros((stages - 3, stages - 3))
    for j in range(stages - 4):
        first[j + 1] = first[j] + carry[j] * (first[j] - first[j - 1])
        first[j + 1, j] = push[j]
    before = _trees(first, np.zeros(8)) @ first[-1]

    found = (_finish(before, *times) for times in itertools.product(_SECOND_AT, _THIRD_AT))
    # No stage reads a time outside the step, where the equations may be others.
    within = (a for a in found if 0 <= before[0] + a[3].sum() <= 1)
    finish = min(within, key=lambda a: np.linalg.norm(_by_stages(a, before)))
    push, carry, at = (
        np.pad(v, (0, STAGES[-1] - stages)) for v in (push, carry, first.sum(1)[:-1])
    )
    return Tableau(push, carry, at, _by_stages(finish, before), _trees(finish, before)[1])


@functools.cache
def tableaux() -> Tableau:
    """One for each of `STAGES`, along a first axis."""
    return Tableau(*map(np.array, zip(*map(_tableau, STAGES, REACH), strict=True)))
