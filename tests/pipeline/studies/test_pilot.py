"""How a pilot scales its sample up to the whole search. The search is a stand-in with known costs."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.studies import pilot
from cwslide.stackslide.engine import Seconds

HALFWAY = Stub(random=lambda size=(): np.full(size, 0.5))


def test_bands_are_drawn_at_even_steps_through_the_cost():
    bands, chances = pilot.draw_bands(np.array([1.0, 12, 1, 2, 4]), 4, HALFWAY)  # at 2.5, 7.5, 12.5 and 17.5 of 20
    assert bands.tolist() == [1, 4] and chances == pytest.approx([4 * 0.6 / 3, 4 * 0.2])
    beyond_the_end = Stub(random=lambda: 1.5)
    assert pilot.draw_bands(np.ones(3), 1, beyond_the_end)[0].tolist() == [2]


@pytest.mark.parametrize(("n_bands", "error"), [(2, np.hypot(2, 8)), (7, 80 - 20)])
def test_each_band_counts_inversely_to_its_chance(monkeypatch, n_bands, error):
    def pilot_of(search, index, seconds, timings, rng):
        assert seconds == pilot.PILOT_SECONDS / 2
        return [
            {"cpu_seconds": 10, "error": 1, "units": 12, "candidates": [3, 5]},
            {"cpu_seconds": 20, "error": 2, "units": 14, "candidates": [7]},
        ][index]

    monkeypatch.setattr(pilot, "draw_bands", lambda *_: (np.arange(2), np.array([0.5, 0.25])))
    monkeypatch.setattr(pilot, "_pilot_of", pilot_of)
    found = pilot.run_pilot(Stub(band_seconds=np.ones(n_bands)), None)
    assert (found["cpu_seconds"], found["error"]) == pytest.approx((100, error))
    assert (found["units"], found["candidates"]) == (26, [34, 10])


def sampled(monkeypatch, seconds, toplist=None):
    """A band of 100 units, 50 s and a quarter of 9600 templates. Even units take 3 s for 10, and odd 5 s for 30."""
    searched, laid_out = [], []

    def search_unit(band, unit, count):
        searched.append(unit)
        counts = SearchCounts.empty(2, 10)
        counts.stages[0].templates = 30 if unit % 2 else 10
        counts.stages[0].seconds = Seconds(total=5.0 if unit % 2 else 3.0)
        counts.stages[0].candidates = 2
        return counts

    def unit(number, count):
        laid_out.append(number)
        return iter(())

    plan = Stub(setups=[0, 1], forecast=[Stub(templates=9600), None], seconds=lambda _: 200)
    space = Stub(spins=np.array([[100, 101]]))
    band = Stub(index=0, stages=[0, 1], plan=plan, space=space, hierarchy=Stub(partition=Stub(unit=unit)))
    search = Stub(band_seconds=[50], tier_shares=[0.25], settings=Stub(toplist=toplist), problem=Stub(listed=None))
    search.wanted_units = lambda band, size: 6e11 / size  # the band's operations
    search.count_units, search.search_unit = lambda band, size=2.4e10: round(7.2e11 / size), search_unit
    monkeypatch.setattr(pilot.tasks, "clean_band", lambda *_: Stub(recipe=None, seconds=7))
    monkeypatch.setattr(pilot.tasks, "open_band", lambda *_: band)
    monkeypatch.setattr(pilot.tasks, "follow_up_band", lambda *_: (None, Stub(seconds=4)))
    monkeypatch.setattr(pilot, "price", lambda *_: 36)
    found = pilot._pilot_of(search, 0, seconds, None, HALFWAY)
    assert laid_out == searched
    return found, searched


@pytest.mark.parametrize(("toplist", "once"), [(None, 7 + 4), (5, 7 + 4 + 36 / 4)])
def test_a_sample_of_units_is_scaled_by_its_templates(monkeypatch, toplist, once):
    found, searched = sampled(monkeypatch, 10, toplist)
    assert searched == [2, *range(2, 100, 5)]  # the first, which loads the kernels, is not counted
    # The sample holds 400 of 2400 templates, and takes 80 s. At 0.2 s a template, its residuals are +1 and -1 in turn.
    assert found["cpu_seconds"] == pytest.approx(6 * 80 + once)
    assert found["error"] == pytest.approx(6 * np.sqrt(20 * 2 * 0.8))
    assert (found["expected_cpu_seconds"], found["units"], found["candidates"]) == (50, 20, [240, 0])


def test_a_band_that_is_run_whole_has_no_error(monkeypatch):
    found, searched = sampled(monkeypatch, 60)
    assert searched[1:] == list(range(100)) and (found["cpu_seconds"], found["error"]) == (411, 0)
