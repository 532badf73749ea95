"""The process-wide JAX settings that importing jaxpop makes, without importing JAX."""

import os
import sys

_EXTRA = "--xla_backend_extra_options="
_LOOPS = "xla_cpu_small_while_loop_byte_threshold"


def with_fused_loops(flags: str) -> str:
    """`XLA_FLAGS` that let XLA compile a sweep over nodes as one kernel. The user's own stay."""
    if _LOOPS in flags:
        return flags
    option = f"{_EXTRA}{_LOOPS}=1000000000"
    if _EXTRA in flags:
        return flags.replace(_EXTRA, f"{option},", 1)
    return f"{flags} {option}".strip()


def configure() -> None:
    """Turn on float64 and fused loops, unless the environment says otherwise."""
    os.environ["XLA_FLAGS"] = with_fused_loops(os.environ.get("XLA_FLAGS", ""))
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
