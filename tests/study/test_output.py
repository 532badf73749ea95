"""The output folder: what it cannot hold is refused early, and no open file is removed."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from jaxpop import Habitat, InputError, Model, Species, Study, Sweep
from jaxpop.batching import states
from jaxpop.batching.job import Job
from jaxpop.study import output
from jaxpop.study.tasks.simulate import Simulate


@pytest.fixture(autouse=True)
def _no_stepping(monkeypatch):
    """The folder is the subject here, so a member's means are those of its start."""

    def compute(self, members, context):
        means = states.means_of(members.model, states.starts(members))
        return dict.fromkeys(("status", "end_time", "cell_peclet", "density"), 0) | {
            "bottleneck": np.nan,
            "mean_density": means[:, None],
        }

    monkeypatch.setattr(Simulate, "compute", compute)


def study(sweep=None, species="u", task=None, **keys):
    def build(**values):
        return Model(Habitat(1, 2, 1), **{species: Species(0.1, 1.0)}), [sum(values.values())]

    task = task or {"kind": "simulate", "times": [0, 1]}
    return Study(build, task, sweep=sweep or {"a": [1, 2]}, **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sweep": {"a/b": [1]}}, "sweep: 'a/b' cannot be a name"),
        ({"sweep": Sweep.paired(**{"a/b": [1]})}, "'a/b' cannot be a name"),
        ({"sweep": Sweep.paired("", a=[1])}, "'' cannot be a name"),
        ({"sweep": {".": [1]}}, "cannot be a name"),
        ({"sweep": {"a\0": [1]}}, "sweep: the character"),
        ({"sweep": {"outcome_share": [1]}}, "a part of the result"),
        ({"species": "u\udc80"}, "species: the character"),
        ({"title": None}, "title: None cannot be stored"),
        ({"sweep": {"first count": [1]}, "task": "outcome"}, "Use _ for a space"),
    ],
)
def test_what_cannot_be_stored_is_refused_before_anything_runs(keys, words, tmp_path, monkeypatch):
    monkeypatch.delattr(Job, "compute")
    with pytest.raises(InputError, match=words):
        study(**keys).run(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_other_names_are_stored_and_any_serves_in_memory(tmp_path):
    odd = study({"α, per m²": [1, 2], "..": [3]}, species="a/b").run(tmp_path, figures=False)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), odd)
    assert study({"a/b": [1, 2]}).run().mean_density.dims[0] == "a/b"


@pytest.fixture
def refused(monkeypatch):
    """Forbids, as Windows does, to delete or replace a file that is open or mapped."""
    if not Path("/proc/self/maps").exists():
        pytest.skip("the stand-in reads /proc")
    names = []

    def forbidding(act):
        def checked(*paths, dir_fd=None):
            held = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
            held += [line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines()]
            for path in paths:
                full = Path("" if dir_fd is None else f"/proc/self/fd/{dir_fd}", path).resolve()
                if str(full) in held and full.name != ".lock":  # filelock has a way for Windows.
                    names.append(full.name)
                    raise PermissionError(errno.EACCES, "in use by a process", str(full))
            return act(*paths, **({} if dir_fd is None else {"dir_fd": dir_fd}))

        return checked

    for name in ("unlink", "remove", "replace", "rename"):
        monkeypatch.setattr(os, name, forbidding(getattr(os, name)))
    return names


@pytest.mark.smoke
@pytest.mark.parametrize("loaded_bytes", [0, 2**26], ids=["streamed", "loaded"])
def test_no_open_file_is_deleted_or_replaced(loaded_bytes, refused, tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_LOADED_BYTES", loaded_bytes)
    own = study()
    with own.run(tmp_path) as first, own.run(tmp_path, figures=False) as second:
        assert refused == []
        assert not (tmp_path / output.CHECKPOINT).exists()
        xr.testing.assert_equal(first, second)


@pytest.mark.parametrize("name", [output.RESULT, output.SUMMARY])
def test_a_file_that_the_user_holds_open_is_named_and_loses_nothing(
    name, refused, tmp_path, monkeypatch
):
    own = study()
    own.run(tmp_path, figures=False)
    with (tmp_path / name).open("rb"), pytest.raises(OSError, match=f"{name}: .* close it"):
        own.run(tmp_path, figures=False)
    monkeypatch.delattr(Job, "compute")
    np.testing.assert_allclose(own.run(tmp_path, figures=False).mean_density[:, 0, 0], [1, 2])


@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore:.*flock")
def test_a_file_system_without_locks_serves(tmp_path, monkeypatch):
    """Such as some on clusters."""

    def flock(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    assert study().run(tmp_path, figures=False).status.size == 2
