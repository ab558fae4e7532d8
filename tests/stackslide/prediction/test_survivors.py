from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from cwslide.stackslide.prediction import survivors as forecast
from cwslide.stackslide.prediction.survivors import (
    CORRELATION,
    MOST_LEADS,
    ThresholdedStage,
    cluster_size,
    followed,
    survivors,
)
from cwslide.stackslide.stage import Setup
from tests.stackslide.stages import stage_of


def thresholded(count, days, tail, templates=1e12, per_candidate=1e3, **more):
    stage = stage_of(count, days, **more)
    return ThresholdedStage(stage, stats.chi2.isf(tail, 4 * count), templates, per_candidate)


def test_a_typical_crossing_is_the_mean_of_the_tail():
    stage = thresholded(10, 1, 1e-6)
    assert stage.tail == pytest.approx(1e-6)
    assert stage.plain == pytest.approx((40, stage.threshold))
    mean = 40 * stats.chi2.sf(stage.threshold, 42) / 1e-6
    assert stage.typical - stage.threshold == pytest.approx(mean - stage.threshold, rel=0.1)


@pytest.mark.parametrize("extra_dof", [0, 20])
def test_the_conditional_tail_matches_correlated_gaussians(extra_dof):
    """Each of 40 normal terms has the correlation sqrt(0.4) with its fellow, whose squares add to 100."""
    rng = np.random.default_rng(0)
    draws = 0.6 * rng.noncentral_chisquare(40, 0.4 * 100 / 0.6, 20_000) + rng.gamma(extra_dof / 2, 2, 20_000)
    threshold = np.quantile(draws, 0.9)
    assert forecast.conditional_tail(threshold, 40 + extra_dof, 100.0, 40, np.array(0.4)) == pytest.approx(
        0.1, rel=0.06
    )


def test_the_first_stage_has_its_tails_share_of_the_templates():
    first = thresholded(10, 1, 1e-6)
    assert survivors([first]) == [pytest.approx((1e6, 1e6 / cluster_size(first)))]


def test_fresh_data_give_the_papers_lower_bound():
    first = thresholded(10, 1, 1e-6)
    (_, candidates), (crossings, _) = survivors([first, thresholded(5, 2, 1e-5, 1e14, start=10)])
    assert crossings == pytest.approx(candidates * 1e3 * 1e-5)


def test_shared_data_lie_between_the_papers_bounds_and_reach_the_upper_one():
    second = thresholded(5, 2, 1e-9, 1e14)
    (_, candidates), (crossings, _) = survivors([thresholded(10, 1, 1e-6), second])
    assert 100 * candidates * 1e3 * 1e-9 < crossings < 1e14 * 1e-9 / 2
    assert survivors([thresholded(10, 1, 0.5), replace(second, per_candidate=1e5)])[1][0] == pytest.approx(1e14 * 1e-9)


def test_clusters_are_larger_on_a_finer_bank_and_at_a_lower_threshold():
    usual = cluster_size(thresholded(10, 1, 1e-6))
    assert 1 < usual < cluster_size(thresholded(10, 1, 1e-3))
    assert usual < cluster_size(thresholded(10, 1, 1e-6, mismatch=0.1))


def test_a_list_from_other_data_passes_by_chance_alone_and_a_few_at_most():
    ((crossings, candidates),) = followed([thresholded(5, 2, 1e-3, per_candidate=20)], 100, None, near_templates=0)
    assert (crossings, candidates) == pytest.approx((100 * 20 * 1e-3, 1))
    flood = thresholded(5, 2, 0.5)
    assert [count for _, count in followed([flood, flood], 100, None)] == [MOST_LEADS * 100] * 2


def test_where_every_template_crosses_a_cluster_holds_half_of_those_within_reach():
    """A_4* has a covering thickness of 1.7655, and a cluster reaches 2.2 times the mismatch. It has 10 neighbours."""
    assert cluster_size(thresholded(10, 1, 1 - 1e-12)) == pytest.approx(1 + max(1.7655 * 2.2**2, 10) / 2, rel=1e-3)
    fine = thresholded(10, 1, 1 - 1e-12, mismatch=0.05)
    assert cluster_size(fine) == pytest.approx(1 + 1.7655 * (0.175 / 0.05) ** 2 / 2, rel=1e-3)


QUANTILES = np.arange(1, 24, 2) / 24


def made_up(segments, length, start=0.0, mismatch=0.3, dimensions=4, **values):
    """Return a stand-in for a stage whose threshold is 30 over the mean of the noise, and its crossings 35."""
    setup = Setup(segments, length, mismatch, 0.4, "dirichlet", start)
    bank = SimpleNamespace(dimensions=dimensions, mismatch=mismatch, kind="cubic")
    stage = SimpleNamespace(setup=setup, segments=range(segments), bank=bank)
    return SimpleNamespace(stage=stage, plain=(4 * segments, 4 * segments + 30), typical=4 * segments + 35, **values)


@pytest.fixture
def conditions(monkeypatch):
    """The arguments of the last call of `conditional_tail`, which gives 0.3."""
    seen = []

    def conditional_tail(*arguments):
        seen[:] = arguments
        return np.array([0.3])

    monkeypatch.setattr(forecast, "conditional_tail", conditional_tail)
    return seen


@pytest.mark.parametrize(
    ("earlier", "seen", "felt"), [((12, 2.0), 1, 0.36), ((5, 2.0), 10 / 24, 0.36), ((2, 1e9), 1, 1)]
)
def test_an_earlier_stage_sees_the_part_of_a_crossing_that_is_in_its_data(conditions, earlier, seen, felt):
    """The later stage has four segments of 6 s. The earlier one's region reaches to a mismatch of 1, plus 0.2."""
    count = earlier[0]
    assert forecast._crossing_chance(made_up(*earlier), made_up(4, 6.0, mismatch=0.2), is_first=True) == 0.3
    assert conditions[:4] == pytest.approx([4 * count + 30, 4 * count, 51, 16])
    mismatch = felt * 1.2 * np.sqrt(QUANTILES) + 0.4 * CORRELATION.coarse
    assert conditions[4] == pytest.approx(seen / (1 + CORRELATION.decay * mismatch), rel=0.1)


@pytest.mark.parametrize(
    ("dimensions", "mismatch", "reach", "neighbours"),
    [(4, 0.01, 0.147, np.pi**2 / 2 * 14.7**2), (3, 0.5, 1.1, 4 / 3 * np.pi * 1.65**1.5), (2, 0.5, 1.1, 6)],
)
def test_a_cluster_has_half_of_the_neighbours_that_cross(conditions, dimensions, mismatch, reach, neighbours):
    size = cluster_size(made_up(10, 1.0, mismatch=mismatch, dimensions=dimensions))
    assert size == pytest.approx(1 + 0.3 * max(neighbours, 2 * dimensions + 2) / 2)
    distances = np.maximum(reach * QUANTILES ** (2 / dimensions), 4 * mismatch / dimensions)
    assert conditions[-1] == pytest.approx(1 / (1 + CORRELATION.decay * distances))


def test_a_crossing_whose_neighbours_are_out_of_reach_is_its_own_cluster():
    assert cluster_size(made_up(10, 1.0, mismatch=0.5, dimensions=1)) == 1


def test_one_segments_correlation_falls_exponentially():
    assert forecast._correlation(made_up(1, 1.0).stage, 0.7) == pytest.approx(np.exp(-0.7))


def test_the_candidates_within_reach_of_a_crossing_are_poisson(monkeypatch):
    monkeypatch.setattr(forecast, "_crossing_chance", lambda earlier, later, is_first: 0.2)
    earlier = SimpleNamespace(templates=200, tail=0.03)
    later = SimpleNamespace(templates=1000, per_candidate=30, tail=0.01)
    led_to = 10 * stats.poisson.sf(0, CORRELATION.reach * 6 * 0.2 / 1.5)
    assert forecast._crossings_from(earlier, later, 1.5, True) == pytest.approx(led_to / 4)


@pytest.mark.parametrize(
    ("per_candidate", "start", "each"),
    [
        (2, 0.0, CORRELATION.memory * 0.1**CORRELATION.memory_power),
        (2, 24.0, 0.1),  # it shares no data with the first
        (50, 0.0, 0.5),  # independent data set a floor
        (1e6, 0.0, 5e3 / 31.25),  # and the whole space a ceiling
    ],
)
def test_a_candidate_that_has_passed_two_stages_does_better_in_their_data(monkeypatch, per_candidate, start, each):
    monkeypatch.setattr(forecast, "cluster_size", lambda stage: 4)
    monkeypatch.setattr(forecast, "_crossings_from", lambda *_, is_first: 0.1)
    stages = [made_up(4, 6.0, templates=5e5, tail=0.01, per_candidate=count) for count in (0, 2)]
    stages.append(made_up(4, 6.0, start, templates=5e5, tail=0.01, per_candidate=per_candidate))
    assert np.ravel(survivors(stages)) == pytest.approx([5e3, 1250, 125, 31.25, 31.25 * each, 31.25 * each / 4])


def test_a_candidate_leads_to_no_more_than_a_source_does(monkeypatch):
    monkeypatch.setattr(forecast, "cluster_size", lambda stage: 4)
    monkeypatch.setattr(forecast, "_crossings_from", lambda *_, is_first: 1e4)
    stages = [made_up(4, 6.0, templates=count, tail=1e-6, per_candidate=1e5) for count in (4e6, 1e20)]
    assert survivors(stages)[1][1] == pytest.approx(CORRELATION.most)


def test_a_listed_candidates_excess_is_diluted_by_longer_segments_and_less_data():
    """Chosen from 50 segments, it stands 6 * sqrt(8 * 50) = 120 over the noise. After a stage, it stands 35 over."""
    stages = [
        made_up(5, 8.0, start=10.0, per_candidate=50, tail=0.01),
        made_up(5, 20.0, per_candidate=10, tail=0.02),
    ]
    first = 100 * (0.5 + 30 * stats.ncx2.sf(50, 20, 120 * (2 / 8) * 0.4)) / 2
    second = first * (0.2 + 10 * stats.ncx2.sf(50, 20, 35 * 8 / 20)) / 2
    assert np.ravel(followed(stages, 100, 2.0)) == pytest.approx([2 * first, first, 2 * second, second], rel=0.02)


def test_a_candidate_passes_on_a_few_at_most_even_when_the_list_has_room():
    stages = [made_up(5, 8.0, per_candidate=each, tail=0.01) for each in (20, 1e6)]
    assert [count for _, count in followed(stages, 100, None, near_templates=0)] == pytest.approx([10, MOST_LEADS * 10])
