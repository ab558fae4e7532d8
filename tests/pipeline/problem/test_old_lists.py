"""A follow-up that release 0.2.0 began keeps its regions. The expected values are what that release gave."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.data.catalog import Catalog
from cwslide.pipeline.problem import old_lists
from cwslide.pipeline.problem.inputs import make_problem
from cwslide.pipeline.problem.lists.first_search import FirstSearch
from cwslide.pipeline.problem.old_lists import as_begun
from cwslide.pipeline.settings.candidates_config import CandidatesSection
from cwslide.pipeline.settings.loading import validate
from cwslide.pipeline.settings.readers.candidates.listing import GridSteps, Stacking
from cwslide.pipeline.settings.search_config import GivenConfig
from cwslide.stackslide.candidates import Candidates
from tests.helpers import DAY, START, header, starts

CATALOG = Catalog(tuple(header(name, starts(3), 49.9, 0.2) for name in ("H1", "L1")), ())
ROWS = "freq,f1dot,alpha,delta,snr\n50.0031,-3.3e-10,2,0.5,1\n50.003101,-3.3e-10,2,0.5,3\n50.02,-1e-10,2,0.5,2\n"
SPACE = {"freq": [50.0031, 50.02], "f1dot": [-3.3e-10, -1e-10], "f2dot": [0, 0], "f3dot": [0, 0]}
LISTED = {"segment_length": DAY, "mismatch": 0.5, "ref_time": START + 1.5 * DAY, "segments": 2}


def save(folder, settings, version=2):
    (folder / "run.json").write_text(
        json.dumps({"format_version": version, "inputs": {"settings": settings}, "made": {}})
    )


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "list.csv").write_text(ROWS)
    config = {
        "data": {"files": "unread"},
        "search": {"snr": 11},
        "candidates": LISTED | {"file": tmp_path / "list.csv"},
    }
    return make_problem(validate(config, GivenConfig, "test"), CATALOG)


def test_a_run_of_that_release_is_posed_as_it_was(problem, tmp_path):
    save(tmp_path, {"candidates": LISTED, "space": SPACE})
    old = as_begun(problem, tmp_path)
    assert old.settings["candidates"] == LISTED and old.settings["space"] == SPACE
    assert old.space.is_directed and old.listed.led_by.tolist() == [0, 0, 2]
    assert old.space.spins[:2].ravel() == pytest.approx(
        [50.00309075287647, 50.02000924712354, -5.37256687869809e-10, 1.0725668786980902e-10], rel=1e-9, abs=0
    )
    assert "--overwrite" in old.listed.record(old.space)["assumes"]


def test_a_new_run_is_never_taken_for_one(problem, tmp_path):
    assert as_begun(problem, tmp_path) is as_begun(problem, None) is problem
    save(tmp_path, problem.settings, version=4)
    assert as_begun(problem, tmp_path) is problem and not problem.space.is_directed
    save(tmp_path, problem.settings, version=3)
    assert as_begun(problem, tmp_path).listed is problem.listed and as_begun(problem, tmp_path).is_level_only


@pytest.mark.parametrize(
    ("segments", "most", "ref_time", "span"),
    [
        (None, 1, 1050, (1000, 1100)),
        (None, 4, 1050, (1030, 1070)),
        (8, 4, 1050, (1000, 1100)),
        (6, 4, 1050, (1020, 1080)),
        (8, 4, 900, (860, 940)),
    ],
)
def test_its_span_is_the_datas_if_the_segments_about_fill_them_and_else_round_ref_time(segments, most, ref_time, span):
    settings = SimpleNamespace(segments=segments, span=None, segment_length=10)
    listing = SimpleNamespace(stacking=Stacking(10, most, (0, 2000)))
    assert old_lists._span(SimpleNamespace(settings=settings, listing=listing, ref_time=ref_time), (1000, 1100)) == span


def test_its_grid_is_refined_only_by_a_factor_that_was_set():
    assert old_lists._grid(GridSteps((2, 12, 5), (3, None), sky=0.1)) == GridSteps((2, 4), sky=0.1)


@pytest.mark.parametrize(
    ("rows", "listed", "refined"),
    [
        (1, LISTED, ("freq", "f2dot", "sky")),
        (2, LISTED, ("freq", "f2dot")),
        (1, {"freq": 1e-6, "sky": 0}, ("freq", "f2dot")),
        (2, {"freq": 1e-6, "sky": 0.1}, ("freq", "f2dot", "sky")),
    ],
)
def test_it_guesses_from_the_rows_what_was_fixed(rows, listed, refined):
    section = CandidatesSection(file="", **listed)
    candidates = Candidates.of(np.tile([1.0, 0, 0], (rows, 1)), np.tile([50.0, 0, 0, 0], (rows, 1)))
    ranges = {"freq": (49, 51), "f1dot": (0, 0), "f3dot": (0, 0)}
    first = FirstSearch(None, section, START, candidates, (0, 0), ranges, (), (), False, ())
    assert old_lists._as_understood(first, section, CATALOG).refined == refined


def test_a_list_with_no_statistic_keeps_its_other_columns(tmp_path):
    (tmp_path / "list.csv").write_text(ROWS)
    listing = old_lists._as_read(CandidatesSection(file=tmp_path / "list.csv"))
    assert set(listing.columns) == {"freq", "f1dot", "alpha", "delta"}
