import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def arviz(tmp_path_factory):
    """Importing ArviZ rewrites a file in the user's cache, on which parallel workers would race."""
    with FileLock(tmp_path_factory.getbasetemp().parent / "arviz.lock"):
        import arviz
    return arviz
