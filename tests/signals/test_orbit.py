"""Orbits against LALSuite: the injector, and 2F by both methods."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cwslide
from cwslide.data.catalog import open_catalog
from cwslide.demod.kepler import add_orbit
from cwslide.signals.injector import inject
from cwslide.signals.orbit import orbit_timing
from tests import oracle
from tests.helpers import ASD, DAY, START, random_binary

ORBITS = st.tuples(st.floats(1e-5, 2e-3), st.floats(1e3, 1e7), st.floats(0, 0.95), st.floats(0, 6.3))


@numba.njit
def _add_orbit(orbit, rows):
    add_orbit(orbit, 0.0, rows[0], rows[1], rows[2], rows[3], rows[4])


def orbit_of(speed, period, ecc, argp):
    return np.array([speed * period / (2 * np.pi), period, START + 0.3 * period, ecc, argp])


@given(ORBITS)
def test_the_delay_is_keplers_and_its_derivatives_are_its_own(drawn):
    asini, period, tasc, ecc, argp = orbit = orbit_of(*drawn) - [0, 0, START, 0, 0]
    anomaly = np.linspace(-9, 9, 200)
    light = asini * (np.sin(argp) * (np.cos(anomaly) - ecc) + np.cos(argp) * np.sin(anomaly) * np.sqrt(1 - ecc**2))
    arrival, step = tasc + (anomaly - ecc * np.sin(anomaly) + argp) * period / (2 * np.pi) + light, 1e-6 * period
    found, later, earlier = (orbit_timing(orbit, arrival + shift) for shift in (0, step, -step))
    assert found.delay == pytest.approx(-light, abs=1e-9 * asini)
    for k in (0, 1):
        assert found[k + 1] == pytest.approx(
            (later[k] - earlier[k]) / (2 * step), abs=1e-4 * np.abs(found[k + 1]).max()
        )


@given(ORBITS)
def test_the_kernel_agrees_with_numpy(drawn):
    orbit = orbit_of(*drawn)
    arrival = np.linspace(-3, 3, 301) * orbit[1]
    wanted, rows = orbit_timing(orbit, orbit[2] + arrival), np.zeros((5, len(arrival)))
    rows[0] = arrival
    _add_orbit(orbit, rows)
    for found, value in zip([rows[0] - arrival, *rows[1:3]], wanted, strict=True):
        assert found == pytest.approx(value, abs=1e-6 * np.abs(value).max())


@pytest.mark.parametrize("ecc", [0, 0.01, 0.4])
@pytest.mark.parametrize(("period", "asini", "t_sft"), [(7200, 0.1, 120), (68024, 2.3, 240), (10 * DAY, 20, 600)])
def test_sfts_and_two_f_agree_with_lal(ecc, period, asini, t_sft, tmp_path):
    rng = np.random.default_rng([int(period), int(100 * ecc)])
    orbit = {"asini": asini, "period": period, "tasc": [START - 3e6, START], "ecc": ecc, "argp": [0, 2 * np.pi]}
    source = random_binary(rng, 100.2, orbit, f1dot=-1e-10)
    times = START + t_sft * np.unique(np.linspace(0, max(2 * period, DAY) // t_sft, 150).astype(int))
    paths = oracle.makefakedata(tmp_path, {"H1": times, "L1": times}, 98.2, 4, [source], extra=["--Tsft", t_sft])
    catalog = open_catalog(paths)
    for theirs in catalog.read(range(int(99.9 * t_sft), int(100.5 * t_sft))):
        ours = inject(replace(theirs, values=0 * theirs.values), [source]).values
        assert np.linalg.norm((ours - theirs.values) / ASD) < 0.02 * np.linalg.norm(ours / ASD)
    wanted = oracle.two_f(
        oracle.fstat_input(paths, 100.1, 100.3, method="DEMOD_OPTC", dterms=16, noise=[ASD, ASD]), source
    )[0]
    point = {key: value for key, value in source.record.items() if key not in ("h0", "cosi", "psi", "phi0")}
    for method in ("dirichlet", "resample"):
        found = cwslide.fstat(paths, **point, method=method, sqrt_sn=ASD)["two_f"][0]
        assert found == pytest.approx(wanted, rel=0.03)
