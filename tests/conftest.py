import os

import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
os.environ["MACGYM_CACHE"] = "off"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=int(os.environ.get("EXAMPLES", "40")),
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    """Switches the disk cache on, in a folder of the test's own."""
    monkeypatch.setenv("MACGYM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def pytest_collection_modifyitems(items):
    # The manual's samples take longest. Run last, they would leave the other worker idle.
    items.sort(key=lambda item: item.path.name != "test_docs.py")
