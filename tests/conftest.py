import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.fixtures", "tests.support.postgres"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and test cases."""
    folder = Path(os.environ.get("SPARMATCH_SHARED") or Path(__file__).parents[2] / "shared")
    if not (folder / "cases").is_dir():
        reason = "the outside data is absent: point SPARMATCH_SHARED at it"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
