"""A sample of the invasion map by stock Diffrax, py-pde and the papers' RK4, warm on one core."""

import harness

harness.use_cores(1)

import jaxpop  # First, since it turns on float64.

# isort: split
import diffrax
import jax
import numba
import numpy as np
import odeint_peer
import pde
from odeint_peer import PRESENT_ABOVE, Peer

PAPERS_END, PAPERS_THRESHOLD = 1000.0, 1e-3


def stock_diffrax(study: jaxpop.Study, members: np.ndarray) -> object:
    start = study.build()[1]

    @jax.jit
    @jax.vmap
    def ends(alpha: float, beta: float) -> jax.Array:
        model = study.build(alpha=alpha, beta=beta)[0]
        control = diffrax.PIDController(rtol=1e-2, atol=1e-6)
        term = diffrax.ODETerm(lambda t, y, _: model.rate(y))
        run = diffrax.diffeqsolve(
            term,
            diffrax.Kvaerno5(),
            0,
            odeint_peer.END,
            1e-2,
            start,
            stepsize_controller=control,
            throw=False,
        )
        return model.mean(run.ys[0])

    return lambda: np.asarray(ends(*members.T)) > PRESENT_ABOVE


def papers_rk4(peer: Peer, members: np.ndarray) -> object:
    rate, h = peer.rate, 0.005  # Stability allows 0.0069 without taxis.

    @numba.njit(fastmath=True)
    def end(y: np.ndarray, a: float, b: float) -> np.ndarray:
        for _ in range(round(PAPERS_END / h)):
            k1 = rate(y, 0.0, a, b)
            k2 = rate(y + h / 2 * k1, 0.0, a, b)
            k3 = rate(y + h / 2 * k2, 0.0, a, b)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + h * k3, 0.0, a, b))
        return y

    def survivors() -> np.ndarray:
        ends = [end(peer.start.ravel(), a, b).reshape(-1, 2) for a, b in members]
        return peer.weights @ ends > PAPERS_THRESHOLD

    return survivors


def py_pde(peer: Peer, members: np.ndarray) -> object:
    """Its compiled adaptive stepper. The swept values ride along as fields, so it compiles once."""
    grid = pde.CartesianGrid([(0, 2)], 100)
    resource = pde.ScalarField.from_expression(grid, "0.5*sin(pi*x/2)**3 + 0.1")
    equations = pde.PDE(
        {
            "u": "0.03*laplace(u) + 3*u*(1 - (u + v)/p)",
            "v": "0.04*laplace(v) - v*(a*laplace(p) + b*laplace(u))"
            " - dot(gradient(v), a*gradient(p) + b*gradient(u)) + 3.5*v*(1 - (u + v)/p)",
            "a": "0",
            "b": "0",
        },
        bc={"derivative": 0},
        consts={"p": resource},
    )
    centred = (peer.start[1:] + peer.start[:-1]).T / 2

    def state(member: np.ndarray) -> pde.FieldCollection:
        return pde.FieldCollection([pde.ScalarField(grid, data) for data in (*centred, *member)])

    stepper = pde.EulerSolver(equations, adaptive=True).make_stepper(state(members[0]), dt=1e-3)

    def survivors() -> np.ndarray:
        states = [state(member) for member in members]
        for one in states:
            stepper(one, 0.0, PAPERS_END)
        return np.array([one.data[:2].mean(1) > PAPERS_THRESHOLD for one in states])

    return survivors


def main() -> None:
    study, peer = jaxpop.load("invasion_map"), Peer(odeint_peer.invasion())
    members = np.random.default_rng(0).permutation(peer.members)[:16]
    truth = (
        np.array([peer.weights @ peer.end(tuple(m), 1e-7, 1e-12) for m in members]) > PRESENT_ABOVE
    )
    (own,) = harness.best_times(lambda: study.run(progress=False))
    rows = []
    for name, survivors in {
        "Diffrax Kvaerno5 under vmap, rtol 0.01, to t = 1e7": stock_diffrax(study, members),
        "RK4 in Numba, step 0.005, to t = 1000": papers_rk4(peer, members),
        "py-pde, adaptive Euler, to t = 1000": py_pde(peer, members[:4]),
    }.items():
        found = []
        (seconds,) = harness.best_times(
            lambda run=survivors, found=found: found.append(run()), repeats=1
        )
        right = (found[0] == truth[: len(found[0])]).all(1)
        each = seconds / len(right)
        rows.append(
            [name, f"{right.sum()} of {len(right)}", 1e3 * each, each / (own / study.sweep.size)]
        )
    harness.report(["solver", "labels right", "ms a member", "times jaxpop's"], rows)


if __name__ == "__main__":
    main()
