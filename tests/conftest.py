import json
import os

import matplotlib.style
import pytest
from hypothesis import settings

from cwslide import reporting
from cwslide.pipeline.planning.cost import calibration
from cwslide.pipeline.planning.cost.timings import NOMINAL

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _reference_timings(tmp_path_factory):
    """A ready calibration, so that no plan depends on this machine's speed. Child processes inherit it."""
    os.environ["CWSLIDE_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    calibration.cache_path().write_text(json.dumps({"format_version": calibration.VERSION, "scales": NOMINAL.scales}))


@pytest.fixture(autouse=True, scope="session")
def _no_unasked_pdfs():
    """Studies in tests are too small for their PDFs to be worth the seconds. tests/pipeline/report/ draws those."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reporting, "_write_figures", lambda run: None)
        yield


@pytest.fixture(autouse=True, scope="module")
def _plain_matplotlib():
    """Importing gwpy changes matplotlib's settings, which would reach whatever tests come later."""
    with matplotlib.style.context("default"):
        yield


def pytest_collection_modifyitems(items):
    """The order in which two workers finish soonest: while the manual compiles the kernels, the other needs few."""
    light = ["data/", "paper/", "settings/", "signals/", "test_machines", "datasets/"]
    order = ["test_manual", *light, "test_workers", "studies/", "test_hard_data", "test_following", "test_stored"]
    items.sort(
        key=lambda item: next((i for i, name in enumerate(order) if name in item.nodeid.split("::")[0]), len(order))
    )
