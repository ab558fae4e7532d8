"""`[space] file` and `width`, from the settings to a search and its limit."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

import cwslide
from cwslide import InputError
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.problem.pulsars.narrow_band import coherent_stage
from cwslide.pipeline.settings.search_config import SearchSection
from cwslide.signals.source import Source
from tests import oracle
from tests.helpers import ASD, DAY, SHARED, START, needs_shared, simulated
from tests.pulsars import YEAR, frequency_at, mjd, par_text

MIDDLE = START + 2 * DAY
STAR = Source(alpha=1.46, delta=0.38, freq=60.25, f1dot=-7e-10, f2dot=2e-20, ref_time=MIDDLE - 10 * YEAR)
FREQ = frequency_at(STAR, MIDDLE)
ORBIT = {"asini": 1.5, "period": 9.3 * DAY, "tasc": STAR.ref_time + 1e5, "ecc": 0.5, "argp": 2.2}


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("pulsar") / "noise.h5", 4, FREQ - 0.1, FREQ + 0.1)


@pytest.fixture
def settings(noise, tmp_path):
    def make(space=(), search=(), source=STAR, **more):
        (tmp_path / "star.par").write_text(par_text(source, **more))
        target = {"snr": 10} if space else {}
        space = {"file": tmp_path / "star.par", **dict(space)}
        return {"data": {"files": [noise]}, "space": space, "search": target | dict(search)}

    return make


def test_the_ranges_are_shares_of_the_spins_at_the_time_of_the_data(settings):
    space = open_problem(settings({"width": 1e-4})).space
    spins = [FREQ, -7e-10 + 2e-20 * 10 * YEAR, 2e-20, 0]
    assert space.ref_time == MIDDLE and space.is_directed and not space.is_one_template
    assert space.centre == pytest.approx(spins, rel=1e-12, abs=0)
    assert space.widths == pytest.approx(2e-4 * np.abs(spins), rel=1e-9, abs=0)
    assert (space.alpha[0], space.delta[0]) == pytest.approx((1.46, 0.38), abs=1e-12)


def test_a_range_or_a_time_that_is_given_stands(settings):
    problem = open_problem(settings({"f2dot": [0, 1e-19], "ref_time": MIDDLE + 1000}))
    assert problem.space.spins[0] == pytest.approx(frequency_at(STAR, MIDDLE + 1000), rel=1e-14)
    assert problem.space.spins[2].tolist() == [0, 1e-19] and not problem.config.stage
    assert problem.config.space.pulsar.freq == pytest.approx(FREQ, rel=1e-14)


def test_one_template_has_one_stage_that_leaves_the_verdict_to_the_last_threshold():
    whole = coherent_stage(100.0, SearchSection())
    assert (whole.segments, whole.segment_length, whole.threshold) == pytest.approx((1, 100, 13.277 / 2), abs=0.001)
    capped = coherent_stage(100.0, SearchSection(max_coherence=30, final_threshold=50))
    assert (capped.segments, capped.segment_length, capped.threshold) == (4, 25, 25)


def test_a_glitch_is_included_or_passed_over_or_refused_by_when_it_was(settings):
    """A ramp to x radians in the second half of the data has a variance of 5 x^2 / 48, and x^2 / 48 about a line."""

    def with_glitch(days, step, space=()):
        return open_problem(settings(space, GLEP_1=mjd(START + days * DAY), GLF0_1=step))

    before = with_glitch(-1, 1e-5)
    assert before.space.centre[0] == pytest.approx(FREQ + 2e-5, abs=1e-11) and "before the data" in before.warnings[0]
    after = with_glitch(5, 1e-5)
    assert after.space.centre[0] == pytest.approx(FREQ, abs=1e-11) and "after the data" in after.warnings[0]
    (slight,) = with_glitch(2, 3e-7).warnings
    assert f"the glitch at GPS {MIDDLE} (4.3%)" in slight
    with pytest.raises(InputError, match=r"lose 1\d% .* chiefly to the glitch .* apart, or give width = 1e-09"):
        with_glitch(2, 5e-7)
    assert "cost 2.4%" in with_glitch(2, 5e-7, {"width": 1e-8}).warnings[0]
    assert "cost 11.6%" in with_glitch(2, 5e-7, {"max_loss": 0.2}).warnings[0]


def test_a_solution_that_was_fitted_to_other_times_or_has_strange_keys_says_so(settings):
    assert not open_problem(settings(START=mjd(START - 1), FINISH=mjd(START + 5 * DAY), DM=3)).warnings
    assert "reach 3 d beyond" in open_problem(settings(FINISH=mjd(START + DAY))).warnings[0]
    assert "reach 1 d beyond" in open_problem(settings(START=mjd(START + DAY + 1))).warnings[0]
    assert "does not know WOBBLE" in open_problem(settings(WOBBLE=3)).warnings[0]


@pytest.mark.parametrize(
    ("space", "more", "message"),
    [
        ({"width": 5}, {}, "for 5% write 0.05"),
        ({"width": -1e-3}, {}, "space.width"),
        ({"alpha": 1.0, "tau_min": "300 yr"}, {}, "remove alpha, tau_min"),
        ({"file": None, "freq": 60, "width": 1e-3}, {}, "add its .par file"),
        ({"file": "absent.par"}, {}, "absent.par"),
        ({"width": 0.01}, {}, "too narrow"),
        ({}, {"F0": None}, "F0 or P0"),
        ({}, {"F1": -1e-6}, "Check that, F0 and F1"),
        ({}, {"DIST": -2}, "distance"),
        ({}, {"BINARY": "BT", "A1": 2, "PB": 9, "T0": 58000, "ECC": 1.5}, "ecc"),
    ],
)
def test_mistakes(settings, space, more, message):
    with pytest.raises(InputError, match=message):
        open_problem(settings(space, **more))


def test_a_width_needs_a_target(settings):
    with pytest.raises(InputError, match="snr, depth or budget"):
        open_problem(settings({"width": 1e-4}, {"snr": None}))


def test_one_template_in_noise_is_not_climbed_and_its_plan_needs_no_file(settings, noise, tmp_path):
    given = settings(PX=0.5)
    cwslide.plan(given, tmp_path / "plan.toml")
    (tmp_path / "star.par").unlink()
    summary = cwslide.search(tmp_path / "plan.toml", threads=1).summary
    peak = summary["loudest_peak"]
    at = {name: peak[name] for name in ("alpha", "delta", "freq", "f1dot", "f2dot", "ref_time")}
    assert peak["freq"] == summary["config"]["space"]["freq"][0] and summary["stages"][0]["templates"] == 1
    assert peak["two_f"] == pytest.approx(cwslide.fstat(noise, **at)["two_f"][0], abs=0.3)
    assert summary["followup"][-1]["threshold"] == pytest.approx(stats.chi2.isf(0.01, 4), abs=0.02)
    assert peak["p_value"] == pytest.approx(stats.chi2.sf(peak["two_f"], 4), rel=1e-3)
    assert "the parallax (under 0.1%)" in summary["warnings"][0]


@pytest.mark.parametrize("width", [0, pytest.param(1e-5, marks=pytest.mark.long)])
def test_lalsuites_signal_is_found_in_an_eccentric_orbit_from_ten_years_before(settings, tmp_path, width):
    source = replace(STAR, h0=ASD / 15, cosi=0.5, **ORBIT)
    starts = START + 1800 * np.arange(192)
    files = oracle.makefakedata(tmp_path / "lal", {"H1": starts}, round(FREQ - 0.1, 2), 0.2, [source], [ASD])
    (expected,) = oracle.two_f(oracle.fstat_input(files, FREQ - 0.02, FREQ + 0.02), source)
    config = settings({"width": width}, source=source) | {"data": {"files": files}}
    (found,) = cwslide.search(config, threads=1).detections
    assert found["two_f"] == pytest.approx(expected, rel=0.03, abs=5 * bool(width)) and expected > 80
    assert (found["ecc"], found["argp"], found["ecc_error"]) == pytest.approx((0.5, 2.2, 0))
    assert found["p_value"] == pytest.approx(stats.chi2.sf(found["two_f"], 4), rel=1e-3, abs=0) or width


@needs_shared
@pytest.mark.parametrize("width", [0, pytest.param(5e-4, marks=pytest.mark.long)])
def test_o1s_injection_3_is_found_from_its_par_file(width):
    space = {"file": SHARED / "par" / "PULSAR03.par", "width": width}
    config = {"data": {"files": str(SHARED / "o1_injection3" / "*.sft")}, "space": space, "search": {"snr": 12}}
    (found,) = cwslide.search(config, threads=1).detections
    assert found["two_f"] == pytest.approx(1314, rel=0.01)
    assert found["freq"] == pytest.approx(108.85715939447, abs=1e-10 + 4 * found["freq_error"])


@pytest.mark.long
def test_a_pulsars_limit_stands_beside_its_spin_down_limit(settings, tmp_path):
    run = tmp_path / "run"
    cwslide.search(settings(DIST=2.0), run, threads=1)
    (tmp_path / "star.par").unlink()
    (band,) = cwslide.limits(run, max_rounds=2, threads=1)["bands"]
    assert band["h0"] == pytest.approx(
        4.1 * np.sqrt(20) * ASD / np.sqrt(8 * DAY), rel=0.25, abs=0
    )  # an SNR of 4.1, edge-on
    assert Table.read(run / "limits.ecsv")["spin_down_ratio"][0] == pytest.approx(band["h0"] / 1.371e-24, rel=0.003)
    assert "The spin-down limit of J0000+0000, at 2 kpc, is 1.37e-24" in (run / "report.html").read_text()
    assert json.loads((run / "limits.json").read_text())["pulsar"]["name"] == "J0000+0000"
