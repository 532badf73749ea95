import importlib.metadata
import os

import jax
import pytest

from jaxpop.compilation import programs  # jaxpop's settings come before any test starts JAX.

# The tests compile for far longer than they compute. The smoke tests keep a user's settings.
_QUICK = " --xla_backend_optimization_level=1"
_QUICK += f" --xla_disable_hlo_passes={','.join(programs._NOT_WORTH_IT)}"
if importlib.metadata.version("jax").startswith("0.10."):  # An unknown flag ends the process.
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
if "JAXPOP_TEST_AS_SHIPPED" not in os.environ and _QUICK not in os.environ["XLA_FLAGS"]:
    os.environ["XLA_FLAGS"] += _QUICK


@pytest.fixture(scope="session", autouse=True)
def _quick_transformations():
    """What a test itself puts under `jit` runs briefly, so only jaxpop's programs are optimised."""
    optimised = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": False}
    with pytest.MonkeyPatch.context() as patch:
        if "JAXPOP_TEST_AS_SHIPPED" not in os.environ:
            own = programs._options
            patch.setattr(programs, "_options", lambda signature: optimised | own(signature))
            jax.config.update("jax_disable_most_optimizations", True)
        yield


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """The tests' processes share their programs, but not with whoever runs them."""
    base = tmp_path_factory.getbasetemp()
    run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPOP_CACHE", os.environ.get("JAXPOP_TEST_CACHE", str(run / "cache")))
        yield
