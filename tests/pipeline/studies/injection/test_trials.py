"""The parts of an injection and of a campaign, with stand-ins for the search."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.pipeline.datasets.coverage import SPARE_BINS
from cwslide.pipeline.studies.injection import campaigns, recovery, trials
from cwslide.pipeline.studies.injection.trials import Trial
from tests.helpers import header, starts
from tests.pipeline import small


def test_a_trial_falls_in_a_band_by_its_share():
    problem = Stub(bands=range(3), band_shares=[0.0, 1.0, 0.0])
    assert Trial(0, "snr", 9.0, 0).band_index(problem) == 1


def test_the_angles_reach_the_ends_of_their_ranges(monkeypatch):
    band = small.planned().band(0)
    space = Stub(draw=lambda count, _: band.space.draw(count, np.random.default_rng(0)), ref_time=small.MIDDLE)
    monkeypatch.setattr(Trial, "rng", lambda *_: Stub(uniform=lambda low, high: low + 0.9 * (high - low)))
    source, _ = Trial(0, "snr", 9.0, 0).source(Stub(space=space, whitened=band.whitened))
    assert (source.cosi, source.psi, source.phi0) == pytest.approx((0.8, 0.2 * np.pi, 1.8 * np.pi))


def test_a_narrow_injection_takes_the_datas_own_bins_round_its_track(monkeypatch):
    raw = small.planned().band(0)
    whole = raw.data.data[0]
    middle = whole.header.n_bins // 2
    monkeypatch.setattr(trials, "track", lambda *_: (None, whole.header.first_bin + middle + np.array([0, 3])))
    monkeypatch.setattr(trials, "inject", lambda noise, *_: noise)
    data = Stub(data=raw.data.data, timelines=raw.data.timelines, of_other=lambda data: data)
    band = Stub(data=data, whitened=raw.whitened, with_data=lambda data: data)
    narrow = Trial(0, "snr", 9.0, 0, "data").injected(band, "a source", narrow=True)[0]
    assert np.array_equal(narrow.values, whole.values[:, middle - SPARE_BINS : middle + 3 + SPARE_BINS])


def test_in_a_strip_a_narrow_injection_follows_its_track_within_the_strip():
    whole = header("H1", starts(1)[:3], 100, 1.0).starting_at(np.array([1000, 2000, 3000]), 600)
    seen = np.array([1300.0, 0, 2010, 0, 3590, 0])
    narrow = trials.round_track(whole, seen, np.arange(6) % 2 == 0)
    assert (narrow.n_bins, narrow.first_bins.tolist()) == (212, [1184, 2000, 3388])


def test_the_first_stages_region_holds_a_source_by_its_own_rule(monkeypatch):
    monkeypatch.setattr(trials, "holding_mismatch", lambda mismatch, is_first: 3 if is_first else 1.5)
    band = Stub(stages=[Stub(bank=Stub(mismatch=0.3, distances=lambda *_: np.array([1, 2, 4])))] * 2)
    candidates = small.at([100, 101, 102], [30, 20, 10])
    held = [trials.holding(band, stage, candidates, Stub(place=0, spins=0)).value.tolist() for stage in (0, 1)]
    assert held == [[30, 20], [30]]


def test_a_box_is_five_times_the_reach_of_its_centre(monkeypatch):
    monkeypatch.setattr(recovery, "region_mismatch", lambda mismatch, is_first: 1.5)
    monkeypatch.setattr(recovery, "_displaced", lambda band, source, reach, rng: reach)
    monkeypatch.setattr(recovery, "sweep_window", lambda *given: given[3:])
    band = small.planned().band(0)
    assert recovery.box_round(band, Trial(0, "snr", 9.0, 0), None)(band) == (1.5, 7.5)


def test_a_pull_is_an_offset_in_stated_errors(monkeypatch):
    names = recovery.phase_parameters(False)
    monkeypatch.setattr(recovery, "template_of", lambda source: None)
    monkeypatch.setattr(recovery, "offsets_of", lambda *_: np.full((1, len(names)), 6.0))
    assert recovery._pulls(Stub(source=None, errors={"freq": 4.0, "f1dot": 0}), Stub(asini=0)) == {"freq": 1.5}


def test_a_trial_is_done_once_and_then_read_from_its_file(monkeypatch, tmp_path):
    done, steps = [], []

    def run_trials(search, workers, todo, run):
        done.extend(trial.number for trial in todo)
        return [(trial, {"number": trial.number}) for trial in todo]

    monkeypatch.setattr(campaigns, "run_trials", run_trials)
    for count in (1, 2):
        some = [Trial(0, "snr", 9.0, number) for number in range(count)]
        records = campaigns._recover_all(None, None, tmp_path, Stub(bar=lambda *_: steps.append), some, True)
    assert records == [{"number": 0}, {"number": 1}] and done == [0, 1] and steps == [1, 1]


def test_the_error_of_a_strength_carries_over_to_the_depth_and_h0(monkeypatch):
    monkeypatch.setattr(campaigns, "strength_at", lambda *_: (0.04, 0.002))
    found = campaigns.strengths_for(0.9, None, None, 3.0)
    assert (*found["depth"], *found["h0"]) == pytest.approx((25, 1.25, 0.12, 0.006))
