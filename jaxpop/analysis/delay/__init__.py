"""The analyses of a `DelayModel`. Importing them registers each with its general function."""

from jaxpop.analysis.delay import fate, roots, trajectory
from jaxpop.model.delay import DelayModel

__all__ = ["DelayModel", "fate", "roots", "trajectory"]
