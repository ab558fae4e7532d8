"""The stages and thresholds that a user gives, and the ladder that follows them."""

from types import SimpleNamespace

import numpy as np
import pytest

from cwslide import InputError
from cwslide.demod import work as counter
from cwslide.pipeline.planning.given import check_fits, given_setups, given_thresholds
from cwslide.pipeline.planning.ladder import LADDER_SFT_BINS, with_followup
from cwslide.stackslide.stage import Setup
from tests.helpers import DAY, stage_list


def setup(segments, length, start=0.0, rescore=False):
    return Setup(segments, length, 0.5, 0.5, "dirichlet", start, rescore=rescore)


def test_defaults_are_filled_in_and_what_is_given_stands(problem_of):
    first, second = given_setups(problem_of(stage_list((4, 1), (2, 3), mismatch=0.3), snr=20))
    assert (first.method, second.method, first.start, second.start) == ("resample", "dirichlet", 0, 0)
    assert (second.segments, second.segment_length, second.coarse_mismatch) == (2, 3 * DAY, 0.3)
    (own,) = given_setups(problem_of(stage_list((4, 1), method="dirichlet", coarse_mismatch=0.1, start="2 d"), snr=20))
    assert (own.method, own.mismatch, own.coarse_mismatch, own.start) == ("dirichlet", 0.5, 0.1, 2 * DAY)


def test_fresh_stages_follow_one_another_and_must_fit_together(problem_of):
    setups = given_setups(problem_of(stage_list((2, 1), (2, 2), (1, 4)), snr=20, mode="fresh"))
    assert [one.start / DAY for one in setups] == [0, 2, 6]
    with pytest.raises(
        InputError, match=r"Stage 2 is longer than the data.*after the 4 d.*need 13 d.*span 10 d.*at most 2 such"
    ):
        given_setups(problem_of(stage_list((4, 1), (3, 3)), snr=20, mode="fresh"))


@pytest.mark.parametrize(
    ("fits", "does_not", "message"),
    [
        (setup(5, 1800), setup(5, 1799), "shorter than one SFT"),
        (setup(1, 4 * DAY), setup(1, 4.001 * DAY), "longer than max_coherence"),
        (setup(2, 2 * DAY, rescore=True), setup(2, 2.001 * DAY, rescore=True), "pairs of .* than max_coherence"),
        (setup(5, 2.039 * DAY), setup(5, 2.042 * DAY), "at most 4 such"),  # by a tenth of a segment
        (setup(240, 3600, 1800), setup(240, 3600, 1801), "longer than the data"),  # or by one SFT
    ],
)
def test_a_stage_is_refused_just_beyond_each_limit(fits, does_not, message):
    check_fits(1, fits, 1800, 10 * DAY, 4 * DAY)
    with pytest.raises(InputError, match=message):
        check_fits(1, does_not, 1800, 10 * DAY, 4 * DAY)


@pytest.mark.parametrize(
    ("own", "search", "n_setups", "expected"),
    [
        ([70, 50], {"final_threshold": 60, "ladder_thresholds": [40]}, 4, [70, 50, 40, 60]),
        ([70, None], {"final_threshold": 60, "ladder_thresholds": [40]}, 4, [70, None, None, 60]),
        ([70, 50], {"ladder_thresholds": [40]}, 5, [70, 50, None, None, None]),  # they were for another ladder
        ([70, 50], {"followup": False, "final_threshold": 60}, 2, [70, 50]),
        ([], {}, 3, [None, None, None]),  # the optimizer chose the stages
    ],
)
def test_which_thresholds_count_as_given(problem_of, own, search, n_setups, expected):
    stages = [{"segments": 2, "segment_length": "1 d", "threshold": threshold} for threshold in own]
    found = given_thresholds(problem_of(stages, snr=20, **search).config, 2, n_setups)
    assert found == [(value, None) for value in expected]


def leap_costs(cheap_from_days, coherent=None, followup=True):
    """A forecaster by which the coherent stage is just affordable after segments of that many days."""

    def estimate(previous, coherent, follows_first):
        work = np.zeros(len(counter.FLOPS))
        work[counter.TEMPLATE_SFTS] = LADDER_SFT_BINS * cheap_from_days * DAY / previous.segment_length
        return SimpleNamespace(work=work)

    return SimpleNamespace(
        search=SimpleNamespace(followup=followup),
        problem=SimpleNamespace(setup=Setup),
        coherent=coherent or setup(1, 343 * DAY),
        estimate=estimate,
    )


@pytest.mark.parametrize(
    ("forecaster", "ladder", "segments"),
    [
        (leap_costs(0.9), True, [343, 1]),
        (leap_costs(1.1), True, [343, 98, 1]),
        (leap_costs(4), True, [343, 98, 28, 1]),
        (leap_costs(1000), True, [343, 98, 28, 8, 2, 1]),  # no room is left for another
        (leap_costs(1000, setup(7, 49 * DAY)), True, [343, 98, 28, 7]),  # under a max_coherence
        (leap_costs(1000), False, [343, 1]),
        (leap_costs(1000, followup=False), True, [343]),
    ],
)
def test_the_ladder_climbs_until_the_coherent_stage_is_affordable(forecaster, ladder, segments):
    setups = with_followup(forecaster, [setup(343, DAY)], ladder)
    assert [one.segments for one in setups] == segments
    assert [one.end for one in setups] == pytest.approx([343 * DAY] * len(setups))
