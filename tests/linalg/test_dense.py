"""No LAPACK or cuSOLVER call gets a NaN."""

import ast
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import linalg

import jaxpop
from jaxpop.compilation import path
from jaxpop.integrate.diffrax_solvers import FromDiffrax
from jaxpop.linalg import characteristic, dense

PRIMITIVES = ("eig_p", "eigh_p", "svd_p", "qr_p", "lu_p", "triangular_solve_p")


@pytest.fixture
def finite(monkeypatch):
    """For each array that reaches a factorisation or a solve, whether it was finite."""
    seen = []

    def look(array):
        seen.append(np.isfinite(array).all())
        return array

    def watched(bind):
        how = {"vmap_method": "expand_dims"}
        return lambda *arrays, **params: bind(
            *(jax.pure_callback(look, a, a, **how) for a in map(jnp.asarray, arrays)), **params
        )

    for primitive in (getattr(linalg, name) for name in PRIMITIVES):
        monkeypatch.setitem(vars(primitive), "bind", watched(primitive.bind))
    jax.clear_caches()  # JAX keeps its traces of these functions.
    yield seen
    jax.clear_caches()


def test_the_delay_roots_of_a_batch_that_is_padded(finite):
    def leading(gain):
        equation = characteristic.Characteristic(
            -jnp.eye(2), gain * jnp.ones((1, 2, 2)), jnp.ones(1)
        )
        roots, certain = characteristic.rightmost(equation, 1, jnp.ones(()))
        return characteristic.as_root(equation, roots[0])[0], certain

    with path.forced("gpu"):  # There the members are not taken in turn, so none is skipped.
        roots, certain = jax.jit(jax.vmap(leading))(np.array([0.5, np.nan]))
    assert (certain.tolist(), abs(roots[0]) < 1e-12) == ([True, False], True)
    assert len(finite) > 10
    assert all(finite)


@pytest.mark.smoke
def test_an_implicit_step_of_diffrax_from_a_state_that_is_lost(finite):
    solver = FromDiffrax(diffrax.ImplicitEuler()).with_tolerances(1e-9, jnp.ones(2)).solver
    term = diffrax.ODETerm(lambda t, y, _: -(y**2))
    step = jax.vmap(lambda y: solver.step(term, 0.0, 0.01, y, None, None, False)[0])
    after = jax.jit(step)(np.array([[1, 1], [1, np.nan]]))
    np.testing.assert_allclose(after[0], (1.04**0.5 - 1) / 0.02)
    assert finite
    assert all(finite)


@pytest.mark.parametrize("lost", [np.nan, np.inf])
def test_only_the_matrix_that_is_not_finite_gives_nan(lost):
    sizes = jax.vmap(dense.svd)(np.array([np.diag([3, 2]), np.diag([3, lost])]))[1]
    np.testing.assert_array_equal(sizes, [[3, 2], [np.nan, np.nan]])


def test_every_call_site_is_guarded():
    def unguarded(node):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
            ("guarded", "one_by_one")
        ):
            return
        if isinstance(node, ast.Attribute) and node.attr not in ("norm", "block_diag"):
            owner = ast.unparse(node.value)
            if owner.endswith(".linalg") and owner != "np.linalg":
                yield node.lineno
        for child in ast.iter_child_nodes(node):
            yield from unguarded(child)

    # The cache only lowers such a call, and never runs it.
    files = [f for f in Path(jaxpop.__file__).parent.rglob("*.py") if f.stem != "executable_cache"]
    found = [(f.name, line) for f in files for line in unguarded(ast.parse(f.read_text("utf-8")))]
    assert found == []
