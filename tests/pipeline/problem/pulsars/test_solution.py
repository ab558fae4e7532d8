"""A timing solution, carried to the data: its template and its unmodelled terms must add up to LALSuite's phase."""

from decimal import Decimal

import lal
import lalpulsar
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from solar_system_ephemerides.paths import time_ephemeris_path

from cwslide import InputError
from cwslide.pipeline.problem.pulsars.solution import TimingSolution, carried
from cwslide.pipeline.problem.pulsars.unmodelled import Unmodelled, check_keys, lost_share
from cwslide.pipeline.settings.readers.source_files import read_pulsar
from cwslide.signals.geometry import locate
from cwslide.signals.orbit import timing
from cwslide.signals.source import cycles, spin_shift
from tests import oracle
from tests.helpers import DAY, START
from tests.pulsars import YEAR, mjd, par_text, random_pulsar

SPAN = (START, START + 100 * DAY)
MIDDLE = START + 50 * DAY
GPS = np.sort(np.rint(np.random.default_rng(0).uniform(*SPAN, 60)))
GEOMETRY = locate("H1", GPS, "DE440")


def solution_of(tmp_path, kind="isolated", **more):
    path = tmp_path / "star.par"
    path.write_text(par_text(random_pulsar(np.random.default_rng(1), kind), kind, **more))
    return TimingSolution(read_pulsar(path))


def unmodelled(solution):
    return Unmodelled(solution, SPAN, MIDDLE, GPS, GEOMETRY.position)


def template_cycles(solution):
    place = solution.direction_at(np.array([MIDDLE]))[0]
    if solution.is_binary:
        place = np.append(place, solution.orbit_at(np.array([MIDDLE])))
    return cycles(solution.spins_at(MIDDLE, START)[:4], GPS - MIDDLE + timing(GEOMETRY, GPS, place).delay)


def lalsuite_cycles(path):
    """The wave's cycles, less a whole number, by the routines of LALSuite's own search for known pulsars."""
    par = lalpulsar.ReadTEMPOParFile(str(path))
    entries = dict(line.split()[:2] for line in path.read_text().splitlines())
    table = lalpulsar.InitTimeCorrections(str(time_ephemeris_path(entries["UNITS"])))
    clock = getattr(lalpulsar, f"TIMECORRECTION_{entries['UNITS']}")
    times = oracle.timestamps(GPS)
    ephemeris = oracle.ephemeris("DE440")
    solar = lalpulsar.HeterodynedPulsarGetSSBDelay(
        par, times, lal.cached_detector_by_prefix["H1"], ephemeris, table, clock
    )
    binary = lalpulsar.HeterodynedPulsarGetBSBDelay(par, times, solar, ephemeris)
    epoch = (Decimal(entries["PEPOCH"]) - 44244) * DAY - Decimal("51.184")
    turns = []
    for gps, delay in zip(GPS, solar.data + binary.data, strict=True):
        elapsed = Decimal(gps) + Decimal(delay) - epoch
        term = Decimal(1)
        total = 0
        for order in range(6):
            term *= elapsed / (order + 1)
            total += Decimal(entries.get(f"F{order}", 0)) * term
        turns.append(float(total % 1))
    turns = np.array(turns)
    if "GLEP_1" in entries:
        turns += lalpulsar.HeterodynedPulsarGetGlitchPhase(par, times, solar, binary).data
    if "WAVE1" in entries:
        turns += lalpulsar.HeterodynedPulsarGetFITWAVESPhase(par, times, solar, float(entries["F0"])).data
    return 2 * turns


def rms_radians(difference):
    rotation = np.exp(2j * np.pi * difference)
    return np.angle(rotation / rotation.mean()).std()


def glitch(days, step):
    keys = {"GLEP": mjd(START + days * DAY), "GLPH": 0.1, "GLF0": step, "GLF1": -step / 1e8, "GLF2": step / 1e15}
    return {f"{key}_1": value for key, value in (keys | {"GLF0D": 1e-7, "GLTD": 60}).items()}


@pytest.mark.parametrize(
    ("kind", "more", "is_exact"),
    [
        ("young", {}, True),
        ("ELL1", {}, True),
        ("DD", {}, True),
        ("young", {"UNITS": "TCB"}, True),
        ("DD", {"UNITS": "TCB"}, True),
        ("young", {"F4": 1e-33, "F5": -1e-41}, False),
        ("isolated", {"PMRA": 2000, "PMDEC": -1500, "POSEPOCH": 55000}, False),
        ("isolated", {"PX": 100}, False),
        ("young", glitch(-90, 1e-6), False),
        ("young", glitch(30, 3e-8), False),
        ("young", {"WAVEEPOCH": 58000, "WAVE_OM": 0.02, "WAVE1": "1e-3 -2e-3", "WAVE2": "5e-4 3e-4"}, False),
        ("BT", {"OMDOT": 0.5, "PBDOT": 2e-9, "XDOT": 5e-11, "EDOT": 1e-12}, False),
        ("ELL1", {"PBDOT": -3000, "EPS1DOT": 1e-13, "EPS2DOT": -2e-13, "XDOT": 1e-10}, False),
    ],
)
def test_the_template_and_what_it_leaves_out_make_up_lalsuites_phase(tmp_path, kind, more, is_exact):
    """The two barycentre to about a microsecond, which is 0.005 radians at 700 Hz."""
    solution = solution_of(tmp_path, kind, **more)
    missed = lalsuite_cycles(solution.par.path) - template_cycles(solution)
    terms = unmodelled(solution).terms
    assert bool(terms) != is_exact
    assert rms_radians(missed - sum(terms.values())) < 0.01
    assert is_exact or rms_radians(missed) > 0.03


def test_the_orbits_frequency_and_its_derivative_stand_for_its_period_and_that_ones(tmp_path):
    by_period = solution_of(tmp_path, "ELL1", PB=2.0, PBDOT=1e-9).orbit_at(GPS)
    by_frequency = solution_of(tmp_path, "ELL1", PB=None, FB0=0.5 / DAY, FB1=-1e-9 * (0.5 / DAY) ** 2).orbit_at(GPS)
    assert by_frequency == pytest.approx(by_period, rel=1e-14, abs=0)
    assert np.abs(by_period[:, 2] - GPS).max() < 1.001 * DAY


def test_an_ecliptic_proper_motion_moves_along_the_ecliptic(tmp_path):
    place = {"RAJ": None, "DECJ": None, "ELONG": 40.0, "ELAT": 60.0}
    moving = solution_of(tmp_path, **place, PMELONG=180, PMELAT=-360, POSEPOCH=mjd(START - 10 * YEAR))
    moved = solution_of(tmp_path, **place | {"ELONG": 40.001, "ELAT": 59.999})
    now = np.array([float(START)])
    assert moving.direction_at(now) == pytest.approx(moved.direction_at(now), rel=0, abs=1e-9)


@given(st.floats(-1e9, 1e9))
def test_spins_are_carried_as_a_source_carries_them(elapsed):
    spins = [60.0, -7e-10, 2e-20, -1e-30]
    assert carried(spins, elapsed) == pytest.approx(spin_shift(elapsed) @ spins, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("more", "kpc"),
    [({}, None), ({"DIST": 2, "PX": 4}, 2), ({"PX": 4, "DIST_DM": 3}, 0.25), ({"PX": -1, "DIST_DM": 3}, 3)],
)
def test_the_distance_is_the_best_that_the_file_gives(tmp_path, more, kpc):
    assert solution_of(tmp_path, **more).distance == kpc


def test_other_forms_of_timing_noise(tmp_path):
    def seconds(**more):
        solution = solution_of(tmp_path, **more)
        return unmodelled(solution).terms["the timing noise"] / solution.spins_at(MIDDLE, START)[0]

    days = (GPS - START) / DAY
    points = seconds(IFUNC2=f"{mjd(START + 100 * DAY)} 3e-3 0", IFUNC1=f"{mjd(START)} 1e-3 0")
    assert points == pytest.approx(1e-3 + 2e-5 * days)
    waves = seconds(WXEPOCH=mjd(START), WXFREQ_0001=0.03, WXSIN_0001=2e-4, WXCOS_0001=-1e-4)
    assert waves == pytest.approx(2e-4 * np.sin(0.06 * np.pi * days) - 1e-4 * np.cos(0.06 * np.pi * days))


@pytest.mark.parametrize("more", [{"GAMMA": 1e-4}, {"M2": 5.0, "SINI": 0.999}])
def test_the_size_of_a_relativistic_term_is_about_lalsuites(tmp_path, more):
    solution = solution_of(tmp_path, "DD", **more)
    missed = rms_radians(lalsuite_cycles(solution.par.path) - template_cycles(solution))
    (estimate,) = unmodelled(solution).terms.values()
    assert 0.8 * missed < rms_radians(estimate) < 2 * missed


def test_the_small_terms_of_an_orbit_add_up_to_one_sine_wave(tmp_path):
    """The proper motion has turned our view of the orbit by 1000 mas/yr, for ten years and 50 days."""
    terms = {"GAMMA": 1e-5, "H3": 1e-6, "DR": 2e-5, "DTH": -1e-5, "A0": 3e-6, "B0": -4e-6, "KOM": 90, "PMDEC": 1000}
    solution = solution_of(tmp_path, "DD", A1=3.0, ECC=0.5, **terms)
    _, period, tasc, _, _ = solution.orbit_at(np.array([MIDDLE]))[0]
    seconds = 1e-5 + 5.13e-6 + 1.5 * 3e-5 + 7e-6 + 3 * 4.848e-6 * (MIDDLE - solution.epoch("T0")) / YEAR
    expected = solution.spins_at(MIDDLE, START)[0] * seconds * np.sin(2 * np.pi * (GPS - tasc) / period)
    assert unmodelled(solution).terms["the orbit's relativistic and geometric terms"] == pytest.approx(
        expected, rel=1e-3
    )


def test_the_terms_lose_nothing_together_where_a_range_at_the_reference_time_follows_them(tmp_path):
    """Over 100 days, a wave of 170 years that peaks in their middle is a change in f1dot alone."""
    solution = solution_of(tmp_path, WAVEEPOCH=mjd(MIDDLE), WAVE_OM=1e-4, WAVE1="0 100")
    f1dot = solution.spins_at(MIDDLE, START)[0] * 100 * (1e-4 / DAY) ** 2
    left_out = unmodelled(solution)
    assert left_out.total_loss(np.array([0, 1.01 * f1dot, 0, 0])) < 1e-6 < 0.1 < left_out.total_loss(np.zeros(4))


def test_a_phase_costs_what_the_ranges_cannot_take_up():
    elapsed = np.linspace(-5e5, 5e5, 2001)
    held = np.zeros(4)
    assert lost_share(3e-7 * elapsed, elapsed, held) == pytest.approx(1 - np.sinc(0.3) ** 2, rel=0.003)
    assert lost_share(3e-7 * elapsed, elapsed, np.array([1e-7, 0, 0, 0])) == pytest.approx(
        1 - np.sinc(0.2) ** 2, rel=0.003
    )
    assert lost_share(1e-11 * elapsed**2, elapsed, np.array([0, 2.1e-11, 0, 0])) < 1e-9


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"A1_2": 0.1}, "a second orbit"),
        ({"GLF3_1": 1e-30}, "a kind of glitch"),
        ({"GLF0_1": 1e-6}, "does not give GLEP_1"),
        ({"GLEP_1": 58000, "GLF0D_1": 1e-6, "GLTD_1": 0}, "decay time"),
        ({"UNITS": "UTC"}, "TDB or TCB"),
        ({"BINARY": "DDGR", "A1": 2}, "model is DDGR"),
        ({"BINARY": "BT", "A1": 2, "PB": 0, "T0": 58000}, "not positive"),
        ({"WAVE_OM": 0.1, "WAVE1": 1e-3}, "cannot read WAVE1"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(tmp_path, more, message):
    solution = solution_of(tmp_path, **more)
    with pytest.raises(InputError, match=message):
        check_keys(solution.par)
        unmodelled(solution).losses(np.zeros(4))
