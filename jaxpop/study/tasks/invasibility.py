"""Whether each of two species can invade the other."""

import re
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpop._errors import InputError
from jaxpop.batching.job import Values, Variable
from jaxpop.kernels.invasibility import Invasion, invasibility, zone_of
from jaxpop.kernels.status import REMEDIES, Status
from jaxpop.kernels.steady import require_autonomous
from jaxpop.model.base import AbstractModel
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tasks import _base
from jaxpop.study.tasks.steady import exponent_variable


class Invasibility(_base.Task):
    def is_staged(self, model: AbstractModel) -> bool:
        return True

    def prepared(self, context: _base.Context) -> Self:
        if len(context.model.names) != 2 or not _base.space(context.model):
            raise InputError(
                "invasibility compares two species on a habitat. For other models, use the task "
                "steady and start the invader at 0."
            )
        require_autonomous(context.model)
        return self

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        model = factory.build(values)[0]
        found = invasibility(model, quick)
        zone = jnp.asarray(zone_of(found.exponents, found.persists_alone), jnp.int8)
        return [
            _base.status_variable(found.status),
            Variable("zone", (), zone, "what mutual invasion foretells"),
            exponent_variable(found.exponents),
            Variable(
                "persists_alone",
                ("species",),
                found.persists_alone,
                "whether it persists by itself",
            ),
            *_base.peclet_variables(model, found.residents),
        ]

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        u, v = (re.sub(r"\W", "_", name) + "_alone" for name in result["species"].values)
        words = {zone: zone.name for zone in Invasion} | {
            Invasion.first_alone: u,
            Invasion.second_alone: v,
        }
        flags = {
            "flag_values": np.array(list(words), np.int8),
            "flag_meanings": " ".join(words.values()),
        }
        return result.assign(zone=result["zone"].assign_attrs(flags))

    def remedies(self) -> dict[Status, str]:
        return REMEDIES | {
            Status.not_converged: (
                "had a species that reaches no steady state by itself, or whose exponent was not "
                "found. Check its reaction, or use the task `outcome`."
            )
        }


TASK = Invasibility
