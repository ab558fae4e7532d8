"""Single steps of a search, with stand-ins for the kernels: what each counts, keeps and reports."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.followup.classifier import Outlier, Verdict
from cwslide.followup.maximise.peak import Peak
from cwslide.pipeline.search import fates, following, peaks, significance, summary, tasks, top_lists, unit
from cwslide.pipeline.search.candidate_limit import BATCH, CandidateLimit
from cwslide.pipeline.search.counts import SearchCounts, StageCounts, TopList
from cwslide.pipeline.search.disturbances import Disturbance
from cwslide.pipeline.search.planned import Search, unit_flop
from cwslide.signals.geometry import MAX_DOPPLER
from cwslide.signals.source import Source
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome, Selection
from tests.helpers import bands
from tests.pipeline import small
from tests.pipeline.small import at

SOURCE = Source(freq=100.01, ref_time=small.MIDDLE, h0=1e-24, cosi=0.4, **small.SKY)


def sums(*values):
    return at(100.001 + 1e-3 * np.arange(len(values)), values)


def outcome(*values):
    return Outcome(kept=sums(*values), loudest=sums(*values)[:1], templates=50, crossings=len(values))


def test_a_top_list_sorts_only_once_a_third_as_many_have_come():
    top = TopList(9)
    top.add(sums(*range(10, 19)))
    floors = [top.floor]
    for value in range(20, 24):
        top.add(sums(value))
        floors.append(top.floor)
    assert floors == [10, 10, 10, 10, 14]


def test_the_loudest_template_passes_through_a_record_and_into_a_total():
    counts = SearchCounts.empty(1, 10)
    counts.stages[0].count(outcome(90))
    total = StageCounts(TopList())
    total.add(SearchCounts.of_record(counts.to_record([0])).stages[0])
    assert total.loudest.value.tolist() == [90]


def test_the_size_of_a_unit():
    assert unit_flop(3e13) == pytest.approx(np.sqrt(6 * 3e13 * 2e8))


def test_each_tier_has_its_part_of_the_record_and_each_band_its_part_of_the_tiers_work():
    search = Search.__new__(Search)
    search.problem = Stub(record_limit=6000, band_work=np.array([1.0, 3, 5]))
    search.survey = Stub(plans=[Stub(seconds=lambda: 40), Stub(seconds=lambda: 7)])
    search.settings, search.tiers, search._tier_flop = Stub(toplist=None), np.array([0, 0, 1]), np.array([8e9, 1e9])
    assert search.band_seconds == pytest.approx([10, 30, 7]) and search.record_limit == 3000
    assert search.wanted_units(Stub(index=1), 2e8) == pytest.approx(30)
    assert search.unit_record_limit(Stub(index=1), 1000) == 375  # three quarters of half a million


def test_the_first_and_last_bands_report_the_cleaning_beyond_them():
    bands = [Stub(index=index, space=Stub(spins=[(100 + index, 101 + index)])) for index in range(3)]
    ranges = [tasks._own_range(Stub(problem=Stub(bands=bands)), band) for band in bands]
    assert ranges == [(0, 101), (101, 102), (102, np.inf)]


def test_a_batch_of_a_sweep_has_room_for_two_more_tracks(monkeypatch):
    monkeypatch.setattr(unit, "selection_of", lambda *_: Selection(50, 1000))
    monkeypatch.setattr(unit.engine, "sweep_in_batches", lambda *given: (given[2].limit, given[4]))
    stage = Stub(space=Stub(widths=[0.5]), bank=Stub(df=2**-10), demodulator=Stub(capacity=4096))
    plan = Stub(config=Stub(search=Stub(toplist=None)), baseline=[Stub(templates=900, crossings=30, tail=0.125)])
    assert unit.sweep(Stub(stages=[stage], plan=plan, whitened=None), []) == (1000 + 128, 30 * BATCH)


def test_a_refinement_holds_at_most_twice_its_limit_between_batches(monkeypatch):
    merged = []
    monkeypatch.setattr(unit, "refine_batches", lambda *_: range(4))
    monkeypatch.setattr(unit.engine, "refine", lambda *given: Stub(kept=[given[2]] * 3))
    monkeypatch.setattr(unit.engine, "merge", lambda parts, limit: merged.append(parts) or parts[0])
    unit.refine(Stub(stages=[0, 1], whitened=None, hierarchy=Stub(regions="ab")), 1, None, Selection(None, 4))
    assert [len(parts) for parts in merged] == [3, 2] and merged[0][0].kept[0] == "a"


def test_with_a_top_list_a_unit_ends_with_its_first_stage():
    band = Stub(stages=[0, 1], plan=Stub(config=Stub(search=Stub(toplist=3))))
    first, second = unit.search_unit(band, [outcome(90, 60), outcome(80, 70)], 3).stages
    assert (first.templates, first.kept.sorted().value.tolist(), second.templates) == (100, [90, 80, 70], 0)


def test_clustering_counts_in_a_stages_time(monkeypatch):
    monkeypatch.setattr(unit, "cpu_time", iter([10, 13]).__next__)
    counts = SearchCounts.empty(3, 10)
    unit.select(small.planned().band(0), 1, outcome(90), CandidateLimit(10, 10), counts)
    assert counts.seconds == 3


@pytest.mark.parametrize(("stage", "kept", "left"), [(1, [90, 80], []), (2, [90], [90])])
def test_a_top_list_is_clustered_only_for_the_coherent_stage(monkeypatch, stage, kept, left):
    clustered = []
    monkeypatch.setattr(top_lists, "refine", lambda *_: outcome(90, 80))
    monkeypatch.setattr(top_lists, "_clustered", lambda band, stage, some: clustered.append(stage) or some[:1])
    band = Stub(stages=[0, 1, 2], plan=Stub(config=Stub(search=Stub(toplist=5, followup=True))))
    counts = top_lists.refine_part(band, stage, sums(50, 40))
    assert (counts.stages[stage].templates, counts.stages[stage].kept.sorted().value.tolist()) == (50, kept)
    assert counts.peaks.sorted().value.tolist() == left and clustered == ([1, 2] if left else [])


def test_a_listed_candidate_is_counted_at_each_stage_that_it_reaches(monkeypatch):
    def refine(whitened, stage, crossings, selection, leads):
        assert selection.limit == 20 * following.MOST_LEADS
        return crossings

    monkeypatch.setattr(following.engine, "refine", refine)
    band, counts = small.planned().band(0), SearchCounts.empty(3, 10)
    assert following._follow(band, [outcome(90, 80), outcome(70), outcome(60)], None, counts) == (2, 60)
    assert following._follow(band, [outcome(95), Outcome(loudest=sums(30)), None], None, counts) == (1, 30)
    found = [(stage.templates, stage.candidates, len(stage.kept.sorted())) for stage in counts.stages]
    assert found == [(100, 3, 3), (50, 1, 1), (50, 1, 1)] and counts.peaks.sorted().value.tolist() == [60]


def test_a_side_lobe_shares_the_fate_of_the_outlier_nearest_in_the_middle_of_the_data(monkeypatch):
    """The middle is 1000 s after the reference time, by when the second outlier has fallen from 103 to 101 Hz."""
    distances = iter([np.array([1.9, 2.1, 9]), np.array([1.0, 9, 9])])
    monkeypatch.setattr(fates, "squared_distances", lambda *_: next(distances))
    listed = Stub(candidates=at([101.0] * 3, [3, 2, 1]), origin=None)
    problem = Stub(listed=listed, catalog=Stub(span=(1500, 2500)), space=Stub(ref_time=1000))
    outliers = [SOURCE.record | {"freq": 100.0}, SOURCE.record | {"freq": 103.0, "f1dot": -2e-3}]
    assert fates.shared_fates(problem, np.arange(3), np.array([True, True, False]), outliers).tolist() == [0, 1, -1]


def test_fates_that_are_written_in_parts_have_one_header(tmp_path):
    fates.write_fates(tmp_path / "fates.ecsv", {"candidate": np.arange(1, 4)}, at_once=2)
    lines = (tmp_path / "fates.ecsv").read_text().splitlines()
    assert [line for line in lines if not line.startswith("#")] == ["candidate", "1", "2", "3"]


def test_a_tiers_p_value_counts_for_its_share_of_the_false_alarms(monkeypatch):
    def law(forecaster, setups, thresholds):
        return Stub(probability=lambda level, searches: (level, searches, *setups, *thresholds))

    monkeypatch.setattr(significance, "false_alarms", law)
    monkeypatch.setattr(significance, "Forecaster", lambda problem: None)
    monkeypatch.setattr(significance, "gc", Stub(collect=lambda: None))
    plans = [
        Stub(
            config=Stub(search=Stub(false_alarm=1 - 0.99**tier)),
            forecast=[Stub(extra_dof=4 * tier, thresholds=70)],
            setups=[tier],
        )
        for tier in (1, 2)
    ]
    p_value = significance.PValues(Stub(survey=Stub(cuts=[50], plans=plans), problem=Stub(part=lambda _: None)))
    assert p_value(Peak(SOURCE, 60.0, {})) == pytest.approx((68, 1.5, 2, 70))


def follow_up_with(judge):
    """Its classifier is `judge`, and taking something out leaves the data and the other peaks as they were."""
    follow_up = peaks.BandFollowUp(small.planned().band(0), small.planned().problem.space, with_diagnostics=False)
    band = follow_up.band
    follow_up.band = Stub(**{name: getattr(band, name) for name in ("data", "space", "stages", "plan", "whitened")})
    follow_up.band.with_data = lambda data: follow_up.band
    follow_up.classifier = Stub(judge_template=lambda *_: judge)
    return follow_up


@pytest.mark.parametrize("is_repeat", [False, True])
def test_only_a_repeated_pass_puts_its_detection_on_record(monkeypatch, is_repeat):
    monkeypatch.setattr(peaks, "exact_sums", lambda whitened, stage, some: np.full(len(some), 77.0))
    follow_up = follow_up_with(Verdict(None, Outlier(SOURCE, 300.0, {}), "what is left"))
    follow_up.classify(sums(200), is_repeat)
    stages = follow_up.counts.stages
    assert [stage.kept.sorted().value.tolist() for stage in stages] == ([[77], [77], [300]] if is_repeat else [[]] * 3)
    assert stages[0].loudest.value.tolist() == [77] * is_repeat


def test_a_vetoed_outlier_that_the_loudest_template_leads_to_is_reported():
    line = Outlier(SOURCE, 300.0, {}, veto="a line")
    follow_up = follow_up_with(Verdict(None, line, "what is left"))
    follow_up.climb_the_loudest([Candidates(), Candidates(), sums(30)])
    assert follow_up.outliers == [line]


@pytest.mark.parametrize(("work", "is_refined"), [(9, True), (11, False)])
def test_the_loudest_template_is_not_refined_at_too_great_a_cost(monkeypatch, work, is_refined):
    refined = []
    monkeypatch.setattr(peaks, "refine", lambda band, stage, *_: refined.append(stage) or outcome(40))
    follow_up = follow_up_with(Verdict(Peak(SOURCE, 20.0, {}), None, None))
    follow_up.band.plan = Stub(baseline={2: Stub(candidate_work={peaks.TEMPLATE_SFTS: work * peaks.LADDER_SFT_BINS})})
    follow_up.climb_the_loudest([sums(50), sums(30), Candidates()])
    assert refined == [2] * is_refined


def test_a_ranges_threshold_is_on_its_2f_and_its_row_takes_its_slices_together():
    plan = Stub(forecast=[Stub(threshold=80, extra_dof=12)], config=Stub(search=Stub(followup=True)), depth=20)
    slices = [(100, 101), (-2e-7, -1e-7)], [(100, 101), (-1e-7, 0)]
    cut = bands([(99, 100)], *slices, [(101, 102)], range_of=[0, 1, 1, 2])
    state = Stub(seconds=[0, 3, 10, 0], cleaned=[Stub(seconds=2)] * 4, sqrt_sn=len)
    state.final = lambda band: (
        Stub(loudest=Peak(SOURCE, 20.0 + band), blanked=[]),
        Stub(disturbances=[0] * (band == 2)),
    )
    search = Stub(problem=Stub(bands=cut), plan_of=lambda band: plan, tiers=[0] * 4)
    detection = Outlier(replace(SOURCE, freq=101.5), 300.0, {})
    rows = summary._band_rows(search, state, [detection], lambda _: 0.5)
    assert [row["status"] for row in rows] == ["clean", "disturbed", "detection"]
    assert [row["loudest"]["two_f"] for row in rows] == [20, 22, 300]
    assert [rows[1][key] for key in ("threshold", "detections", "slices", "cpu_seconds")] == [68, 0, 2, 17]


def test_only_the_first_stage_expects_crossings_by_its_templates():
    plan = small.planned().plan_of(0)
    counts = StageCounts(TopList(), templates=1000)
    expected = [summary._stage_row(plan, number, counts, False)["expected_crossings"] for number in (0, 1)]
    assert expected == [1000 * plan.forecast[0].tail, plan.forecast[1].crossings]
    assert summary._stage_row(plan, 0, counts, False)["weighted"] == (plan.setups[0].weights != "equal")


def test_a_top_lists_threshold_is_its_last_entry_except_at_the_coherent_stage():
    plan = small.planned(toplist=30).plan_of(0)
    counts = StageCounts(TopList())
    counts.kept.add(sums(900, 800))
    thresholds = [summary._stage_row(plan, number, counts, False)["threshold"] for number in range(3)]
    assert thresholds == [800, 800, plan.forecast[2].threshold]


def test_a_disturbance_is_put_down_to_the_nearest_source_within_two_doppler_shifts():
    plan = Stub(forecast=[Stub(threshold=50)])
    part = Disturbance(0, (199.0, 200.0), (2, 3), (0, 1), 70.0, 5)
    reach = 400 * (MAX_DOPPLER + 1e-3) + 0.005

    def cause(*freqs):
        outliers = [Stub(source=Stub(freq=freq), veto=None) for freq in freqs]
        return summary._disturbed_row(plan, part, outliers, [], 1e-3)["cause"]

    assert all("a source" in cause(freq) for freq in (199 - 0.99 * reach, 200 + 0.99 * reach))
    assert "Gaussian" in cause(199 - 1.01 * reach, 200 + 1.01 * reach)
    assert cause(199.1, 199.6, 200.2).endswith("199.6000 Hz")
