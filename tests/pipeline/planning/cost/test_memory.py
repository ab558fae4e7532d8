"""The memory that a plan needs, and that slices leave room for any plan."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.memory import stage_bytes
from cwslide.pipeline.planning.survey import make_survey
from cwslide.pipeline.problem.budget import Budget
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search.planned import Search
from cwslide.stackslide.stage import MAX_ROWS_BYTES
from tests.pipeline.small import settings


def needs(candidates=0, bins=0, threads=2, stages=2, rescored=(None, None), memory=2e9, **problem):
    problem = Stub(**{"band_bytes": 1e7, "held_bands": 2, "record_limit": 10**6} | problem)
    problem.config = Stub(search=Stub(memory=memory))
    first = Stub(candidates=candidates, work={counter.COARSE_BINS: 10 * bins, counter.BATCHES: 10})
    later = Stub(candidates=candidates, candidate_work={counter.COARSE_BINS: bins / 2})
    first.rescore_threshold, later.rescore_threshold = rescored
    return np.array(stage_bytes(Stub(problem=problem), [first] + [later] * (stages - 1), threads))


def large_band(memory, share):
    """The sizes of a problem whose band has that share of the largest slice."""
    budget = Budget(memory)
    band_bytes = share * budget.slice_bytes
    return {"band_bytes": band_bytes, "held_bands": 1, "record_limit": budget.record_limit(band_bytes)}


def test_memory_counts_the_records_of_all_stages_and_the_spectra_of_one():
    assert needs() == pytest.approx(4.3e8 + 2 * 7 * 1e7)
    assert needs(bins=1e6) - needs() == pytest.approx([1e7, 5e6])  # five bytes for each of two threads
    assert needs(bins=1e12, threads=1) - needs(threads=1) == pytest.approx(1.25 * MAX_ROWS_BYTES)
    assert needs(candidates=1000) - needs() == pytest.approx(2000 * 110)
    assert needs(candidates=1e15) == pytest.approx(needs(candidates=10**6))


def test_a_rescored_stage_also_holds_its_amplitudes():
    plain = needs(bins=1e6)
    assert needs(bins=1e6, rescored=(5.0, None)) - plain == pytest.approx([8e6, 0])  # four bytes for each thread
    assert needs(bins=1e6, rescored=(None, 5.0)) - plain == pytest.approx([0, 4e6])


@pytest.mark.parametrize("share", [0.5, 1])
@pytest.mark.parametrize("memory", [2.1e9, 8e9])
def test_the_greediest_stages_just_fit_beside_a_large_band(memory, share):
    band = large_band(memory, share)
    assert needs(1e15, 1e15, stages=8, **band) == pytest.approx(0.95 * memory, rel=1e-6)


@pytest.mark.parametrize("share", [0.5, 1])
@pytest.mark.parametrize("memory", [2.1e9, 3e9])
def test_the_greediest_rescored_stages_take_smaller_batches_and_fit_too(memory, share):
    band = large_band(memory, share)
    most = needs(1e15, 1e15, stages=8, rescored=(5.0, 5.0), memory=memory, **band).max()
    assert memory - 10 < most <= memory


def test_a_rescored_batch_is_whole_where_there_is_room_and_never_has_less_room_than_a_plain_one():
    budget = Budget(2e9)
    assert budget.rescored_rows_bytes(1e9) == MAX_ROWS_BYTES
    assert budget.rescored_rows_bytes(1.47e9) == 1e8  # two threads of 40 MB + 2.25 x 100 MB
    assert 2.25 * budget.rescored_rows_bytes(3e9) == pytest.approx(1.25 * MAX_ROWS_BYTES)


def test_a_search_that_is_short_of_memory_limits_the_batches_of_only_its_rescored_stages():
    config = settings(memory="600 MB", followup=False)
    config["stage"][0] |= {"threshold": 60, "rescore_threshold": 5}
    config["stage"][1] |= {"threshold": 40}
    del config["search"]["snr"]
    problem = open_problem(config)
    stages = Search(problem, make_survey(problem)).band(0).stages
    assert [stage.most_rows_bytes / MAX_ROWS_BYTES for stage in stages] == pytest.approx([1.25 / 2.25, 1])


def test_two_bands_are_held_if_they_are_no_larger_than_one_slice():
    budget = Budget(2e9)
    assert [budget.held_bands(share * budget.slice_bytes) for share in (0.49, 0.51)] == [2, 1]
    assert budget.record_limit(1e7) == 10**6
