import pytest

import jaxpop  # noqa: F401  Its settings must be made before any test starts JAX.


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """The command must not write into the cache of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPOP_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
