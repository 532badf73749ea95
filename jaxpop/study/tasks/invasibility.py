"""Whether each of two species can invade the other."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from jaxpop._deferred import xr
from jaxpop._errors import InputError
from jaxpop.batching import states
from jaxpop.batching.invasibility import against_the_other
from jaxpop.batching.job import Variable
from jaxpop.batching.members import Members
from jaxpop.batching.zones import Invasion, zone_of
from jaxpop.io import cf
from jaxpop.kernels.calendar import require_steady_or_periodic
from jaxpop.kernels.spectrum import require_invader
from jaxpop.kernels.status import REMEDIES, Status
from jaxpop.study.answers import equilibria
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._variables import EXPONENT, STATUS, peclet_variables


class Invasibility(_base.Task):
    answer = staticmethod(equilibria.invasibility)

    def prepared(self, context: _base.Context) -> Self:
        if len(context.model.names) != 2 or not _base.space(context.model):
            raise InputError(
                "invasibility compares two species on a habitat. For other models, use the task "
                "steady and start the invader at 0."
            )
        require_steady_or_periodic(context.model)
        for name in context.model.names:
            require_invader(context.model, name)
        return self

    def variables(self, context: _base.Context) -> Iterable[Variable]:
        return [
            STATUS,
            Variable("zone", (), "what mutual invasion foretells", np.int8),
            EXPONENT,
            Variable("persists_alone", ("species",), "whether it persists by itself", bool),
            *peclet_variables(context.model),
        ]

    def compute(self, members: Members, context: _base.Context) -> dict[str, Any]:
        found = (against_the_other(members, invader=invader) for invader in (0, 1))
        statuses, exponents, invaded = map(np.array, zip(*found, strict=True))
        exponents = np.where(statuses.any(0), np.nan, exponents)
        persists = (
            (abs(invaded) > 0).reshape(2, members.count, -1).any(2) & ~statuses.astype(bool)
        )[::-1]
        return {
            "status": statuses.max(0),
            "zone": zone_of(exponents, persists),
            "invasion_exponent": exponents.T,
            "persists_alone": persists.T,
            "cell_peclet": states.peclet(members, *invaded),
        }

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        u, v = (re.sub(r"\W", "_", name) + "_alone" for name in result["species"].values)
        flags = cf.flags(Invasion, {Invasion.first_alone: u, Invasion.second_alone: v})
        return result.assign(zone=result["zone"].assign_attrs(flags))

    def remedies(self) -> dict[Status, str]:
        return REMEDIES | {
            Status.not_converged: (
                "had a species that reaches no steady state by itself, or whose exponent was not "
                "found. Check its reaction, or use the task `outcome`."
            )
        }


TASK = Invasibility
