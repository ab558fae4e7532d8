import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide.data.median import running_median
from cwslide.data.noise import inverse_psd, whiten
from cwslide.data.sfts import SFTs
from cwslide.demod.band import Treatment, prepare
from cwslide.signals.conditions import Line
from tests.helpers import ASD, make_data, random_source


@given(st.integers(1, 40), st.integers(0, 12), st.integers(0, 30), st.sampled_from([3, 10**6]))
def test_running_median_matches_numpy(rows, half, more, levels):
    """With few levels, there are many ties."""
    window = 2 * half + 1
    values = np.random.default_rng(0).integers(levels, size=(rows, window + more)).astype(np.float32)
    inner = np.median(np.lib.stride_tricks.sliding_window_view(values, window, axis=1), axis=2)
    assert np.array_equal(running_median(values, window), np.pad(inner, [(0, 0), (half, half)], "edge"))


@pytest.mark.parametrize("band", [0.02, 0.15, 1.0])
def test_whitened_power_averages_one_and_the_level_is_found(band):
    (sfts,) = make_data(40 / band, 100, band, seed=0, detectors=["H1"])
    white, asd = whiten(sfts)
    assert np.mean(np.abs(white) ** 2, dtype=float) == pytest.approx(1, abs=4 / np.sqrt(white.size))
    weighted = np.average(np.mean(np.abs(white) ** 2, axis=1), weights=inverse_psd(asd))
    assert weighted == pytest.approx(1, abs=4 / np.sqrt(white.size))
    assert np.mean((asd / ASD) ** 2) == pytest.approx(1, abs=0.005)


def test_nan_and_zero_sfts_get_no_weight():
    (sfts,) = make_data(0.1, 100, 0.1, seed=0, detectors=["H1"])
    sfts.values[1], sfts.values[3, 7] = 0, np.nan
    white, asd = whiten(sfts)
    assert (inverse_psd(asd) > 0).tolist() == white.any(axis=1).tolist() == [True, False, True, False, True]


@pytest.mark.parametrize(("seed", "assumed"), [(None, ASD), (1, {"H1": ASD / 2, "L1": 2 * ASD})])
def test_no_line_is_found_in_noise_free_data_or_under_a_wrong_noise_level(seed, assumed):
    for number in range(6):
        source = random_source(np.random.default_rng(number), 100.05, h0=ASD / 2 ** (number + 2 * bool(seed)))
        assert not prepare(
            make_data(10, 99.95, 0.2, [source], seed), Treatment(assumed, finds_lines=True)
        ).blanked.any()


@pytest.mark.parametrize("reach", [0.0, 0.003])
def test_a_line_in_one_detector_is_blanked_and_a_loud_source_is_not(reach):
    rng = np.random.default_rng(1)
    source = random_source(rng, 100.2, h0=ASD, alpha=4.7, delta=1.16, f1dot=0)  # at the ecliptic pole: line-like
    h1, l1 = make_data(20, 99.9, 0.4, [source], seed=1, duty=0.8)
    line = Line.draw(h1.header.start, 10 * ASD / np.sqrt(1800), 100.0003, reach, rng)
    band = prepare([SFTs(h1.header, h1.values + line.values(h1.header, slice(None))), l1], Treatment(finds_lines=True))
    assert not band.blanked[1].any() and not band.blanked[0, 400:].any()
    power = np.mean(np.sum(band.values[band.schedule.detector == 0] ** 2, axis=1), axis=0)
    assert power[16:400].max() < 1.6  # from up to 30
