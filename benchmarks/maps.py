"""Outcome maps on an interval, warm and on one core, against SciPy's `odeint`.

`python benchmarks/maps.py [MAP ...]`. The truth is the peer at rtol 1e-7. The peer is then timed
at the loosest tolerances that get every member right; jaxpop runs with its defaults.
"""

import functools
import sys

import harness

harness.use_cores(1)

import numpy as np
import odeint_peer
from odeint_peer import Peer, Problem

import jaxpop

MAPS = {
    "invasion": odeint_peer.invasion(),
    "cross_taxis": Problem(
        3.0,
        100,
        (0.03, 0.04),
        (3.0, 4.0),
        lambda a, b: ((0.009, 0.014), ((-0.002, a), (b, -0.003))),
        np.linspace(-0.008, 0.008, 32),
        np.linspace(-0.01, 0.01, 32),
        (0.8, 0.2),
    ),
    "three_species": Problem(
        0.5,
        100,
        (0.03, 0.04, 0.02),
        (3.0, 3.5, 2.5),
        lambda a, b: ((0.0, a, b), ((0.0, 0.0, 0.0),) * 3),
        np.linspace(0, 0.2, 32),
        np.linspace(0.01, 0.2, 32),
        (1 / 3, 1 / 3, 1 / 3),
    ),
    "400_intervals": odeint_peer.invasion(400, 24),
}


def study(problem: Problem) -> jaxpop.Study:
    """The same map for jaxpop. As in a study file, a taxis that is always zero is left out."""
    names = "uvw"[: len(problem.growth)]
    habitat = jaxpop.Habitat(
        2.0, problem.intervals, lambda x: problem.height * np.sin(np.pi * x / 2) ** 3 + 0.1
    )

    def given(value: object) -> bool:
        return not isinstance(value, float) or value != 0

    def build(a: float, b: float) -> tuple:
        alpha, beta = problem.taxis(a, b)
        species = {
            name: jaxpop.Species(
                problem.diffusion[i],
                problem.growth[i],
                resource_taxis=alpha[i] if given(alpha[i]) else None,
                taxis={other: c for other, c in zip(names, beta[i], strict=True) if given(c)},
            )
            for i, name in enumerate(names)
        }
        model, x = jaxpop.Model(habitat, **species), habitat.x
        if problem.shares:
            return model, np.outer(problem.shares, habitat.resource)
        invader = np.where((x > 0.21) & (x < 0.81), 0.2 * np.sin(np.pi * x / 2), 0)
        return model, [jaxpop.alone(model, "u"), invader]

    return jaxpop.Study(build, "outcome", sweep={"a": problem.a, "b": problem.b})


def measure(name: str) -> list:
    peer = Peer(MAPS[name])
    ours = jaxpop.load("invasion_map") if name == "invasion" else study(MAPS[name])
    truth = peer.means(1e-7, 1e-12)
    result = ours.run(progress=False)
    right = odeint_peer.is_right(result.mean_density.values.reshape(truth.shape), truth)
    right &= result.status.values.ravel() == jaxpop.Status.settled

    tolerances = odeint_peer.loosest_tolerances(peer.mean, truth)
    peers = [functools.partial(peer.means, *pair) for pair in tolerances]
    own, *others = harness.best_times(
        functools.partial(ours.run, progress=False), *peers, repeats=5
    )
    best, (rtol, atol) = min(zip(others, tolerances, strict=True))
    per_member = 1e3 / len(truth)
    return [
        name,
        f"{right.sum()} of {right.size}",
        own * per_member,
        best * per_member,
        f"{rtol:g}, {atol:g}",
        best / own,
    ]


def main(names: list[str]) -> None:
    headings = ["map", "jaxpop right", "jaxpop, ms", "peer, ms", "peer's rtol, atol", "ratio"]
    harness.report(headings, [measure(name) for name in names or MAPS])


if __name__ == "__main__":
    main(sys.argv[1:])
