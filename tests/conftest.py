import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Every kernel that the tests run checks its array bounds, in subprocesses too, unless the caller says otherwise.
os.environ.setdefault("KINSEEK_CHECK_BOUNDS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """Public data that is too large to ship."""
    folder = os.environ.get("KINSEEK_TEST_DATA")
    if not folder:
        pytest.skip("KINSEEK_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture
def write(tmp_path):
    def write_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file
