"""Classifying a band's peaks, and what the summary makes of the outliers."""

from dataclasses import replace

import numpy as np
import pytest

from cwslide.followup.classifier import Outlier, Verdict
from cwslide.followup.maximise.frame import template_of
from cwslide.followup.maximise.peak import Peak
from cwslide.pipeline.search import peaks, summary, tasks
from cwslide.pipeline.search.disturbances import Disturbance
from cwslide.pipeline.search.duplicates import each_once
from cwslide.pipeline.search.peaks import BandFollowUp
from cwslide.pipeline.search.records import BandResult
from cwslide.pipeline.search.significance import PValues
from cwslide.pipeline.studies.injection.small_search import InjectedSearch, search_injected
from cwslide.stackslide.candidates import Candidates, loudest
from tests.pipeline import small
from tests.pipeline.small import at

WEAK, STRONG = small.source(13, 100.004), small.source(19, 100.014)


def follow_up_of(*sources, **search):
    search = small.planned(**search)
    return BandFollowUp(small.with_sources(search, *sources), search.problem.space, with_diagnostics=False)


class Noise:
    """A classifier that finds nothing."""

    def judge_template(self, data, start, known):
        return Verdict(Peak(start, 20.0, {}), None, data)


def test_each_source_is_reported_once_and_its_side_lobes_go_with_it():
    follow_up = follow_up_of(WEAK, STRONG)
    side_lobe = template_of(replace(STRONG, freq=STRONG.freq + 4e-6), 200)
    follow_up.classify(loudest([template_of(STRONG, 360), side_lobe, template_of(WEAK, 170)]))
    assert [outlier.source.freq for outlier in follow_up.outliers] == pytest.approx([100.014, 100.004], abs=2e-6)
    assert not follow_up.misses and len(follow_up.band.data.sources) == 2
    assert follow_up.counts.stages[-1].loudest.value[0] == pytest.approx(follow_up.outliers[0].two_f)


def test_peaks_beyond_the_most_outliers_are_a_disturbance(monkeypatch):
    monkeypatch.setattr(peaks, "MOST_OUTLIERS", 1)
    follow_up = follow_up_of(WEAK, STRONG)
    follow_up.classify(loudest([template_of(STRONG, 360), template_of(WEAK, 170)]))
    (left,) = follow_up.counts.disturbances
    assert len(follow_up.outliers) == 1 and (left.stage, left.freq[0]) == (2, WEAK.freq)


def test_five_misses_end_it_and_the_slope_of_a_miss_is_not_climbed_again():
    follow_up = follow_up_of()
    follow_up.classifier = Noise()
    freqs = [100.001, 100.001 + 1e-7, *np.linspace(100.002, 100.008, 7)]
    follow_up.classify(at(freqs, 60 - np.arange(9)))
    assert [miss.source.freq for miss in follow_up.misses] == pytest.approx([freqs[0], *freqs[2:6]], abs=1e-9)


def test_the_loudest_template_is_followed_whatever_the_thresholds():
    follow_up = follow_up_of(small.source(12))
    follow_up.classifier = Noise()
    follow_up.climb_the_loudest([Candidates()] * 3)
    assert not follow_up.misses
    follow_up.climb_the_loudest([template_of(small.source(6, 100.01 + 8e-6), 50), Candidates(), Candidates()])
    assert follow_up.misses[0].source.freq == pytest.approx(100.01, abs=2e-6) and not follow_up.outliers


@pytest.mark.parametrize(("raised", "is_reported"), [(None, True), (0, False), (1, False), ("final", False)])
def test_a_source_that_cleaning_subtracted_must_pass_every_threshold(raised, is_reported):
    follow_up = follow_up_of(STRONG)
    plan = follow_up.band.plan
    stages = [
        one.model_copy(update={"threshold": 1e4}) if i == raised else one for i, one in enumerate(plan.config.stage)
    ]
    last = replace(plan.forecast[-1], threshold=365) if raised == "final" else plan.forecast[-1]
    plan = replace(plan, config=plan.config.model_copy(update={"stage": stages}), forecast=(*plan.forecast[:-1], last))
    follow_up.band = replace(follow_up.band, plan=plan, data=follow_up.band.data.without([STRONG]))
    follow_up.add_cleaned_sources([Outlier(STRONG, 370.0, {}, unsearched=10.0)])
    assert (len(follow_up.outliers), len(follow_up.unreached)) == (is_reported, not is_reported)
    assert [(stage.crossings, stage.candidates) for stage in follow_up.counts.stages] == [(is_reported,) * 2] * 3


@pytest.mark.parametrize("sources", [(), (STRONG,)])
def test_units_are_repeated_only_if_something_was_taken_out(sources):
    search = InjectedSearch(small.planned(), small.with_sources(small.planned(), *sources), None)
    cleaned = tasks.clean_band(small.planned(), 0)
    before = BandResult((Outlier(WEAK, 170.0, {}),), (), Peak(WEAK, 45.0, {}), [])
    result = tasks.follow_up_band(
        search, cleaned.recipe, before, tasks.PeaksToClassify(template_of(STRONG, 360), [], (4,))
    )[0]
    assert result.repeat == (4,) * len(sources) and bool(result.cleaning) == bool(sources)
    assert len(result.outliers) == 1 + len(sources) and result.loudest.two_f == 45


def test_a_source_that_side_lobes_crowd_out_is_found_when_its_unit_is_searched_again():
    search = small.planned(spare_candidates=1)
    search = type(search)(search.problem, search.survey)
    hidden = small.source(13, STRONG.freq + 1.2e-4, -7e-10)
    found = search_injected(search, small.with_sources(search, STRONG, hidden))
    assert [one.source.freq for one in found.detections] == pytest.approx([STRONG.freq, hidden.freq], abs=2e-6)
    assert np.abs(found.counts.stages[1].kept.sorted().spins[:, 0] - hidden.freq).min() < 2e-6


def test_a_band_with_too_many_outliers_keeps_its_disturbances(monkeypatch):
    monkeypatch.setattr(peaks, "MOST_OUTLIERS", 1)
    search = InjectedSearch(small.planned(), small.with_sources(small.planned(), WEAK, STRONG), None)
    cleaned = tasks.clean_band(small.planned(), 0)
    leads = tasks.PeaksToClassify(loudest([template_of(STRONG, 360), template_of(WEAK, 170)]), [], (4,))
    result, counts = tasks.follow_up_band(search, cleaned.recipe, cleaned, leads)
    assert counts.disturbances and not result.repeat


def test_a_peak_at_the_final_threshold_has_the_false_alarm_probability():
    for false_alarm in (0.01, 1e-5):
        search = small.planned(false_alarm=false_alarm)
        p_value, threshold = PValues(search), search.plan_of(0).forecast[-1].threshold
        at_threshold = p_value(Peak(WEAK, threshold, {}))
        assert at_threshold == pytest.approx(false_alarm, rel=0.02)
        assert p_value(Outlier(WEAK, threshold + 9, {}, unsearched=9)) == pytest.approx(at_threshold)
        # The tail of chi-squared falls by e for each 2, and the share of the peaks that the stages lead to rises.
        assert np.exp(-5) < p_value(Peak(WEAK, threshold + 10, {})) / at_threshold < np.exp(-3)


def test_what_two_bands_found_is_given_once_as_its_own_band_saw_it():
    problem = small.planned(band_width=0.01).problem
    own, seen_from_afar = Outlier(STRONG, 360.0, {}), Outlier(replace(STRONG, freq=STRONG.freq + 1e-5), 400.0, {})
    twin, weak = Outlier(replace(STRONG, freq=STRONG.freq + 2e-5), 90.0, {}), Outlier(WEAK, 170.0, {})
    assert each_once(problem, {0: [seen_from_afar, weak], 1: [twin, own]}) == [own, weak, twin]


def test_a_bands_status_tells_the_most_important_thing():
    flags = [(True, True, True), (False, True, True), (False, False, True), (False, False, False)]
    assert [summary.band_status(*some) for some in flags] == ["detection", "disturbed", "blanked", "clean"]


def test_the_summary_says_where_the_limit_bound_and_what_threshold_held():
    plan = small.planned().plan_of(0)
    parts = [Disturbance(0, (100.01, 100.011), (2, 3), (0, 1), threshold, 5) for threshold in (150.0, 170.0)]
    entries = summary._limit_entries(plan, 0, 2, parts)
    limit = int(5 * plan.baseline[0].candidates / 2 + 100)
    assert entries == {"candidate_limit": limit, "dropped": 10, "raised_threshold": 170.0}
    assert summary._limit_entries(plan, 1, 2, parts)["raised_threshold"] is None
    lines = [{"detector": "L1", "freq": [100.03, 100.032]}, {"detector": "H1", "freq": [100.04, 100.042]}]
    assert summary._disturbed_row(plan, parts[0], [], lines[::-1], 0)["cause"].endswith("a line in L1 at 100.0310 Hz")
    row = summary._disturbed_row(plan, parts[0], [], lines[1:], 0)
    assert row["stage"] == 1 and row["threshold"] == 150 and "Gaussian" in row["cause"]


def test_warnings():
    quiet = {"detections": [{"two_f": 99, "rivals": []}], "disturbed": [], "loudest_peak": None}
    peak = {"freq": 100.0, "two_f": 70.0}
    assert summary.warnings_of(quiet, 0.01, 0) == []
    assert summary.warnings_of(quiet | {"loudest_peak": peak | {"p_value": 0.02}}, 0.01, 0) == []
    busy = {
        "detections": [{"two_f": 99, "rivals": [{"two_f": 95}]}],
        "disturbed": [{"freq": [1, 2]}, {"freq": [3, 4]}],
        "loudest_peak": peak | {"p_value": 0.005},
    }
    words = ["ambiguous", "between 1.0000 and 4.0000 Hz", "is significant", "2 results"]
    assert all(word in text for word, text in zip(words, summary.warnings_of(busy, 0.01, 2), strict=True))
