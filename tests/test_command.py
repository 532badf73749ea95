"""The command, run as a user runs it."""

import csv
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from small_study import written

import jaxpop
from jaxpop._runtime import cache_folder
from jaxpop.study.examples import by_topic, examples

HOSTILE_NAMES = [
    ("species.v", 'species."=1+$v_$"'),
    ("[parameters]", "title = 'a $\\frac{$'\n[parameters]"),
]


def command(*arguments, cwd=None):
    return subprocess.run(
        [sys.executable, "-m", "jaxpop", *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    study = written(folder, *HOSTILE_NAMES)
    return folder, command("run", study, "--set", "amount=0.9", cwd=folder)


def test_a_run_writes_its_files_and_prints_the_outcomes(finished):
    folder, run = finished
    assert (run.returncode, run.stderr) == (0, "")
    assert ["u", "alone", "1", "33.3%"] in [line.split() for line in run.stdout.splitlines()]
    result = xr.load_dataset(folder / "out/study/result.nc")
    assert result.survives.values.tolist() == [[True, False], [False, True], [True, True]]
    names = {path.name for path in (folder / "out/study").iterdir()}
    assert {"result.nc", "summary.csv", "zone_map.png"} <= names
    assert not any("partial" in name or name == "unfinished" for name in names)


def test_the_summary_holds_the_result_and_no_spreadsheet_formula(finished):
    out = finished[0] / "out/study"
    with (out / "summary.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["outcome"] for row in rows] == ["u alone", "'=1+$v_$ alone", "u and =1+$v_$"]
    means = xr.load_dataset(out / "result.nc").mean_density.sel(species="u")
    np.testing.assert_array_equal([float(row["mean_density[u]"]) for row in rows], means)


def test_another_study_does_not_overwrite_the_results(finished):
    folder, _ = finished
    before = (folder / "out/study/result.nc").read_bytes()
    run = command("run", "study.toml", "--set", "amount=0.5", cwd=folder)
    assert run.returncode == 2
    assert "--overwrite" in run.stderr
    assert (folder / "out/study/result.nc").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["invasion_mpa"], "mean 'invasion_map'"),
        (["invasion_map", "--set", "alpha=0,1"], "decimal comma"),
    ],
)
def test_refused_input_exits_with_2_and_writes_nothing(tmp_path, arguments, words):
    run = command("run", *arguments, cwd=tmp_path)
    assert run.returncode == 2
    assert words in run.stderr
    assert "Traceback" not in run.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_check_refuses_as_a_run_does(tmp_path):
    study = written(tmp_path, ("amount", "status"))
    run, check = (command(verb, study, cwd=tmp_path) for verb in ("run", "check"))
    assert "Rename the parameter" in run.stderr
    assert (check.returncode, check.stderr, check.stdout) == (2, run.stderr, "")


@pytest.mark.slow
def test_a_check_prints_the_study_and_then_its_warnings(tmp_path):
    task = 'kind = "fit"\ndata = "seen.csv"\nover = { beta = [-1, 1] }'
    study = written(tmp_path, ('kind = "outcome"', task))
    (tmp_path / "seen.csv").write_text("x,species,count\n0.5,u,3\n1.0,u,4\n1.5,v,2\n")
    check = command("check", study, "--set", "amount=0.5")
    assert check.returncode == 0
    assert "Members: 3" in check.stdout and check.stdout.endswith("valid, with 1 warning.\n")
    assert check.stderr.startswith("warning: Counts are fitted by least squares")


@pytest.mark.slow
def test_the_schema_is_json():
    assert "species" in json.loads(command("schema").stdout)["properties"]


@pytest.mark.smoke
def test_help_and_version_do_not_import_jax():
    for flag, expected in (("--help", "examples"), ("--version", jaxpop.__version__)):
        run = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "jaxpop", flag],
            capture_output=True,
            text=True,
        )
        assert expected in run.stdout
        assert not any(line.endswith(" jax") for line in run.stderr.splitlines())


def test_loading_a_study_does_not_import_diffrax():
    script = "import sys, jaxpop; jaxpop.load('invasion_map'); print('diffrax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_hiding_dask_spares_an_xarray_that_has_found_it():
    pytest.importorskip("dask")
    script = (
        "import xarray, jaxpop._runtime; jaxpop._runtime.hide_dask();"
        "print(int(xarray.DataArray([1, 2]).chunk().sum()))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "3"


def test_a_gpu_that_is_not_there_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    run = command("run", "invasion_map", "--device", "gpu", cwd=tmp_path)
    assert run.returncode == 2
    assert "JAX finds no GPU" in run.stderr
    assert "JAX_PLATFORMS=cpu hides any GPU" in run.stderr or sys.platform != "linux"


def test_the_doctor_checks_each_device():
    run = command("doctor")
    assert run.returncode == 0
    assert "float64" in run.stdout
    assert run.stdout.split()[-1] == "ok"


@pytest.mark.slow
def test_a_kept_program_is_used_again_and_a_damaged_one_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path / "cache"))
    study = written(tmp_path)

    def means():
        run = command("run", study, "--no-figures", cwd=tmp_path)
        assert (run.returncode, run.stderr) == (0, "")
        return xr.load_dataset(tmp_path / "out/study/result.nc").mean_density

    first = means()
    programs = sorted((tmp_path / "cache").glob("*/*"))
    programs[0].write_bytes(b"damaged")
    xr.testing.assert_equal(means(), first)
    assert programs[0].stat().st_size > 1000
    written_at = {program: program.stat().st_mtime_ns for program in programs}
    xr.testing.assert_equal(means(), first)
    assert {p: p.stat().st_mtime_ns for p in (tmp_path / "cache").glob("*/*")} == written_at


def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path / "cache"))
    assert cache_folder().parent.stat().st_mode & 0o777 == 0o700
    for folder in (cache_folder(), tmp_path / "cache"):
        folder.chmod(0o770)
        assert cache_folder() is None
        folder.chmod(0o700)


def test_examples_are_listed_and_printed():
    groups = [group.splitlines() for group in command("examples").stdout.split("\n\n")]
    listed = {topic: [row.split("  ")[0] for row in rows] for topic, _, *rows in groups}
    assert listed == {topic: list(members) for topic, members in by_topic().items()}
    assert command("examples", "invasion_map").stdout == examples()["invasion_map"].read_text(
        "utf-8"
    )


def test_importing_keeps_the_users_settings():
    mine = "--xla_backend_extra_options=mine=1 --xla_cpu_enable_fast_math=false"
    script = "import os, jaxpop; print(os.environ['XLA_FLAGS'], os.environ['JAX_ENABLE_X64'])"
    environment = os.environ | {"XLA_FLAGS": mine, "JAX_ENABLE_X64": "0"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.endswith("unrolling=1,mine=1 --xla_cpu_enable_fast_math=false 0\n")


@pytest.mark.smoke
@pytest.mark.parametrize("started", [False, True])
def test_importing_after_jax_has_started_is_told_once_where_it_costs_speed(started):
    script = f"import jax; {started} and jax.devices(); import jaxpop; jaxpop.Habitat(1, 2, 1)"
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    slow = started and jax.__version_info__ < (0, 12, 1)
    assert run.stderr.count("<string>:1: JaxpopWarning: JAX started before jaxpop") == slow
