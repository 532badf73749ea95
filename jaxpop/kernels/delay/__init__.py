"""The analyses of a `DelayModel`. Importing them registers each with its general function."""

from jaxpop.kernels.delay import outcome, roots, trajectory
from jaxpop.model.delay import DelayModel

__all__ = ["DelayModel", "outcome", "roots", "trajectory"]
