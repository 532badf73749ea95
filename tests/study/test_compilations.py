"""Numbers are data, and kernels are shared: shown by counting compilations."""

import numpy as np
import pytest
from small_study import compilations, written

import jaxpop
from jaxpop import DelayModel, Habitat, Model, Species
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
