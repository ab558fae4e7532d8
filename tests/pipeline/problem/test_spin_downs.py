"""The spin-downs that an age and a range of braking indices give."""

import warnings

import numpy as np
import pytest

from cwslide.errors import InputError
from cwslide.pipeline.problem import spin_downs
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.problem.lists.first_search import known_ranges
from cwslide.pipeline.problem.spin_downs import covered_indices, describe_braking, longest_coherence, spin_box
from cwslide.pipeline.settings.loading import validate
from cwslide.pipeline.settings.readers.candidates.result import _ranges
from cwslide.pipeline.settings.search_config import SpaceSection
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.wedge import Wedge
from tests.helpers import DAY
from tests.pipeline import small

YEAR = 365.25 * DAY


def test_an_age_gives_the_papers_bounds_where_they_matter():
    tau = 100 * YEAR
    section = SpaceSection(freq=(99, 100), tau_min=tau)
    full = [[99, 100], [-100 / tau, 0], [0, 200 / tau**2], [-600 / tau**3, 0]]
    assert spin_box(section, (99, 100), YEAR) == pytest.approx(np.array(full), rel=1e-9, abs=0)
    # The second spin-down leaves a phase of 2 pi f2dot (T/2)^3 / 24, which is 0.1 at this T.
    duration = 2 * (0.1 * 24 / (2 * np.pi * full[2][1])) ** (1 / 3)
    assert spin_box(section, (99, 100), 1.02 * duration)[2, 1] > 0
    assert spin_box(section, (99, 100), 0.98 * duration)[1:].tolist() == [full[1], [0, 0], [0, 0]]
    given = SpaceSection(freq=(99, 100), tau_min=tau, f2dot=(0, 1e-20))
    assert spin_box(given, (99, 100), YEAR)[2].tolist() == [0, 1e-20]


def test_braking_indices_give_the_box_round_their_wedge():
    by_age = SpaceSection(freq=(99, 100), tau_min=1e10, braking_index=(0, 5))
    expected = [[99, 100], [-1e-8, 0], [0, 5e-16 / 99], [-45e-24 / 99**2, 1e-24 / 8 / 99**2]]
    assert spin_box(by_age, (99, 100), DAY) == pytest.approx(np.array(expected), rel=1e-9, abs=0)
    one_index = SpaceSection(freq=(99, 100), f1dot=(-2e-9, -1e-9), braking_index=3)
    expected = [[99, 100], [-2e-9, -1e-9], [3e-20, 12e-18 / 99], [-120e-27 / 99**2, -15e-31]]
    assert spin_box(one_index, (99, 100), DAY) == pytest.approx(np.array(expected), rel=1e-9, abs=0)


def test_every_band_of_a_problem_has_the_wedge():
    given = {"freq": [99.98, 100.05], "f1dot": None, "tau_min": 1e11, "braking_index": [2, 7]}
    problem = open_problem(small.settings(given, band_width=0.04))
    assert [band.wedge for band in problem.bands] == [Wedge((2, 7), 1e11)] * 2
    assert problem.bands[0].spins[1, 0] == pytest.approx(-100.015 / 1e11, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"braking_index": [2, 7]}, "add tau_min or f1dot"),
        ({"braking_index": 5, "tau_min": 1e10, "f2dot": [0, 1e-18]}, "remove it, or remove f2dot"),
        ({"braking_index": 5, "f1dot": [-1e-9, 0], "f3dot": 0}, "remove it, or remove f3dot"),
        ({"braking_index": [-1, 5], "tau_min": 1e10}, "not from 0 to 1000"),
        ({"braking_index": 2000, "tau_min": 1e10}, "not from 0 to 1000"),
        ({"braking_index": [7, 2], "tau_min": 1e10}, "reversed"),
    ],
)
def test_a_wrong_braking_index_is_refused_with_its_cure(given, message):
    with pytest.raises(InputError, match=message):
        validate({"freq": [99, 100]} | given, SpaceSection, "the settings")


def test_a_list_from_a_wedge_is_known_to_have_covered_its_box():
    given = {"freq": [99, 100], "f1dot": [-2e-9, -1e-9], "braking_index": [2, 7]}
    section = SpaceSection(**given)
    expected = pytest.approx((2e-20, 28e-18 / 99), rel=1e-9, abs=0)
    assert _ranges(given, {})["f2dot"] == expected

    class Untold:
        ranges = settings = {}  # noqa: RUF012

    assert known_ranges(Untold, section, 1.2e9)["f2dot"] == expected


def test_an_age_alone_covers_indices_up_to_2_or_as_far_as_they_are_negligible():
    young = SpaceSection(freq=(799, 800), tau_min=40 * YEAR)
    assert covered_indices(young, YEAR) == pytest.approx((0.5, 2), abs=2e-3)  # below 1/2, f3dot is positive
    old = SpaceSection(freq=(99, 100), tau_min=1e11)
    high = spin_downs.negligible(2, 10 * DAY) / 1e-20
    assert covered_indices(old, 10 * DAY) == pytest.approx((0, high)) and high > 2
    narrowed = SpaceSection(freq=(99, 100), tau_min=1e11, f2dot=(3e-20, 5e-20))
    slack = spin_downs.negligible(2, YEAR) / 1e-20
    assert covered_indices(narrowed, YEAR) == pytest.approx((3 - slack, 5 + slack))
    for wrong in ({"f2dot": (-2e-15, -1e-15)}, {"f3dot": (1e-22, 2e-22)}):
        assert covered_indices(young.model_copy(update=wrong), YEAR) is None


def test_a_plan_is_told_the_indices():
    by_age = describe_braking(SpaceSection(freq=(799, 800), tau_min=40 * YEAR), YEAR)
    assert "to 2;" in by_age["braking_note"] and "Give braking_index" in by_age["braking_note"]
    given = describe_braking(SpaceSection(freq=100, tau_min=1e10, braking_index=5), YEAR)
    assert given == {"braking_index": [5, 5], "braking_note": "The space covers a braking index of 5."}
    assert describe_braking(SpaceSection(freq=100, f1dot=(-1e-9, 0)), YEAR)["braking_index"] is None


def loss_from(f4dot, duration, segments):
    """Return the mean variance of the phase in each segment, after the best fit of the lower spin-downs."""
    x = np.linspace(-1, 1, 200 * segments)
    powers = (x[:, None] ** np.arange(1, 6)).reshape(segments, -1, 5)
    powers = (powers - powers.mean(axis=1, keepdims=True)).reshape(-1, 5)
    left = np.linalg.lstsq(powers[:, :4], powers[:, 4])[1][0] / len(x)
    return left * (2 * np.pi * f4dot * (duration / 2) ** 5 / 120) ** 2


def test_the_longest_coherence_loses_a_tenth_to_the_fourth_spin_down():
    just_safe = 1e-33 * np.sqrt(0.1 / loss_from(1e-33, YEAR, 1))
    assert longest_coherence(0.95 * just_safe, YEAR, True) == np.inf > longest_coherence(1.05 * just_safe, YEAR, True)
    segments = round(YEAR / longest_coherence(1e-32, YEAR, True))
    assert loss_from(1e-32, YEAR, segments) == pytest.approx(0.1, rel=0.05)


def test_a_free_direction_mimics_most_of_a_fourth_spin_down_over_one_year_but_not_over_ten():
    gains = [longest_coherence(1e-30, span, False) / longest_coherence(1e-30, span, True) for span in (YEAR, 10 * YEAR)]
    assert gains[0] > 10 and 1 < gains[1] < 1.05


def test_a_fourth_spin_down_that_matters_is_warned_of_until_the_coherence_is_short():
    section = SpaceSection(freq=(799, 800), tau_min=100 * YEAR, braking_index=(2, 7))
    space = Space(spin_box(section, section.freq, YEAR), 0.0, (1.0, 1.0), (0.5, 0.5))
    f4dot = 7 * 13 * 19 * 800 / section.tau_min**4
    assert spin_downs.fourth_spin_down(section, space) == pytest.approx(f4dot, rel=1e-9, abs=0)
    assert spin_downs.fourth_spin_down(SpaceSection(freq=800, f1dot=(-1e-6, 0)), space) == 0
    with pytest.warns(UserWarning, match="set max_coherence = ") as caught:
        spin_downs.check_fourth_spin_down(section, space, YEAR, None)
    advised = float(str(caught[0].message).split("= ")[1].split()[0])
    assert 0.9 < advised / longest_coherence(f4dot, YEAR, True) <= 1
    with warnings.catch_warnings(action="error"):
        spin_downs.check_fourth_spin_down(section, space, YEAR, advised)
        spin_downs.check_fourth_spin_down(section, space, 30 * DAY, None)


def test_a_fixed_spin_down_under_a_ranged_one_is_warned_of_away_from_the_middle():
    def check(f1dot, f2dot, ref_time):
        spin_downs.check_fixed_spin_downs(Space(np.array([(99, 100), f1dot, f2dot, (0, 0)]), ref_time), (0, 100))

    for ref_time in (39, 61):
        with pytest.warns(UserWarning, match="f1dot has one value and f2dot a range"):
            check((-1e-9, -1e-9), (0, 1e-18), ref_time)
    with warnings.catch_warnings(action="error"):
        check((-1e-9, -1e-9), (0, 1e-18), 59)
        check((-1e-9, 0), (0, 1e-18), 0)
        check((-1e-9, -1e-9), (0, 0), 0)
