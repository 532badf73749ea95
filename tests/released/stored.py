"""What is kept of a release. To add one, run this with that release installed:

    python tests/released/stored.py tests/released/VERSION

The folder must hold the study files and data of the one before. Never edit what it writes.
"""

import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import typer.main

import jaxpop
from jaxpop import cli
from jaxpop.batching.store import Checkpoint
from jaxpop.batching.workers import LocalWorkers
from jaxpop.study.examples import examples

METHODS = "Study.run Study.replace Study.build Sweep.crossed Sweep.paired Sweep.random Model.rate"
METHODS += " Model.mean Model.state"
OVER = {"beta": [-0.1, 0]}
PLANE = {"alpha": [0, 0.2], **OVER}
VARY = {"parameter": "beta", "between": [-0.1, 0]}
RASTER = {"file": "resource.csv", "variable": "p", "band": 1}
# fmt: off
TASKS = [
    {"kind": "outcome", "ceiling": 9, "solver": "tsit5", "rtol": 1e-3, "step": 1, "max_steps": 99,
     "until": 5, "extinct_below": 0.01, "profiles": False, "adaptive": True, "grid_check": 3},
    {"kind": "simulate", "times": [1, 2.5], "profiles": True, "grid_check": 0},
    {"kind": "simulate", "times": {"start": 1, "stop": 9, "count": 3, "spacing": "log"}},
    {"kind": "steady", "start": "dynamics", "eigenvectors": True, "derivatives": []},
    {"kind": "steady", "start": "initial", "eigenvalues": "all", "derivatives": ["beta", "beta"],
     "max_steps": 500},
    {"kind": "threshold", **VARY, "invader": "v", "max_steps": 500},
    {"kind": "branch", **VARY},
    {"kind": "branch", **VARY, "eigenvalues": 2, "branches": 3, "profiles": True, "step": 0.025,
     "max_points": 250},
    {"kind": "boundary", "over": PLANE},
    {"kind": "boundary", "over": PLANE, "invasion": False, "stability": True, "seeds": 3,
     "curves": 16, "map": False, "cells": 5},
    {"kind": "invasibility"},
    {"kind": "cosymmetry", "species": ["v", "u"]},
    {"kind": "optimize", "over": OVER, "maximize": "mean(u)", "starts": 2, "max_evaluations": 50},
    {"kind": "fit", "over": OVER, "data": "survey.csv", "rtol": 1e-6},
]
VARIANTS = [
    ("map.toml", {}),
    *(("map.toml", {"alpha": 0.1, "task.kind": task["kind"]}
       | {f"task.{key}": value for key, value in task.items()}) for task in TASKS),
    ("map.toml", {"alpha": 0, "beta": 0, "species.v.growth": 4, "task.kind": "family",
                  "task.points": 5, "task.perturb": {"beta": 1}}),
    ("map.toml", {"habitat.size": [2, 1], "habitat.intervals": [4, 3], "habitat.scheme": "fitted",
                  "habitat.edges": {"left": "hostile"}, "species.u.drift": [0.1, "beta"],
                  "species.u.signed": True, "sample.count": 2, "sample.method": "uniform",
                  "sample.over": OVER}),
    ("map.toml", {"habitat.size": None, "habitat.intervals": None, "habitat.resource": RASTER,
                  "species.v.initial": {"file": "resource.csv"}}),
    ("delay.toml", {}),
    ("delay.toml", {"task.kind": "branch", "task.parameter": "r", "task.between": [1, 2]}),
]
# fmt: on


def python_study(growth=1.0):
    def build(start):
        return jaxpop.Model(jaxpop.Habitat(1, 2, 1), u=jaxpop.Species(0.1, growth)), [start]

    task = {"kind": "simulate", "times": 1, "solver": "bosh3"}
    return jaxpop.Study(build, task, sweep={"start": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]})


def _arguments(thing):
    """Each with its position if it may be passed by one, and whether it must be passed."""
    try:
        arguments = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        a.name: {
            "position": at if a.kind < a.VAR_POSITIONAL else None,
            "by_name": a.kind is not a.POSITIONAL_ONLY,
            "required": a.default is a.empty and a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD),
        }
        for at, a in enumerate(arguments)
        if not a.name.startswith("_")
    }


def interface():
    """The signatures of the public names; and the commands, options, examples and statuses."""
    things = {name: getattr(jaxpop, name) for name in jaxpop.__all__ if name != "Status"}
    things |= {f"plot.{name}": getattr(jaxpop.plot, name) for name in jaxpop.plot.__all__}
    for owner, name in re.findall(r"(\w+)\.(\w+)", METHODS):
        things[f"{owner}.{name}"] = getattr(things[owner], name)
    words = [f"{status.name} = {status.value}" for status in jaxpop.Status]
    words += [f"jaxpop run {name}" for name in examples()]
    for name, command in typer.main.get_command(cli.app).commands.items():
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        words += [f"jaxpop {name}", *(f"jaxpop {name} {flag}" for flag in flags if flag[0] == "-")]
    return {
        "signatures": {name: _arguments(thing) for name, thing in things.items()},
        "words": words,
    }


def interrupted(study, out, after):
    """Run `study` in chunks of two members, and stop it once `after` more are stored."""
    write, written = Checkpoint.write, []

    def counted(self, members, columns):
        if len(written) == after:
            raise KeyboardInterrupt
        write(self, members, columns)
        written.append(members)

    with in_pairs(), mock.patch.object(Checkpoint, "write", counted):
        try:
            study.run(out, figures=False)
        except KeyboardInterrupt:
            return
    raise AssertionError("the run was not interrupted")


def in_pairs():
    return mock.patch.multiple(LocalWorkers, widest=lambda *_: 2, count=lambda _: 1)


def _fingerprint(study):
    with tempfile.TemporaryDirectory() as out:
        with mock.patch.object(jaxpop.Study, "_result", side_effect=KeyboardInterrupt):
            interrupted(study, out, 0)
        return json.loads(Path(out, "unfinished/manifest.json").read_text())["fingerprint"]


def record(folder):
    (folder / "interface.json").write_text(json.dumps(interface()) + "\n")
    variants = [
        {
            "file": file,
            "overrides": keys,
            "fingerprint": _fingerprint(jaxpop.load(folder / file, keys)),
        }
        for file, keys in VARIANTS
    ]
    (folder / "fingerprints.jsonl").write_text("".join(json.dumps(v) + "\n" for v in variants))
    for name, study in (("map", jaxpop.load(folder / "map.toml")), ("python", python_study())):
        with tempfile.TemporaryDirectory() as out, in_pairs():
            interrupted(study, out, 1)
            shutil.copytree(Path(out, "unfinished"), folder / name / "unfinished")
            study.run(out, figures=False)
            shutil.copyfile(Path(out, "result.nc"), folder / name / "result.nc")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
