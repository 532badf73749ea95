"""Searches share their batches, report their progress, and stop when nobody waits."""

import itertools
import threading
from contextlib import closing

import numpy as np
import pytest

from jaxpop import Sweep
from jaxpop.batching import runner, workers
from jaxpop.batching.blueprint import Blueprint
from jaxpop.batching.driving import drive, together
from jaxpop.batching.engine import Engine
from jaxpop.batching.job import Job, Variable
from jaxpop.batching.members import Members
from jaxpop.batching.store import MemoryStore
from jaxpop.compilation.kernel import kernel
from jaxpop.model.habitat import Habitat
from jaxpop.model.model import Model
from jaxpop.model.species import Species

CPU = workers.devices("cpu")[0]


def model(values):
    return Model(Habitat(1, 2, 1), u=Species(values["k"], 1.0))


def members(ks, engine=None):
    example = {"k": np.array(1.0)}
    blueprint = Blueprint(model, None, (), {}, example, model(example))
    return Members(blueprint, {"k": np.array(ks, float)}, len(ks), engine or Engine(CPU, "cpu", 64))


@kernel(wide_from=32)
def times_diffusion(model, factor):
    return factor * model.transport[0].motions[0].diffusion


def test_searches_of_any_length_are_answered_in_batches():
    sizes = []

    def plus(batch, x, *, more):
        sizes.append((batch.count, more))
        return x + more + batch.values["k"]

    async def search(member):
        total = 0
        for _ in range(int(member.values["k"])):
            total = await member.ask(plus, total, more=0)
        return await together(member.at({"k": 0}).ask(plus, total, more=more) for more in (1, 2, 2))

    assert drive(members([1, 3, 3]), search) == [[2, 3, 3], [10, 11, 11], [10, 11, 11]]
    assert sizes == [(3, 0), (1, 1), (2, 2), (2, 0), (2, 0), (2, 1), (4, 2)]


@pytest.mark.smoke
@pytest.mark.parametrize("on", ["cpu", "gpu"])
@pytest.mark.parametrize("count", [1, 17, 40, 150])
def test_every_program_gives_each_member_its_own_result(count, on):
    ks, factors = np.arange(1.0, count + 1), np.linspace(2, 3, count)
    found = members(ks, Engine(CPU, on, 64)).solve(times_diffusion, factors)
    np.testing.assert_array_equal(found, ks * factors)


def test_an_endless_search_shows_its_solves_and_stops_on_ctrl_c():
    ended, shown = threading.Event(), []

    async def endless(member):
        try:
            for turn in itertools.count():
                await member.solve(times_diffusion, np.float64(turn))
        finally:
            ended.set()

    def advance(_, solves=0):
        shown.extend([solves] * (solves > 0))
        if len(set(shown)) > 1:
            raise KeyboardInterrupt

    def analysis(values, _, engine):
        return drive(members(values["k"], engine), endless)

    job = Job(analysis, Sweep.crossed(k=[1]), 1, {"width": 64})
    store = MemoryStore([Variable("status", (), "")], 1)
    with pytest.raises(KeyboardInterrupt), closing(workers.LocalWorkers("cpu")) as local:
        runner.fill(store, job, local, np.ones(1, bool), advance)
    assert ended.wait(60)
    assert not store.done.any()
