"""Slanted strips hold the same values as level SFTs, from any kind of data, and are preprocessed alike."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cwslide
from cwslide.data.catalog import open_catalog
from cwslide.data.patches import Patches, patch_power
from cwslide.data.sfts import SFTs
from cwslide.data.strips import STEP_BINS, Strip
from cwslide.demod.dirichlet import Dirichlet
from cwslide.demod.resample import Resampler
from cwslide.demod.spectrum import spectra
from cwslide.demod.track import along, track
from cwslide.demod.whitened import Preprocessing, prepare
from cwslide.pipeline.datasets.on_demand import open_simulation
from cwslide.signals.injector import Timeline, signal_values
from cwslide.signals.notch import Notch
from cwslide.signals.source import Source
from tests import oracle
from tests.helpers import ASD, DAY, START, header, make_data, starts, write_toml

ENDS = np.array([START, START + 4 * DAY], float)
STAR = Source(alpha=2.2, delta=0.5, freq=100.1, f1dot=-3e-7, ref_time=START, h0=ASD / 4, cosi=0.3)
ALONG_STAR = Strip(ENDS, np.array([100.09, 99.986]), np.array([100.1101, 100.006]))


def cut(data, strip=ALONG_STAR, spare_bins=60):
    return [
        sfts.within(strip.cut(sfts.header, range(sfts.header.first_bin, sfts.header.end_bin), spare_bins))
        for sfts in data
    ]


@settings(max_examples=30, deadline=None)
@given(st.floats(100.2, 100.8), st.floats(100.2, 100.8), st.floats(0, 0.1), st.integers(0, 90))
def test_each_sft_holds_the_strip_and_its_spare_bins_and_little_more(first, last, width, spare):
    whole = header("H1", starts(4, 0.6), 100, 1.1)
    low = np.array([first, last])
    own = Strip(ENDS, low, low + width).cut(whole, range(whole.first_bin, whole.end_bin), spare)
    lowest = np.interp(whole.middle, ENDS, low) * 1800 - spare
    below = lowest - own.first_bins
    above = own.first_bins + own.n_bins - 1 - (lowest + width * 1800 + 2 * spare)
    assert min(below.min(), above.min()) >= -1 and max(below.max(), above.max()) <= STEP_BINS


def test_a_strip_stops_at_the_ends_of_the_data():
    whole = header("H1", starts(4), 100, 0.1)
    own = ALONG_STAR.cut(whole, range(180_000, 180_180), 10)
    assert (own.first_bin, own.end_bin, own.n_bins) == (180_000, 180_180, 36 + 20 + STEP_BINS)
    assert ALONG_STAR.cut(whole, range(180_000, 180_180), 90).n_bins == 180


def test_a_quantity_goes_between_columns_and_bins():
    own = header("H1", starts(1)[:3], 100, 0.1).starting_at(np.array([11, 11, 10]), 2)
    assert [(rows, part.first_bin) for rows, part in own.level_parts()] == [(slice(0, 2), 11), (slice(2, 3), 10)]
    assert own.in_columns(np.array([7, 8, 9])).tolist() == [[8, 9], [8, 9], [7, 8]]
    values = np.array([[1, 2], [3, 6], [5, 8]])
    assert own.mean_by_bin(values).tolist() == [5, 4, 4]
    assert own.mean_by_bin(values, np.array([3, 1, 0]), empty=-1).tolist() == [-1, 1.5, 3]


@pytest.mark.parametrize("kind", ["simulation", "database", "sft files", "added to a database"])
def test_a_strip_has_the_very_values_of_the_level_data(tmp_path, kind):
    added = {
        "signal": [STAR.record | {"f1dot": -4e-7}],
        "line": [{"freq": 100.0, "spacing": 0.03, "snr": 5, "wander": 1e-3}],
    }
    noise = {"start": START, "duration": "4 d", "freq": [99.85, 100.2], "sqrt_sn": ASD, "duty_cycle": 0.6, "seed": 1}
    if kind == "simulation":
        catalog = open_simulation(write_toml(tmp_path / "sim.toml", noise | added | {"drift": 2.0}))
    elif kind == "sft files":
        times = {"H1": starts(4, 0.5), "L1": starts(2)}
        halves = [oracle.makefakedata(tmp_path / str(low), times, low, 0.15, noise=[ASD] * 2) for low in (99.9, 100.05)]
        catalog = open_catalog([*halves[0], *halves[1]])
    else:
        cwslide.simulate(noise, tmp_path / "data.h5")
        catalog = open_catalog([tmp_path / "data.h5"])
        if kind != "database":
            catalog = open_simulation(write_toml(tmp_path / "sim.toml", {"files": ["data.h5"]} | added))
    for strip, level in zip(catalog.read_strip(ALONG_STAR, 40), catalog.read(catalog.bins), strict=True):
        assert len(set(strip.header.first_bins)) > 2 and strip.values.all()
        assert np.array_equal(strip.values, level.within(strip.header).values)


def test_a_signal_is_made_on_the_strip_alone():
    (level,) = make_data(4, 99.9, 0.3, [STAR], detectors=["H1"])
    (strip,) = cut([level])
    made = signal_values(STAR, strip.header, Timeline.of(strip.header))
    assert np.abs(made - strip.values).max() < 1e-6 * np.abs(made).max()


@pytest.mark.parametrize("demodulator", [Dirichlet(1e-6), Resampler.fastest(1e-6, 1800, 2e-4)])
def test_a_strip_gives_the_2f_of_level_data(demodulator):
    level = make_data(4, 99.9003, 0.3, [STAR], seed=0, duty=0.7)  # from an odd bin, which the strip's top end has too
    wide = Strip(ENDS, ALONG_STAR.low - 0.03, ALONG_STAR.high + 0.03)
    found = [
        spectra(prepare(data, ASD), demodulator, STAR.place[None], STAR.spins[None], START, 100)
        for data in (level, cut(level, wide))
    ]
    assert found[0].max() > 500 and found[1] == pytest.approx(found[0], rel=1e-4, abs=1e-3)


@pytest.mark.long
def test_lalsuites_fast_drifting_star_has_lalsuites_2f_in_a_strip(tmp_path):
    star = replace(STAR, f2dot=2e-15, h0=ASD)
    paths = oracle.makefakedata(tmp_path, {"H1": starts(4), "L1": starts(4, 0.7)}, 99.9, 0.3, [star], [ASD] * 2)
    (expected,) = oracle.two_f(oracle.fstat_input(paths, 99.98, 100.12, noise=[ASD] * 2), star)
    whitened = prepare(open_catalog(paths).read_strip(ALONG_STAR, 40), ASD)
    found = spectra(whitened, Dirichlet(1.0), star.place[None], star.spins[None], START)
    assert found.item() == pytest.approx(expected, rel=0.03)


def test_lines_notches_and_patches_stay_in_their_own_bins_as_a_strip_passes():
    (level,) = make_data(4, 99.9, 0.3, seed=0, detectors=["H1"])
    level.values[:, [216, 270]] = 100 * ASD * 30  # at 100.02 and 100.05 Hz
    patch = Patches("H1", START + DAY, START + 3 * DAY, 180_060, 4, (4.0, 9.0))
    notch = Notch("H1", START, START + 4 * DAY, 100.0499, 100.0501, 1e4)
    done = Preprocessing(ASD, {"H1": np.array([[100.02, 100.02]])}, (notch,), patches=(patch,))
    (strip,) = cut([level])
    assert np.array_equal(
        patch_power(strip.header, [patch]),
        SFTs(level.header, patch_power(level.header, [patch])).within(strip.header).values,
    )

    whitened = prepare([strip], done)
    sfts = np.arange(192)
    assert np.abs(whitened.values).max() < 4
    for line in (180_036, 180_090):
        holds = whitened.holds(np.full(192, line))
        assert 20 < holds.sum() < 190 and whitened.is_hidden(sfts, np.full(192, line))[holds].all()
        assert whitened.blanked[0, line - strip.header.first_bin] > 0.9
    assert whitened.hidden.sum(axis=1).max() <= 4
    assert whitened.relative_noise(np.array([100, 100, 170]), np.array([180_061, 180_065, 180_065])) == pytest.approx(
        [2, 3, 1]
    )


def test_a_track_has_no_weight_where_it_is_off_the_strip():
    whitened = prepare(cut(make_data(4, 99.9, 0.3, seed=0)), ASD)
    assert along(whitened, STAR) is whitened
    steady = replace(STAR, f1dot=0.0)
    columns = track(whitened, steady)[1] - whitened.first_bins
    has_weight = along(whitened, steady).sft_times.exposure > 0
    assert np.array_equal(has_weight, columns < whitened.n_columns - 0.5) and 0.2 < has_weight.mean() < 0.8
