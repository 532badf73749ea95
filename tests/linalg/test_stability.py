"""The two quick tests of stability, against dense eigenvalues."""

import jax
import numpy as np
import pytest

from jaxpop.linalg.cayley import damps_a_probe
from jaxpop.linalg.lyapunov import is_proved_stable
from jaxpop.linalg.stencil import Stencil

COUNT, SIGNS = 200, np.array([1.0, -1.0])
GRIDS = {"line": ((9,), (False,)), "ring": ((8,), (True,)), "rectangle": ((4, 3), (False, False))}


def random_stencils(kind, shape, periodic, generator):
    """Two species that move with some drift, and interact as `kind` says."""
    blocks, own = (COUNT, 2, 2, *shape), np.eye(2).reshape(2, 2, *[1] * len(shape))

    def links(axis, end):
        values = own * generator.uniform(0.1, 2, blocks)
        if not periodic[axis]:
            np.moveaxis(values, 3 + axis, 0)[end] = 0
        return values

    lower, upper = (tuple(links(axis, end) for axis in range(len(shape))) for end in (0, -1))
    signs = {"competitors": [[0, -1], [-1, 0]], "predators": [[0, -1], [1, 0]]}.get(kind)
    signs = generator.normal(size=blocks) if signs is None else np.reshape(signs, own.shape)
    centre = signs * generator.uniform(0, 2, blocks) + own * generator.normal(size=blocks)
    return Stencil(centre, lower, upper, periodic)


@pytest.mark.parametrize("grid", GRIDS)
def test_nothing_unstable_is_proved_stable_and_competitors_always_are(grid):
    shape, periodic = GRIDS[grid]
    generator, guess = np.random.default_rng(0), np.multiply.outer(SIGNS, np.ones(shape))
    dense, margin = jax.jit(jax.vmap(Stencil.dense)), 1e-9

    @jax.jit
    @jax.vmap
    def proved(matrix, shift, units):
        shifted = matrix.plus_diagonal(shift).scaled(1 / units, units)
        return is_proved_stable(shifted, margin, guess / units)

    for kind in ("competitors", "predators", "any"):
        matrices = random_stencils(kind, shape, periodic, generator)
        leading = np.linalg.eigvals(dense(matrices)).real.max(1)
        # The leading eigenvalue is moved to either side of zero, from very near to far.
        wanted = generator.choice([-1, 1], COUNT) * 10 ** generator.uniform(-7, 1, COUNT)
        wanted[:10] = -margin / 2
        units = 10 ** generator.uniform(-8, 8, (COUNT, 2, *[1] * len(shape)))
        found = np.asarray(proved(matrices, wanted - leading, units))
        assert not found[wanted > -margin].any()
        assert found.any()
        if kind == "competitors":
            assert found[wanted < -margin].all()


def test_a_probe_dies_only_if_every_mode_decays():
    generator, margin = np.random.default_rng(1), 1e-9
    damps = jax.jit(jax.vmap(lambda m, shift: damps_a_probe(m.plus_diagonal(shift), margin)))
    for kind in ("competitors", "predators", "any"):
        matrices = random_stencils(kind, *GRIDS["line"], generator)
        values = np.linalg.eigvals(jax.vmap(Stencil.dense)(matrices))
        wanted = generator.choice([-1, 1], COUNT) * 10 ** generator.uniform(-7, 1, COUNT)
        wanted[:10] = -margin / 2
        shift = wanted - values.real.max(1)
        found, values = np.asarray(damps(matrices, shift)), values + shift[:, None]
        assert not found[wanted > -margin].any()
        well_damped = (abs(values.imag) < -values.real - margin).all(1)
        assert well_damped.any()
        assert found[well_damped].all()
