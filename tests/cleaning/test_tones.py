"""The order in which features are dealt with, with stand-ins for the tracing and the notches."""

from types import SimpleNamespace

import pytest

from cwslide.cleaning import lines, tones
from cwslide.cleaning.tones import is_too_loud_to_miss
from cwslide.followup.residual import Cleaning
from tests.cleaning.maps import empty_map, feature

SOURCE = SimpleNamespace(veto="")
VETOED = SimpleNamespace(veto="line")


@pytest.fixture
def remover(monkeypatch):
    """A feature in an odd column is plainly a line. Tracing gives what `outcomes` has for a column."""
    made = tones._Remover(None, notch_lines=True, has_straight_tracks=True, failures_left=2, traced_space=None)
    made.outcomes = {}
    made.traced = []
    made.chosen = []

    def trace(data, power, track):
        made.traced.append(track.column)
        return made.outcomes.get(track.column), Cleaning(sources=("fitted",))

    monkeypatch.setattr(made, "_trace", trace)
    monkeypatch.setattr(tones, "is_plainly_a_line", lambda power, track: track.column % 2 == 1)
    monkeypatch.setattr(tones, "notches_for", lambda power, track: [track.column])
    return made


def one_pass(remover, *features):
    """Return the columns that have been traced, taken out and left in."""
    cleaning = remover.choose(None, empty_map(), list(features))
    remover.chosen += cleaning.sources + cleaning.notches
    return remover.traced, remover.chosen, [each.column for each in remover.left_in]


@pytest.mark.parametrize(("sigmas", "excess", "expected"), [(7.1, 101, True), (6.9, 500, False), (30, 99, False)])
def test_a_feature_must_be_both_significant_and_strong_to_be_sure(sigmas, excess, expected):
    assert is_too_loud_to_miss(feature(sigmas, excess)) == expected


def test_tracing_stops_after_its_misses_but_plain_lines_are_still_notched(remover):
    features = [feature(column=column) for column in (100, 200, 300, 401)]
    assert one_pass(remover, *features) == ([100, 200], [100, 200, 401], [300])


def test_a_source_is_subtracted_costs_no_miss_and_ends_the_pass(remover):
    remover.outcomes[200] = SOURCE
    assert one_pass(remover, feature(column=101), feature(column=200), feature(column=301)) == (
        [200],
        ["fitted", 101],
        [],
    )
    assert remover.sources == [SOURCE] and remover.failures_left == 2


def test_a_feature_near_a_louder_line_waits_for_the_next_pass(remover):
    assert one_pass(remover, feature(column=101), feature(column=140), feature(column=301)) == ([], [101], [])


def test_a_weak_feature_is_left_to_the_search_unless_it_is_vetoed(remover):
    remover.outcomes[300] = VETOED
    features = [feature(20, 90, column=100), feature(6, column=200), feature(6, column=300)]
    assert one_pass(remover, *features) == ([200, 300], [300], [100, 200])
    assert not remover.sources


@pytest.mark.parametrize(("is_straight", "traced"), [(True, []), (False, [100])])
def test_a_brief_feature_is_traced_only_if_a_sources_track_may_bend(remover, is_straight, traced):
    remover.has_straight_tracks = is_straight
    assert one_pass(remover, feature(first=20, stop=24, column=100)) == (traced, [100], [])


def test_a_line_that_its_notches_did_not_remove_is_neither_traced_nor_notched_again(remover):
    one_pass(remover, feature(column=100))
    assert one_pass(remover, feature(column=100)) == ([100], [100], [100])


def test_lines_stay_when_they_are_not_to_be_notched(remover):
    remover.notch_lines = False
    assert one_pass(remover, feature(column=101)) == ([], [], [101])


def test_a_feature_that_cannot_be_traced_is_not_taken_for_a_line(remover, monkeypatch):
    monkeypatch.setattr(remover, "_trace", lambda data, power, track: None)
    loud = feature(30, 5000)._replace(column=100)
    assert one_pass(remover, loud) == ([], [], [100]) and remover.failures_left == 2


@pytest.mark.parametrize(("kept", "excess", "is_left"), [(0.4, 500, True), (0.6, 500, False), (0.4, 700, False)])
def test_in_sparse_data_a_moderate_feature_that_tracing_missed_is_left_to_the_search(remover, kept, excess, is_left):
    power = empty_map()
    power.counts[:, int(kept * power.counts.shape[1]) :] = 0
    cleaning = remover.choose(None, power, [feature(20, excess, column=44)])
    assert (len(remover.left_in), len(cleaning.notches)) == (is_left, not is_left)
    assert remover.source_excess == (600 if is_left else 100)


def test_a_sources_best_few_hours_are_judged_with_the_day_on_each_side(remover):
    power, best = empty_map(), feature(20, 90, first=20, stop=21, column=44)
    power.excess[0, 20, 44] = 90
    power.excess[1, [15, 16, 24, 25], 45] = [500, 30, 25, 500]  # the outer two are over a day away
    power.excess[1, 20, 46] = 500  # two columns away
    assert lines.excess_round(power, best) == 145
    remover.has_straight_tracks = False
    remover.choose(None, power, [best])
    assert remover.traced == [44]


@pytest.mark.parametrize(("cells", "is_brief"), [(23, False), (24, True)])
def test_a_feature_is_brief_only_beside_six_days_of_data(cells, is_brief):
    power = empty_map()
    power.counts[:, cells:] = 0
    assert lines.is_brief(power, feature(first=0, stop=1)) == is_brief


def test_a_feature_over_half_a_medians_window_from_a_line_is_traced_at_once(remover):
    assert one_pass(remover, feature(column=101), feature(column=152)) == ([152], [101, 152], [])


def test_a_notched_line_is_remembered_so_that_what_is_left_beside_it_is_not_traced(remover):
    one_pass(remover, feature(1000, column=101))
    assert one_pass(remover, feature(20, column=102)) == ([], [101, 102], [])


@pytest.mark.parametrize(("width", "is_straight"), [(3, True), (4, False)])
def test_passes_go_on_while_there_are_features_with_misses_for_each_1000_bins(monkeypatch, width, is_straight):
    removers = []
    found = iter([[feature()], [feature()], []])
    data = SimpleNamespace(whitened=SimpleNamespace(sft_times=SimpleNamespace(extra_dof=18)))
    data.followed_by = lambda cleaning: data
    monkeypatch.setattr(tones, "Classifier", lambda space, sft_times, threshold, notch_lines: threshold)
    monkeypatch.setattr(tones.Bumps, "update_and_level", lambda self, data: (data, None))
    monkeypatch.setattr(tones, "find_features", lambda *_: next(found))
    monkeypatch.setattr(tones._Remover, "choose", lambda self, *_: removers.append(self))
    tones.remove_tones(data, SimpleNamespace(is_binary=False), range(2100), width, notch_lines=True)
    first, _ = removers
    assert (first.classifier, first.has_straight_tracks, first.failures_left) == (100 + 8 * 6, is_straight, 15)
