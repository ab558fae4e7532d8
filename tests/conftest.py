import json
import os

import pytest
from hypothesis import settings

from cwslide.pipeline.planning import calibration
from cwslide.pipeline.planning.timings import NOMINAL

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _reference_timings(tmp_path_factory):
    """A ready calibration, so that no plan depends on this machine's speed. Child processes inherit it."""
    os.environ["CWSLIDE_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    calibration.cache_path().write_text(json.dumps({"format_version": calibration.VERSION, "scales": NOMINAL.scales}))
