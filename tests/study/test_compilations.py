"""Numbers are data, and kernels are shared: shown by counting compilations."""

from unittest import mock

import jax
import numpy as np
import pytest
from small_study import compilations, identity, written

import jaxpop
from jaxpop import DelayModel, Habitat, Model, Species
from jaxpop.batching import states
from jaxpop.compilation import programs


def allee(folder, growth, threshold, diffusion, members, map_values):
    rows = "\n".join(" ".join(map(str, row)) for row in map_values)
    header = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9\n"
    (folder / "map.asc").write_text(header + rows)
    (folder / "allee.toml").write_text(f"""
        [parameters]
        start = 1.0
        [habitat]
        resource = {{ file = "map.asc" }}
        [species.u]
        diffusion = {diffusion}
        reaction = "{growth}*u*(u - {threshold})*(1 - u/p)"
        initial = "start*0.9"
        [task]
        kind = "outcome"
        [sweep]
        start = {{ start = 0.05, stop = 1, count = {members} }}
    """)
    return jaxpop.load(folder / "allee.toml").run()


def test_other_numbers_another_raster_and_another_size_compile_nothing(tmp_path):
    allee(tmp_path, 2, 0.3, 0.1, 3, [[1, 2, -9], [1, 2, 3]])
    with compilations() as compiled:
        result = allee(tmp_path, 1.5, 0.6, 0.25, 8, [[-9, -9, 4], [4, 4, 4]])
    assert compiled == []
    np.testing.assert_allclose(result.mean_density[:, 0], 4 * (0.9 * result.start > 0.6), atol=1e-9)


@pytest.mark.slow
def test_a_wide_program_serves_any_size_of_sweep(tmp_path):
    def run(alphas, *edits):
        study = jaxpop.load(written(tmp_path, ('initial = "p"', 'initial = "alone(u)"'), *edits))
        return study.replace(sweep={"alpha": alphas}).run()

    many = run(np.linspace(0, 0.05, 301))
    with compilations() as compiled:
        few = run([0, 0.05])
        run(np.linspace(0, 0.05, 2500), ("0.5*sin", "0.6*sin"), ("3.5", "3.4"))
    assert compiled == []
    np.testing.assert_allclose(few.density, many.density[[0, -1]], atol=1e-10)


def logistic(capacity):
    return Model(Habitat(1.0, 6, 1.0), u=Species(0.1, reaction=lambda u: u * (1 - u / capacity)))


def test_a_python_function_with_other_numbers_compiles_nothing():
    def delayed(rate):
        model = DelayModel({"N": lambda N, t: -rate * N(t - 1.0)})
        return jaxpop.simulate(model, [1.0], [0.5]).density.item()

    jaxpop.outcome(logistic(2.0), [1.0]), delayed(0.3)
    with compilations() as compiled:
        found = jaxpop.outcome(logistic(3.0), [1.0]).mean_density.item(), delayed(0.4)
    assert compiled == []
    np.testing.assert_allclose(found, [3, 0.8])


def test_tasks_and_functions_share_their_kernels():
    def build(capacity, diffusion=0.1):
        return Model(Habitat(1.0, 7, capacity), u=Species(diffusion, 1.0)), [1.0]

    jaxpop.outcome(*build(2.0))
    with compilations() as compiled:
        jaxpop.Study(build, "outcome", sweep={"capacity": [1.5, 2.5]}).run()
        jaxpop.Study(build, "steady", parameters={"capacity": 2}, sweep={"diffusion": [1, 2]}).run()
        best = jaxpop.optimize(build, {"capacity": (1, 3)}, maximize="mean(u)", starts=1)
    assert best.optimum == 3
    assert "steady_slopes" in compiled
    assert not {"marched", "is_proved", "ending", "reported"} & set(compiled)


def test_a_restart_finds_its_programs_on_the_disk_unless_that_is_off(tmp_path, monkeypatch):
    def restarted():
        programs.forget()
        with compilations() as compiled:
            modes = jaxpop.spectrum(logistic(2.0), [2.0], 1)
        assert modes.eigenvalues.item() == pytest.approx(-1)
        return "modes_at" in compiled

    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path))
    assert [restarted(), restarted()] == [True, False]
    monkeypatch.setenv("JAXPOP_CACHE", "off")
    assert restarted()


def test_a_study_sees_all_its_code_as_it_was_when_it_was_made():
    def build(capacity):
        return Model(Habitat(1.0, 7, scale * capacity), u=Species(0.1, 1.0)), [1.0]

    def filling(model, mean_density):
        return mean_density[0] / model.habitat.resource.max()

    scale, task = 1.5, {"kind": "optimize", "over": {"capacity": (1, 3)}, "maximize": filling}
    study = jaxpop.Study(build, task | {"starts": 1}, parameters={"capacity": 2})
    scale = 4.5
    assert study.run().objective == pytest.approx(1)


def test_a_random_key_in_the_code_is_part_of_the_fingerprint():
    def of(seed):
        key = jax.random.key(seed)
        build = lambda: (logistic(2.0), [1 + jax.random.uniform(key, (7,))])  # noqa: E731
        return identity(jaxpop.Study(build, "outcome")).fingerprint

    assert of(0) == of(0) != of(1)


def test_starts_that_mirror_each_other_are_told_apart():
    members = mock.Mock(
        count=2, engine=mock.Mock(rehearsal=None), blueprint=mock.Mock(remembered={})
    )
    members.__getitem__ = lambda self, rows: self
    same, varied = np.broadcast_to(1.0, 2), np.array([2.0, 3.0])
    for own in ((same, varied), (varied, same)):
        found = states._once_each(members, None, (), lambda _, *given: np.transpose(given), *own)
        np.testing.assert_array_equal(found.T, own)


def test_a_budget_may_be_any_kind_of_number():
    for budget in (1e4, np.int64(10_000)):
        assert jaxpop.simulate(logistic(2.0), [2.0], [1.0], max_steps=budget).status == 0


def test_a_reaction_with_a_callback_may_close_over_a_mapped_value():
    def rate(r):
        def reaction(u):
            jax.debug.callback(lambda: None)
            return r * u

        model = Model(Habitat(1.0, 2, 1.0), u=Species(0.1, reaction=reaction))
        return jaxpop.invasion_exponent(model, [0.0], "u")

    np.testing.assert_allclose(jax.vmap(rate)(np.array([1.0, 2.0])), [1, 2])
