"""The wedge of a range of braking indices, and the banks that tile it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from cwslide.stackslide.bank.counts import extent, wedge_share
from cwslide.stackslide.bank.regions import bounds_of, region_between
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.tie import tie_of
from cwslide.stackslide.bank.tracks import Tracks, listing_shear
from cwslide.stackslide.bank.wedge import Wedge, braked_spins, is_empty
from cwslide.stackslide.partition import Partition, patches
from cwslide.stackslide.stage import Setup, build_stage, spin_steps
from tests.helpers import DAY, START, sft_times, templates

POINT = {"alpha": (6.1, 6.1), "delta": (1.0, 1.0)}
PATCH = {"alpha": (6.1, 6.12), "delta": (1.0, 1.01)}
DAYS = 60
INDICES = st.sampled_from([(2, 7), (0, 5), (5, 5), (0, 0.4), (2.5, 3)])


@cache
def times():
    return sft_times(DAYS, ("H1",), duty=0.7)


def wedge_space(index, f1dot, freq=(1.0, 1.00001), tau_min=np.inf, ref_day=DAYS / 2, sky=POINT):
    """Return a space at so low a frequency that few templates hold stars young enough to need f3dot."""
    wedge = Wedge(index, tau_min)
    return Space(wedge.box(freq, f1dot), START + ref_day * DAY, **sky, wedge=wedge)


def stage_in(space, segments=10, days=DAYS, start=0):
    return build_stage(times(), space, Setup(segments, days * DAY / segments, 0.5, 0.3, "dirichlet", start * DAY), True)


def all_tracks(stage):
    found = [(patch.points.place, stage.bank.tracks(patch.points, patch.box)) for patch in patches(stage)]
    rows = [(place[tracks.point], tracks.spins, tracks.n_bins) for place, tracks in found]
    return [np.concatenate(arrays) for arrays in zip(*rows, strict=True)]


def least_mismatches(stage, place, spins):
    """Return each star's mismatch to its nearest template, by a search of all the tracks."""
    bank = stage.bank
    ref_time = stage.space.ref_time
    track_place, track_spins, n_bins = all_tracks(stage)
    first = bank.metric.embed(track_place, track_spins, ref_time)
    step = bank.metric.embed(track_place, track_spins + np.array([bank.df, 0, 0, 0]), ref_time) - first
    stars = bank.metric.embed(place, spins, ref_time)
    track = KDTree(first[:, 1:]).query(stars[:, 1:], min(30, len(first)))[1].reshape(len(stars), -1)
    bins = np.clip(np.rint((stars[:, :1] - first[track, 0]) / step[track, 0]), 0, n_bins[track] - 1)
    return np.sum((first[track] + bins[..., None] * step[track] - stars[:, None]) ** 2, axis=2).min(axis=1)


def stars_of(space, count, seed=0):
    """Return random stars, of which many are on the wedge's edges and corners."""
    rng = np.random.default_rng(seed)
    place, _ = space.draw(count, rng)
    return place, space.spins_at(np.clip(rng.uniform(-0.2, 1.2, (count, 4)), 0, 1))


def test_braked_spins_are_the_derivatives_of_the_power_law():
    """The solution of f1dot = -K f^n is f (1 + (n - 1) t / tau)^(-1 / (n - 1)), where tau = -f / f1dot."""
    x = np.linspace(-1e-2, 1e-2, 21)
    for index in (0, 0.25, 3, 7):
        series = np.polynomial.polynomial.polyfit(x, 50 * (1 + (index - 1) * x) ** (-1 / (index - 1)), 7)
        derivatives = series[:4] * [1, 1, 2, 6] / 1e3 ** np.arange(4)
        assert braked_spins(50.0, -0.05, index) == pytest.approx(derivatives, rel=1e-4, abs=1e-14)


@settings(max_examples=15)
@given(INDICES, st.floats(-1e-8, 1e-9), st.floats(1e-11, 1e-8), st.booleans())
def test_draws_fill_the_wedge_and_its_box_hugs_them(index, low, width, has_age):
    tau_min = 101 / (abs(low) + width / 2) if has_age else np.inf
    space = wedge_space(index, (low, low + width), (100, 102), tau_min)
    _, spins = stars_of(space, 3000)
    freq, f1dot, f2dot, f3dot = spins[np.abs(spins[:, 1]) > 1e-30].T
    measured = freq * f2dot / f1dot**2
    assert (measured.min(), measured.max()) == pytest.approx(index)
    assert f3dot == pytest.approx(2 * f2dot**2 / f1dot - f1dot * f2dot / freq, rel=1e-6, abs=1e-40)
    assert (f1dot >= -freq / tau_min * (1 + 1e-12)).all() or not has_age
    shares = (spins - space.spins[:, 0]) / space.widths
    assert shares.min() > -1e-9 and shares.max() < 1 + 1e-9
    assert np.ptp(shares[:, :3], axis=0).min() > 0.6

    gps = space.ref_time + np.array([-1e9, -1e7, 0, 1e8])
    seen = spins @ (np.power.outer(gps - space.ref_time, np.arange(4)) / [1, 1, 2, 6]).T
    lowest, highest = space.frequency_range(gps)
    assert (lowest - 1e-9 <= seen).all() and (seen <= highest + 1e-9).all()


def test_the_range_of_frequency_is_the_wedges_and_not_its_boxs():
    space = wedge_space((5, 5), (-1e-8, 0), (100, 100))
    later = np.array([space.ref_time + 3e8])
    lowest, highest = space.frequency_range(later)
    assert lowest == pytest.approx(100 - 3 + 0.225 - 0.02025, abs=0.02) and highest == pytest.approx(100, abs=1e-3)


def test_a_box_that_misses_the_wedge_is_empty():
    wedge = Wedge((2, 7), tau_min=1e10)

    def misses(f1dot, index, f3dot_factor=1.0):
        spins = braked_spins(100.0, f1dot, index) * [1, 1, 1, f3dot_factor]
        return is_empty(wedge.hug(spins[:, None] + np.outer(np.abs(spins), [-1e-4, 1e-4])))

    assert not any([misses(-5e-9, 2), misses(-5e-9, 7), misses(-1e-8, 4)])
    assert all([misses(-5e-9, 1.99), misses(-5e-9, 7.02), misses(-1.01e-8, 4)])
    assert misses(-5e-9, 4, 1.01) and misses(-5e-9, 4, 0.99)


def test_a_slice_of_spin_down_hugs_the_wedge():
    expected = [[100, 100], [-3e-9, -2e-9], [8e-20, 63e-20], [-91 * 27e-31, -6 * 8e-31]]
    assert Wedge((2, 7)).box((100, 100), (-3e-9, -2e-9)) == pytest.approx(np.array(expected), rel=1e-9, abs=0)


@settings(max_examples=12)
@given(
    index=INDICES,
    freq=st.sampled_from([1, 30]),
    fastest=st.floats(2e-11, 1e-9),
    width=st.floats(0, 2e-11),
    ref_day=st.sampled_from([0, DAYS / 2, DAYS / 2, -300]),
    stretch=st.sampled_from([(10, DAYS, 0), (20, DAYS, 0), (4, 20, 35)]),
    sky=st.sampled_from([POINT, POINT, PATCH]),
)
def test_every_star_of_a_wedge_has_a_template_within_the_mismatch(index, freq, fastest, width, ref_day, stretch, sky):
    f1dot = (-fastest * freq, width - fastest * freq)
    stage = stage_in(wedge_space(index, f1dot, (freq, freq + 1e-5), ref_day=ref_day, sky=sky), *stretch)
    mismatches = least_mismatches(stage, *stars_of(stage.space, 300))
    assert mismatches.max() <= (0.5 if sky is POINT else 0.55)  # the sky's lattice is flat only to first order


YOUNG = wedge_space((2, 7), (-3e-8, -2.999e-8), (30, 30.00001))  # 32 years old


def test_f3dot_is_tied_where_a_box_would_step_through_it():
    stage = stage_in(YOUNG, 5)
    in_box = stage_in(replace(YOUNG, wedge=None), 5)
    assert stage.bank.free == [0, 1, 2] and in_box.bank.free == [0, 1, 2, 3]
    assert least_mismatches(stage, *stars_of(YOUNG, 2000)).max() <= 0.5

    place, spins, _ = all_tracks(stage)
    listed = stage.bank.as_listed(place, spins)
    assert listed[:, 3] == pytest.approx(YOUNG.centre[3], rel=1e-9, abs=0)
    back = stage.bank.from_listed(place, listed)
    assert stage.bank.coordinates(place, back) == pytest.approx(stage.bank.coordinates(place, spins), abs=1e-3)
    assert np.abs(spins[:, 3] - stage.bank.tie.f3dot(spins[:, 1], spins[:, 2])).max() < 1e-2 * stage.bank.tie.error


@pytest.mark.parametrize(
    ("space", "tightest"),
    [
        (YOUNG, 0.5),
        (wedge_space((2, 7), (-1e-6, -0.9999e-6), (1000, 1020)), 0.8),  # the error is then mostly the band's
        (wedge_space((2, 7), (-3e-8, -2.999e-8), (30, 30.00001), ref_day=-100), 0.5),  # and here the iteration's
        (wedge_space((2, 7), (-1e-7, -0.9999e-7), (300, 300.00001), sky=PATCH), 0.1),
    ],
)
def test_a_star_is_within_the_ties_error_of_its_nearest_template(space, tightest):
    """Templates are put anywhere at the mismatch from each star. The bound must hold, and not be far too wide."""
    bank = stage_in(space, 10).bank
    place, spins = stars_of(space, 400)
    offsets = np.random.default_rng(0).normal(size=(400, bank.dimensions))
    offsets *= np.sqrt(0.5) / np.linalg.norm(offsets, axis=1, keepdims=True)
    moved = place
    if not space.is_directed:
        moved = np.vstack([bank.grid.displaced(own[None], step[3:]) for own, step in zip(place, offsets, strict=True)])
    errors = np.abs(bank.spins_at(moved, bank.coordinates(place, spins) + offsets[:, :3])[:, 3] - spins[:, 3])
    assert tightest < errors.max() / bank.tie.error <= 1


def test_a_tie_is_made_only_if_it_is_cheap_and_its_cost_comes_out_of_the_lattices_mismatch():
    bank = stage_in(YOUNG, 5).bank
    cost = bank.tie.mismatch
    assert tie_of(YOUNG, bank.metric, 0.5, 1.01 * cost) and not tie_of(YOUNG, bank.metric, 0.5, 0.99 * cost)
    assert bank.grid.pad**2 == pytest.approx(0.5 - cost, rel=1e-12) and cost > 1e-6  # a whole covering radius
    assert bank.widths.tolist() == [*YOUNG.widths[:3], 2 * bank.tie.error]


def test_a_region_allows_for_the_ties_error():
    bank = stage_in(YOUNG, 5).bank
    bounds = bounds_of(bank, 2.0, YOUNG, bank.metric.time)
    assert 1 / bounds[-1, 3] == pytest.approx(4 * bank.tie.error, rel=1e-9, abs=0)  # twice as far, to either side


def test_the_listing_shear_is_what_a_triangular_solution_makes_of_the_spins():
    rng = np.random.default_rng(0)
    matrix = np.eye(4) + 0.2 * rng.normal(size=(4, 4))
    spins = np.array([0.0, 1.0, -2.0, 0.5])
    shift = listing_shear(matrix[None])[0] @ spins
    from_anchor = spins - [shift[0], 0, 0, 0]  # whose frequency is the listed one
    assert np.linalg.solve(np.triu(matrix), matrix @ from_anchor) == pytest.approx(from_anchor + shift)


@pytest.mark.parametrize(
    ("space", "segments"),
    [
        (YOUNG, 5),
        (wedge_space((0, 5), (-1e-9, 0), (1.0, 1.0002), tau_min=1e9), 5),
        (wedge_space((5, 5), (-1e-9, 0), (1.0, 1.0002)), 5),
        (wedge_space((2, 7), (-1.2e-9, -1.17e-9), ref_day=-700), 5),
    ],
)
def test_the_tracks_fill_the_share_of_the_box_that_is_forecast(space, segments):
    """These wedges are only some five rows of templates high, so one row more or less changes the count by a tenth."""
    stage = stage_in(space, segments)
    bank = stage.bank
    steps = np.diag(bank.basis) / np.diag(bank.reduce[:, bank.free])
    in_box = np.prod(((space.widths[bank.free] + 2 * bank.sensitivities[0]) / steps)[1:])
    assert len(all_tracks(stage)[0]) == pytest.approx(in_box * wedge_share(bank), rel=0.15)
    assert wedge_share(stage_in(replace(space, wedge=None), segments).bank) == 1


def test_a_wedge_from_zero_takes_a_third_of_its_boxs_templates_and_trials():
    space = wedge_space((0, 5), (-1e-7, 0), (100, 100.001))
    stage = stage_in(space, 3)
    assert wedge_share(stage.bank) == pytest.approx(1 / 3, rel=0.02)
    lengths = extent(stage.bank).spins
    in_box = extent(stage_in(replace(space, wedge=None), 3).bank).spins
    assert lengths[:3] / in_box[:3] == pytest.approx([1, 1, 1 / 3], rel=0.02)
    assert lengths[3] == 1.4 < in_box[3]
    one_index = wedge_space((5, 5), (-1e-7, 0), (100, 100.001))
    assert extent(stage_in(one_index, 3).bank).spins[2] == pytest.approx(0.7)


def test_the_parts_of_a_wedge_hold_each_template_once_and_are_even():
    stage = stage_in(wedge_space((2, 7), (-1.5e-9, -0.8e-9)), 4)
    partition = Partition(stage)
    assert partition.n_boxes < 0.85 * stage.parts.prod()
    (patch, *_) = patches(stage)
    parts = [stage.bank.tracks(patch.points, partition.box(number)) for number in range(partition.n_boxes)]
    whole = stage.bank.tracks(patch.points, stage.space.spins)
    in_parts = np.concatenate([part.indices for part in parts])
    assert sorted(in_parts[:, 1:].tolist()) == sorted(whole.indices[:, 1:].tolist())
    sizes = np.array([len(part.point) for part in parts])
    assert np.quantile(sizes, 0.1) > 0.3 * sizes.max()
    inner = [box for box in map(partition.box, range(partition.n_boxes)) if (box[2] != stage.space.spins[2]).all()]
    assert 0.7 < max(np.ptp(box[2]) for box in inner) * stage.parts[2] / stage.space.widths[2] <= 1
    centres = np.array([partition.box(number).mean(axis=1) for number in range(partition.n_boxes)])
    assert partition.box_of(centres).tolist() == list(range(partition.n_boxes))


@pytest.mark.parametrize("first", [(10, DAYS, 0), (5, 15, 0)])
def test_the_region_round_a_stars_template_holds_its_next_one(first):
    before = stage_in(YOUNG, *first).bank
    after = stage_in(YOUNG, 4).bank
    region = region_between(before, 1.0, after)
    place, spins = stars_of(YOUNG, 30)
    offsets = np.random.default_rng(0).normal(size=(30, 3))
    offsets *= np.sqrt(0.5) / np.linalg.norm(offsets, axis=1, keepdims=True)
    candidates = before.spins_at(place, before.coordinates(place, spins) + offsets[:, : len(before.free)])
    _, points = region.points(place[:1])
    for star, candidate in zip(spins, candidates, strict=True):
        near = templates(region.tracks(points, place[:1], candidate[None]), points, after.df)
        assert after.distances(*near, place[0], star).min() < 0.6


def test_a_wedge_holds_only_stars_of_its_indices_its_age_and_its_range_of_f1dot():
    wedge = Wedge((2, 7), tau_min=1e10)
    box = wedge.box((100, 200), (-1.5e-8, -1e-9))
    inside = [(100, -5e-9, 2.01), (100, -5e-9, 6.99), (100, -0.99e-8, 4), (200, -1.49e-8, 4), (100, -1.01e-9, 4)]
    outside = [(100, -5e-9, 1.99), (100, -5e-9, 7.01), (100, -1.01e-8, 4), (200, -1.51e-8, 4), (100, -0.99e-9, 4)]
    assert wedge.holds(box, braked_spins(*np.transpose(inside + outside))).tolist() == [True] * 5 + [False] * 5


@pytest.mark.parametrize(("index", "is_wedge"), [((2, 7), True), ((5, 5), True), ((0, 2), False)])
def test_a_sweep_of_very_many_steps_in_f1dot_has_each_stars_template_in_the_part_that_is_named(index, is_wedge):
    """The Doppler shift then moves the limits of f2dot by several steps, at each end of the range of f1dot."""
    space = wedge_space(index, (-2e-8, 0), (1000, 1000.0001), ref_day=250)
    space = space if is_wedge else replace(space, wedge=None)
    stage = build_stage(sft_times(500, ("H1",), duty=0.03), space, Setup(25, 20 * DAY, 0.5, 0.3, "dirichlet"), True)
    bank = stage.bank
    partition = Partition(stage)
    region = region_between(bank, 0.75, bank)
    place, spins = stars_of(space, 15)
    points = partition.tile(0).points
    shift = np.abs(bank.as_listed(place, spins) - spins)[:, 2].max()
    assert shift > 2 * spin_steps(bank)[2]
    for star in spins:
        near_place, near = templates(region.tracks(points, place[:1], star[None]), points, bank.df)
        best = bank.distances(near_place, near, place[0], star).argmin()
        (number,) = partition.box_of(bank.as_listed(place[:1], near[best : best + 1]))
        listed = bank.tracks(points, partition.box(number))
        closest = np.argsort(np.abs(listed.spins[:, 1] - star[1]))[:100]
        in_part = templates(Tracks(*(array[closest] for array in listed)), points, bank.df)
        assert bank.distances(*in_part, place[0], star).min() < 0.6
