import numpy as np
import pytest

from cwslide.stackslide.bank import lattice, sky
from cwslide.stackslide.bank.regions import (
    ball_volume,
    bounds_of,
    cluster_mismatch,
    holding_mismatch,
    region_between,
    region_mismatch,
)
from cwslide.stackslide.bank.tracks import Tracks, without_overlaps
from tests.helpers import DAY
from tests.stackslide.stages import binary_bank, stage_of


def test_the_sizes_are_those_that_the_forecasts_were_fitted_with():
    assert [region_mismatch(m, is_first=True) for m in (0.1, 0.5)] == pytest.approx([0.6, 1.4])
    assert [region_mismatch(m, is_first=False) for m in (0.1, 0.5)] == pytest.approx([0.9, 2.1])
    assert [holding_mismatch(0.5, is_first) for is_first in (True, False)] == pytest.approx([1.75, 2.625])
    assert [cluster_mismatch(m) for m in (0.02, 0.5)] == pytest.approx([0.154, 1.1])


@pytest.mark.parametrize("mismatch", [0.01, 0.1, 0.5, 1.0])
def test_a_cluster_holds_the_nearest_templates_and_lies_within_the_region(mismatch):
    nearest = lattice.generator("ans", 4, mismatch)[0, 0] ** 2
    assert nearest < cluster_mismatch(mismatch) < region_mismatch(mismatch, is_first=True)


def test_balls_have_their_volumes():
    assert [ball_volume(n) for n in range(5)] == pytest.approx([1, 2, np.pi, 4 * np.pi / 3, np.pi**2 / 2])


def test_a_region_in_frequency_alone_has_the_closed_form():
    """A mismatch m reaches sqrt(3 m) / (pi T) Hz. The later bank's own reach is added in quadrature."""
    first = stage_of(10, 1, "point", f1dot=0).bank
    later = stage_of(5, 2, "point", f1dot=0, mismatch=0.3, first=False).bank
    half_width = np.hypot(np.sqrt(3 * 1.5) / (np.pi * DAY), np.sqrt(3 * 0.3) / (2 * np.pi * DAY))
    assert region_between(first, 1.5, later).extents * later.df == pytest.approx([2 * half_width], rel=1e-3)


def test_a_spin_down_that_was_held_is_searched_over_its_whole_range():
    first = stage_of(2, 1, "point", f1dot=-3e-12).bank
    later = stage_of(1, 20, "point", f1dot=-3e-12, first=False).bank
    assert (first.free, later.free) == ([0], [0, 1])
    steps_in_range = 3e-12 * later.reduce[1, 1] / later.basis[1, 1]
    assert region_between(first, 1.0, later).extents[1] == pytest.approx(2 * steps_in_range, rel=0.15)


def test_overlapping_tracks_are_trimmed_only_on_the_same_line_of_the_lattice():
    points = np.array([[3, 4, 1], [3, 4, 1], [5, 4, 1]])
    # point, first bin, spin-down, bins
    table = np.array([[0, 0, 0, 10], [1, 6, 0, 10], [1, 2, 0, 3], [1, 6, 1, 10], [2, 6, 0, 10]])
    spins = np.outer(0.5 * table[:, 1], [1, 0, 0, 0])
    left = without_overlaps(Tracks(table[:, 0], table[:, 1:3].copy(), spins, table[:, 3].copy()), points, 0.5)
    assert left.indices.tolist() == [[0, 0], [10, 0], [6, 1], [6, 0]]
    assert left.spins[:, 0].tolist() == [0, 5, 3, 3]
    assert left.n_bins.tolist() == [10, 6, 10, 10]


def test_the_bounds_of_a_region_measure_the_mismatch():
    """Half a day resolves so little of the sky that the antenna pattern's part counts."""
    bank = stage_of(2, 0.5).bank
    time = bank.metric.time
    bounds = bounds_of(bank, 2.0, bank.space, time)
    step = np.linalg.svd(bounds[:, -3:])[2][-1]  # the direction that is least well known
    spins = np.array([[100.001, 0, 0, 0]])
    (mismatch,) = bank.distances(step[None], spins, np.zeros(3), spins[0])
    assert np.sum((bounds[:, -3:] @ step) ** 2) == pytest.approx(mismatch / 2.0, rel=1e-3)


def test_an_unknown_period_widens_the_range_of_angles_as_time_goes_on():
    bank = binary_bank(5, 1)

    def half_width(seconds_later):
        return 1 / np.linalg.norm(bounds_of(bank, 1.0, bank.space, bank.metric.time + seconds_later)[:, -2])

    drift = 0.5 * 2 * np.pi * (1 / 9.9 - 1 / 10) * 15  # asini times the angle, over the whole range of periods
    assert half_width(15 * DAY) == pytest.approx(np.hypot(half_width(0), drift), rel=0.05)


def test_a_region_is_cut_at_the_edge_of_a_patch_unless_that_edge_is_too_long_to_trace(monkeypatch):
    grid = stage_of(4, 2, "patch").bank.grid
    corner = grid.space.first_direction
    cut = len(grid.around(corner, 2 * np.eye(3))[0])
    monkeypatch.setattr(sky, "TILE_POINTS", 1)
    assert len(grid.around(corner, 2 * np.eye(3))[0]) > 1.5 * cut > 0
