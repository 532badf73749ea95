"""One member on a large raster, warm, on one core and on all of them."""

import os
import subprocess
import sys

import harness

WORKS = {"simulate": 1000, "outcome": 500}
"""Each function, and the side of its raster."""


def print_warm_seconds(function: str, cores: int) -> None:
    harness.use_cores(cores)
    import raster

    import jaxpop

    side = WORKS[function]
    habitat = jaxpop.Habitat((2.0, 2.0), (side, side), raster.island(side), corner=(0.0, 0.0))
    v = jaxpop.Species(0.04, 3.5, resource_taxis=0.05)
    model = jaxpop.Model(habitat, u=jaxpop.Species(0.03, 3.0), v=v)
    times = [[0.002]] if function == "simulate" else []

    def run() -> None:
        status = getattr(jaxpop, function)(model, [lambda p: p / 2] * 2, *times).status
        assert status in (jaxpop.Status.ok, jaxpop.Status.settled)

    print(*harness.best_times(run, repeats=2))


def measure(function: str) -> list:
    """Each count of cores has a process of its own, since JAX sizes its threads once."""
    one, every = (
        float(subprocess.check_output([sys.executable, __file__, function, str(cores)]))
        for cores in (1, os.cpu_count())
    )
    return [function, WORKS[function], one, every, one / every]


if __name__ == "__main__":
    if sys.argv[1:]:
        print_warm_seconds(sys.argv[1], int(sys.argv[2]))
    else:
        headings = ["function", "side", "one core, s", f"{os.cpu_count()} cores, s", "ratio"]
        harness.report(headings, list(map(measure, WORKS)))
