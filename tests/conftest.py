import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """Keeps the calibration out of the home folder. Every test process shares it."""
    os.environ["CWSLIDE_CACHE"] = str(tmp_path_factory.getbasetemp().parent / "cwslide-cache")
