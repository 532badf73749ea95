"""Every tolerance assumes float64, which each process and thread can turn off."""

import platform
import warnings

import jax.numpy as jnp

from jaxpop._errors import InputError, JaxpopWarning

_REMEDY = "Unset JAX_ENABLE_X64, and leave the option jax_enable_x64 on."


def _has_float64() -> bool:
    return jnp.result_type(float) == jnp.float64


def require_float64() -> None:
    if not _has_float64():
        raise InputError(
            f"jaxpop needs float64 to check its answers, but JAX on {platform.node()} runs "
            f"in float32. {_REMEDY}"
        )


def expect_float64() -> None:
    """For the functions of one member, whose caller may have chosen float32 on purpose."""
    if not _has_float64():
        warnings.warn(
            f"JAX runs in float32, so jaxpop's statuses and tolerances do not hold. {_REMEDY}",
            JaxpopWarning,
            stacklevel=1,
        )
