"""An injection is the search itself on a small region, with one rule for "found"."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.cleaning.clean import Cleaned
from cwslide.demod.track import track
from cwslide.followup.classifier import Outlier
from cwslide.followup.maximise.frame import template_of
from cwslide.followup.maximise.peak import Peak
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.records import BandResult
from cwslide.pipeline.studies.injection import recovery, small_search
from cwslide.pipeline.studies.injection.small_search import Found
from cwslide.pipeline.studies.injection.trials import Background, Trial
from cwslide.pipeline.studies.pilot import draw_bands
from cwslide.signals.notch import Notch
from tests.helpers import DAY, START
from tests.pipeline import small

SOURCE = small.source(16)
ELSEWHERE = replace(SOURCE, freq=SOURCE.freq + 4e-6)  # beyond the coherent peak, whose half-width is 2.9e-6 Hz


def recovered(snr, in_box=True, noise="gaussian", number=0, **search):
    return recovery.recover(Background(small.planned(**search), 0), Trial(1, "snr", snr, number, noise), in_box)


@pytest.mark.parametrize("noise", ["gaussian", "data"])
@pytest.mark.parametrize("in_box", [True, False])
def test_a_loud_injection_is_found_at_its_snr_and_a_faint_one_is_lost(noise, in_box):
    found = recovered(20, in_box, noise)
    assert found["lost_at"] is None and not found["other_detections"] and found["snr"] == pytest.approx(20)
    assert found["two_f"] == pytest.approx(404, abs=4 * 40)
    assert set(found["pulls"]) == {"freq", "f1dot"} and np.abs(list(found["pulls"].values())).max() < 4
    assert recovered(1, in_box, noise)["lost_at"] == "stage 1"


@pytest.mark.parametrize(
    ("is_slanted", "candidates", "found_with", "tries"),
    [
        (True, 4, 3, [3]),
        (True, 4, None, [3, 12]),
        (True, 13, None, [3, 12, None]),
        (True, 3, None, [3]),
        (False, 4, None, [None]),
    ],
)
def test_a_strip_tries_its_loudest_candidates_first_and_then_all(
    monkeypatch, is_slanted, candidates, found_with, tries
):
    tried = []

    def search(search, band, first_stage, most):
        tried.append(most)
        detections = [Outlier(SOURCE, 300.0, {})] if most == found_with else []
        return Stub(detections=detections, counts=Stub(stages=[Stub(candidates=1), Stub(candidates=candidates)]))

    monkeypatch.setattr(recovery, "search_injected", search)
    for name in ("box_round", "is_of", "lost_at"):
        monkeypatch.setattr(recovery, name, lambda *_: True)
    trial = Stub(injected=lambda raw, source, narrow: tried.append(narrow), strength=1, number=0)
    background = Stub(raw=Stub(whitened=Stub(is_slanted=is_slanted)), cleaned=None, search=None)
    recovery.recover(background, trial, source=SOURCE)
    assert tried == [is_slanted, *tries]


def test_without_a_follow_up_passing_the_last_stage_is_success():
    assert recovered(20, followup=False)["lost_at"] is None


def test_an_injection_that_cleaning_removes_is_not_found(monkeypatch):
    def take_for_a_line(problem, space, data):
        freq = track(data.whitened, SOURCE)[1] / 1800
        notches = [Notch(name, START, START + 4 * DAY, freq.min(), freq.max(), 16.0) for name in ("H1", "L1")]
        return Cleaned(data.without(notches=notches), (), 0.0)

    background, trial = Background(small.planned(), 0), Trial(1, "snr", 16.0, 0)
    assert recovery.recover(background, trial, source=SOURCE)["lost_at"] is None
    monkeypatch.setattr(small_search, "clean_for", take_for_a_line)
    assert recovery.recover(background, trial, source=SOURCE)["lost_at"] == "veto"


def test_a_detection_elsewhere_is_not_the_injection():
    band = small.planned().band(0)
    assert recovery.is_of(band, Outlier(replace(SOURCE, freq=SOURCE.freq + 1.5e-6), 200, {}), SOURCE)
    assert not recovery.is_of(band, Outlier(ELSEWHERE, 200, {}), SOURCE)
    assert recovery.is_of(band, Outlier(ELSEWHERE, 200, {}, rivals=(Peak(SOURCE, 198, {}),)), SOURCE)


@pytest.mark.parametrize(
    ("passed", "outliers", "place"),
    [
        (0, (), "stage 1"),
        (1, (), "stage 2"),
        (2, (), "follow-up"),
        (2, (Outlier(SOURCE, 200, {}, veto="a line"),), "veto"),
        (2, (Outlier(ELSEWHERE, 200, {}, veto="a line"),), "follow-up"),
    ],
)
def test_where_a_source_was_lost(passed, outliers, place):
    counts = SearchCounts.empty(3, 10)
    for number, stage in enumerate(counts.stages):
        stage.kept.add(template_of(SOURCE if number < passed else replace(SOURCE, freq=100.015), 99))
    found = Found(BandResult(outliers, (), None, []), counts, small.planned().band(0))
    assert recovery.lost_at(small.planned().band(0), found, SOURCE) == place


def test_the_box_is_centred_evenly_round_the_source_and_not_on_it():
    band, rng = small.planned().band(0), np.random.default_rng(0)
    centres = [recovery._displaced(band, SOURCE, 2.0, rng) for _ in range(200)]
    bank = band.stages[0].bank
    mismatches = np.array([bank.distances(one.place, one.spins, SOURCE.place, SOURCE.spins)[0] for one in centres])
    assert mismatches.max() < 2.001 and mismatches.mean() == pytest.approx(1, abs=0.15)  # even over a disc


def test_each_measure_of_strength_and_the_orientations():
    band = small.planned().band(0)
    assert Trial(0, "h0", 3e-25, 0).source(band)[0].h0 == 3e-25
    assert Trial(0, "depth", 20.0, 0).source(band)[0].h0 == pytest.approx(1e-23 / 20, rel=0.02, abs=0)
    sources = [Trial(0, "snr", 9.0, number, cosi=(0.2, 0.4)).source(band)[0] for number in range(40)]
    assert all(0.2 <= one.cosi <= 0.4 for one in sources) and 1.2 < np.ptp([one.psi for one in sources]) < np.pi / 2


def test_fresh_noise_has_the_datas_level():
    raw = small.planned().band(0)
    fresh = Trial(0, "snr", 1.0, 0).injected(raw, None, narrow=False)
    assert fresh.whitened.sft_times.sqrt_sn == pytest.approx(raw.whitened.sft_times.sqrt_sn, rel=0.02, abs=0)
    assert not np.array_equal(fresh.data.data[0].values, raw.data.data[0].values)


def test_a_pilots_bands_weighted_by_their_chances_add_up_to_the_whole():
    costs = np.random.default_rng(0).random(40) ** 4
    bands, chances = draw_bands(costs, 5, np.random.default_rng(1))
    assert len(bands) <= 5 and np.sum(costs[bands] / chances) == pytest.approx(costs.sum())
    assert [part.tolist() for part in draw_bands(costs[:3], 5, None)] == [[0, 1, 2], [1, 1, 1]]
