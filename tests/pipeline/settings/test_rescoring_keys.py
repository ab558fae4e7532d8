"""The keys that ask for rescoring, and those that rule it out."""

import pytest

from cwslide import InputError
from cwslide.pipeline.settings.loading import load
from cwslide.pipeline.settings.search_config import SearchConfig

LISTED = {"candidates": {"file": "list.csv", "segment_length": "1 d"}}


def config_of(stage=None, search=None, **sections):
    settings = {"data": {"files": ["data.h5"]}, "space": {"freq": [100, 101]}, "search": search or {"snr": 20}}
    if stage is not None:
        settings["stage"] = [{"segments": 4, "segment_length": "1 d"} | stage]
    return load(settings | sections, SearchConfig)[0]


@pytest.mark.parametrize(
    ("keys", "is_rescored", "has_thresholds"),
    [
        ({}, False, False),
        ({"threshold": 50}, False, True),
        ({"rescore": False, "threshold": 50}, False, True),
        ({"rescore": True, "threshold": 50}, True, False),
        ({"rescore_threshold": 5}, True, False),
        ({"threshold": 50, "rescore_threshold": 5}, True, True),
        ({"rescore": True, "threshold": 50, "rescore_threshold": 5}, True, True),
    ],
)
def test_either_key_asks_for_rescoring_which_then_needs_both_thresholds(keys, is_rescored, has_thresholds):
    (stage,) = config_of(keys).stage
    assert (stage.is_rescored, stage.has_thresholds) == (is_rescored, has_thresholds)
    if has_thresholds:
        assert config_of(keys, {"followup": True}).search.snr is None
    else:
        with pytest.raises(InputError, match=r"nothing sets the thresholds.*rescore_threshold"):
            config_of(keys, {"followup": True})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rescore": False, "rescore_threshold": 5}, "rescore is false, but there is a rescore_threshold"),
        ({"segments": 1, "rescore": True}, "this stage has one"),
        ({"segments": 1, "rescore_threshold": 5}, "this stage has one"),
        ({"rescore_threshold": 0}, "rescore_threshold"),
        ({"rescore": "sometimes"}, "rescore"),
    ],
)
def test_a_stage_that_cannot_be_rescored_is_refused(keys, message):
    with pytest.raises(InputError, match=rf"stage\[1\].*{message}"):
        config_of(keys)


@pytest.mark.parametrize("other", [{"search": {"toplist": 10}}, {"search": {"snr": 20, "rescore": False}}, LISTED])
def test_a_top_list_a_list_of_candidates_and_the_switch_each_rule_it_out(other):
    assert not config_of({}, **other).may_rescore
    for keys in ({"rescore": True}, {"rescore_threshold": 5}):
        with pytest.raises(InputError, match="a stage is rescored"):
            config_of(keys, **other)


def test_it_is_allowed_unless_it_is_ruled_out():
    assert config_of().may_rescore and config_of(search={"snr": 20, "rescore": True}).may_rescore


def test_a_tiers_stages_obey_the_switch():
    tier = [{"freq": [100, 101], "stage": [{"segments": 4, "segment_length": "1 d", "rescore": True}]}]
    assert config_of(tier=tier).tier[0].stage[0].is_rescored
    with pytest.raises(InputError, match="a stage is rescored"):
        config_of(search={"snr": 20, "rescore": False}, tier=tier)
