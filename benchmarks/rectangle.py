"""The rectangle map, warm and on one core, against SciPy's BDF with the exact sparse Jacobian."""

import functools

import harness

harness.use_cores(1)

import numpy as np
from odeint_peer import END, harmonic_means, is_right
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxpop

DIFFUSION, GROWTH = ((0.03, 0.01), (0.04, 0.02)), (3.0, 3.5)


def zones(x: np.ndarray) -> np.ndarray:
    return np.where(x <= 1, 0.1 + 0.9 * np.sin(np.pi * x), 0.1 - 0.5 * np.sin(np.pi * x))


def ripple(y: np.ndarray) -> np.ndarray:
    return 1 + 0.2 * np.sin(2 * np.pi * y)


class Peer:
    """The staggered scheme as sparse matrices."""

    def __init__(self) -> None:
        x, y = np.linspace(0, 2, 101), np.linspace(0, 1, 51)
        self.p = np.outer(zones(x), ripple(y)).ravel()
        self.per_capacity = (
            1 / np.outer(harmonic_means(zones, x), harmonic_means(ripple, y)).ravel()
        )
        widths = [np.where((s == 0) | (s == s[-1]), 0.01, 0.02) for s in (x, y)]
        self.weights = np.outer(*widths).ravel() / 2

        def along(axis: int, matrix: sparse.sparray) -> sparse.sparray:
            pair = (
                (matrix, sparse.eye_array(len(y)))
                if axis == 0
                else (sparse.eye_array(len(x)), matrix)
            )
            return sparse.kron(*pair, "csr")

        steps = [
            sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(s) - 1, len(s)))
            for s in (x, y)
        ]
        self.gradient = [along(a, step / 0.02) for a, step in enumerate(steps)]
        self.average = [along(a, abs(step) / 2) for a, step in enumerate(steps)]
        self.inflow = [
            along(a, sparse.diags_array(1 / widths[a]) @ step.T) for a, step in enumerate(steps)
        ]

    def means(self, alpha: float, rtol: float, atol: float) -> np.ndarray:
        diagonal, operators = (
            sparse.diags_array,
            list(zip(self.inflow, self.gradient, self.average, strict=True)),
        )
        own = [
            -sum(k * i @ g for k, (i, g, _) in zip(ks, operators, strict=True)) for ks in DIFFUSION
        ]
        own[1] += sum(
            c * i @ diagonal(g @ self.p) @ a
            for c, (i, g, a) in zip((alpha, alpha / 2), operators, strict=True)
        )
        inflow, gradient, average = 0.005 * self.inflow[0], self.gradient[0], self.average[0]

        def rate(_: float, state: np.ndarray) -> np.ndarray:
            u, v = state.reshape(2, -1)
            room, taxis = 1 - (u + v) * self.per_capacity, inflow @ ((average @ v) * (gradient @ u))
            return np.append(
                own[0] @ u + GROWTH[0] * u * room, own[1] @ v + taxis + GROWTH[1] * v * room
            )

        def jacobian(_: float, state: np.ndarray) -> sparse.sparray:
            u, v = state.reshape(2, -1)
            room = 1 - (u + v) * self.per_capacity
            cu, cv = -GROWTH[0] * u * self.per_capacity, -GROWTH[1] * v * self.per_capacity
            by_u = diagonal(cv) + inflow @ diagonal(average @ v) @ gradient
            by_v = (
                own[1] + diagonal(GROWTH[1] * room + cv) + inflow @ diagonal(gradient @ u) @ average
            )
            rows = [[own[0] + diagonal(GROWTH[0] * room + cu), diagonal(cu)], [by_u, by_v]]
            return sparse.block_array(rows, format="csc")

        run = solve_ivp(
            rate, (0, END), np.tile(self.p / 2, 2), "BDF", [END], jac=jacobian, rtol=rtol, atol=atol
        )
        return run.y.reshape(2, -1) @ self.weights if run.success else np.full(2, np.nan)


def main() -> None:
    study, peer = jaxpop.load("rectangle_map"), Peer()
    result = study.run(progress=False)
    alphas, ours = result.alpha.values, result.mean_density.values

    def agrees(rtol: float, atol: float) -> bool:
        return all(
            is_right(peer.means(a, rtol, atol), own) for a, own in zip(alphas, ours, strict=True)
        )

    # The peer shares no code with jaxpop, so its agreement at some tolerance vouches for both.
    rtol, atol = next(
        p
        for p in [
            (1e-1, 1e-3),
            (1e-1, 1e-4),
            (1e-2, 1e-4),
            (1e-2, 1e-5),
            (1e-3, 1e-6),
            (1e-5, 1e-9),
        ]
        if agrees(*p)
    )
    own, other = harness.best_times(
        functools.partial(study.run, progress=False), lambda: agrees(rtol, atol)
    )
    row = [own / len(alphas), other / len(alphas), f"{rtol:g}, {atol:g}", other / own]
    harness.report(["jaxpop, s a member", "peer, s", "peer's rtol, atol", "ratio"], [row])


if __name__ == "__main__":
    main()
