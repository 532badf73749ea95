"""Programs, studies, results and checkpoints of every release go on working."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from released import stored
from small_study import identity

import jaxpop
from jaxpop import InputError, JaxpopWarning, _installation
from jaxpop.batching.job import Job, Variable
from jaxpop.study.tasks import outcome
from jaxpop.study.tasks.simulate import Simulate

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(path.parent.name for path in HERE.glob("*/interface.json")))
def release(request):
    return HERE / request.param


@pytest.fixture
def computed(monkeypatch):
    """The members of each chunk that is computed."""
    chunks, compute = [], Job.compute
    monkeypatch.setattr(Job, "compute", lambda *a: (chunks.append(a[1].tolist()), compute(*a))[1])
    return chunks


@pytest.mark.smoke
def test_the_interface_only_grows(release):
    then, now = json.loads((release / "interface.json").read_text()), stored.interface()
    assert set(then["words"]) <= set(now["words"])
    for name, arguments in then["signatures"].items():
        today = now["signatures"][name]
        for key, was in arguments.items():
            assert was["position"] in (None, today[key]["position"]), (name, key)
            assert today[key]["by_name"] >= was["by_name"], (name, key)
        for key in (key for key in today if today[key]["required"]):
            assert arguments[key]["required"], (name, key)


@pytest.mark.smoke
def test_each_stored_study_is_recognised_and_no_other(release):
    variants = list(map(json.loads, (release / "fingerprints.jsonl").read_text().splitlines()))
    for variant in variants:
        own = identity(jaxpop.load(release / variant["file"], variant["overrides"]))
        assert [other for other in variants if own.owns(other["fingerprint"])] == [variant]


def test_todays_fingerprints_stay_as_they_are():
    """If one changes, the runs that users have begun are refused as another study's."""
    folder = HERE / "0.1.0"
    found = [
        identity(jaxpop.load(folder / file, keys)).fingerprint[:18]
        for file, keys in (stored.VARIANTS[at] for at in (0, 14, 17, 18))
    ]
    assert found == [
        "2-0ed645a422c639fc",
        "2-0c2269b2844b2614",
        "2-0bcf9e68616f63fc",
        "2-38ab330db6153f53",
    ]


def test_a_new_key_and_a_new_private_name_change_no_fingerprint(release, monkeypatch):
    class Renamed(outcome.TASK):
        later_key: float = 1.5

    def of(**keys):
        return identity(
            jaxpop.load(release / "map.toml", {f"task.{k}": v for k, v in keys.items()})
        )

    manifest = json.loads((release / "map/unfinished/manifest.json").read_text())
    stored_ones = [of().fingerprint, manifest["fingerprint"]]
    monkeypatch.setattr(outcome, "TASK", Renamed)
    assert all(map(of().owns, stored_ones))
    assert not any(map(of(later_key=2).owns, stored_ones))


@pytest.mark.smoke
def test_a_checkpoint_resumes_and_a_result_opens(release, tmp_path, computed):
    shutil.copytree(release / "map/unfinished", tmp_path / "unfinished")
    with stored.in_pairs():
        with pytest.raises(InputError, match="unfinished run of another study"):
            jaxpop.load(release / "map.toml", {"beta": -0.09}).run(tmp_path)
        study = jaxpop.load(release / "map.toml")
        now = study.run(tmp_path, figures=False)
        assert computed == [[2, 3], [4, 5]]
        shutil.copyfile(release / "map/result.nc", tmp_path / "result.nc")
        study.run(tmp_path, figures=False)  # Its own results are no reason to refuse the folder.

    then = xr.load_dataset(release / "map/result.nc")
    assert set(then.variables) <= set(now.variables)
    xr.testing.assert_equal(now[["status", "survives"]], then[["status", "survives"]])
    np.testing.assert_allclose(now.density, then.density, atol=1e-6)
    assert "zone_map" in dict(jaxpop.plot.standard_figures(then))


def test_a_python_study_resumes_twice_with_a_variable_that_it_lacked(
    release, tmp_path, monkeypatch
):
    shutil.copytree(release / "python/unfinished", tmp_path / "unfinished")
    variables, compute, new = Simulate.variables, Simulate.compute, Variable("new", (), "")
    monkeypatch.setattr(Simulate, "variables", lambda *given: [new, *variables(*given)])
    monkeypatch.setattr(Simulate, "compute", lambda *given: compute(*given) | {"new": 1})
    study = stored.python_study()
    with pytest.warns(JaxpopWarning, match="2 of its members were computed again and agree"):
        stored.interrupted(study, tmp_path, 1)
    with stored.in_pairs():
        with pytest.warns(JaxpopWarning, match="4 of its members"):
            now = study.run(tmp_path, figures=False)
        then = xr.load_dataset(release / "python/result.nc")
        np.testing.assert_array_equal(now.new, [np.nan, np.nan, 1, 1, 1, 1])
        np.testing.assert_allclose(now.density, then.density, rtol=1e-5)

        shutil.copyfile(release / "python/result.nc", tmp_path / "result.nc")
        assert study.run(tmp_path, figures=False).new.notnull().all()


def test_another_python_study_is_refused(release, tmp_path):
    other = stored.python_study(growth=1.01)
    shutil.copyfile(release / "python/result.nc", tmp_path / "result.nc")
    with pytest.raises(InputError, match="the results of another study"):
        other.run(tmp_path)
    shutil.copytree(release / "python/unfinished", tmp_path / "unfinished")
    with pytest.raises(InputError, match="unfinished run of another study"):
        other.run(tmp_path)


def test_only_another_installations_python_study_is_given_a_trial(monkeypatch):
    own, edited = (identity(stored.python_study(growth)) for growth in (1.0, 1.01))
    assert not edited.owns(own.fingerprint)
    assert not edited.may_own(own.fingerprint)
    monkeypatch.setattr(_installation, "tracers", lambda: ("a later one",))
    study = stored.python_study()
    assert identity(study).may_own(own.fingerprint)
    assert not identity(study.replace(sweep={"start": [0.7]})).may_own(own.fingerprint)
