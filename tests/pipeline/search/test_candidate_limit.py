"""The rule for too many candidates, what it notes, and the lists that hold them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide.pipeline.search import unit
from cwslide.pipeline.search.candidate_limit import (
    CandidateLimit,
    interval_width,
    limit_of,
    loudest_in_turn,
    number_followed,
)
from cwslide.pipeline.search.counts import SearchCounts, TopList
from cwslide.pipeline.search.disturbances import Disturbance, left_out, merged
from cwslide.stackslide.engine import Outcome, Seconds, Selection
from cwslide.stackslide.partition import patches
from tests.pipeline import small
from tests.pipeline.small import at


def with_forecast(plan, crossings, candidates):
    baseline = [replace(stage, crossings=crossings, candidates=candidates) for stage in plan.baseline]
    return replace(plan, baseline=tuple(baseline))


def test_the_limit_is_five_times_the_forecast_and_the_spare():
    plan = with_forecast(small.planned().plan_of(0), crossings=4000, candidates=1000)
    assert limit_of(plan, 0, 0.1) == limit_of(plan, 2, 0.1) == (2000 + 20_000, 500 + 100, 100)
    plan = with_forecast(small.planned(spare_candidates=3).plan_of(0), crossings=4000, candidates=1000)
    assert limit_of(plan, 1, 0.5).candidates == 2500 + 3


def test_candidates_that_nothing_follows_are_not_limited():
    plan = small.planned(followup=False).plan_of(0)
    assert np.isfinite(limit_of(plan, 0, 1).candidates) and limit_of(plan, 1, 1).candidates == np.inf


def test_a_loud_crowd_at_one_frequency_takes_only_the_turns_that_others_leave():
    crowd, lone = at(np.full(50, 100.0005), np.arange(500, 550)), at([100.0025, 100.0045], [60, 70])
    candidates = type(crowd)(np.vstack([crowd.rows, lone.rows]))
    followed, rest = loudest_in_turn(candidates, 5.9, 0.001)
    assert followed.value.tolist() == [549, 548, 547, 70, 60] and rest.value.max() == 546 and len(rest) == 47
    assert len(loudest_in_turn(candidates, 52, 0.001)[1]) == 0


@given(st.integers(0, 200), st.integers(0, 60), st.integers(0, 1000))
def test_in_each_interval_those_followed_are_louder_than_those_left_out(count, limit, seed):
    rng = np.random.default_rng(seed)
    followed, rest = loudest_in_turn(at(100 + rng.random(count) ** 3, 50 + 50 * rng.random(count)), limit, 0.125)
    assert len(followed) == min(count, limit) and len(followed) + len(rest) == count
    for freq, value in zip(rest.spins[:, 0], rest.value, strict=True):
        assert (followed.value[followed.spins[:, 0] // 0.125 == freq // 0.125] >= value).all()


@pytest.mark.parametrize(
    ("count", "intervals", "followed"), [(168, 1, 168), (169, 1, 40 + 16), (169, 32, 40 + 64), (169, 80, 168)]
)
def test_over_the_limit_the_spare_is_spent_by_the_share_of_intervals_that_hold_candidates(count, intervals, followed):
    candidates = at(100.5 + np.arange(count) % intervals, np.arange(count))
    assert number_followed(candidates, CandidateLimit(np.inf, 168, spare=128), width=1.0) == followed


def test_a_band_has_64_intervals():
    assert interval_width(small.planned().band(0).space) == pytest.approx(0.02 / 64)


def test_each_group_that_is_left_out_is_a_disturbance_with_the_threshold_that_held():
    one, other = left_out(1, at([100.0, 100.0019, 100.004], [70, 90, 80]), 0.001)
    assert (one.stage, one.freq, one.threshold, one.dropped) == (1, (100.0, 100.0019), 90, 2)
    assert (other.freq, other.threshold, other.dropped) == ((100.004, 100.004), 80, 1)
    assert one.alpha == pytest.approx((2.2, 2.2)) and one.delta == pytest.approx((0.5, 0.5))


def test_disturbances_merge_only_within_a_stage_and_where_they_overlap():
    first = Disturbance(0, (1.0, 3.0), (0.0, 1.0), (0.2, 0.3), 50.0, 2)
    overlapping = Disturbance(0, (3.0, 4.0), (2.0, 3.0), (0.1, 0.2), 70.0, 5)
    apart, later = first._replace(freq=(4.1, 5.0)), first._replace(stage=1)
    joined = Disturbance(0, (1.0, 4.0), (0.0, 3.0), (0.1, 0.3), 70.0, 7)
    assert merged([later, apart, overlapping, first]) == [joined, apart, later]


@given(st.lists(st.integers(0, 30), max_size=12), st.sampled_from([None, 1, 7, 40]))
def test_a_top_list_holds_the_loudest_however_they_come(sizes, limit):
    rng, top, values = np.random.default_rng(len(sizes)), TopList(limit), []
    for size in sizes:
        part = at(100 + rng.random(size), rng.integers(1, 10**6, size))
        top.add(part)
        values += part.value.tolist()
    assert top.sorted().value.tolist() == sorted(values, reverse=True)[:limit]
    assert top.floor == (top.sorted().value[-1] if limit and len(values) >= limit else -np.inf)


def test_counts_pass_through_a_record_and_add_up():
    counts = SearchCounts.empty(2, 10)
    first = counts.stages[0]
    first.count(Outcome(loudest=at([100], [90]), templates=7, crossings=5, seconds=Seconds(1, 2, 4)))
    first.count(Outcome(loudest=at([101], [80]), templates=1, crossings=1))
    first.work[3], first.candidates, first.vetoed = 11, 3, 2
    first.kept.add(at([100, 101], [90, 60]))
    counts.peaks.add(at([100], [70]))
    counts.note(left_out(0, at([100], [55]), 1))
    read = SearchCounts.of_record(counts.to_record([61, -np.inf]))
    assert read.disturbances == counts.disturbances and read.peaks.sorted().value.tolist() == [70]
    first.add(read.stages[0])
    assert (first.templates, first.crossings, first.candidates, first.vetoed, first.work[3]) == (16, 12, 6, 4, 22)
    assert first.kept.sorted().value.tolist() == [90, 90, 60] and first.loudest.value.tolist() == [90]
    assert counts.seconds == 8


def test_candidates_that_release_0_2_0_left_waiting_are_a_disturbance():
    record = SearchCounts.empty(2, 10).to_record([0, 0])
    record["steps"][0][4] = at([100, 101], [90, 60]).rows
    read = SearchCounts.of_record(record)
    assert [(one.stage, one.threshold, one.dropped) for one in read.disturbances] == [(0, 90, 2)]
    assert not len(read.peaks.sorted())


def selected(crossings, limit, stage=1, extra=0, search=None):
    counts = SearchCounts.empty(3, 100)
    outcome = Outcome(kept=crossings, crossings=len(crossings) + extra)
    return unit.select((search or small.planned()).band(0), stage, outcome, limit, counts), counts


def test_a_stage_clusters_and_then_follows_up_to_its_limit():
    crossings = at([100.001, 100.001 + 1e-8, 100.005, 100.009], [90, 89, 80, 70])
    followed, counts = selected(crossings, CandidateLimit(10, 3))
    assert followed.value.tolist() == [90, 80, 70] and not counts.disturbances
    assert (counts.stages[1].crossings, counts.stages[1].candidates, len(counts.stages[1].kept.sorted())) == (4, 3, 3)
    for limit in (CandidateLimit(10, 2), CandidateLimit(2, 10)):
        followed, counts = selected(crossings[[0, 2, 3]], limit)
        assert followed.value.tolist() == [90, 80]
        assert [(one.stage, one.threshold, one.dropped) for one in counts.disturbances] == [(1, 70, 1)]


def test_a_stage_over_its_limit_follows_only_part_of_the_spare():
    followed, counts = selected(at(np.linspace(100.001, 100.019, 8), np.arange(80, 88)), CandidateLimit(10, 7, spare=6))
    assert followed.value.tolist() == [87, 86] and sum(one.dropped for one in counts.disturbances) == 6


def test_crossings_that_could_not_be_held_disturb_the_whole_band():
    (one,) = selected(at([100.001, 100.005], [90, 80]), CandidateLimit(10, 10), extra=6)[1].disturbances
    assert (one.freq, one.threshold, one.dropped) == ((100.0, 100.02), 80, 6)


@pytest.mark.parametrize(
    ("stage", "most", "vetoes", "vetoed"), [(0, 2, True, 1), (0, 3, True, 0), (1, 2, True, 0), (0, 2, False, 0)]
)
def test_lines_are_vetoed_first_where_the_first_stage_has_too_many(monkeypatch, stage, most, vetoes, vetoed):
    monkeypatch.setattr(unit, "like_lines", lambda whitened, stage, candidates: candidates.value == 90)
    crossings = at([100.001, 100.005, 100.009], [90, 80, 70])
    followed, counts = selected(crossings, CandidateLimit(10, most), stage, search=small.planned(vetoes=vetoes))
    assert counts.stages[stage].vetoed == vetoed and followed.value[0] == (80 if vetoed else 90)


def test_what_each_kind_of_stage_keeps():
    plan, listed = small.planned().plan_of(0), small.planned(toplist=30).plan_of(0)
    assert unit.selection_of(plan, 1) == Selection(plan.forecast[1].threshold, unit.MOST_HELD)
    assert 0.5 < unit.selection_of(plan, 2).threshold / plan.forecast[2].threshold < 0.9
    assert unit.selection_of(listed, 1) == Selection(None, 30) and unit.selection_of(listed, 2).threshold > 20
    alone = small.planned(followup=False).plan_of(0)
    assert unit.selection_of(alone, 1).threshold == alone.forecast[1].threshold


def test_a_sweep_is_cut_into_batches_by_the_stage_with_most_crossings():
    band = small.planned().band(0)
    first, second, last = band.plan.baseline
    crowded = replace(band, plan=replace(band.plan, baseline=(first, replace(second, crossings=100_000), last)))
    (whole,), batches = (list(unit.sweep(one, patches(band.stages[0]))) for one in (band, crowded))
    assert 4 <= len(batches) <= 7 and sum(batch.templates for batch in batches) == whole.templates


def test_a_refinement_in_many_batches_keeps_the_loudest_of_all(monkeypatch):
    band, candidates = small.planned().band(0), at(np.linspace(100.001, 100.019, 9), np.arange(9))
    whole = unit.refine(band, 1, candidates, Selection(5.0, 4))
    monkeypatch.setattr(unit, "refine_batches", lambda stage, region, some: [some[i : i + 1] for i in range(len(some))])
    parted = unit.refine(band, 1, candidates, Selection(5.0, 4))
    assert parted.kept.value == pytest.approx(whole.kept.value, rel=1e-4) and len(whole.kept) == 4
    assert parted.templates == whole.templates


def test_a_unit_leaves_peaks_only_for_a_follow_up_and_limits_each_batch_by_its_share(monkeypatch):
    shares = []
    monkeypatch.setattr(unit, "limit_of", lambda plan, stage, share: shares.append(share) or CandidateLimit(1e4, 50))
    for followup in (True, False):
        band = small.with_sources(small.planned(followup=followup), small.source(14))
        counts = unit.search_unit(band, unit.sweep(band, patches(band.stages[0])), 100)
        assert all(stage.candidates for stage in counts.stages) and bool(len(counts.peaks.sorted())) == followup
    assert shares == pytest.approx([1] * 5, rel=0.3)
