"""How far each member is from cosymmetry."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxpop._errors import located
from jaxpop.batching.job import Values, Variable
from jaxpop.kernels.cosymmetry import Cosymmetry, conditions, cosymmetry, require_comparable
from jaxpop.kernels.status import Status
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tasks import _base

_TABLES = {
    "coefficient": "the coefficient, averaged over the habitat",
    "mismatch": "relative gap from the cosymmetric coefficient",
    "matching": "cosymmetric coefficient with the first species as it is",
    "nearest": "nearest cosymmetric coefficient",
}


class CosymmetryTask(_base.Task):
    species: tuple[str, ...] | None = None

    def prepared(self, context: _base.Context) -> Self:
        with located("species"):
            species = require_comparable(context.model, self.species)
        return self.model_copy(update={"species": species})

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        model: Any = factory.build(values)[0]
        report: Cosymmetry = cosymmetry(model, species=self.species)
        chosen = jnp.array([model.index(name) for name in report.species])

        def by_species(name: str) -> jax.Array:
            rows = getattr(report, name)
            return jnp.full((len(model.names), *rows.shape[1:]), jnp.nan).at[chosen].set(rows)

        return [
            _base.status_variable(jnp.where(model.is_valid(), Status.ok, Status.invalid)),
            Variable("cosymmetric", (), report.holds, "whether every condition holds"),
            Variable("residual", (), report.residual, "relative residual of the field L"),
            Variable("ratio", ("species",), by_species("ratio"), "diffusion over the first's"),
            *(
                Variable(name, ("species", "condition"), by_species(name), description)
                for name, description in _TABLES.items()
            ),
        ]

    def coordinates(self, context: _base.Context) -> dict[str, Any]:
        found = jax.eval_shape(lambda model: conditions(model, self.species or ()), context.model)
        return {"condition": list(found.conditions)}


TASK = CosymmetryTask
