"""How fast spin-downs are cut into slices, on catalogs with no data behind them."""

import warnings
from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cwslide.data.catalog import Catalog
from cwslide.data.sfts import Header, to_ns
from cwslide.pipeline.datasets.coverage import SPARE_BINS
from cwslide.pipeline.problem.inputs import make_problem
from cwslide.pipeline.problem.slicing import cut_box, frequency_ranges, parts_within, slice_holding, spin_down_steps
from cwslide.pipeline.settings.loading import validate
from cwslide.pipeline.settings.search_config import GivenConfig
from tests.helpers import DAY, START, bands, space

YEAR_OF_SFTS = Catalog((Header("H1", 900.0, 0, 10**6, to_ns(START + 900.0 * np.arange(35_040))),), ())


def pose(search=(), **space):
    given = {
        "data": {"files": ["unread"]},
        "space": {"freq": [800, 800.1]} | space,
        "search": {"snr": 40, **dict(search)},
    }
    with warnings.catch_warnings(action="ignore"):  # of a fourth spin-down
        return make_problem(validate(given, GivenConfig, "test"), YEAR_OF_SFTS)


def test_f1dot_takes_the_room_that_the_other_spins_leave_which_is_at_least_a_quarter():
    assert parts_within(np.array([20.0, 1000, 30, 0]), 100).tolist() == [1, 20, 1, 1]
    assert parts_within(np.array([20.0, 1000, 60, 0]), 100).tolist() == [1, 20, 2, 1]
    assert parts_within(np.array([740.0, 0, 0, 0]), 100).tolist() == [10, 1, 1, 1]


@settings(max_examples=20, deadline=None)
@given(st.lists(st.integers(1, 4), min_size=4, max_size=4), st.integers(0, 99))
def test_slices_fill_their_box_and_each_star_is_in_the_one_that_is_named(parts, seed):
    whole = space((100, 101), (-3e-7, 0), (0, 1e-15), (-1e-24, 0))
    slices = cut_box(whole.spins, np.array(parts))
    _, spins = whole.draw(20, np.random.default_rng(seed))
    is_inside = np.all((slices[:, :, 0] <= spins[:, None]) & (spins[:, None] <= slices[:, :, 1]), axis=2)
    assert np.argwhere(is_inside)[:, 1].tolist() == slice_holding(whole.spins, np.array(parts), spins).tolist()


def test_the_frequencies_of_boxes_are_those_of_their_spaces():
    one = space((100, 101), (-3e-7, -1e-7), (0, 1e-15), (-1e-24, 0))
    elapsed = np.array([-1e7, 2e7])
    low, high = frequency_ranges(one.spins[None], elapsed)
    assert np.vstack([low, high]) == pytest.approx(np.array(one.frequency_range(one.ref_time + elapsed)), rel=1e-12)


def test_a_stage_has_a_spin_down_for_each_bin_of_a_day_that_they_spread_in_half_a_month():
    box = space((100, 101), (-1e-9, 0), (0, 1e-16)).spins[None]
    assert spin_down_steps(box, 400 * DAY) == pytest.approx((1 + 15e-9 * DAY**2) * (1 + 112.5e-16 * DAY**3))
    assert spin_down_steps(box, 2 * DAY) == pytest.approx((1 + 1e-9 * DAY**2) * (1 + 0.5e-16 * DAY**3))


def test_a_band_stays_level_while_seven_copies_fit_or_its_drift_is_slight():
    """2.5 GB hold 756 bins. Without spin-down the band has 418, and f1dot adds 2.8 for each 1e-10."""
    ample = {"memory": "2.5 GB"}
    assert not pose(ample, f1dot=[-1.1e-8, 0]).bands.is_slanted.any()
    assert pose(ample, f1dot=[-1.3e-8, 0]).bands.is_slanted.all()
    little = {"memory": "400 MB"}
    assert not pose(little, f1dot=[-6e-9, 0]).bands.is_slanted.any()
    assert pose(little, f1dot=[-8e-9, 0]).bands.is_slanted.all()
    assert len(replace(pose(tau_min="40 yr"), is_level_only=True).bands) == 1


def test_a_range_that_is_too_large_without_any_drift_is_cut_in_frequency_and_stays_level():
    """It has 225 bins of its own, 185 from Doppler shifts and 180 spare."""
    problem = pose(freq=[999.7, 999.95])
    for most_slice_bins, parts in ((600, 1), (500, 2), (300, 3)):
        slicer = replace(problem._slicer, most_whole_bins=550, most_slice_bins=most_slice_bins)
        (cut,) = slicer.cuts(problem.bands.ranges)
        assert cut.parts.tolist() == [parts, 1, 1, 1] and not cut.is_slanted


def test_however_much_memory_there_is_a_slices_tracks_part_by_at_most_a_bin_in_six_hours():
    problem = pose({"memory": "30 GB"}, tau_min="40 yr")
    assert 0.9 < problem.bands[0].widths[1] * 21_600 * 900 <= 1


@pytest.mark.parametrize(
    "asked",
    [
        {"tau_min": "40 yr"},
        {"tau_min": "40 yr", "freq": [999, 1000], "braking_index": [2, 7]},
        {"tau_min": "200 yr", "ref_time": START - 700 * DAY, "alpha": 1.0, "delta": 0.2},
        {"f1dot": [-3e-7, -3e-7]},
    ],
)
def test_every_slices_strip_fits_the_memory_and_every_star_is_in_its_own_slice(asked):
    problem = pose(**asked)
    cut = problem.bands
    rng = np.random.default_rng(0)
    _, spins = problem.space.draw(20, rng)
    for star, band in zip(spins, cut.holding(spins), strict=True):
        box = cut[band].spins
        assert np.all((box[:, 0] <= star) & (star <= box[:, 1]))
        assert 8 * 35_040 * problem.doppler.strip(cut[band]).n_bins(900, SPARE_BINS) <= 1.001 * 1.5e8
    assert problem.typical_bins < 540 and cut.range_of[problem.typical_index] == cut.range_at(problem.typical.centre[0])
    assert problem.band_shares.sum() == pytest.approx(1)


def test_the_work_is_in_whole_ranges_and_grows_with_the_spin_downs_of_an_age():
    problem = pose(freq=[400, 410], tau_min="40 yr", alpha=1.0, delta=0.2)
    by_range = np.bincount(problem.bands.range_of, problem.band_work)
    tops = problem.bands.ranges[:, 0, 1] / problem.typical.spins[0, 1]
    assert len(problem.band_scales) == len(by_range) and problem.scale == pytest.approx(by_range.sum())
    assert by_range == pytest.approx(problem.band_scales[:, 0] * tops**2, rel=1e-3)  # in f1dot and f2dot
    assert problem.typical.spins[1].tolist() == problem.bands.ranges[problem.bands.range_at(405.1), 1].tolist()


def test_a_star_beyond_the_space_belongs_to_the_nearest_slice():
    cut = bands([(99, 100)], [(100, 101), (-2e-7, -1e-7)], [(100, 101), (-1e-7, 0)], range_of=[0, 1, 1])
    spins = np.array([[50, -1e-7, 0, 0], [100.5, -9e-7, 0, 0], [102, 1e-9, 0, 0], [100.5, -0.9e-7, 0, 0]])
    assert cut.holding(spins).tolist() == [0, 1, 2, 2] and cut.in_range(1) == range(1, 3)


def test_a_slices_neighbours_can_stay_in_its_sfts_for_half_of_the_time():
    problem = pose(f1dot=[-6e-7, 0])
    step = problem.bands[0].widths[1] * 91.25 * DAY  # Hz between slices, a quarter of the way through
    reach = int((0.1 + 2 * 1.03e-4 * 800 + SPARE_BINS / 900) / step) + 1
    assert problem.neighbours(20) == list(range(20 - reach, 21 + reach))


def test_a_lists_young_candidates_are_grouped_by_slice_and_only_those_slices_are_bands():
    spins = np.array([[800.01, -5e-7, 0, 0], [800.02, -1e-7, 0, 0], [800.03, -5.001e-7, 0, 0]])
    listed = Stub(candidates=Stub(spins=spins), followed=np.arange(3), margins=np.array([1e-4, 1e-11, 0, 0]))
    problem = replace(pose(f1dot=[-6.1e-7, 0]), listed=listed)
    assert [some.tolist() for some in problem.listed_by_band] == [[0, 2], [1]]
    assert problem.bands[0].spins[1] == pytest.approx([-5.0011e-7, -4.9999e-7], rel=1e-9, abs=0)
    assert problem.bands.holding(spins).tolist() == [0, 1, 0] and problem.bands.is_slanted.all()


def test_a_star_on_or_beyond_an_edge_of_the_box_belongs_to_the_nearest_slice():
    box = np.array([[100.0, 101.0], [-4.0, 0.0], [0.0, 0.0], [0.0, 0.0]])
    spins = np.array([[100.0, -9.0, 0, 0], [100.0, 0.0, 0, 0], [101.0, 5.0, 0, 0]])
    assert slice_holding(box, np.array([2, 4, 1, 1]), spins).tolist() == [0, 3, 7]
