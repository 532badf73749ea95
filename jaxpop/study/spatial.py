"""The factory that a study file with a habitat describes."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxpop._errors import InputError, located, suggestion
from jaxpop.batching.blueprint import Values
from jaxpop.batching.sweep import Sweep
from jaxpop.io.rasters import Raster
from jaxpop.kernels.outcome import alone, require_steady_alone
from jaxpop.model import coefficients
from jaxpop.model.grid import AXES
from jaxpop.model.habitat import Habitat
from jaxpop.model.model import RESERVED, Model
from jaxpop.model.ranges import FINITE, NONNEGATIVE, POSITIVE, without_rounding_dips
from jaxpop.model.species import Species
from jaxpop.model.user_function import UserFunction
from jaxpop.study import landscape
from jaxpop.study.factory import ModelFactory
from jaxpop.study.formula import Formula
from jaxpop.study.schema import FromFile, HabitatTable, SpeciesTable, StudyFile

_SCREENED_AT_ONCE = 2**21
_SCREENINGS = 64


@dataclass(frozen=True)
class _WithParameters:
    formula: Formula

    @property
    def text(self) -> str:
        return self.formula.text

    def __call__(self, parameters: Values, named: Values) -> Any:
        return self.formula({**parameters, **named})


def _rule(formula: Formula | None, values: Values) -> UserFunction | None:
    """A formula with its parameters filled in."""
    if formula is None:
        return None
    reads = tuple(name for name in formula.names if name not in values)
    parameters = {name: values[name] for name in formula.names if name in values}
    return UserFunction(_WithParameters(formula), reads, parameters)


@dataclass(frozen=True)
class SpatialFactory(ModelFactory):
    habitat: HabitatTable
    species: tuple[tuple[str, SpeciesTable], ...]
    digests: tuple[str, ...]
    rasters: Mapping[FromFile, Raster] = field(compare=False, repr=False)
    refine: int = 1
    known: Values | None = field(default=None, compare=False, repr=False)

    @staticmethod
    def read(file: StudyFile, table: HabitatTable, folder: Path) -> "SpatialFactory":
        """The factory, with its data files read and every name in its formulas checked."""
        rasters = landscape.read_files(table, file.species, folder)
        digests = tuple(raster.digest for raster in rasters.values())
        factory = SpatialFactory(table, tuple(file.species.items()), digests, rasters)
        factory._check_names(file.parameters, file.species)
        return factory

    def data_digests(self) -> tuple[str, ...]:
        return self.digests

    @property
    def residents(self) -> tuple[str, ...]:
        formulas = [t.initial for _, t in self.species if isinstance(t.initial, Formula)]
        named = (formula.species_in("alone", dict(self.species)) for formula in formulas)
        return tuple(dict.fromkeys(name for lookups in named for name in lookups.values()))

    def given(self, residents: Values) -> "SpatialFactory":
        return replace(self, known=residents)

    def refined(self) -> "SpatialFactory":
        return replace(self, refine=2 * self.refine)

    def _check_names(self, parameters: Collection[str], species: Collection[str]) -> None:
        for table, names in (("parameters", parameters), ("species", species)):
            for name in names:
                if name in RESERVED and (table, name) != ("parameters", "resource"):
                    raise InputError(
                        f"{table}.{name}: with a habitat this name is taken. Rename it."
                    )
        resource = self.habitat.resource
        raster = self.rasters[resource] if isinstance(resource, FromFile) else None
        axes = AXES[: len(raster.spacing if raster else self.habitat.intervals or ())]
        for size in self.habitat.size or ():
            with located("habitat.size"):
                size.check(parameters)
        if isinstance(resource, Formula):
            with located("habitat.resource"):
                resource.check([*parameters, *axes])
        for name, table in self.species:
            with located(f"species.{name}"):
                _check_species(table, [*parameters, *axes, "p"], species)

    def _habitat(self, values: Values) -> Habitat:
        table = self.habitat
        how: dict[str, Any] = {"scheme": table.scheme, "edges": table.edges}
        if isinstance(resource := table.resource, FromFile):
            return landscape.habitat_of(self.rasters[resource], refine=self.refine, **how)
        return Habitat(
            [size(values) for size in table.size or ()],
            [self.refine * count for count in table.intervals or ()],
            lambda *point: resource({**values, **dict(zip(AXES, point, strict=False))}),
            **how,
        )

    def model(self, values: Values) -> Model:
        with located("habitat"):
            habitat = self._habitat(values)
        return Model(habitat, **{name: _species(table, values) for name, table in self.species})

    def _start(
        self, table: SpeciesTable, model: Model, values: Values, stand_in: Any = None
    ) -> Any:
        """One species' start. `stand_in` times the resource takes the place of any `alone`."""
        if isinstance(table.initial, FromFile):
            own = replace(self, refine=1)._habitat(values)
            given = landscape.values_on(self.rasters[table.initial], own)
            return landscape.subdivided(given, model.habitat.grid.shape)
        offered = {**values, **coefficients.surroundings(model.habitat, "nodes")}

        def resident(name: str) -> Any:
            require_steady_alone(model, name)
            if stand_in is not None:
                return stand_in * offered["p"]
            return alone(model, name) if self.known is None else self.known[name]

        residents = {
            lookup: resident(name)
            for lookup, name in table.initial.species_in("alone", model.names).items()
        }
        return table.initial({**offered, **residents})

    def build(self, values: Values) -> tuple[Model, dict[str, Any]]:
        model = self.model(values)
        return model, {name: self._start(table, model, values) for name, table in self.species}

    def example(self, values: Values) -> Model:
        model = self.model(values)
        habitat = model.habitat
        for name, table in self.species:
            with located(f"species.{name}"):
                # A steady density is not known yet; refuse a start only if it is wrong for any.
                starts = (self._start(table, model, values, share) for share in (0.1, 10.0, 1.0))
                trials = [habitat.filled(np.broadcast_to(s, habitat.grid.shape), 0) for s in starts]
                trials = [without_rounding_dips(trial) for trial in trials]
                allowed = FINITE if table.signed else NONNEGATIVE
                if not any(allowed.holds(trial).all() for trial in trials):
                    allowed.require(trials[-1], "initial", habitat.grid.describe)
        return model

    def _out_of_range(self, values: Values, first: Habitat) -> Iterator[Any]:
        """Where each formula fails on the nodes, for values with members on a first axis."""
        points = first.grid.points()
        for name, axis, size in zip(AXES, first.grid.axes, self.habitat.size or (), strict=False):
            yield ~np.asarray(POSITIVE.holds(size(values)))
            points[name] = points[name] / axis.length * size(values)
        offered, resource = {**values, **points}, self.habitat.resource
        offered["p"] = resource(offered) if isinstance(resource, Formula) else first.resource
        yield ~np.asarray(POSITIVE.holds(offered["p"]))
        for _, table in self.species:
            for coefficient in table.coefficients():
                yield ~np.asarray(coefficient.allowed.holds(coefficient.formula(offered)))
            if isinstance(table.initial, Formula):
                start = table.initial(offered | dict.fromkeys(table.initial.lookups, offered["p"]))
                start = start + np.zeros(first.grid.shape)
                allowed = FINITE if table.signed else NONNEGATIVE
                yield ~allowed.holds(without_rounding_dips(start, first.space))

    def suspects(self, fixed: Values, sweep: Sweep) -> Iterator[int]:
        """Found for many members at once. Of a huge sweep, an even sample is screened."""
        first = self._habitat({**fixed, **sweep.at(0)})
        at_once = max(1, _SCREENED_AT_ONCE // math.prod(first.grid.shape))
        count = min(sweep.size, at_once * _SCREENINGS)
        for begin in range(0, count, at_once):
            share = np.arange(begin, min(begin + at_once, count)) / max(1, count - 1)
            members = np.rint(share * (sweep.size - 1)).astype(int)
            shape = (len(members), *[1] * len(first.space))
            swept = {k: v.reshape(shape) for k, v in sweep.at(members).items() if v.ndim == 1}
            for wrong in self._out_of_range({**fixed, **swept}, first):
                if wrong.ndim == len(shape):
                    yield from members[np.flatnonzero(wrong.any(first.space))[:1]].tolist()


def _check_species(table: SpeciesTable, offered: list[str], species: Collection[str]) -> None:
    if table.diffusion is None:
        raise InputError("diffusion is missing. On a habitat every species needs it.")
    if (table.growth is None) == (table.reaction is None):
        raise InputError("give exactly one of growth (the shared logistic law) and reaction.")
    for target in table.taxis:
        if target not in (known := ["resource", *species]):
            raise InputError(f"taxis: there is no species '{target}'. {suggestion(target, known)}")
    for coefficient in table.coefficients():
        with located(coefficient.key):
            coefficient.formula.check(offered)
    if table.reaction:
        with located("reaction"):
            if any(lookup.function in species for lookup in table.reaction.lookups):
                raise InputError(
                    "a delay needs a model without space. Remove the delay or the [habitat] "
                    "table; or, if a product was meant, write *."
                )
            table.reaction.check([*offered, *species, "t"])
    if isinstance(table.initial, Formula):
        with located("initial"):
            table.initial.check(offered, ["alone"])
            table.initial.species_in("alone", species)


def _species(table: SpeciesTable, values: Values) -> Species:
    def directed(parts: tuple[Formula, ...] | None) -> Any:
        return parts and tuple(_rule(part, values) for part in parts)

    return Species(
        diffusion=directed(table.diffusion),
        growth=_rule(table.growth, values),
        reaction=_rule(table.reaction, values),
        resource_taxis=directed(table.taxis.get("resource")),
        taxis={name: directed(parts) for name, parts in table.taxis.items() if name != "resource"},
        drift=directed(table.drift),
        signed=table.signed,
    )
