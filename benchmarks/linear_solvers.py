"""Compare ways to solve on a rectangle: one factorisation and four solves, as in a Rosenbrock step.

    taskset -c 0 python benchmarks/linear_solvers.py [101x51 500x500 ...] [--only METHOD ...]

Times are CPU times, the best of several runs. Run one method alone to see its peak memory.
"""

import argparse
import functools
import resource
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array

from jaxpop.linalg.direct.dissection import Dissection
from jaxpop.linalg.direct.red_black import RedBlack
from jaxpop.linalg.stencil import Field, Stencil

SOLVES = 4
MOST_STORED = 2e8  # numbers, for the methods whose memory grows with the width
Run = Callable[[], Any]


def step_matrix(grid: tuple[int, ...]) -> Stencil:
    """s I - J for two competitors that diffuse and drift, at a step of a million time units."""
    rng = np.random.default_rng(0)
    flux = np.array([[0.03, 0], [0.005, 0.04]])[..., None, None] * max(grid) ** 2 / 4
    centre = rng.uniform(1, 2, (2, 2, *grid)) * np.array([[1, 0.9], [0.9, 1]])[..., None, None]
    lower, upper = [], []
    for axis, count in enumerate(grid):
        faces = flux * (np.indices(grid)[axis] < count - 1)
        drift = rng.uniform(-0.1, 0.1, grid)
        arriving, back = np.roll(faces * (1 + drift), 1, axis + 2), faces * (1 - drift)
        centre += faces * (1 + drift) + np.roll(back, 1, axis + 2)
        lower.append(-arriving)
        upper.append(-back)
    matrix = Stencil(jnp.asarray(centre), tuple(lower), tuple(upper), (False, False))
    return jax.tree.map(jnp.asarray, matrix.plus_diagonal(1e-6))


class BlockLines:
    """Block Thomas along x, with a dense block for each line of constant x, inverted by LAPACK."""

    def __init__(self, matrix: Stencil) -> None:
        def eliminate(before: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, upper_before, centre, below, above = line
            own = Stencil(centre, (below,), (above,), (False,)).dense()
            through = jnp.einsum("iky,kylz,ljz->iyjz", lower, before, upper_before)
            inverse = jnp.linalg.inv(own - through.reshape(own.shape)).reshape(before.shape)
            return inverse, inverse

        self.lower, self.upper, *within = (
            jnp.moveaxis(blocks, 2, 0)
            for blocks in (
                matrix.lower[0],
                matrix.upper[0],
                matrix.centre,
                matrix.lower[1],
                matrix.upper[1],
            )
        )
        lines = (self.lower, jnp.roll(self.upper, 1, axis=0), *within)
        _, self.inverses = jax.lax.scan(eliminate, jnp.zeros(matrix.shape[::2] * 2), lines)

    def solve(self, rhs: Field) -> Field:
        def through(inverse: Array, link: Array, beside: Array, b: Array | float) -> Array:
            return jnp.tensordot(inverse, b - jnp.einsum("ijy,jy->iy", link, beside))

        def forward(before: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
            y = through(line[0], line[1], before, line[2])
            return y, y

        def backward(after: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
            x = line[2] + through(line[0], line[1], after, 0.0)
            return x, x

        zero = jnp.zeros_like(rhs[:, 0])
        _, y = jax.lax.scan(forward, zero, (self.inverses, self.lower, rhs.swapaxes(0, 1)))
        _, x = jax.lax.scan(backward, zero, (self.inverses, self.upper, y), reverse=True)
        return x.swapaxes(0, 1)


def with_jax(elimination: Callable[[Stencil], Any], matrix: Stencil, rhs: Array) -> Run:
    def step(matrix: Stencil, rhs: Array) -> Array:
        return jax.lax.map(elimination(matrix).solve, rhs)

    compiled = jax.jit(step).lower(matrix, rhs).compile()
    return lambda: compiled(matrix, rhs).block_until_ready()


def with_superlu(matrix: Stencil, rhs: Array, ordering: str) -> Run:
    index = np.arange(rhs[0].size).reshape(matrix.shape)
    columns = [index, *(np.roll(index, shift, axis) for shift in (1, -1) for axis in (1, 2))]
    blocks = np.stack([matrix.centre, *matrix.lower, *matrix.upper])
    values, i, j = np.broadcast_arrays(blocks, index[:, None], np.stack(columns)[:, None])
    kept = values != 0
    sparse = scipy.sparse.csc_array((values[kept], (i[kept], j[kept])))

    def run() -> np.ndarray:
        factors = scipy.sparse.linalg.splu(sparse, permc_spec=ordering)
        return np.stack([factors.solve(b.ravel()).reshape(b.shape) for b in np.asarray(rhs)])

    return run


METHODS: dict[str, Callable[[Stencil, Array], Run]] = {
    "red_black": functools.partial(with_jax, RedBlack),
    "dissection": functools.partial(with_jax, Dissection),
    "block_lines": functools.partial(with_jax, BlockLines),
    "splu": functools.partial(with_superlu, ordering="COLAMD"),
    "splu_symmetric": functools.partial(with_superlu, ordering="MMD_AT_PLUS_A"),
}


def timed(run: Run) -> tuple[float, Any]:
    start = time.process_time()
    result = run()
    return time.process_time() - start, result


def compare(grid: tuple[int, ...], names: list[str]) -> None:
    matrix = step_matrix(grid)
    rhs = jnp.asarray(np.random.default_rng(1).normal(size=(SOLVES, *matrix.shape)))
    if 2 * min(grid) * rhs[0].size > MOST_STORED:
        names = [name for name in names if name not in ("red_black", "block_lines")]
    prepared = {name: timed(functools.partial(METHODS[name], matrix, rhs)) for name in names}
    # The methods take turns, so that a busy spell of the machine slows them alike.
    repeats = 15 if rhs[0].size < 20_000 else 3
    rounds = [{name: timed(run) for name, (_, run) in prepared.items()} for _ in range(repeats)]
    for name, (preparing, _) in prepared.items():
        best, x = min(turn[name][0] for turn in rounds), rounds[0][name][1][0]
        error = abs(matrix @ x - rhs[0]).max() / (matrix.stiffness() * abs(x).max())
        print(
            f"| {grid[0]}x{grid[1]} | {name} | {1e3 * best:.1f} | {preparing:.1f} | {error:.0e} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=["101x51", "150x150", "500x500"])
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    print("| Nodes | Method | ms a step | s to prepare | Backward error |\n|---|---|---|---|---|")
    for grid in arguments.grids:
        compare(tuple(int(count) for count in grid.split("x")), arguments.only)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
