"""The command's figures are the same whichever process draws them."""

import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from jaxpop import _runtime
from jaxpop.study import illustrator


@pytest.fixture(scope="module")
def result():
    return xr.load_dataset(Path(__file__).parents[1] / "released/0.1.0/map/result.nc")


def drawn(result):
    names, pictures = illustrator.pictures(result, is_small=True)
    return dict(zip(names, pictures, strict=True))


@pytest.fixture(scope="module")
def here(result):
    pictures = drawn(result)
    assert pictures["zone_map.png"].startswith(b"\x89PNG")
    return pictures


@pytest.fixture
def process(monkeypatch, tmp_path):
    """In a working folder that would hide NumPy from it."""
    monkeypatch.setattr(_runtime, "cores", lambda: 2)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    monkeypatch.chdir(tmp_path)
    Path("numpy.py").write_text("raise ImportError")
    with illustrator.beside():
        yield illustrator._waiting[0]


def test_another_process_draws_the_same_files(result, here, process, monkeypatch):
    monkeypatch.delattr(illustrator, "_drawn")
    assert drawn(result) == here
    assert process.poll() == 0


@pytest.mark.parametrize("has_begun", [False, True])
def test_what_a_dead_process_leaves_is_drawn_here(result, here, process, has_begun):
    if not has_begun:
        process.kill()
    names, pictures = illustrator.pictures(result, is_small=True)
    process.kill()
    assert dict(zip(names, pictures, strict=True)) == here


def test_a_process_that_was_not_needed_ends(monkeypatch):
    monkeypatch.setattr(_runtime, "cores", lambda: 2)
    with illustrator.beside():
        (process,) = illustrator._waiting
    assert process.poll() is not None


def test_drawing_needs_no_jax():
    script = "import sys, jaxpop.plot, jaxpop.study.illustrator; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
