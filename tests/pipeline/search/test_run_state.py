"""What a run's state makes of its records, and what the driver and the jobs do with it. The tasks are stand-ins."""

from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide import InputError
from cwslide.data.patches import Glitch
from cwslide.followup.residual import Cleaning
from cwslide.pipeline.execution import journal
from cwslide.pipeline.execution.workers import this_thread
from cwslide.pipeline.search import jobs, tasks
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.driver import Driver
from cwslide.pipeline.search.records import BandRecipe, BandResult, CleaningResult
from cwslide.pipeline.search.run_state import RunState
from cwslide.stackslide.engine import Seconds
from tests.helpers import bands
from tests.pipeline.small import at


def search(toplist=None, band_seconds=(1.0,)):
    """Three stages, in bands that are each their own only neighbour."""
    plan = Stub(setups=[0, 1, 2])
    problem = Stub(
        bands=bands(*[[(1e3 * k, 1e3 * k + 1e3)] for k in range(len(band_seconds))]), neighbours=lambda band: [band]
    )
    return Stub(
        problem=problem,
        survey=Stub(plans=[plan]),
        settings=Stub(toplist=toplist),
        record_limit=toplist or 10,
        tiers=[0] * len(band_seconds),
        plan_of=lambda band: plan,
        band_seconds=np.array(band_seconds),
    )


def cleaned(band=0, units=2):
    return CleaningResult(BandRecipe(band, "data", units, Cleaning()), (), 0.5, 1e-23)


def counts_with(stage, *values):
    counts = SearchCounts.empty(3, 10)
    found = at([100.0] * len(values), values)
    counts.stages[stage].kept.add(found)
    counts.stages[stage].see(found)
    counts.stages[stage].seconds = Seconds(total=2.0)
    return counts


def test_a_journal_gives_back_the_units_the_top_lists_the_loudest_and_the_fates(tmp_path):
    path = tmp_path / "search.journal"
    with journal.appending(path) as append:
        written = RunState(search(), "run", append)
        written.save_cleaning(cleaned())
        unit = counts_with(0, 70, 90)
        unit.fates = np.array([[4, 1, 55, 0.25]])
        written.save_unit(0, 1, unit)
        for _ in range(2):
            written.save_top_list_part(0, 1, 5, counts_with(1, 80))
    state = RunState(search(), "run")
    state.read([path])
    assert state.missing(0).tolist() == [0] and state.seconds[0] == 4
    assert state.has_top_list_part(0, 1, 5) and not state.has_top_list_part(0, 2, 5)
    assert [stage.kept.sorted().value.tolist() for stage in state.totals[0].stages] == [[90, 70], [80], []]
    assert [stage.loudest.value.tolist() for stage in state.pass_of(0, 0).found.stages] == [[90], [80], []]
    assert np.vstack(state.fates).tolist() == [[4, 1, 55, 0.25]]

    partly = RunState(search(), "run")
    partly.read([path], only_cleaning=True)
    assert partly.cleaned == {0: cleaned()} and partly.missing(0).tolist() == [0, 1]


def test_top_lists_are_refined_in_turn_and_each_step_shows_in_its_bar(monkeypatch):
    floors, refined, bars = [], [], {}

    def search_unit(search, recipe, unit, floor):
        floors.append(floor)
        return counts_with(0, 100 + unit, 200 + unit)

    def refine_top_list(search, recipe, stage, entries):
        refined.append((stage, entries.value.tolist()))
        return counts_with(stage, *(entries.value + 10))

    def bar(name, total):
        bars[name] = (total, [])
        return bars[name][1].append

    monkeypatch.setattr(tasks, "clean_band", lambda search, band: cleaned(band))
    monkeypatch.setattr(tasks, "search_unit", search_unit)
    monkeypatch.setattr(tasks, "refine_top_list", refine_top_list)
    monkeypatch.setattr(tasks, "follow_up_band", lambda *_: (BandResult((), (), None, []), counts_with(2, 1)))
    with this_thread() as workers:
        driver = Driver(search(toplist=2), workers, RunState(search(toplist=2)), Stub(bar=bar))
        driver.run([0])
    assert refined == [(1, [201, 200]), (2, [211, 210])]
    assert floors[0] == -1 and 199.99 < driver._top_list_floor() < 200
    assert {name: sum(steps) for name, (_, steps) in bars.items()} == {name: total for name, (total, _) in bars.items()}
    assert list(bars) == ["Cleaning", "Searching", "Stage 2", "Stage 3", "Following up"]


@pytest.mark.parametrize("is_finished", [False, True])
@pytest.mark.parametrize("damaged", [[(0, 0)], [(0, 1)], [(1, 1)], [(0, 0), (1, 1)]])
def test_a_damaged_unit_of_an_earlier_pass_is_searched_again_on_that_passs_data(monkeypatch, damaged, is_finished):
    """Unit 1 of two is repeated twice. The number of glitches in a cleaning is that of the pass that it is for."""
    searched = []

    def search_unit(search, recipe, unit, floor):
        searched.append((len(recipe.cleaning.glitches), unit))
        return counts_with(0, 100 + unit)

    def follow_up_band(search, recipe, before, leads):
        number = len(recipe.cleaning.glitches)
        cleaning = Cleaning(glitches=(Glitch("H1", 0),) * (number + 1))
        return BandResult((), (), None, [], repeat=(1,) if number < 2 else (), cleaning=cleaning), counts_with(2, 1)

    def run(state):
        with this_thread() as workers:
            Driver(search(), workers, state).run([0])
        return state.is_searched(0), state.is_finished(0), state.totals[0].stages[0].kept.sorted().value.tolist()

    monkeypatch.setattr(tasks, "clean_band", lambda search, band: cleaned(band))
    monkeypatch.setattr(tasks, "search_unit", search_unit)
    monkeypatch.setattr(tasks, "follow_up_band", follow_up_band)
    records = []
    assert run(RunState(search(), append=records.append)) == (True, True, [101, 100])
    assert searched == [(0, 0), (0, 1), (1, 1), (2, 1)]

    searched.clear()
    resumed = RunState(search())
    for record in records if is_finished else records[:-2]:
        if (record.get("pass"), record.get("unit")) not in damaged:
            resumed._enter(record)
    assert run(resumed) == (True, True, [101, 100])
    assert searched == damaged + ([] if is_finished else [(2, 1)])


def test_neighbouring_units_go_to_different_jobs():
    """The stride through 10 units is 7, the first from 0.618 x 10 that reaches them all."""
    owners = jobs.Array(search(), 2).owners(0, np.arange(10), 10)
    assert owners.tolist() == [1 + (7 * unit % 10 >= 5) for unit in range(10)]


@pytest.fixture
def job_run(monkeypatch):
    """Bands of equal cost, of which each of three jobs has two thirds of one. It lists what a job asks for."""
    steps = []
    state = Stub(cleaned={0: cleaned(0, 3)}, missing=lambda band: np.arange(3), is_searched=lambda band: True)
    state.read = lambda paths: steps.append([path.stem for path in paths])
    driver = Stub(search=search(band_seconds=(1.0, 1.0)), state=state, bands=range(2))
    driver.clean = lambda bands: steps.append(("clean", bands))
    driver.search_units = lambda bands, units_of: steps.append(("search", units_of(0).tolist()))
    driver.finish = lambda bands: steps.append(("finish", bands))

    @contextmanager
    def open_run(*_, **__):
        yield driver, None

    monkeypatch.setattr(jobs, "open_run", open_run)
    monkeypatch.setattr(jobs, "open_problem", lambda config: Stub(config=Stub(search=Stub(toplist=None))))
    monkeypatch.setattr(jobs, "save_data_location", lambda folder, problem, count: steps.append(count))
    monkeypatch.setattr(jobs, "journals", lambda _: map(Path, ["job-2-of-3", "job-3-of-3", "job-3-of-4"]))
    return steps


def test_a_job_reads_what_bears_on_its_bands_before_and_after_its_own_units(job_run):
    jobs.search_job({}, "run", "1/3")
    read = ["job-2-of-3", "job-3-of-4"]
    assert job_run == [3, read, ("clean", [0]), ("search", [0, 1]), read, ("finish", [0])]


@pytest.mark.parametrize(
    ("bands", "most_named", "parts"),
    [
        ([0], 3, ["3 units are missing", "2. 4 saved results", "Run --job 1/3, 2/3 again"]),
        ([0], 2, ["3 units are missing", "1, ...."]),
        ([1], 3, ["Units are missing from run: all of band 1.", "Run --job 2/3, 3/3 again"]),
    ],
)
def test_a_merge_names_the_missing_units_and_their_jobs(monkeypatch, bands, most_named, parts):
    monkeypatch.setattr(jobs, "job_count", lambda folder: 3)
    two_bands = search(band_seconds=(1.0, 1.0))
    state = RunState(two_bands)
    state.save_cleaning(cleaned(0, 3))
    state.foreign = 4
    with pytest.raises(InputError) as refusal:
        jobs._refuse_missing(Path("run"), Stub(search=two_bands, state=state, bands=bands), most_named)
    assert [part for part in parts if part not in str(refusal.value)] == []
