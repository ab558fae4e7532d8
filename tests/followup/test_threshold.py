"""The law of false alarms, against closed forms and direct simulation."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from cwslide.followup.threshold import (
    FalseAlarms,
    amplitude_of,
    expected_peaks,
    false_alarm_threshold,
    passing_all,
    peak_survival,
    stage_correlations,
)
from cwslide.stackslide.bank.counts import Extent

LINE = Stub(cells=lambda side: 1e6 / side)
LEVELS = np.linspace(1, 300, 600)


def test_a_coherent_search_has_the_tail_times_the_trials():
    expected = 1e6 * (60 - 8) / np.sqrt(2 * np.pi * 60) * stats.chi2.sf(60, 12)
    assert expected_peaks(60, 8, LINE) == pytest.approx(expected)
    assert FalseAlarms.of_coherent_search(LINE, 8).probability(60, 3) == pytest.approx(1 - np.exp(-3 * expected))
    assert expected_peaks(false_alarm_threshold(1e-3, 8, LINE), 8, LINE) == pytest.approx(1e-3, rel=1e-3)


def test_one_template_has_the_chi_squared_tail():
    law = FalseAlarms.of_coherent_search(Extent(np.zeros(1)), 0)
    assert [law.probability(level) for level in (1, 5, 40)] == pytest.approx(stats.chi2.sf([1, 5, 40], 4))
    assert law.threshold(0.01) == pytest.approx(13.277, abs=1e-3)


def test_stages_that_pass_a_share_of_the_peaks_have_that_share_of_the_false_alarms():
    law = FalseAlarms.of_hierarchy(LINE, 0, LEVELS, np.full(len(LEVELS), 1e-3))
    assert law.probability(50) == pytest.approx(1e-3 * expected_peaks(50, 0, LINE), rel=1e-3)
    assert law.probability(400) == pytest.approx(expected_peaks(400, 0, LINE), abs=0)


def test_stages_that_pass_only_loud_peaks_report_those_at_every_lower_level():
    law = FalseAlarms.of_hierarchy(LINE, 0, LEVELS, np.where(LEVELS > 50, 1.0, 1e-30))
    first = LEVELS[LEVELS > 50][0]
    assert law.probability(40) == pytest.approx(expected_peaks(first, 0, LINE), rel=0.01)


@given(st.floats(1e-9, 0.5), st.floats(10, 150), st.sampled_from([0, 20]))
def test_the_threshold_has_its_probability_and_is_under_a_coherent_searchs(probability, half_way, extra_dof):
    levels = LEVELS[::10]
    law = FalseAlarms.of_hierarchy(LINE, extra_dof, levels, special.expit((levels - half_way) / 10))
    threshold = law.threshold(probability)
    assert law.probability(threshold) == pytest.approx(probability, rel=1e-4)
    assert threshold < false_alarm_threshold(probability, extra_dof, LINE) + 1e-3


@pytest.mark.parametrize("extra_dof", [0, 40])
def test_noise_scatters_the_amplitude_by_one(extra_dof):
    sums = stats.ncx2(4 + extra_dof, 150).ppf(special.ndtr([-1, 1]))
    assert np.ptp(amplitude_of(sums - 4 - extra_dof, extra_dof)) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("dof", "extra_dof", "tail"), [(40, 0, 1e-6), (200, 0, 1e-8), (160, 20, 1e-6)])
def test_the_survival_of_peaks_is_exact_for_a_sum_at_the_peak_itself(dof, extra_dof, tail):
    """There, the stage's sum is the coherent one plus an independent chi-squared."""
    threshold = stats.chi2.isf(tail, dof)
    powers = np.linspace(0, 20, 81) ** 2
    levels = extra_dof + np.array([40.0, 60.0, 90.0])
    survival = peak_survival(levels, extra_dof, powers, stats.ncx2.sf(threshold, dof, powers))
    assert survival == pytest.approx(stats.chi2.sf(threshold - levels, dof - 4 - extra_dof), rel=0.25)


def test_stages_are_correlated_by_their_information_if_they_share_data():
    shares = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], bool)
    r = 0.25**0.42
    expected = np.array([[1, r, 0], [r, 1, r], [0, r, 1]])
    assert stage_correlations(np.array([4.0, 1.0, 4.0]), shares) == pytest.approx(expected)


def test_passing_all_the_stages_agrees_with_a_simulation():
    correlations = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
    passing = np.array([[0.02, 0.5], [0.05, 0.6], [0.1, 1.0]])
    noise = np.random.default_rng(1).multivariate_normal(np.zeros(3), correlations, 400_000)
    simulated = (noise[:, :, None] < special.ndtri(passing)).all(axis=1).mean(axis=0)
    assert passing_all(passing, correlations) == pytest.approx(simulated, rel=0.07)  # 3 sigmas of the rarer
    assert passing_all(passing, np.eye(3)) == pytest.approx(passing.prod(axis=0))
