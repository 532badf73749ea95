import os

import pytest

import jaxpop  # noqa: F401  Its settings must be made before any test starts JAX.


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """The tests' processes share their programs, but not with whoever runs them."""
    base = tmp_path_factory.getbasetemp()
    run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPOP_CACHE", os.environ.get("JAXPOP_TEST_CACHE", str(run / "cache")))
        yield
