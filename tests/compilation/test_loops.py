"""The refilling loop must give what a plain batched loop gives."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop import JaxpopWarning
from jaxpop.compilation import loops
from jaxpop.compilation.lanes import interpreter, lockstep, rules


def collatz(start, loop):
    def step(state):
        return jnp.where(state[0] % 2, 3 * state[0] + 1, state[0] // 2), state[1] + 1

    return loop(lambda state: state[0] > 1, step, (start, 0))[1]


@pytest.mark.parametrize("lanes", [1, 8, 100])
def test_every_member_runs_to_its_own_end(lanes):
    starts = jnp.arange(1, 31)
    pooled = jax.vmap(lambda n: collatz(n, lambda *loop: loops.while_loop(*loop, lanes=lanes)))
    plain = jax.vmap(lambda n: collatz(n, jax.lax.while_loop))
    assert pooled(starts)[26] == 111
    np.testing.assert_array_equal(pooled(starts), plain(starts))


def test_nested_batches():
    starts = jnp.arange(1, 31).reshape(3, 10)
    pooled = jnp.vectorize(lambda n: collatz(n, lambda *loop: loops.while_loop(*loop, lanes=4)))
    plain = jnp.vectorize(lambda n: collatz(n, jax.lax.while_loop))
    np.testing.assert_array_equal(pooled(starts), plain(starts))


def test_work_is_done_only_where_needed():
    def root(x):
        return loops.when(x >= 0, lambda: jnp.sqrt(x), -1.0, lanes=2)

    np.testing.assert_array_equal(
        jax.vmap(root)(jnp.array([4.0, -9, 9, -1, 16])), [2, -1, 3, -1, 4]
    )


def _sweep(a):
    return jax.lax.scan(lambda total, row: (0.5 * total + row, total), a[:, 0], a.T, reverse=True)[
        1
    ].T


OPERATIONS = {
    "zeros": lambda a, s: jnp.stack([a[0] * 0.0 + s, 1.0 * a[1] - 0.0, jnp.zeros(9) + a[2]]),
    "identity": lambda a, s: jnp.sum(jnp.where(jnp.eye(3, dtype=bool)[..., None], s, a[None]), 1),
    "pad": lambda a, s: (
        jnp.pad(a, [(0, 0), (1, 1)], constant_values=2.0)[:, 2:] + jnp.pad(a, 1)[2:, :-2]
    ),
    "strides": lambda a, s: jnp.concatenate([a[::-1, ::2], a[:, :4]], 1),
    "reductions": lambda a, s: a.max(1, keepdims=True) - a.min(0) + a.sum() * (a > s).any(),
    "outer": lambda a, s: (
        (a[:, :, None] * a[0]).transpose(0, 2, 1).sum(2) + (a[0, :, None] * a[1]).max(0)
    ),
    "reshape": lambda a, s: a.reshape(9, 3).T + a.reshape(1, 3, 1, 9)[0, :, 0],
    "others": lambda a, s: (
        jnp.cumsum(a, 1) + jnp.sort(a, 0) + a[jnp.argmax(a[:, 0])] + jnp.arange(9)
    ),
    "product": lambda a, s: (a @ a.T) @ a / 10,
    "scan": lambda a, s: jax.lax.scan(lambda b, w: (b * w + s, None), a, jnp.arange(5.0))[0],
    "loop": lambda a, s: jax.lax.while_loop(lambda b: b.sum() < 50, lambda b: b + 1, a),
}


def compare_with_vmap(name):
    """A body with a sweep over nodes is run with its short axes unrolled."""
    generator = np.random.default_rng(0)
    arrays, scalars, shared = (
        generator.random((130, 3, 9)),
        generator.random(130),
        generator.random(9),
    )

    def work(a, s):
        return _sweep(OPERATIONS[name](a * shared, s))

    @jax.vmap
    def pooled(a, s):
        once = lambda state: state[0], lambda state: (False, work(state[1], s)), (True, a)
        return loops.while_loop(*once, lanes=8, unroll=True)[1]

    expected = jax.jit(jax.vmap(work))(arrays, scalars)
    np.testing.assert_allclose(jax.jit(pooled)(arrays, scalars), expected, rtol=1e-12)


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_unrolled_layout_changes_no_result(name):
    compare_with_vmap(name)


@pytest.mark.parametrize(
    "rule",
    [lambda equation, inputs: equation.params["renamed"], lambda equation, inputs: inputs],
    ids=["a parameter is gone", "the shape is another"],
)
def test_an_operation_that_is_not_understood_falls_back_to_vmap(rule, monkeypatch):
    monkeypatch.setitem(rules.RULES, "transpose", rule)
    with pytest.warns(JaxpopWarning, match="plain vmap"):
        compare_with_vmap("zeros")


@pytest.mark.smoke
def test_a_newer_jax_must_pass_a_trial(monkeypatch):
    monkeypatch.setattr(lockstep, "_NEWEST_TESTED", (0, 1))
    monkeypatch.setattr(lockstep, "_passes_trial", lockstep._passes_trial.__wrapped__)
    compare_with_vmap("zeros")
    # As if a scan's parameter had kept its name and changed its meaning.
    sweep = interpreter.sweep
    monkeypatch.setattr(interpreter, "sweep", lambda *given: sweep(*given[:-1], not given[-1]))
    with pytest.warns(JaxpopWarning, match="trial sweep came out wrong"):
        compare_with_vmap("zeros")


def test_nothing_uses_what_jax_is_retiring():
    retired = re.compile(r"\.jaxpr\b|ClosedJaxpr|(from|import) jax\._src")
    sources = Path(loops.__file__).parents[1].rglob("*.py")
    assert [path.name for path in sources if retired.search(path.read_text("utf-8"))] == []
