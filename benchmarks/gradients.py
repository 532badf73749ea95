"""The cost of a steady state's gradient by ten parameters, and of a grid ten times as fine.

python benchmarks/gradients.py [INTERVALS ...]
"""

import sys
from collections.abc import Callable
from typing import Any

import harness

# k, eta, taxis to the resource and to the other, for u and for v; the hill's height and its base.
POINT = (0.03, 3.0, 0.001, 0.001, 0.04, 3.5, 0.18, 0.02, 0.5, 0.1)
CALLS = 10


def _works(intervals: int) -> list[Callable[[], Any]]:
    """The state alone, and with its gradient, each checked once."""
    import jax
    import jax.numpy as jnp

    from jaxpop import Habitat, Model, Species, steady_state

    def occupancy(p: Any) -> Any:
        model = Model(
            Habitat(2.0, intervals, lambda x: p[8] * jnp.sin(jnp.pi * x / 2) ** 3 + p[9]),
            u=Species(p[0], p[1], resource_taxis=p[2], taxis={"v": p[3]}),
            v=Species(p[4], p[5], resource_taxis=p[6], taxis={"u": p[7]}),
        )
        return steady_state(model, [0.1, 0.1]).mean_density[0]

    point, value, both = (
        jnp.array(POINT),
        jax.jit(occupancy),
        jax.jit(jax.value_and_grad(occupancy)),
    )
    along = point * jnp.linspace(-1, 1, len(point))
    slope = (value(point + 1e-4 * along) - value(point - 1e-4 * along)) / 2e-4
    if not abs(both(point)[1] @ along - slope) < 1e-4 * abs(slope):
        raise RuntimeError(f"the gradient on {intervals} intervals misses the central difference")
    return [
        lambda work=work: [jax.block_until_ready(work(point)) for _ in range(CALLS)]
        for work in (value, both)
    ]


def main() -> None:
    harness.use_cores(1)
    grids = [int(word) for word in sys.argv[1:]] or [100, 1000, 10_000]
    times = harness.best_times(*(work for grid in grids for work in _works(grid)), repeats=5)
    alone, both = times[::2], times[1::2]
    rows = [
        [
            grid,
            1e3 * alone[i] / CALLS,
            1e3 * both[i] / CALLS,
            both[i] / alone[i],
            *((t[i] / t[i - 1] if i else "") for t in (alone, both)),
        ]
        for i, grid in enumerate(grids)
    ]
    growth = ("state / row above", "with gradient / row above")
    harness.report(["intervals", "state, ms", "with gradient, ms", "ratio", *growth], rows)


if __name__ == "__main__":
    main()
