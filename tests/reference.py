"""The papers' scheme written out in NumPy and integrated by SciPy, sharing no code with jaxpop."""

import numpy as np
from scipy.integrate import quad, solve_ivp


def hill(x):
    return 0.5 * np.sin(np.pi * x / 2) ** 3 + 0.1


class Line:
    """Competitors on an interval. Densities are arrays by species and node."""

    def __init__(self, resource=hill, length=2.0, intervals=20):
        self.x, self.h = np.linspace(0, length, intervals + 1, retstep=True)
        self.p = resource(self.x)
        low, high = (self.x - self.h / 2).clip(0), (self.x + self.h / 2).clip(None, length)
        self.width = high - low
        inverse = [quad(lambda s: 1 / resource(s), a, b)[0] for a, b in zip(low, high, strict=True)]
        self.capacity = self.width / inverse

    def rate(self, u, k, eta, alpha, beta):
        phi = np.outer(alpha, self.p) + np.asarray(beta) @ u
        q = (-np.c_[k] * np.diff(u) + (u[:, 1:] + u[:, :-1]) / 2 * np.diff(phi)) / self.h
        inflow = -np.diff(np.pad(q, [(0, 0), (1, 1)])) / self.width
        return inflow + np.c_[eta] * u * (1 - u.sum(0) / self.capacity)

    def run(self, start, times, *coefficients, rtol=1e-9):
        """Densities by time, species and node."""
        m, band = len(start), 2 * len(start) - 1
        solution = solve_ivp(
            lambda _, y: self.rate(y.reshape(-1, m).T, *coefficients).T.ravel(),
            (0, times[-1]),
            np.asarray(start).T.ravel(),
            "LSODA",
            times,
            rtol=rtol,
            atol=1e-14,
            lband=band,
            uband=band,
        )
        assert solution.success
        return solution.y.reshape(-1, m, len(times)).transpose(2, 1, 0)

    def mean(self, u):
        return u @ self.width / self.width.sum()
