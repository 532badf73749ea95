"""The fingerprints that jaxpop 0.1.0 gave to study files, so that its checkpoints resume.

It hashed the `repr` of its own objects. This module writes that text from the user's keys. The
names and numbers here are that release's: they must not follow any later change.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpop.batching.sweep import Sweep

Keys = Mapping[str, Any]
Convert = Callable[[Any], Any]


class Facts(NamedTuple):
    """What that release read off the model to settle a task's defaults."""

    state_shape: tuple[int, ...]
    eigenvalues: float
    """How many the model has; infinite with a delay."""


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


class _LaterKeyError(Exception):
    """The study has a key that the first release lacked."""


def _call(name: str, /, **fields: Any) -> _Text:
    return _Text(f"{name}({', '.join(f'{key}={value!r}' for key, value in fields.items())})")


def _table(name: str, fields: Mapping[str, Convert], keys: Keys) -> _Text:
    """A field that converts to None was left out."""
    given = {key: value for key, value in keys.items() if value is not None}
    if not given.keys() <= fields.keys():
        raise _LaterKeyError
    converted = {key: convert(given[key]) for key, convert in fields.items() if key in given}
    return _call(name, **{key: value for key, value in converted.items() if value is not None})


def _same(value: Any) -> Any:
    return value


def _unless(default: Any) -> Convert:
    """Defaults were told by identity, which floats and large integers never had."""
    return lambda value: None if type(value) is type(default) and value == default else value


def _each(convert: Convert) -> Convert:
    return lambda value: tuple(map(convert, value if isinstance(value, tuple) else (value,)))


def _by_name(convert: Convert) -> Convert:
    return lambda table: {name: convert(value) for name, value in table.items()}


def _formula(value: Any) -> _Text:
    return _call("Formula", text=str(value))


def _source(value: Any) -> _Text:
    fields = {"file": _same, "variable": _same, "band": _unless(1), "pixel": _each(float)}
    return _table("FromFile", fields, value) if isinstance(value, Mapping) else _formula(value)


def _series(value: Any) -> Any:
    fields = {"start": float, "stop": float, "count": _same, "spacing": _unless("linear")}
    return _table("Spaced", fields, value) if isinstance(value, Mapping) else _each(float)(value)


_FLOATS, _FORMULAS = _each(float), _each(_formula)
_HABITAT = {"size": _FORMULAS, "intervals": _each(_same), "resource": _source}
_HABITAT |= {"scheme": _unless("central"), "edges": _same}
_SPECIES = {"diffusion": _FORMULAS, "growth": _formula, "reaction": _formula}
_SPECIES |= {"taxis": _by_name(_FORMULAS), "drift": _FORMULAS, "initial": _source}
_SPECIES |= {"signed": _unless(False)}

_OFF, _ON, _START = _unless(False), _unless(True), _unless("dynamics")
_STEPPING = {"ceiling": float, "solver": _same, "rtol": float, "step": float, "max_steps": _same}
_CURVE = {"start": _START, "step": float, "max_points": _unless(250)}
_SEARCH = {"over": _by_name(_FLOATS), "starts": _unless(4), "max_evaluations": _same}
_SEARCH |= {"max_steps": _same, "moves_habitat": _OFF, "keeps_profiles": _OFF}
# fmt: off
_TASKS: dict[str, tuple[str, Mapping[str, Convert]]] = {
    "boundary": ("BoundaryTask", _CURVE | {
        "over": _by_name(_FLOATS), "invasion": _ON, "stability": _same, "seeds": _unless(12),
        "curves": _unless(16), "map": _ON, "cells": lambda cells: (_each(_same)(cells) * 2)[:2]}),
    "branch": ("Branch", _CURVE | {
        "parameter": _same, "between": _FLOATS, "eigenvalues": _same, "branches": _unless(6),
        "profiles": _OFF}),
    "cosymmetry": ("CosymmetryTask", {"species": _same}),
    "family": ("FamilyTask", {
        "points": _unless(21), "eigenvalues": _unless(0), "start": _START,
        "shares": _by_name(_FLOATS), "direction": _by_name(float), "perturb": _by_name(float),
        "balance": _same}),
    "fit": ("Fit", _SEARCH | {
        "data": lambda digest: _call("Survey", digest=digest), "rtol": float}),
    "invasibility": ("Invasibility", {}),
    "optimize": ("Optimize", _SEARCH | {"maximize": _formula, "minimize": _formula}),
    "outcome": ("OutcomeTask", _STEPPING | {
        "until": float, "extinct_below": float, "profiles": _same, "adaptive": _OFF}),
    "simulate": ("Simulate", _STEPPING | {"times": _series, "profiles": _ON}),
    "steady": ("Steady", {
        "start": _START, "eigenvalues": _unless(0), "eigenvectors": _OFF,
        "derivatives": lambda names: tuple(dict.fromkeys(names)) or None, "max_steps": _same}),
    "threshold": ("Threshold", {
        "parameter": _same, "between": _FLOATS, "invader": _same, "max_steps": _same}),
}
# fmt: on


def _setup(tables: Keys, digests: Sequence[str]) -> _Text:
    if not tables.keys() <= {"habitat", "species"}:
        raise _LaterKeyError
    species = tables["species"].items()
    described = tuple((n, _table("SpeciesTable", _SPECIES, {"taxis": {}} | k)) for n, k in species)
    if "habitat" in tables:
        habitat = _table("HabitatTable", _HABITAT, tables["habitat"])
        rest = {"species": described, "digests": tuple(digests), "refine": 1}
        return _call("SpatialSetup", habitat=habitat, **rest)
    populations = (
        _call(
            "_Population",
            name=name,
            reaction=_formula(keys["reaction"]),
            initial=_formula(keys["initial"]),
            signed=keys.get("signed", False),
        )
        for name, keys in species
    )
    return _call("DelaySetup", species=tuple(populations))


def _tasks(task: Keys, species: tuple[str, ...], members: int, facts: Facts) -> Iterator[_Text]:
    """The task with its defaults settled. Two flags that no user set take each possible value."""
    if (kind := task["kind"]) not in _TASKS:
        raise _LaterKeyError
    keys = {
        "boundary": {"stability": len(species) == 1, "cells": (24, 25)},
        "branch": {"eigenvalues": min(4, facts.eigenvalues)},
        "cosymmetry": {"species": species},
        "family": {"perturb": {}},
        "outcome": {"profiles": 8 * members * math.prod(facts.state_shape) <= 2**26},
    }.get(kind, {}) | {key: value for key, value in task.items() if value is not None}
    if kind == "steady":
        keys["eigenvalues"] = keys.get("eigenvalues") or int(keys.get("eigenvectors", False))
    if kind == "cosymmetry":
        keys["species"] = tuple(name for name in species if name in keys["species"])
    name, fields = _TASKS[kind]
    flags = [{}, {"keeps_profiles": True}, {"keeps_profiles": True, "moves_habitat": True}]
    for derived in flags if "keeps_profiles" in fields else flags[:1]:
        yield _table(name, {"kind": _same, "grid_check": _OFF, **fields}, keys | derived)


def fingerprints(
    tables: Keys,
    digests: Sequence[str],
    task: Keys,
    fixed: Mapping[str, np.ndarray],
    sweep: Sweep,
    facts: Facts,
) -> set[str]:
    """Those that the study may have had; none if the first release could not have run it.

    `tables` and `task` are as written, with tuples for lists and a survey's digest for its file.
    """
    try:
        setup = _setup(tables, digests)
        tasks = list(_tasks(task, tuple(tables["species"]), sweep.size, facts))
    except _LaterKeyError:
        return set()
    shape = ", ".join(f"{name}: {n}" for name, n in zip(sweep.dims, sweep.shape, strict=True))
    swept = [item for dimension in sweep.dimensions for item in dimension.values.items()]
    numbers = b"".join(name.encode() + v.tobytes() for name, v in (*sorted(fixed.items()), *swept))
    texts = (f"({setup}, {one})Sweep({shape})" for one in tasks)
    return {hashlib.sha256(text.encode() + numbers).hexdigest() for text in texts}
