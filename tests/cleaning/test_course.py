"""Cleaning a slanted strip: its course, its maps at rest and in motion, and what it takes for lines."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cwslide.cleaning.bumps import Bumps, find_uneven_noise, steady_level
from cwslide.cleaning.clean import clean
from cwslide.cleaning.course import Course
from cwslide.cleaning.features import significant_tracks
from cwslide.cleaning.power_map import CELL, PowerMap
from cwslide.cleaning.record import removed
from cwslide.data.strips import Strip
from cwslide.demod.track import track
from cwslide.demod.whitened import Preprocessing
from cwslide.followup.maximise.peak import Peak
from cwslide.followup.residual import Cleaning, Residual
from cwslide.followup.vetoes.removal import notches_along
from cwslide.signals.source import Source
from tests.helpers import ASD, DAY, START, make_data, space

SKY = {"alpha": (2.2, 2.2), "delta": (0.5, 0.5)}
STAR = Source(alpha=2.2, delta=0.5, freq=100.2, f1dot=-3e-7, ref_time=START, h0=ASD / 4, cosi=0.3)
LINE_BIN = 180_200


def course_of(f1dot, width=2e-8):
    """The course of a slice over 8 days, with Doppler shifts of up to 0.01 Hz."""
    where = space((100.2, 100.2), (f1dot - width / 2, f1dot + width / 2), ref_time=START, **SKY)
    gps = START + DAY * np.arange(9.0)
    low, high = where.frequency_range(gps)
    return Course(where, Strip(gps, low - 0.01, high + 0.01), 1800)


STEEP = course_of(-3e-7)


@cache
def strip_with(sources=(), line=0.0):
    data = make_data(8, 99.9, 0.4, sources, seed=0)
    data[0].values[:, LINE_BIN - data[0].header.first_bin] += line * ASD * 30
    held = range(data[0].header.first_bin, data[0].header.end_bin)
    return Residual.of([sfts.within(STEEP.strip.cut(sfts.header, held, 30)) for sfts in data], Preprocessing(ASD))


def test_a_course_is_steep_from_a_bin_in_a_cell_and_its_sources_pass_a_bin_the_sooner():
    bin_in_a_cell = 1 / (1800 * CELL)
    assert [course_of(-speed * bin_in_a_cell).is_steep for speed in (0.99, 1.01, -1.01)] == [False, True, True]
    assert STEEP.speed == pytest.approx(3e-7 * CELL * 1800)
    assert (STEEP.moving_width, STEEP.resting_width, STEEP.searched) == (2, 8, range(-31, 32))
    assert (STEEP.passing_cells, course_of(-1.1 * bin_in_a_cell).passing_cells) == (2, 8)


def test_a_steady_level_is_what_outlasts_a_passing_source():
    counts = np.array([12.0] * 6 + [0] + [12.0] * 6)
    excess = np.zeros((13, 4), np.float32)
    excess[:, 0] = 3 * counts  # a line
    excess[3:5, 1] = 100  # a source
    excess[3:6, 2] = 24  # a line that stays for one cell more
    excess[:, 3] = counts  # too slight to be told from noise in five cells
    level = steady_level(excess, counts, passing_cells=2)
    assert level.T.tolist() == [[4] * 6 + [1] + [4] * 6, [1] * 13, [1] * 3 + [3] * 3 + [1] * 7, [1] * 13]


def test_the_parts_of_a_map_at_rest_add_up_to_the_whole_and_count_only_the_sfts_that_hold_a_bin():
    whitened = strip_with(line=5.0).whitened
    whole = PowerMap.of(whitened)
    parts = list(PowerMap.in_parts(whitened))
    assert len(parts) == 3 and sum(len(part.edges) - 1 for part in parts) == 32
    held = whitened.holds(np.full(768, LINE_BIN))[whitened.sft_times.detector == 0].sum()
    column = LINE_BIN - whole.first_bin
    assert whole.held[0, :, column].sum() == held < 200
    assert whole.excess[0, :, column].sum() == pytest.approx(25 * held, rel=0.1)
    assert sum(part.excess.sum() for part in parts) == pytest.approx(whole.excess.sum(), rel=1e-3)


def test_a_map_that_moves_with_the_strip_shows_its_source_and_not_the_line_that_it_crosses():
    _, power = Bumps(STEEP.resting_width, STEEP).update_and_level(strip_with((STAR,), line=30.0))
    loudest = significant_tracks(power)[0]
    time = power.whitened.sft_times.time
    assert (loudest.first, loudest.stop) == (0, 32)
    assert np.abs(loudest.bins(power, time) - track(power.whitened, STAR)[1]).max() < 1.5


def test_a_line_in_a_steep_strip_is_down_weighted_to_the_noise_and_listed_in_its_own_bin():
    """Its excess is about 4000. What is left is under the 100 that a patch needs."""
    data = strip_with(line=5.0)
    cleaned = clean(data, STEEP.space, STEEP.strip.wings, lines=True, sources=True, course=STEEP).residual
    power = PowerMap.of(cleaned.whitened)
    assert abs(power.excess[0, :, LINE_BIN - power.first_bin].sum()) < 100 and not cleaned.cleaning.notches
    (bump,) = removed(cleaned, 0, np.inf)["bumps"]
    assert bump["freq"] == [LINE_BIN / 1800] * 2 and bump["kept"] == pytest.approx(1 / 26, rel=0.2)


def test_the_bins_that_a_strip_does_not_hold_are_no_deficit():
    estimated = Residual.of(strip_with().data, Preprocessing())
    assert find_uneven_noise(estimated, range(10**6)) == ()


def test_notches_along_a_strips_track_remove_it_and_few_other_bins():
    data = strip_with((replace(STAR, h0=ASD),))
    _, bins = track(data.whitened, STAR)
    notched = data.cleaned_as(Cleaning(notches=tuple(notches_along(data.whitened, Peak(STAR, 2e4))))).whitened
    assert notched.is_hidden(np.arange(768), bins).all() and notched.hidden.sum(axis=1).max() < 14
    assert np.abs(notched.values).max() < 4 < np.abs(data.whitened.values).max()
