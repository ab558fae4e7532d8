"""What the driver hands out, in what order, and what its state makes of the records. The tasks are stand-ins."""

import random
from dataclasses import replace

import numpy as np
import pytest

from cwslide import InputError
from cwslide.followup.residual import Cleaning
from cwslide.pipeline.execution.workers import this_thread
from cwslide.pipeline.planning.cost import timings
from cwslide.pipeline.planning.survey import make_survey
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search import tasks, top_lists
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.disturbances import left_out
from cwslide.pipeline.search.driver import Driver
from cwslide.pipeline.search.jobs import Array
from cwslide.pipeline.search.planned import Search, unit_flop
from cwslide.pipeline.search.records import BandRecipe, BandResult, CleaningResult
from cwslide.pipeline.search.run_state import RunState
from cwslide.stackslide.engine import Seconds
from tests.pipeline import small
from tests.pipeline.small import at


class Script:
    """Three units in each band. The limit binds in unit 1 of band 0, until `sources` have been taken out."""

    def __init__(self, monkeypatch, search, sources=0, removable=9):
        self.search, self.sources, self.removable = search, sources, removable
        self.units, self.leads, self.records = [], [], []
        for name in ("clean_band", "search_unit", "follow_up_band"):
            monkeypatch.setattr(tasks, name, getattr(self, name))

    def run(self, records=()):
        state = RunState(self.search, "run", self.records.append)
        for record in records:
            state._enter(record)
        with this_thread() as workers:
            driver = Driver(self.search, workers, state)
            driver.run(driver.bands)
        return state

    def clean_band(self, search, index):
        return CleaningResult(BandRecipe(index, "data", 3, Cleaning()), (), 0.5, 1e-23)

    def search_unit(self, search, cleaned, number, floor):
        removed = len(cleaned.cleaning.sources)
        self.units.append((cleaned.index, number, removed))
        counts = SearchCounts.empty(3, 10)
        counts.stages[0].templates, counts.stages[0].seconds = 100, Seconds(total=1.0)
        if (cleaned.index, number) == (0, 1) and removed < self.sources:
            counts.note(left_out(0, at([100.001], [77]), 1))
            counts.peaks.add(at([100.001], [300]))
        if (cleaned.index, number) == (1, 0):
            counts.peaks.add(at([100.003, 100.004], [200, 20]))
        return counts

    def follow_up_band(self, search, cleaned, before, leads):
        self.leads.append((cleaned.index, leads.peaks.value.tolist()))
        repeat = leads.repeatable if len(cleaned.cleaning.sources) < self.removable else ()
        cleaning = Cleaning((*cleaned.cleaning.sources, small.source(20))) if repeat else None
        counts = SearchCounts.empty(3, 10)
        counts.stages[2].seconds = Seconds(total=0.25)
        return BandResult((), (), None, [], repeat=repeat, cleaning=cleaning), counts


@pytest.mark.parametrize(
    ("sources", "removable", "repeats", "is_disturbed"),
    [(0, 9, 0, False), (1, 9, 1, False), (2, 9, 2, False), (5, 9, 2, True), (1, 0, 0, True)],
)
def test_a_limited_unit_is_searched_again_while_that_can_help(monkeypatch, sources, removable, repeats, is_disturbed):
    script = Script(monkeypatch, small.planned(), sources, removable)
    state = script.run()
    assert script.units == [(0, 0, 0), (0, 1, 0), (0, 2, 0), *((0, 1, n + 1) for n in range(repeats))]
    assert bool(state.final(0)[1].disturbances) == is_disturbed and state.repeated_units == repeats
    (totals,) = state.closed_totals()
    assert totals.stages[0].templates == 300  # a repeat adds only its cost
    assert totals.seconds == state.seconds[0] == 3 + repeats + 0.25 * (1 + repeats)


def test_a_run_resumes_from_any_record_in_any_order_and_redoes_nothing(monkeypatch):
    whole = Script(monkeypatch, small.planned(), sources=2)
    seconds = whole.run().seconds[0]
    for count in range(len(whole.records) + 1):
        saved = whole.records[:count] * 2
        random.Random(count).shuffle(saved)
        rest = Script(monkeypatch, small.planned(), sources=2)
        assert rest.run(saved).seconds[0] == seconds and len(rest.records) == len(whole.records) - count


def test_records_of_another_run_or_other_data_do_not_count(monkeypatch):
    first = Script(monkeypatch, small.planned())
    first.run()
    cleaning, one, other = first.records[:3]
    again = Script(monkeypatch, small.planned())
    state = again.run([cleaning, one | {"run": "another"}, other | {"stamp": ["other data", 3]}])
    assert state.foreign == 2 and len(again.units) == 3


@pytest.mark.parametrize("sources", [0, 1])
def test_a_band_with_peaks_also_tries_its_neighbours_likely_sources(monkeypatch, sources):
    script = Script(monkeypatch, small.planned(band_width=0.01), sources)
    script.run()
    if sources:
        assert script.leads == [(0, [300, 200]), (1, [300, 200, 20]), (0, [])]
    else:
        assert script.leads == [(0, []), (1, [200, 20])]


def test_units_grow_as_the_root_of_the_search_between_their_bounds():
    assert unit_flop(1e16) / unit_flop(1e14) == pytest.approx(10)
    assert unit_flop(1.2e10) == 1e9 and unit_flop(1e3) == 2e8 and unit_flop(1e25) == 1.2e13


def test_the_units_and_the_limits_do_not_depend_on_a_kernels_cost(monkeypatch):

    def decided(config):
        problem = open_problem(config)
        search = Search(problem, make_survey(problem))
        return search.survey, search.wanted_units(search.band(0))

    survey, units = decided(small.settings())
    monkeypatch.setitem(timings.NANOSECONDS, "layout", {k: 30 * v for k, v in timings.NANOSECONDS["layout"].items()})
    again, units_again = decided(survey.settings)
    assert units_again == units
    assert again.plans[0].baseline == survey.plans[0].baseline


def test_a_units_share_of_the_record():
    search, short = small.planned(), small.planned(max_candidates=100)
    band = search.band(0)
    assert search.record_limit == 10**6 and search.unit_record_limit(band, 1000) == 2000
    assert search.unit_record_limit(band, 1) == 10**6 and search.unit_record_limit(band, 10**9) == 3
    assert short.unit_record_limit(band, 1000) == 100 and short.unit_record_limit(band, 10**5) == 10
    assert small.planned(toplist=30).unit_record_limit(band, 10**9) == 30


def test_a_top_list_is_cut_by_band_and_then_by_frequency():
    entries = at([100.019, 100.001, 100.012, 100.011, 100.002], [5, 4, 3, 2, 1])
    parts = top_lists.parts_of(small.planned(band_width=0.01).problem, entries, size=2)
    assert [(band, part, some.value.tolist()) for band, part, some in parts] == [
        (0, 0, [4, 1]),
        (1, 0, [2, 3]),
        (1, 1, [5]),
    ]


@pytest.mark.parametrize("jobs", [1, 2, 3, 7])
def test_each_unit_has_one_job_and_the_jobs_have_equal_shares(jobs):
    array = Array(small.planned(band_width=0.01), jobs)
    owners = [array.owners(band, np.arange(210), 210) for band in (0, 1)]
    assert all(set(own) <= set(array.sharers(band)) for band, own in enumerate(owners))
    assert np.bincount(np.concatenate(owners))[1:] == pytest.approx([420 / jobs] * jobs, abs=2)


def test_changed_data_are_refused():
    search = small.planned()
    cleaned = tasks.clean_band(search, 0).recipe
    assert tasks.open_band(search, cleaned).digest == cleaned.digest
    with pytest.raises(InputError, match="not those that this run began with"):
        tasks.open_band(search, replace(cleaned, digest="other"))
