"""The planner's models of rescoring. No test here depends on the values of the fitted constants."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cwslide.stackslide.noise_sum import NoiseSum
from cwslide.stackslide.prediction import monte_carlo
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.rescored import (
    GATE_SHARE,
    RescoredResponse,
    RescoringFit,
    matched_response,
    pair_law,
    passing_share,
    polarised_share,
    rescored_response,
)
from cwslide.stackslide.prediction.statistics import Response, Threshold, exact_response, mismatches
from cwslide.stackslide.prediction.survivors import CORRELATION, ThresholdedStage
from cwslide.stackslide.segments import Segments
from cwslide.stackslide.summing.rescoring import POLARISED_SHARE
from tests.helpers import DAY
from tests.stackslide.stages import noise, stage_of

ALL = np.ones(SAMPLES)
POWER = 100 * ALL
FIT = RescoringFit(3, 0.5, 0.25, 0.1, 7, DAY / 4, 100, 0.5, 0.25, 1.25, 0.5)  # made up


def segments_of(shares, weights=None):
    """Segments with those shares of the data. One with none is a gap."""
    number = np.flatnonzero(shares)
    weights = np.ones(len(number)) if weights is None else np.array(weights)
    law = NoiseSum(weights, np.full(len(number), 4))
    return Segments(np.zeros((len(number), 2), int), np.array(shares, float)[number], law, number)


def pairs_power(amplitudes):
    """Q of amplitudes [..., segment], in which an empty segment is zero."""
    padded = np.insert(amplitudes, [0, amplitudes.shape[-1]], 0, axis=-1)
    return np.sum(np.abs(padded[..., 1:] + padded[..., :-1]) ** 2, axis=-1)


def power_at_unit_snr(shares):
    """A signal's amplitudes go as the shares, and its SNR squared is 2 |sum of them|^2 / sum of the shares."""
    return pairs_power(shares / np.sqrt(2 * shares.sum()))


def test_many_equal_segments_give_the_pairs_three_sixteenths_of_the_sums_variance():
    assert pair_law(segments_of([0.001] * 500)).variance == pytest.approx(1.5 * 500, rel=0.002)


@given(st.lists(st.just(0.0) | st.floats(0.01, 1), min_size=1, max_size=12).filter(any))
def test_the_pairs_law_has_the_cumulants_of_their_quadratic_form(shares):
    shares = np.array(shares)
    pairing = 2 * np.eye(len(shares)) + np.eye(len(shares), k=1) + np.eye(len(shares), k=-1)
    means = np.linalg.eigvalsh(pairing * np.sqrt(np.outer(shares, shares))) / power_at_unit_snr(shares)
    law = pair_law(segments_of(shares))
    assert (law.variance, law.third) == pytest.approx((np.sum(means**2), 2 * np.sum(means**3)))


def test_the_pairs_sigmas_have_a_normal_tail_with_gaps_and_unequal_shares():
    """1150 of the draws should be over 2 sigma, to within 3%."""
    shares = np.array([3, 1, 2, 0, 2, 0, 0, 1, 3, 3, 2, 1, 2]) / 50
    amplitudes = np.random.default_rng(0).normal(size=(50_000, 26)).view(complex) * np.sqrt(shares / 2)
    powers = pairs_power(amplitudes) / power_at_unit_snr(shares)
    law = pair_law(segments_of(shares))
    sigmas = law.sigmas(powers - powers.mean() + law.mean)
    assert np.mean(sigmas > 2) == pytest.approx(stats.norm.sf(2), rel=0.1)


@pytest.fixture(scope="module")
def response():
    """Its two hurdles have offsets of their own, so that each dismisses some signals that the other passes."""
    gate, pairs = np.random.default_rng(0).normal(size=(2, SAMPLES))
    law = NoiseSum(np.ones(1), np.full(1, 10))
    return RescoredResponse(Response(2, ALL, 40 + 8 * gate), Response(2, 0.8 * ALL, 8 + 4 * pairs), law)


def test_a_signals_chance_is_the_lesser_of_those_at_the_two_hurdles(response):
    at_gate = stats.ncx2.sf(120 - response.gate.offset, 2, 100)
    at_pairs = stats.ncx2.sf(70 - response.pairs.offset, 2, 80)
    assert 0.2 < np.mean(at_gate < at_pairs) < 0.8
    chance = response.chance(Threshold(120, response.law.sigmas(70)), POWER)
    assert chance == pytest.approx(np.minimum(at_gate, at_pairs), abs=0.004)


def test_a_sums_information_is_its_squared_share_over_its_degrees_of_freedom():
    assert Response(10, 0.8 * ALL).information == pytest.approx(0.8**2 / 10)


def dismissed(response, threshold, power=POWER, alive=ALL):
    """The shares that the gate alone dismisses, and that the whole stage does."""
    chances = [response.gate.survival(threshold.sum, power), response.chance(threshold, power)]
    return 1 - np.average(chances, axis=1, weights=alive)


@pytest.mark.parametrize("dismissal", [0.01, 0.1, 0.3])
def test_open_thresholds_dismiss_what_is_asked_of_the_signals_that_are_alive(response, dismissal):
    power = np.linspace(60, 200, SAMPLES)
    alive = np.linspace(0.1, 1, SAMPLES)
    threshold = response.completed(Threshold(), dismissal, power, alive)
    assert dismissed(response, threshold, power, alive) == pytest.approx([GATE_SHARE * dismissal, dismissal], rel=0.01)


def test_given_thresholds_stand(response):
    usual = response.completed(Threshold(), 0.1, POWER, ALL)
    assert response.completed(Threshold(77, 3.3), 0.1, POWER, ALL) == (77, 3.3)
    assert response.completed(Threshold(None, 3.3), 0.1, POWER, ALL) == (usual.sum, 3.3)
    low = response.completed(Threshold(77), 0.1, POWER, ALL)
    assert low.sum == 77 and low.rescored > usual.rescored
    assert dismissed(response, low)[1] == pytest.approx(0.1, rel=0.01)


def test_a_screen_that_is_given_too_high_leaves_the_pairs_their_part_but_never_all_the_rest(response):
    at_gate, in_all = dismissed(response, response.completed(Threshold(125), 0.1, POWER, ALL))
    assert at_gate > 0.1 and in_all == pytest.approx(at_gate / GATE_SHARE, rel=0.01)
    at_gate, in_all = dismissed(response, response.completed(Threshold(165), 0.1, POWER, ALL))
    assert at_gate > 0.8 and 1 - in_all == pytest.approx((1 - at_gate) / 2, rel=0.01)


def test_the_pairs_threshold_for_a_hopeless_signal_is_one_that_the_settings_can_hold(response):
    assert response.completed(Threshold(), 0.01, 0.1 * ALL, ALL).rescored == 1


def test_the_matched_filter_has_the_stages_share_of_the_power_whatever_the_weights():
    segments = segments_of([0.1, 0, 0.3, 0.2], weights=[0.5, 1.5, 1])
    matched = matched_response(exact_response(segments, 0.9), segments)
    assert (matched.dof, matched.scale) == (2, 1) and matched.kept == pytest.approx(0.9 * 0.6)


def modelled(stage, is_cautious=True, **constants):
    plain = Response(40, 0.7 * ALL, offset=5.0)
    return rescored_response(plain, Response(2, 0.9 * ALL), stage, is_cautious, FIT._replace(**constants))


def test_a_gate_that_loses_nothing_is_the_plain_sum():
    gate = modelled(stage_of(10, 1), gate_loss=0).gate
    for threshold in (90, 115, 140):
        assert gate.survival(threshold, POWER).mean() == pytest.approx(stats.ncx2.sf(threshold - 5, 40, 70), abs=0.015)


def test_the_gate_loses_more_in_short_segments():
    lossless = modelled(stage_of(10, 1), gate_loss=0).gate.offset
    assert lossless - modelled(stage_of(10, 1), short=1).gate.offset == pytest.approx(3)
    assert lossless - modelled(stage_of(10, 1), short=1e4 * DAY).gate.offset == pytest.approx(6)


def test_the_pairs_keep_what_the_finer_templates_leave_and_have_their_laws_noise():
    stage = stage_of(10, 1)
    fine, coarse = mismatches(stage.setup, stage.bank.dimensions)
    model = modelled(stage)
    others = model.pairs.offset
    assert model.pairs.kept == pytest.approx(0.9 / (1.1 + fine / 2 + coarse / 4))
    assert (others.mean() + 2, others.var() + 4) == pytest.approx((model.law.mean, model.law.variance), rel=0.06)
    assert np.corrcoef(others, model.gate.offset)[0, 1] == pytest.approx(3**-0.5, abs=0.06)
    assert modelled(stage, is_cautious=False).pairs.offset - others == pytest.approx(7)


def test_a_search_of_frequency_alone_loses_nothing_to_the_coarse_grid():
    stage = stage_of(10, 1, "point", f1dot=0)
    assert modelled(stage, fine=0).pairs.kept == pytest.approx(0.9 / 1.1)


@pytest.mark.parametrize(("length", "share"), [(1, 1 / 4), (DAY / 4, 5 / 8), (DAY / 2, 17 / 20), (1e4 * DAY, 1)])
def test_the_polarised_share_rises_fourfold_with_the_segments_length(length, share):
    stage = Stub(setup=Stub(segment_length=length))
    assert polarised_share(stage, FIT) == pytest.approx(share * POLARISED_SHARE)


@pytest.mark.parametrize("count", [2, 20])
def test_the_passing_share_falls_from_the_gates_to_nothing_and_rises_with_the_screen(count):
    stage = stage_of(count, 1)
    screens = [stage.segments.noise.threshold(tail) for tail in (0.1, 1e-3, 1e-6)]
    shares = np.array([[passing_share(stage, Threshold(on, to)) for to in (-9, 6, 7, 30)] for on in screens])
    assert shares[:, 0] == pytest.approx(polarised_share(stage)) and shares[:, -1].max() < 1e-12
    assert (np.diff(shares, axis=1) < 0).all() and (np.diff(shares[:, 1:3], axis=0) > 0).all()


@pytest.mark.parametrize(("skewness", "mean", "spread"), [(0.5, 2, 1), (3, 3, 0.75)])
def test_the_passing_share_is_that_of_the_best_of_some_normal_tries(skewness, mean, spread):
    """The typical crossing has 4 sigmas, and its 16 finer templates give it 400 tries."""
    law = Stub(third=8 * skewness, variance=4, typical_above=lambda screen: screen + 10, sigmas=lambda sum: sum / 25)
    stage = Stub(segments=Stub(noise=law), finer=range(16), setup=Stub(segment_length=1e4 * DAY))
    best_passes = 1 - stats.norm.cdf(5, mean, spread) ** 400
    assert passing_share(stage, Threshold(90, 5), FIT) == pytest.approx(POLARISED_SHARE * best_passes, rel=0.005)


@pytest.mark.parametrize("count", [2, 20])
def test_a_rescored_stage_is_taken_for_a_plain_one_with_its_tail_and_fewer_degrees_of_freedom(count):
    stage = stage_of(count, 1)
    screen = stats.chi2.isf(1e-3, 4 * count)
    rescored = ThresholdedStage(stage, screen, 1e12, rescore_threshold=6.0)
    assert rescored.screen_tail == pytest.approx(1e-3)
    assert rescored.tail == pytest.approx(1e-3 * passing_share(stage, Threshold(screen, 6.0)))
    dof, threshold = rescored.plain
    assert dof == pytest.approx(max(CORRELATION.rescored * 4 * count, 4)) and dof < 4 * count
    assert stats.chi2.sf(threshold, dof) == pytest.approx(rescored.tail)


def test_a_trial_signal_is_judged_by_its_best_pairs_among_the_crossings_through_the_gate(monkeypatch):
    """The gate falls at 72, between the highest screens of the second signal and of the third."""
    screens = [[], [70, 60], [90, 74, 71], [95, 99]]
    sigmas = [[], [4, 9], [5, 6, 9], [8, 7]]
    scorers = iter(Stub(scored=lambda own=own: (None, *own)) for own in zip(screens, sigmas, strict=True))
    monkeypatch.setattr(monte_carlo, "_simulated_signals", lambda *_: [(None, None, power) for power in (1, 2, 3, 4)])
    lowest = []
    monkeypatch.setattr(monte_carlo, "Scorer", lambda whitened, stage, screen: lowest.append(screen) or next(scorers))
    monkeypatch.setattr(monte_carlo, "search_box", lambda *_: None)
    monkeypatch.setattr(monte_carlo, "regressed", lambda known, exact, found, steepest=1: (exact, found, steepest))
    stage = replace(stage_of(5, 1, "patch"), segments=segments_of([0.2] * 5, weights=[0.5, 1, 1, 1, 1.5]))
    found = monte_carlo.rescored_monte_carlo(None, stage, None, 100, 1.1 / 3 / GATE_SHARE, 4, None)
    assert lowest[0] > 20 and stats.ncx2.cdf(lowest[0], 20, 100 / 2) < 0.01  # even with half of the power lost
    powers, gates, steepest = found.gate
    assert (powers.tolist(), gates.tolist(), steepest) == ([1, 2, 3, 4], [20, 70, 90, 99], 1.5)
    assert found.law.sigmas(found.pairs[1]) == pytest.approx([0, 4, 6, 8], abs=1e-9)


def test_a_trial_signals_matched_power_is_a_chi_squared_with_two_degrees_of_freedom():
    trials = monte_carlo._simulated_signals(noise(), stage_of(5, 1, "patch"), 10, 200, np.random.default_rng(0))
    assert stats.kstest([power for _, _, power in trials], stats.ncx2(2, 10).cdf).pvalue > 0.01
