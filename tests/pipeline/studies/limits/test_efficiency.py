"""From injections to a limit: the curves, the rounds that measure them, and a band's row."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from cwslide.pipeline.studies.limits import command, rounds, rows
from cwslide.pipeline.studies.limits.efficiency import DRAWS, Curves, Efficiency, Limit
from cwslide.pipeline.studies.limits.exposure import Exposure, RaisedThreshold
from cwslide.pipeline.studies.limits.injections import Injection
from cwslide.pipeline.studies.limits.rounds import Goal, Group, TierEfficiency
from cwslide.pipeline.studies.limits.stars import Coverage, Star
from tests.helpers import DAY, START, space

EVEN = (np.arange(DRAWS) + 0.5) / DRAWS


def exposure(touched_share=0.0):
    """Sources whose ln SNR is Gaussian about 0 with a sigma of 0.4, in each fiftieth of their frequencies."""
    order = np.arange(1000)
    freq = order % 50 / 50
    is_touched = freq < touched_share
    return Exposure(
        freq, np.exp(0.4 * special.ndtri((order + 0.5) / 1000)), np.ones(1000), is_touched, is_touched, np.ones(1000)
    )


def curves(middle=15.0, miss=0.0):
    return Curves(np.log(middle) * np.ones(DRAWS), np.full(DRAWS, 0.12), miss * np.ones(DRAWS))


def closed_form(confidence, miss=0.0, middle=15.0):
    return middle * np.exp(special.ndtri(confidence / (1 - miss)) * np.hypot(0.4, 0.12))


@pytest.mark.parametrize(("confidence", "miss"), [(0.5, 0), (0.95, 0), (0.9, 0.05)])
def test_a_known_curve_gives_the_limit_of_its_closed_form(confidence, miss):
    limit = Efficiency(exposure(), curves(miss=miss), None).limit(confidence)
    assert limit == pytest.approx((closed_form(confidence, miss), 0), rel=0.003)


def test_the_curve_that_is_drawn_is_the_deepest_bands_and_has_the_closed_form():
    shallow = command.MeasuredBand({"freq_low": 1, "freq_high": 2, "h0": 60}, Efficiency(exposure(), curves(30), None))
    deep = command.MeasuredBand({"freq_low": 2, "freq_high": 3, "h0": 30}, Efficiency(exposure(), curves(15), None))
    detected = command.MeasuredBand({}, None)
    (curve,) = command.curve_of_deepest([detected, shallow, deep])
    assert curve["freq_low"] == 2 and curve["h0"][[0, -1]] == pytest.approx([15 / 4, 90], rel=0.003)
    assert curve["share"] == pytest.approx(special.ndtr(np.log(curve["h0"] / 15) / np.hypot(0.4, 0.12)), abs=0.002)
    assert command.curve_of_deepest([detected]) == []


def test_the_error_is_the_scatter_between_draws():
    limit = Efficiency(exposure(), curves(15 * np.exp(0.05 * special.ndtri(EVEN))), None).limit(0.95)
    assert limit.h0 == pytest.approx(closed_form(0.95), rel=0.003)
    assert limit.error / limit.h0 == pytest.approx(0.05, rel=0.05)


def test_each_kind_of_source_has_its_own_curve_and_one_without_is_lost():
    assert Efficiency(exposure(0.2), curves(), curves(miss=0.5)).most_found == pytest.approx(0.9)
    assert Efficiency(exposure(0.2), curves(), None).most_found == pytest.approx(0.8)


@pytest.mark.parametrize(("doubters", "holds"), [(7, True), (8, False)])
def test_no_limit_holds_if_a_sixth_of_the_draws_deny_it(doubters, holds):
    miss = np.where(np.arange(DRAWS) < doubters, 0.104, 0.0)
    efficiency = Efficiency(exposure(), curves(miss=miss), None)
    assert bool(efficiency.limit(0.95)) == holds
    assert efficiency.reachable_confidence == 0.89


@pytest.mark.parametrize("miss", [0.0, 0.15, 0.6])
def test_a_fitted_curve_is_within_three_of_its_errors(miss):
    rng = np.random.default_rng(0)
    snr = 15 * np.exp(rng.uniform(-0.3, 0.8, 400))
    fitted = Curves.fitted(snr, rng.random(400) < (1 - miss) * special.ndtr(np.log(snr / 15) / 0.12))
    for draws, truth in [(fitted.log_middle, np.log(15)), (fitted.width, 0.12), (fitted.miss, miss)]:
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.2


def test_a_row_with_a_limit():
    row = rows.h0_entries(Efficiency(exposure(), curves(), None), 0.95, sqrt_sn=600)
    assert (row["h0"], row["depth"]) == pytest.approx((closed_form(0.95), 600 / closed_form(0.95)), rel=0.003)
    assert "h0_reason" not in row


def test_a_row_without_one_gives_the_loss_its_causes_and_what_can_be_reached():
    crowded = exposure(0.1).under([RaisedThreshold(0.79, 1, 100, np.inf, 40)])
    row = rows.h0_entries(Efficiency(crowded, curves(), curves(miss=0.55)), 0.95, sqrt_sn=600)
    assert "h0" not in row
    assert (row["lost"], row["reachable_confidence"]) == pytest.approx((0.255, 0.74))
    assert row["lost_to"] == "the candidate limit"
    assert row["reachable_h0"] == pytest.approx(closed_form(0.74, 0.255), rel=0.05)
    assert row["h0_reason"].startswith("too many sources lost: 25.5%")
    assert "(20.0% to the candidate limit; 5.5% to lines)" in row["h0_reason"]


def test_doubt_is_not_called_loss():
    row = rows.h0_entries(Efficiency(exposure(), curves(miss=0.07 * EVEN), None), 0.95, sqrt_sn=600)
    assert row["h0_reason"].startswith("too few injections to tell")


def stars_excluded(h0, freq, own_limit, f1dot=(-1e-9, 0)):
    coverage = Coverage(space((freq, freq + 0.01), f1dot), (START, START + 10 * DAY))
    return rows.star_entries(Limit(h0, 0.02 * h0), Star(), coverage, lambda _: own_limit and Limit(own_limit * h0, 0))


def test_each_of_the_ellipticity_and_the_distance_needs_its_own_star_in_the_space():
    both = stars_excluded(1.057e-25, 100, own_limit=1.01)
    assert both == pytest.approx({"ellipticity": 1e-5, "distance": 0.1, "max_ellipticity": 2.41e-4}, rel=0.003)
    assert set(stars_excluded(5e-25, 1500, 1)) == {"ellipticity", "max_ellipticity", "distance_reason"}
    assert set(stars_excluded(5e-24, 100, 1)) == {"ellipticity_reason", "distance"}
    assert set(stars_excluded(1e-25, 100, 1, f1dot=(-1e-9, -1e-10))) == {"ellipticity_reason", "distance_reason"}


def test_stars_that_are_harder_to_find_than_the_average_get_their_own_limit():
    harder = stars_excluded(1.057e-25, 100, own_limit=2)
    assert (harder["ellipticity"], harder["distance"]) == pytest.approx((2e-5, 0.05), rel=0.003)
    assert stars_excluded(1.057e-25, 100, own_limit=30)["ellipticity_reason"].startswith("f1dot outside")
    assert stars_excluded(1.057e-25, 100, own_limit=None)["distance_reason"].startswith("too many such stars lost")


def test_the_goal():
    goal = Goal(confidence=0.95, precision=0.025, max_rounds=12)

    def is_met(**curve):
        return goal.is_met(Efficiency(exposure(), curves(**curve), None))

    assert is_met(middle=15 * np.exp(0.02 * special.ndtri(EVEN)))
    assert not is_met(middle=15 * np.exp(0.03 * special.ndtri(EVEN)))
    assert is_met(miss=0.06 + 0.15 * EVEN)  # surely no limit, and the loss is known to 4 points
    assert not is_met(miss=0.06 + 0.2 * EVEN)
    assert not is_met(miss=0.04 + 0.1 * EVEN)  # more injections may yet give a limit
    assert [goal.needs_curve(share) for share in (0.002, 0.003)] == [False, True]


def test_injections_go_to_the_kind_that_is_short_of_them():
    assert [rounds.touched_need_more(0.1, touched, 120) for touched in (39, 41)] == [True, False]


def test_a_round_spans_the_rise_and_tries_every_band_with_loud_signals():
    first = rounds.aim(Group(list(range(30)), False), 0, np.log(15), 0.1)
    sigmas = np.log([one.snr / 15 for one in first]) / 0.1
    assert -1.3 < sigmas.min() < -0.5 and 15 < np.sum(sigmas < 2) < 35
    assert all(sum(one.band == band and one.snr > 20 for one in first) >= 2 for band in range(30))
    second = rounds.aim(Group(list(range(30)), False, first), 1, np.log(15), 0.1)
    assert len(second) == rounds.ROUND and len({one.band for one in second}) == 30
    assert len({one.number for one in first + second}) == len(first + second)


def test_the_aim_follows_what_is_known():
    assert rounds.expected_rise(curves(30), 12) == pytest.approx((np.log(30), 0.12))
    assert np.exp(rounds.expected_rise(None, 12)[0]) == pytest.approx(10, abs=0.3)


def test_a_band_is_unlike_its_pool_once_it_has_lost_two_loud_signals():
    lost = [
        Injection(band, False, 0, snr) for band, snr in [(0, 30), (0, 30), (1, 30), (2, 16), (2, 16), (3, 30), (3, 30)]
    ]
    assert rounds.unlike_bands(curves(), lost, np.array([one.band == 3 for one in lost])) == [0]
    assert rounds.unlike_bands(curves(), lost[:2], np.zeros(2, bool)) == []


def test_rounds_measure_a_tier_with_a_lined_band_and_a_deaf_one():
    def found(injections):
        middles = [30 if one.is_touched else 15 for one in injections]
        chances = special.ndtr(np.log([one.snr for one in injections] / np.array(middles)) / 0.12)
        luck = [np.random.default_rng([one.band, one.number, one.is_touched]).random() for one in injections]
        return (luck < chances) & (np.array([one.band for one in injections]) != 3)

    exposures = {0: exposure(), 1: exposure(), 2: exposure(1), 3: exposure()}
    exposures[1] = replace(exposures[1], gain=np.full(1000, 0.5))
    tier = TierEfficiency(exposures, Goal(0.9, 0.03, max_rounds=6), found)
    tier.measure(target_snr=18)
    for band, factor in enumerate([1, 2, 2]):
        limit = tier.of_band(band).limit(0.9)
        assert abs(limit.h0 - factor * closed_form(0.9)) < 3 * limit.error
        assert limit.error <= 0.03 * limit.h0
    assert tier.of_band(3).limit(0.9) is None
    assert {one.is_touched for one in tier.injections_in(2)} == {True}
    assert len(tier.injections_in(0)) + len(tier.injections_in(1)) < 6 * rounds.ROUND
