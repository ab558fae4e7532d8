import lal
import lalpulsar
import numpy as np
import pytest
from astropy import coordinates, time, units
from astropy.utils import iers

from cwslide.errors import InputError
from cwslide.signals.detectors import DETECTORS
from cwslide.signals.geometry import MAX_DOPPLER, antenna, delay, direction, locate
from tests import oracle
from tests.helpers import START

YEAR = START + np.linspace(0, 366 * 86400, 701).round()
SKIES = [(0.0, 0.0), (1.3, 0.9), (4.7, -0.41), (3.0, np.pi / 2), (5.9, -1.2)]  # (0, 0) passes behind the Sun


@pytest.mark.parametrize("name", DETECTORS)
def test_delay_and_antenna_pattern_match_lal(name):
    ours, states = locate(name, YEAR), oracle.states(name, YEAR)
    for alpha, delta in SKIES:
        sky, position = direction(alpha, delta), oracle.sky_position(alpha, delta)
        times = lalpulsar.GetSSBtimes(states, position, lal.LIGOTimeGPS(START), lalpulsar.SSBPREC_RELATIVISTIC)
        assert np.abs(delay(ours, sky) - (times.DeltaT.data - (YEAR - START))).max() < 25e-6
        pattern = lalpulsar.ComputeAMCoeffs(states, position)
        assert np.abs(antenna(ours, sky) - [pattern.a.data, pattern.b.data]).max() < 1e-3


def test_position_matches_astropy():
    site = DETECTORS["H1"]
    place = coordinates.EarthLocation.from_geodetic(
        site.longitude * units.rad, site.latitude * units.rad, site.elevation_m
    )
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        when = time.Time(YEAR[::20], format="gps")
        expected = coordinates.get_body_barycentric("earth", when) + place.get_gcrs_posvel(when)[0]
    assert np.abs(locate("H1", YEAR[::20]).position - expected.xyz.to_value("lsec")).max() < 1.5e-6


@pytest.mark.filterwarnings("error")
def test_velocity_and_acceleration_are_derivatives_even_in_2060():
    g = locate("L1", 2.53e9 + np.array([-100.0, 0.0, 100.0]))
    assert np.allclose(g.position @ [-1, 0, 1] / 200, g.velocity[:, 1], rtol=0, atol=1e-10)
    assert np.allclose(g.velocity @ [-1, 0, 1] / 200, g.acceleration[:, 1], rtol=0, atol=1e-13)


def test_no_detector_exceeds_the_stated_doppler_shift():
    assert 0.98 * MAX_DOPPLER < np.linalg.norm(locate("L1", YEAR).velocity, axis=0).max() < MAX_DOPPLER


def test_unknown_detector_lists_the_known():
    with pytest.raises(InputError, match="H1, L1"):
        locate("X9", YEAR)
