"""Chunks, checkpoints and adaptive maps, on analyses that cost nothing."""

import functools
from contextlib import closing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop import Status, Sweep
from jaxpop.batching import adaptive, runner, workers
from jaxpop.batching.job import Job, Program, Variable
from jaxpop.batching.store import Checkpoint, MemoryStore

CPU = jax.devices("cpu")[0]
SWEEP = Sweep.crossed(a=np.arange(10), b=np.arange(7))
PRODUCTS = np.outer(np.arange(10), np.arange(7)).ravel()


def product(values, gives_up=False):
    status = jnp.where(gives_up & (values["b"] == 3), Status.unsettled, Status.settled)
    value = jnp.where(status == Status.settled, values["a"] * values["b"], jnp.nan)
    return [Variable("status", (), status, ""), Variable("product", (), value, "")]


def fill(store, job, wanted=None):
    counts = []
    with closing(workers.LocalWorkers("cpu")) as local:
        runner.fill(
            store,
            job,
            local,
            np.ones(job.sweep.size, bool) if wanted is None else wanted,
            counts.append,
        )
    return counts


@pytest.mark.parametrize("width", [1, 8, 100])
def test_every_member_is_computed_once_and_the_undecided_again(width):
    job = Job((functools.partial(product, gives_up=True), product), {}, SWEEP, width)
    store = MemoryStore(job.layout(CPU), SWEEP.size)
    assert sum(fill(store, job)) == SWEEP.size
    np.testing.assert_array_equal(store.columns()["product"], PRODUCTS)


def test_out_of_memory_halves_the_chunk_and_goes_on(monkeypatch):
    call = Program.__call__

    def small_device(self, fixed, swept):
        if len(swept["a"]) > 5:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, fixed, swept)

    monkeypatch.setattr(Program, "__call__", small_device)
    job = Job((product,), {}, SWEEP, 35)
    store = MemoryStore(job.layout(CPU), SWEEP.size)
    fill(store, job)
    assert job.width == 4
    np.testing.assert_array_equal(store.columns()["product"], PRODUCTS)


def test_a_member_that_fits_nowhere_is_an_error_with_a_remedy():
    def petabyte(values):
        return [Variable("status", (), jnp.cumsum(jnp.full(2**47, values["a"]))[:: 2**46], "")]

    with pytest.raises(MemoryError, match="coarser grid"):
        Job((petabyte,), {}, SWEEP, 2).compute(np.arange(2), CPU)


def test_gpu_chunks_follow_the_memory():
    assert [workers.widest_chunk(202, True, gigabytes << 30) // 1000 for gigabytes in (8, 16)] == [
        8,
        17,
    ]


def test_a_checkpoint_keeps_only_chunks_that_verify(tmp_path):
    job = Job((product,), {}, SWEEP, 10)

    def opened(fingerprint="one"):
        return Checkpoint(tmp_path, job.layout(CPU), SWEEP.size, fingerprint)

    fill(opened(), job, np.arange(70) < 40)
    with (tmp_path / "product.bin").open("r+b") as file:
        file.seek(8 * 15)
        file.write(b"lost")
    with (tmp_path / "chunks.jsonl").open("a") as log:
        log.write('\n{"runs": [[40, 1')
    assert np.flatnonzero(opened().done).tolist() == [*range(10), *range(20, 40)]

    job.width = 7  # Another machine cuts other chunks.
    assert fill(opened(), job)[0] == 30
    assert opened().done.all()
    np.testing.assert_array_equal(opened().columns()["product"], PRODUCTS)
    assert not opened("another").done.any()


def test_a_checkpoint_outlives_changes_of_its_variables(tmp_path):
    def opened(*others):
        def stage(values):
            return [*(Variable(name, (), value, "") for name, value in others), *product(values)]

        job = Job((stage,), {}, SWEEP, 10)
        return Checkpoint(tmp_path, job.layout(CPU), SWEEP.size, "one"), job

    fill(*opened(("gone", 1.0)), np.arange(70) < 20)
    assert fill(*opened(("new", 2.0)), np.arange(70) < 50)[0] == 20
    store, job = opened(("new", 2.0))
    assert fill(store, job)[0] == 50
    np.testing.assert_array_equal(store.columns()["new"], [np.nan] * 20 + [2] * 50)
    np.testing.assert_array_equal(store.columns()["product"], PRODUCTS)
    del store
    # No NaN can stand for a flag, nor for a variable of another shape.
    assert not opened(("flag", True))[0].done.any()
    assert opened(("new", jnp.ones(2)))[0].done.sum() == 20


def wedge(values):
    """A disc, and a wedge that runs from its edge to a point far thinner than the first lattice."""
    a, b = values["a"], values["b"]
    survives = jnp.array(
        [jnp.hypot(a - 0.2, b - 0.7) < 0.3, abs(b - 0.31 - 0.3 * a) < 0.03 * (0.9 - a)]
    )
    return [*product(values), Variable("survives", ("species",), survives, "")]


def test_an_adaptive_map_follows_edges_into_a_thin_wedge():
    sweep = Sweep.crossed(a=np.linspace(0, 1, 600), b=np.linspace(0, 1, 333))
    job = Job((wedge,), {}, sweep, 4096)
    full, sparse = (MemoryStore(job.layout(CPU), sweep.size) for _ in range(2))
    fill(full, job)
    computed = adaptive.refine(
        sparse, sweep.shape, lambda wanted: fill(sparse, job, wanted)
    ).ravel()
    wrong = (full.columns()["survives"] != sparse.columns()["survives"]).any(1)
    assert computed.mean() < 0.1
    # Only the wedge's very tip, where it breaks into separate members, may be missed.
    assert (sweep.at(np.flatnonzero(wrong))["a"] > 0.85).all()
    np.testing.assert_array_equal(np.isnan(sparse.columns()["product"]), ~computed)
