"""The small rules by which a Dataset reads its SFTs and shares its work."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide.data.catalog import join
from cwslide.data.sfts import BATCH_BYTES, StoredSFTs
from cwslide.demod.whitened import Preprocessing, prepare
from cwslide.pipeline.datasets import strip_reader
from cwslide.pipeline.datasets.injections import overridden
from cwslide.pipeline.datasets.loud_stars import fitted_signal, is_loud
from cwslide.pipeline.datasets.plausibility import is_noise_free
from cwslide.pipeline.datasets.strip_reader import StripKey, StripReader, batches, spin_steps, without_drift
from cwslide.pipeline.datasets.templates import templates_of
from cwslide.pipeline.datasets.two_f import (
    Options,
    Rows,
    drifts_fast,
    faster_method,
    find_rows,
    loud_star_of_each,
    plan_rows,
    shortened,
)
from cwslide.signals.geometry import locate, locate_middles
from cwslide.signals.orbit import timing
from cwslide.signals.source import Source, spin_shift
from tests.helpers import ASD, DAY, START, header, make_data, random_source

SPAN = (START, START + 200 * DAY)
HEADER = header("H1", np.linspace(SPAN[0], SPAN[1] - 1800, 97), 0, 2000)
READER = StripReader(join([StoredSFTs("", HEADER, None)]), Preprocessing())


def templates(**given):
    return templates_of({"alpha": 1.0, "delta": 0.3, "freq": 100.0} | given, SPAN, "test")


def test_a_grid_is_found_as_rows_in_any_order():
    freq = 100 + 1e-7 * np.arange(3)
    rows = find_rows(templates(freq=freq[::-1, None], f1dot=[-1e-9, -2e-9]), 1e-6)
    assert rows.members.tolist() == [[5, 3, 1], [4, 2, 0]] and rows.df == pytest.approx(1e-7, rel=1e-6)
    ridge = templates(freq=freq + np.array([[0], [0.37]]), alpha=[[1.0], [2.0]])
    assert find_rows(ridge, 1e-6).members.tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    "given",
    [
        {"freq": 100 + 1e-7 * np.array([0, 1.02, 2])},
        {"freq": [100, 100]},
        {"freq": [100, 101, 100, 101.5], "delta": [0, 0, 1, 1]},
        {"freq": [100, 101, 100, 101], "delta": [0, 0, 1, 1.1]},
        {"freq": [100, 101, 100], "ref_time": START + np.array([0, 0, 1])},
        {"freq": [100, 101], "asini": [1, 2], "period": DAY, "tasc": START},
    ],
)
def test_other_templates_stand_alone(given):
    assert find_rows(templates(**given), 1e-6).members.shape == (len(given["freq"]), 1)


@given(st.integers(1, 50), st.integers(1, 60))
def test_shortened_rows_cover_the_whole_with_few_parts(whole, longest):
    index = shortened(Rows(np.arange(2 * whole).reshape(2, whole), 1.0), longest).members
    assert index.shape[1] <= longest and len(index) == 2 * np.ceil(whole / longest)
    assert set(index.flat) == set(range(2 * whole)) and (np.diff(index) == 1).all()


def test_resampling_is_for_long_rows_of_few_segments():
    methods = [faster_method(*case) for case in [(1000, 1), (10**6, 1), (10**6, 30)]]
    assert methods == ["dirichlet", "resample", "dirichlet"]


@given(st.integers(0, 10**6), st.booleans())
def test_a_strip_holds_its_templates_tracks_and_little_more(seed, is_binary):
    rng = np.random.default_rng(seed)
    orbit = {"asini": rng.uniform(0, 5), "period": DAY, "tasc": START} if is_binary else {}
    spins = {"freq": rng.uniform(50, 1900, 6), "f1dot": rng.uniform(-3e-7, 0, 6), "f2dot": rng.uniform(0, 1e-15, 6)}
    flat = templates(alpha=rng.uniform(0, 6, 6), f3dot=-1e-22, ref_time=START, **spins, **orbit).flattened()
    groups = list(READER.grouped(flat))
    assert sorted(np.concatenate([members for _, members in groups])) == list(range(6))
    key, members = groups[0]
    star = flat.source(members[0])
    seen = spin_shift(HEADER.middle - START)[:, 0] @ star.spins
    seen *= 1 + timing(locate_middles(HEADER), HEADER.middle, star.place).doppler
    strip = READER.strip(key)
    room = strip.width / 2 - np.abs(seen - strip.middle(HEADER.middle))
    assert room.min() > READER.steps[0] / 2 and READER.holds(key, star)
    assert strip.width < 360 / 1800 + 2 * (star.top_doppler + 1.1e-4) * star.freq


def test_rows_fit_a_strip_and_a_batch_and_get_their_demodulator():
    def planned(df, **options):
        band = templates(freq=100 + df * np.arange(300_000))
        rows, demodulator = plan_rows(READER, band, Options(dirichlet_terms=8, **options))
        assert demodulator.df == pytest.approx(df)
        return type(demodulator).__name__, rows.members.shape[1]

    assert planned(1e-7) == ("ZoomResampler", 300_000) and planned(1e-6) == ("Dirichlet", 60_000)
    assert planned(1e-7, method="dirichlet") == ("Dirichlet", 300_000)
    assert planned(1e-7, method="resample", segments=60) == ("ZoomResampler", 100_000)
    assert planned(1e-7, segments=60) == ("Dirichlet", 100_000)


def test_the_steps_between_strips():
    assert READER.steps[1] * 100 * DAY * 1800 == pytest.approx(32)
    assert spin_steps(1e7, 1000) == pytest.approx([0.128, 3.2e-9, 6.4e-16, 1.92e-22], rel=1e-9, abs=0)
    assert spin_steps(1e4, 1000)[1] * 1000**2 == pytest.approx(0.25)


def test_batches_bound_the_work():
    assert batches(5, BATCH_BYTES / 16) == [slice(0, 2), slice(2, 4), slice(4, 6)]
    assert batches(2, BATCH_BYTES) == [slice(0, 1), slice(1, 2)]


def test_the_least_recently_used_strips_are_let_go(monkeypatch):
    whitened = prepare(make_data(0.1, 100, 0.05, seed=0), ASD)
    made = []

    def make(_, name):
        made.append(name)
        return whitened

    for room, expected in [(3.5, "abcdb"), (0.1, "abcadb")]:
        monkeypatch.setattr(strip_reader, "BATCH_BYTES", room * whitened.values.nbytes / 8)
        reader = StripReader(READER.catalog, Preprocessing())
        made.clear()
        for name in "abcadab":
            reader.kept(make, name)
        assert "".join(made) == expected


def test_drift_is_taken_out_only_where_it_costs():
    per_bin = 1 / 1800**2
    keys = [StripKey((100, -0.1 * per_bin, 0, 0), 0), StripKey((100, -0.15 * per_bin, 0, 0), 0)]
    keys.append(StripKey((100, 0, 0.15 * per_bin / (100 * DAY), 0), 0))
    assert [drifts_fast(READER, key) for key in keys] == [False, True, True]


def test_taking_out_the_drift_leaves_a_tone_of_the_same_mean_phase():
    steady = Source(alpha=1, delta=0.3, freq=10.05, ref_time=START, h0=ASD)
    (delay,) = timing(locate("H1", np.array([START + 900.0])), START + 900, steady.place).delay
    steady = replace(steady, ref_time=START + 900 + delay)  # which is the middle of the one SFT
    stars = [replace(steady, f1dot=-4e-7), steady]
    drifting, wanted = (prepare(make_data(1 / 48, 10, 0.1, [star], detectors=["H1"]), ASD) for star in stars)
    found = without_drift(drifting, np.array([-4e-7 * 1800**2]))
    found, wanted = (each.values[0, 0] + 1j * each.values[0, 1] for each in (found, wanted))
    mean_phase = 2 * np.pi * -4e-7 * 1800**2 / 24
    assert np.vdot(wanted, found) / np.vdot(wanted, wanted) == pytest.approx(np.exp(1j * mean_phase), abs=5e-3)


def test_which_stars_are_loud_and_which_strips_they_are_taken_from():
    assert [is_loud(per_sft * 500, 500) for per_sft in (24, 27)] == [False, True]
    keys = [StripKey((freq, 0, 0, 0), 1e-4) for freq in (100, 100.07, 100.5, 101)]
    stars = [Source(alpha=0, delta=0, freq=freq, ref_time=START) for freq in (100.01, 100.04, 100.5, 101)]
    peaks = list(zip([1e4, 1e5, 2000, 1e4], stars, strict=True))
    assert loud_star_of_each(READER, keys, peaks) == [stars[1], stars[1], None, stars[3]]


def test_the_fit_of_a_loud_star_finds_its_signal_in_spite_of_bad_sfts():
    star = random_source(np.random.default_rng(4), 100.05)
    clean = make_data(0.5, 100, 0.1, [star])
    spoilt = make_data(0.5, 100, 0.1, [star])
    spoilt[0].values[0] = np.nan
    spoilt[1].values[3] *= 50
    weights = [np.append(0.0, np.ones(23)), np.where(np.arange(24) == 3, 1e-6, 1.0)]
    fit = fitted_signal(spoilt, weights, star)[1].values
    assert np.abs(fit - clean[1].values).max() < 1e-3 * np.abs(fit).max()


def test_data_are_noise_free_only_if_far_under_a_stated_level():
    def catalog(*data):
        return join([StoredSFTs("", sfts.header, lambda *at, sfts=sfts: sfts.values[at]) for sfts in data])

    noisy = make_data(0.2, 100, 0.1, seed=0)
    empty = make_data(0.2, 100, 0.1)
    assert [is_noise_free(catalog(*noisy), level) for level in (None, 8 * ASD, 12 * ASD)] == [False, False, True]
    assert is_noise_free(catalog(*empty), ASD) and not is_noise_free(catalog(*empty), None)
    assert not is_noise_free(catalog(empty[0], noisy[1]), ASD)


def test_a_key_displaces_its_alternatives():
    star = {"h0": 1, "tasc": 2, "alpha": 3, "delta": 4}
    assert overridden(star, {"snr": 5, "alpha": 6}) == {"snr": 5, "tasc": 2, "alpha": 6, "delta": 4}
    assert overridden(star, {"tp": 5, "sky": 6}) == {"h0": 1, "tp": 5, "sky": 6}
