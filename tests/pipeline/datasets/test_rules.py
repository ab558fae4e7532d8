"""The small rules by which data are simulated, and judged fit for a space."""

from dataclasses import replace

import numpy as np
import pytest

from cwslide import InputError
from cwslide.data.catalog import join
from cwslide.data.sfts import StoredSFTs
from cwslide.pipeline.datasets.artefacts import gains_of, lines_of, teeth_near_band
from cwslide.pipeline.datasets.conversion import high_pass_for
from cwslide.pipeline.datasets.coverage import KERNEL_BINS, Doppler, check_band, longest_sft, top_drift
from cwslide.pipeline.datasets.plausibility import looks_like_unix
from cwslide.pipeline.settings.sim_config import LineSection, SimConfig
from cwslide.signals.detectors import DETECTORS
from cwslide.signals.geometry import direction, locate
from cwslide.signals.orbit import timing
from tests.helpers import ASD, DAY, START, binary_space, header, space, starts

SIM = {"duration": "1 d", "freq": [100, 101], "sqrt_sn": ASD}
HEADER = header("H1", starts(1), 100, 1)


def catalog_of(head):
    return join([StoredSFTs("", head, None)])


def test_the_wings_hold_every_track_with_little_to_spare():
    directed = space([100, 100.5], [-1e-8, 0], ref_time=START, alpha=(1.0, 1.0), delta=(0.3, 0.3))
    low, high = Doppler.of(catalog_of(HEADER), directed).wings(directed)
    gps = START + np.linspace(0, DAY, 50)
    factors = np.array([1 + direction(1.0, 0.3) @ locate(name, gps).velocity for name in DETECTORS])
    assert 0 < ((100 - 1e-8 * (gps - START)) * factors).min() - low < 5e-4 and 0 < high - 100.5 * factors.max() < 5e-4


@pytest.mark.parametrize(("short_below", "short_above"), [(1, 0), (0, 1)])
def test_the_data_must_hold_the_wings_and_the_kernel_to_the_bin(short_below, short_above):
    whole_sky = space([100.4, 100.5])
    doppler = Doppler.of(catalog_of(HEADER), whole_sky)
    low, high = np.array(doppler.wings(whole_sky)) * 1800
    first = int(low) - KERNEL_BINS
    enough = replace(HEADER, first_bin=first, n_bins=int(np.ceil(high)) + KERNEL_BINS + 1 - first)
    check_band(catalog_of(enough), whole_sky, doppler)
    short = replace(enough, first_bin=first + short_below, n_bins=enough.n_bins - 1)
    with pytest.raises(InputError, match="too narrow"):
        check_band(catalog_of(short), whole_sky, doppler)


def test_the_top_drift_bounds_a_years_drift_closely():
    year = START + np.linspace(0, 366 * DAY, 400)
    seen = 1000 * np.linalg.norm(locate("L1", year).acceleration, axis=0).max()
    assert seen < top_drift(space([1000, 1000]), 1000, 0) < 1.05 * seen
    spinning = space([1, 1], [-1e-6, 0], [0, 1e-12], [-2e-18, 0])
    assert top_drift(spinning, 0, 1e6) == pytest.approx(3e-6)
    binary = binary_space([100, 100], {"asini": [1, 2], "period": [7e4, 8e4], "tasc": START})
    place = np.array([*direction(1.0, 0.3), 2, 7e4, START, 0, 0])
    seen = 100 * np.abs(timing(locate("L1", year), year, place).drift).max()
    assert top_drift(binary, 100, 0) == pytest.approx(seen, rel=0.02)


def test_the_longest_sft():
    assert longest_sft(space([100, 100]), 100, 1.5e-6) == pytest.approx(1000)
    wide, slight = (binary_space([100, 100], {"asini": asini, "period": 900, "tasc": START}) for asini in (2e-4, 5e-5))
    assert (longest_sft(wide, 100, 1.5e-6), longest_sft(slight, 100, 1.5e-6)) == pytest.approx((300, 1000))


def test_a_combs_teeth_are_those_in_or_beside_the_band():
    comb = LineSection(freq=0.05, snr=1, spacing=0.1)
    assert teeth_near_band(comb, HEADER) == range(999, 1011)
    assert teeth_near_band(comb.model_copy(update={"teeth": 1003}), HEADER) == range(999, 1003)


def test_lines_and_glitches_have_their_strengths_in_their_times():
    times = [[START + 3600, START + 3 * 3600]]
    settings = SimConfig(**SIM, line=[{"freq": 100.5, "snr": 3, "times": times}], glitch=[{"gain": 5, "count": 7}])
    (line,) = lines_of(settings, [HEADER], lambda _: [np.full(48, ASD)], 0)["H1"]
    assert np.flatnonzero(line.amplitude).tolist() == [2, 3, 4, 5]
    power = np.sum(np.abs(line.values(HEADER, slice(None))[2] / ASD) ** 2)
    assert 4 * power / 1800 == pytest.approx(3**2, rel=0.01)
    assert sorted(gains_of(settings, [HEADER], 0)["H1"]) == [1] * 41 + [5] * 7


def test_unix_time_is_known_only_near_the_data():
    unix = 1554130800
    span = (START, START + 100 * DAY)
    verdicts = [looks_like_unix(unix + days * DAY, span) for days in (-40, -20, 120, 140)]
    assert verdicts == [False, True, True, False] and not looks_like_unix(unix, (START, unix + DAY))


def test_the_high_pass():
    assert [high_pass_for(100, given) for given in (None, 0, 100)] == [70, 0, 100]
    with pytest.raises(InputError, match="below 100"):
        high_pass_for(100, 101)
