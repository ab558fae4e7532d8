from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cwslide.cleaning import bumps
from cwslide.cleaning.bumps import broad_level, find_uneven_noise, patch_level
from cwslide.cleaning.power_map import CELL, PowerMap, durations, is_spike, noise_excess, sigmas_of_mean
from cwslide.data.patches import Patches, patch_power
from cwslide.demod.whitened import Preprocessing
from cwslide.followup.residual import Residual
from tests.cleaning.maps import FIRST_BIN, empty_map
from tests.helpers import START, header, make_data, starts

COLUMNS = np.arange(200)
COUNTS = np.array([12.0])


@pytest.mark.parametrize("count", [12, 200, 10_000])
@pytest.mark.parametrize("sigmas", [-3, 3, 5.7])
def test_the_significant_excess_is_the_gamma_distributions(count, sigmas):
    """A whitened power has a variance of 1.04. Wilson and Hilferty's approximation is good to 3% here."""
    exact = stats.gamma.isf(stats.norm.sf(sigmas), count / 1.04, scale=1.04) - count
    assert noise_excess(count, sigmas) == pytest.approx(exact, rel=0.03)
    assert sigmas_of_mean(1 + noise_excess(count, sigmas) / count, count) == pytest.approx(sigmas)


def test_durations_grow_fourfold_and_end_with_all_the_data():
    assert [durations(cells) for cells in (1, 18, 120)] == [[1], [1, 4, 18], [1, 4, 16, 64, 120]]


@pytest.mark.parametrize(
    ("highest", "rest", "count", "expected"),
    [(30, 11, 12, True), (30, 16, 12, False), (15, 2, 3, False), (99, 1, 2, False)],
)
def test_a_spike_outweighs_the_rest_of_its_cell(highest, rest, count, expected):
    assert is_spike(np.array(highest), np.array(rest), np.array(count)) == expected


@given(st.floats(0, 1), st.floats(0.1, 1000))
def test_a_tone_and_its_leakage_are_no_bump(offset, power):
    excess = 12 * power * np.sinc(COLUMNS - 100 - offset) ** 2
    assert np.all(broad_level(excess[None], COUNTS, 2) == 1)


@pytest.mark.parametrize("tone", [0, 300])
def test_a_broad_bump_is_followed_down_its_flanks_even_under_a_tone(tone):
    """The median cuts 8% from the top of this bump, and a tone shifts it by one place in nine."""
    bump = 4 / (1 + ((COLUMNS - 100) / 7) ** 2)
    level = broad_level(12 * (bump + tone * (COLUMNS == 160))[None], COUNTS, 2)[0]
    assert level[80:121] == pytest.approx(1 + bump[80:121], rel=0.08)
    assert np.all(level[:70] == 1) and np.all(level[130:] == 1)


def test_a_bump_that_one_cell_cannot_tell_from_noise_is_left():
    flat = np.ones((1, 200))
    assert np.all(broad_level(12 * 0.75 * flat, COUNTS, 2) == 1)
    assert broad_level(12 * 0.95 * flat, COUNTS, 2) == pytest.approx(1.95)


def test_a_raised_floor_is_followed_beside_a_loud_tone():
    excess = 12 * (3 + 1e4 * (COLUMNS == 100))
    assert broad_level(excess[None], COUNTS, 2) == pytest.approx(4)


@pytest.mark.parametrize(
    ("mean", "samples", "is_estimated", "level"),
    [
        (1.07, 10_000, False, 1.07),
        (1.05, 10_000, True, 1),  # under 5.7 sigmas
        (1.015, 10**6, True, 1),  # significant, but within the tolerance
        (1.025, 10**6, True, 1.025),
        (9, 12, True, 1),  # a source that was too weak to trace could have this excess
        (10, 12, True, 10),
        (0.93, 10_000, True, 0.93),
        (0.95, 10_000, True, 1),
        (0.93, 10_000, False, 1),  # an assumed level is never lowered
        (0, 10_000, True, 1),
        (0, 0, True, 1),
    ],
)
def test_a_patch_is_divided_only_by_a_power_that_is_surely_off(mean, samples, is_estimated, level):
    assert patch_level(np.array([mean * samples]), np.array([float(samples)]), is_estimated) == pytest.approx([level])


@given(st.integers(0, 30), st.integers(1, 30))
def test_patches_multiply_and_are_the_same_in_any_strip(first, count):
    patches = [
        Patches("H1", START + 1800, START + 5400, 180_008, 4, (2.0, 3.0)),
        Patches("H1", START + 3600, START + 1e6, 180_015, 1, (5.0, 7.0)),
        Patches("L1", START, START + 1e6, 180_000, 60, (9.0,)),
    ]
    expected = np.ones((4, 60))
    expected[1:3, 8:16] = [2] * 4 + [3] * 4
    expected[2:, 15:17] *= [5, 7]
    strip = header("H1", starts(1)[:4], 100 + first / 1800, count / 1800)
    power = patch_power(strip, patches)
    assert np.all((1 if power is None else power) == expected[:, first : first + count])


@pytest.mark.parametrize("has_burst", [False, True])
def test_a_slight_excess_is_divided_out_only_in_bins_known_to_be_uneven(has_burst, monkeypatch):
    """An excess of 6% in 4 bins of 960 SFTs is 3.6 sigmas. A burst in one of their cells is unmistakable."""
    data = Residual.of(make_data(20, 100, 0.02, seed=0, detectors=["H1"]), Preprocessing())
    power = PowerMap.of(data.whitened)
    first = -power.first_bin % 4 + 8
    power.excess[:] = 0
    power.excess[0, :, first : first + 4] = 0.06 * power.counts[0, :, None]
    power.excess[0, 3, first] += 300 * has_burst
    monkeypatch.setattr(PowerMap, "of", lambda *_, **__: power)
    patches = find_uneven_noise(data, range(power.first_bin, power.first_bin + 36), widths=(1, 4))
    slight = [patch.powers[0] for patch in patches if patch.width == 4]
    assert slight == pytest.approx([1.06] * has_burst, abs=0.005)


@pytest.mark.parametrize(("width", "is_bump"), [(8, False), (9, True)])
def test_a_bump_fills_over_half_of_a_window_of_four_track_widths(width, is_bump):
    excess = 12 * 5.0 * ((COLUMNS >= 100) & (100 + width > COLUMNS))
    assert broad_level(excess[None], COUNTS, 4)[0] == pytest.approx(1 + is_bump * excess / 12)


@pytest.mark.parametrize(("tone", "level"), [(195, 3.5), (205, 1)])
def test_a_bump_under_a_tone_must_be_higher_than_its_leakage(tone, level):
    """Two bins from a tone of 200, the leakage is at most 0.6 * 200 / 2^2 = 30."""
    excess = 30.0 * (np.abs(COLUMNS - 100) < 15)
    excess[100] = tone
    assert broad_level(excess[None], COUNTS, 2)[0, 102] == pytest.approx(level)


def test_a_bumps_flanks_go_with_it_for_one_window():
    excess = np.where(np.abs(COLUMNS - 100) <= 10, 60.0, 3.0)
    assert np.flatnonzero(broad_level(excess[None], COUNTS, 2) > 1).tolist() == list(range(81, 120))


@pytest.mark.parametrize(("columns", "window"), [(6, 5), (7, 7), (20, 9)])
def test_the_medians_window_is_odd_and_fits_the_band(monkeypatch, columns, window):
    monkeypatch.setattr(bumps, "running_median", lambda excess, window: window)
    assert bumps._median(np.zeros((1, columns)), 9) == window


def test_a_bump_stays_divided_out_once_it_has_shown(monkeypatch):
    power = empty_map()
    monkeypatch.setattr(PowerMap, "of", lambda whitened: power)
    data = SimpleNamespace(whitened=power.whitened, cleaned_as=lambda done: SimpleNamespace(whitened=None, done=done))
    found = bumps.Bumps(2)
    assert found.update_and_level(data)[0] is data
    for excess in (36, 0):
        power.excess[1, 3, 30:50] = excess
        (patch,) = found.update_and_level(data)[0].done.patches
        assert patch == ("L1", START + 3 * CELL, START + 4 * CELL, FIRST_BIN + 30, 1, (4.0,) * 20)


def test_patches_start_at_multiples_of_their_width_and_each_size_measures_what_is_left(monkeypatch):
    """An excess of 1 in 4 bins is too slight in one cell, and is divided out in four."""
    power = empty_map()
    power.excess[1, 8:12, 20:24] = 12
    power.excess[1, :, :6] = power.excess[1, :, 50:] = 999  # beyond the bins
    monkeypatch.setattr(PowerMap, "of", lambda *_, **__: power)
    data = SimpleNamespace(whitened=power.whitened, preprocessing=Preprocessing())
    patches = find_uneven_noise(data, range(FIRST_BIN + 6, FIRST_BIN + 50), widths=(4,))
    assert patches == (("L1", START + 8 * CELL, START + 12 * CELL, FIRST_BIN + 20, 4, (2.0,)),)
    assert find_uneven_noise(data, range(FIRST_BIN + 90, FIRST_BIN + 99)) == ()
