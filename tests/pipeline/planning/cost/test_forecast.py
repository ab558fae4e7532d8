"""The forecast of given stages, against the chi-squared distribution and its own bookkeeping."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from cwslide.demod import work as counter
from cwslide.followup.threshold import expected_peaks
from cwslide.pipeline.planning.cost import stage_model
from cwslide.pipeline.planning.cost.detection import Sensitivity
from cwslide.pipeline.planning.cost.forecast import Forecaster, price, shares_data, toplist_tail
from cwslide.pipeline.planning.cost.memory import stage_bytes
from cwslide.pipeline.planning.cost.stage_model import orbital_drift_yield
from cwslide.pipeline.planning.cost.timings import CROSSING_SECONDS, NANOSECONDS, Timings
from cwslide.pipeline.planning.given import given_setups
from cwslide.stackslide.stage import MAX_ROWS_BYTES, Setup
from tests.helpers import DAY, START, stage_list

STAGES = stage_list((10, 1), (2, 5))


@pytest.fixture(scope="module")
def forecaster(problem_of):
    return Forecaster(problem_of(STAGES, snr=14, segment_weights="equal", first_dismissal=0.2, later_dismissal=0.03))


def setups_of(forecaster):
    return [*given_setups(forecaster.problem), forecaster.coherent]


def test_each_threshold_dismisses_what_it_may(forecaster):
    first, second, last = forecaster.forecast(setups_of(forecaster), 2, forecaster.power(14, None))
    assert first.detection == pytest.approx(0.8, abs=0.002)
    power = forecaster.power(14, None)
    sweep = forecaster.response(setups_of(forecaster)[0], True, power, cautious=False)
    assert first.threshold == sweep.threshold(0.2, power, np.ones_like(power))
    assert 0.97 < second.detection / first.detection < 1  # later thresholds are cautious
    assert expected_peaks(last.threshold, 0, forecaster.extents(setups_of(forecaster)[0])) == pytest.approx(0.01)
    assert [forecaster.dismissal(index, 2) for index in range(3)] == [0.2, 0.03, 0.001]


def test_a_measured_first_response_replaces_the_quick_one(forecaster):
    setups = setups_of(forecaster)
    power = forecaster.power(14, None)
    quick = forecaster.response(setups[0], True, power)
    usual = forecaster.forecast(setups, 2, power)[0]
    shifted = forecaster.forecast(setups, 2, power, first=replace(quick, offset=quick.offset + 10))[0]
    assert (shifted.threshold, shifted.detection) == pytest.approx((usual.threshold + 10, 0.8), rel=0.003)
    assert forecaster.response(setups[1], False, power).threshold(0.1, power, 0 * power + 1) < (
        forecaster.likely_response(setups, 1, power, quick).threshold(0.1, power, 0 * power + 1)
    )


def test_noise_crosses_as_chi_squared_says_and_each_candidate_costs_the_next_stage(forecaster):
    first, second, last = forecaster.forecast(setups_of(forecaster), 2, None, [90, 40, 50])
    assert [(stage.dof, stage.threshold) for stage in (first, second, last)] == [(40, 90), (8, 40), (4, 50)]
    assert (first.extra_dof, last.extra_dof, last.detection) == (36, 0, None)
    assert first.crossings == pytest.approx(first.templates * stats.chi2.sf(90, 40), rel=0.02)
    assert second.work == pytest.approx(first.candidates * np.array(second.candidate_work))
    assert last.work == pytest.approx(second.candidates * np.array(last.candidate_work))
    assert any(second.candidate_work) and not any(first.candidate_work)


def test_the_typical_band_is_scaled_to_the_whole_search(forecaster, problem_of):
    halves = Forecaster(problem_of(STAGES, snr=14, segment_weights="equal", band_width=0.01))
    whole, cut = (one.forecast(setups_of(one), 2, None, [90, 40]) for one in (forecaster, halves))
    assert len(halves.problem.bands) == 2
    assert cut[0].templates == pytest.approx(whole[0].templates, rel=0.1)
    assert cut[1].candidates == pytest.approx(whole[1].candidates, rel=0.15)
    assert cut[2].threshold == pytest.approx(whole[2].threshold, abs=0.3)  # twice the space would add 1.5


def test_a_top_list_passes_its_size_at_each_stage(problem_of):
    forecaster = Forecaster(problem_of(STAGES, toplist=30))
    first, second, _ = forecaster.forecast(setups_of(forecaster), 2, None)
    assert first.candidates == second.candidates == 30
    assert (first.tail * first.templates, second.tail * second.templates) == pytest.approx((30, 30), rel=0.02)
    assert [toplist_tail(10, 1000, each) for each in (None, 20, 500, 1)] == [0.01, 0.05, 0.01, 0.5]


def test_a_target_is_an_snr_or_a_depth(forecaster):
    assert forecaster.power(None, None) is None and set(forecaster.power(12, None)) == {144}
    # Averaged over the sky and the polarisations, SNR^2 = (4 / 25) T / depth^2 in each of two detectors.
    assert forecaster.power(None, 30).mean() == pytest.approx(4 / 25 * 2 * 10 * DAY / 30**2, rel=0.03)


def test_the_coherent_stage_keeps_to_max_coherence(forecaster, problem_of):
    capped = Forecaster(problem_of(snr=14, max_coherence="4 d")).coherent
    assert (forecaster.coherent.segments, capped.segments, capped.end) == (1, 3, pytest.approx(10 * DAY))
    assert forecaster.coherent.coarse_mismatch < 0.001 < capped.coarse_mismatch


def test_the_depth_and_the_loss_to_lines(forecaster):
    sensitivity = Sensitivity(forecaster, setups_of(forecaster), [110, 60, 70], None)
    power = forecaster.power(None, sensitivity.depth())
    forecast = forecaster.forecast(setups_of(forecaster), 2, power, [110, 60, 70])
    assert forecast[-1].detection == pytest.approx(0.9, abs=0.002)
    blanked = np.ones_like(forecaster.whitened.blanked, float)
    assert sensitivity.line_loss(power, 0 * blanked, 0.9) == 0
    assert sensitivity.line_loss(power, blanked, 0.9) == pytest.approx(0.9, abs=0.01)
    assert replace(sensitivity, thresholds=[1, 0, 0]).depth() is None  # even noise passes


def test_the_monte_carlo_run_gets_the_power_that_the_stage_sees_of_a_weak_signal(forecaster, monkeypatch):
    monkeypatch.setattr(stage_model, "monte_carlo_response", lambda whitened, stage, exact, power, count, rng: power)
    half_of_the_data = replace(setups_of(forecaster)[0], segments=5)
    seen = forecaster.monte_carlo_response(half_of_the_data, np.linspace(0, 1000, 11))
    assert seen == pytest.approx(200 * 0.5 * 0.992, rel=0.003)  # the resampler loses 0.8%


def test_only_the_dirichlet_kernel_loses_power_to_an_orbit(forecaster, problem_of):
    orbit = {"alpha": 1, "delta": 0, "asini": [0.2, 0.4], "period": 68000, "tasc": START}
    binary = Forecaster(problem_of(snr=14, space=orbit))
    kept = [binary.efficiency(setup) / forecaster.efficiency(setup) for setup in setups_of(forecaster)[:2]]
    assert kept == pytest.approx([1, orbital_drift_yield(100.01, 0.3, 68000, 1800)]) and kept[1] < 0.99


@pytest.mark.parametrize(("is_independent", "count", "width"), [(False, 1, 50), (True, 10, 2), (True, 1000, 50)])
def test_a_lists_false_alarms_count_over_its_whole_space_unless_the_data_are_independent(is_independent, count, width):
    def space(low, high):
        return SimpleNamespace(widths=[high - low], spins=np.array([[low, high]]), place_ranges=2)

    listed = SimpleNamespace(is_independent=is_independent, followed=range(count))
    forecaster = SimpleNamespace(
        problem=SimpleNamespace(listed=listed, typical=space(148, 150), space=space(200, 300)),
        coherent=None,
        estimate=lambda *_: SimpleNamespace(templates=100),  # a region is a tenth of the typical band
        templates=lambda _: 1000,
    )
    assert Forecaster._list_scales(forecaster).tolist() == [[width, 2]]


def test_stages_share_data_only_if_they_overlap():
    setups = [Setup(2, DAY, 0.5, 0.5, "dirichlet", start * DAY) for start in (0, 2, 4, 1)]
    assert [shares_data(setups, index) for index in range(4)] == [False, False, False, True]


def test_the_loss_to_an_orbits_drift_is_that_of_a_chirp():
    freq, asini, period, t_sft = 300, 2, 68000, 400
    time = np.linspace(-t_sft / 2, t_sft / 2, 2001)
    phase = np.pi * freq * asini * (2 * np.pi / period) ** 2 * time**2
    greatest_loss = 1 - abs(np.exp(1j * phase).mean()) ** 2
    mean_loss = greatest_loss / 2  # over the orbit
    assert 1 - orbital_drift_yield(freq, asini, period, t_sft) == pytest.approx(mean_loss, rel=0.02)


def counts(**named):
    return [named.get(name, 0) for name in counter.FLOPS]


def test_each_kernel_is_priced_at_its_own_speed():
    timings = Timings({"resample": 2, "dirichlet": 3, "sums": 5, "layout": 7})
    stage = SimpleNamespace(work=counts(requests=1e9, bytes_added=1e9, batches=1e3), crossings=1e6)
    others = 5 * NANOSECONDS["sums"]["bytes_added"] + 7e-6 * NANOSECONDS["layout"]["batches"] + 1e6 * CROSSING_SECONDS
    demodulation = 2 * NANOSECONDS["resample"]["requests"] + 3 * NANOSECONDS["dirichlet"]["requests"]
    setups = [SimpleNamespace(method=method) for method in ("resample", "dirichlet")]
    assert price(timings, setups, [stage, stage]) == pytest.approx(demodulation + 2 * others)


def test_memory_counts_the_records_of_all_stages_and_the_spectra_of_one(forecaster):
    def needs(candidates=0, bins=0, threads=2):
        first = SimpleNamespace(candidates=candidates, work=counts(coarse_bins=10 * bins, batches=10))
        second = SimpleNamespace(candidates=candidates, candidate_work=counts(coarse_bins=bins / 2))
        first.rescore_threshold = second.rescore_threshold = None
        return np.array(stage_bytes(forecaster, [first, second], threads))

    band_bytes = forecaster.whitened.sft_times.time.size * forecaster.problem.typical_bins * np.complex64().nbytes
    assert needs() == pytest.approx(4.3e8 + 7 * band_bytes)
    assert needs(bins=1e6) - needs() == pytest.approx([1e7, 5e6])  # five bytes for each of two threads
    assert needs(bins=1e12, threads=1) - needs(threads=1) == pytest.approx(1.25 * MAX_ROWS_BYTES)
    assert needs(candidates=1000) - needs() == pytest.approx(2000 * 110)
    assert needs(candidates=1e15) == pytest.approx(needs(candidates=forecaster.problem.record_limit))


def test_the_window_the_demodulator_and_the_antenna_each_take_their_share_of_the_power(monkeypatch):
    monkeypatch.setattr(stage_model.statistics, "demodulator_yield", lambda setup, is_noise_estimated: 0.9)
    monkeypatch.setattr(stage_model.statistics, "exact_response", lambda segments, efficiency: efficiency)
    model = object.__new__(stage_model.StageModel)
    config = SimpleNamespace(data=SimpleNamespace(sqrt_sn=None))
    model.problem = SimpleNamespace(config=config, typical=SimpleNamespace(orbit=None), window_yield=0.8)
    model._metric = lambda *cut: (None, None)
    model._relative_power = lambda *cut: 0.5
    assert model._exact_response(Setup(2, DAY, 0.5, 0.5, "dirichlet")) == pytest.approx(0.9 * 0.8 * 0.5)


def test_a_listed_candidate_pays_for_two_batches_of_its_own(monkeypatch):
    monkeypatch.setattr(stage_model.workload, "of_region", lambda *_: SimpleNamespace(work=counts(tracks=5)))
    model = SimpleNamespace(
        problem=SimpleNamespace(listed=SimpleNamespace(region=lambda bank: None)),
        sft_times=SimpleNamespace(t_sft=1800),
        stage=lambda *_: SimpleNamespace(bank=None),
    )
    assert Forecaster._estimate(model, None, None, True).work == counts(tracks=5, batches=2)
