"""`limits` from end to end."""

import json
import shutil

import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from typer.testing import CliRunner

import cwslide
from cwslide import InputError
from cwslide.pipeline.cli import app
from cwslide.pipeline.execution import journal
from cwslide.pipeline.report.page import write_page
from cwslide.pipeline.report.search import search_page
from cwslide.pipeline.studies.limits import command, injections
from cwslide.pipeline.studies.limits.files import read_limits
from cwslide.signals.injector import snr_squared
from cwslide.signals.source import Source
from tests.helpers import ASD, random_source, sft_times, simulated, stage_list

DIRECTION = {"alpha": 2.1, "delta": 0.4}


def searched(folder, days, freq, space, search, stages=(), **more):
    """The folder of a search of simulated noise."""
    margin = 3e-4 * freq[1] + 0.1
    files = [simulated(folder / "data.h5", days, freq[0] - margin, freq[1] + margin, **more)]
    config = {"data": {"files": files}, "space": {"freq": freq, "f1dot": [-1e-9, 0.0]} | space, "search": search}
    cwslide.search(config | ({"stage": stage_list(*stages)} if stages else {}), folder / "run", threads=1)
    return folder / "run"


@pytest.fixture(scope="module")
def fast_run(tmp_path_factory):
    space = DIRECTION | {"f1dot": [-4e-9, 0.0]}
    return searched(tmp_path_factory.mktemp("fast"), 2, [1500.0, 1500.01], space, {"snr": 12}, [(2, 1)])


@pytest.fixture
def run(fast_run, tmp_path):
    shutil.copy(fast_run.parent / "data.h5", tmp_path)
    return shutil.copytree(fast_run, tmp_path / "run")


@pytest.fixture
def threshold_of_10(monkeypatch):
    """Replace the search for each injection by a bare threshold on its optimal SNR. Return the list of sources."""
    sources = []

    def recover(background, trial, source):
        times = background.cleaned.whitened.sft_times
        sources.append(source)
        return {"lost_at": None if snr_squared(source, times.geometry, times.exposure) > 100 else "stage 1"}

    monkeypatch.setattr(injections, "recover", recover)
    return sources


@pytest.fixture(scope="module")
def unit_snrs():
    """The SNRs at h0 = 1 of random sources in that direction."""
    times = sft_times(2)
    rng = np.random.default_rng(0)
    sources = [random_source(rng, 1500, h0=1, **DIRECTION) for _ in range(2000)]
    return np.sqrt([snr_squared(source, times.geometry, times.exposure) for source in sources])


def in_terminal(run, *flags):
    done = CliRunner().invoke(app, ["limits", str(run), "--threads", "1", *flags])
    assert done.exit_code == 0, done.output
    return done.stdout


def test_the_limit_puts_all_but_the_faintest_sources_over_the_threshold(run, threshold_of_10, unit_snrs):
    for confidence in (0.9, 0.5):
        (band,) = cwslide.limits(run, confidence=confidence, threads=1)["bands"]
        assert band["h0"] == pytest.approx(10 / np.quantile(unit_snrs, 1 - confidence), rel=0.05, abs=0)
        assert band["depth"] == pytest.approx(ASD / band["h0"], rel=0.02)
        assert band["ellipticity"] == pytest.approx(band["h0"] / (1.057e-20 * 15**2), rel=0.002, abs=0)
    assert np.median([abs(source.cosi) for source in threshold_of_10]) < 0.25  # the faint ones are those injected


def test_each_polarisation_has_its_own_injections_and_files(run, threshold_of_10):
    times = sft_times(2)
    angles = np.linspace(0, np.pi / 2, 200, endpoint=False)
    for kind, cosi in (("circular", 1.0), ("linear", 0.0)):
        threshold_of_10.clear()
        text = in_terminal(run, "--polarisation", kind, "--confidence", "0.9")
        assert f"90% upper limits for {kind} polarisation" in text and f"limits-{kind}.ecsv" in text
        assert {abs(source.cosi) for source in threshold_of_10} == {cosi}
        sources = [Source(freq=1500, ref_time=0, cosi=cosi, psi=psi, **DIRECTION) for psi in angles]
        snrs = np.sqrt([snr_squared(source, times.geometry, times.exposure) for source in sources])
        table = Table.read(run / f"limits-{kind}.ecsv")
        assert table["h0"][0] == pytest.approx(10 / np.quantile(snrs, 0.1), rel=0.08, abs=0)
        assert table.meta["polarisation"] == kind
    assert list(read_limits(run)) == ["circular", "linear"] and not (run / "limits.ecsv").exists()


def test_a_distance_and_an_age_give_the_values_that_are_worked_out_by_hand(run, threshold_of_10):
    text = in_terminal(run, "--distance", "200pc", "--age", "700yr")
    table = Table.read(run / "limits.ecsv")
    (row,) = table
    assert row["ellipticity"] == pytest.approx(9.46e-5 * (row["h0"] / 1e-24) * 0.2 / 15**2, rel=0.002, abs=0)
    assert row["r_mode_amplitude"] == pytest.approx(0.028 * (row["h0"] / 1e-24) * 0.2 / 15**3, rel=1e-9, abs=0)
    assert row["h0_age"] == pytest.approx(1.356e-23, rel=0.002, abs=0)
    assert (table.meta["distance_kpc"], table.meta["age_yr"], table["distance"].unit) == (0.2, 700, "kpc")
    for heading, name in (("at 0.2 kpc", "ellipticity"), ("r-mode amplitude", "r_mode_amplitude")):
        assert heading in text and f"{row[name]:.2e}" in text
    assert f"{row['h0_age']:.3e}" in text
    assert cwslide.limits(run, distance=200 * units.pc, threads=1)["bands"][0]["ellipticity"] == row["ellipticity"]


def test_injections_are_made_once(run, threshold_of_10):
    first = cwslide.limits(run, threads=1)
    assert cwslide.limits(run, threads=1) == first == json.loads((run / "limits.json").read_text())
    assert first["injections"] == first["bands"][0]["injections"] == len(threshold_of_10)


def check_no_distance(run, text, largest):
    (band,) = json.loads((run / "limits.json").read_text())["bands"]
    (row,) = Table.read(run / "limits.ecsv")
    assert band["distance"] is None and np.isnan(row["distance"])
    assert 0 < band["ellipticity"] < band["max_ellipticity"] == pytest.approx(largest, rel=0.01)
    for shown in (band["distance_reason"], row["distance_reason"], text, (run / "report.html").read_text()):
        assert "ellipticity 1e-06 spins down with f1dot = -1.3e-08 Hz/s" in shown
    return band


def test_no_distance_is_claimed_for_a_star_that_spins_down_too_fast(run, threshold_of_10):
    check_no_distance(run, in_terminal(run), largest=5.54e-7)


@pytest.mark.long
def test_the_real_search_finds_as_many_at_the_limit_as_it_claims(run, tmp_path):
    """At 60%, 1 sigma is 9 points: 6 from each of the limit and the check. Twice the limit would find them all."""
    (band,) = cwslide.limits(run, confidence=0.6, max_rounds=1, threads=1)["bands"]
    config = cwslide.read_result(run).summary["config"]
    found = cwslide.campaign(config, tmp_path / "check", h0=band["h0"], injections=50, noise="data", threads=1)
    assert found["levels"][0]["efficiency"] == pytest.approx(0.6, abs=0.22)


@pytest.mark.parametrize("held", [4.0, 1e9])
def test_the_limit_allows_for_the_threshold_that_the_candidate_limit_left(run, threshold_of_10, monkeypatch, held):
    """The threshold's excess over noise is `held` times the plan's."""
    (before,) = cwslide.limits(run, threads=1)["bands"]
    result = cwslide.read_result(run)
    planned, dof = result.stages[0]["threshold"], result.stages[0]["dof"]
    raised = {"stage": 1, "planned_threshold": planned, "threshold": dof + held * (planned - dof)}
    result.summary["disturbed"] = [raised | {"freq": [1500.0, 1500.01 if held == 4 else 1500.002]}]
    monkeypatch.setattr(command, "read_result", lambda _: result)
    (band,) = cwslide.limits(run, threads=1)["bands"]
    assert band["status"] == "disturbed"
    if held == 4:
        assert band["h0"] == pytest.approx(2 * before["h0"], rel=0.005, abs=0)
    else:
        assert (band["h0"], band["lost_to"]) == (None, "the candidate limit")
        assert band["lost"] == pytest.approx(0.2 + 1 / 64, abs=0.02)


def check_no_limit(run, text):
    (band,) = json.loads((run / "limits.json").read_text())["bands"]
    (row,) = Table.read(run / "limits.ecsv")
    assert (band["h0"], band["ellipticity"], band["distance"]) == (None, None, None)
    assert (band["status"], band["lost_to"], row["lost_to"]) == ("blanked", "lines", "lines")
    assert 0.04 < band["lost"] < 1 - band["reachable_confidence"] < band["lost"] + 0.25
    for shown in (band["h0_reason"], row["h0_reason"], text, (run / "report.html").read_text()):
        assert f"{band['lost']:.1%} +- {band['lost_error']:.1%} of sources are lost" in shown
        assert f"A confidence of {band['reachable_confidence']:.0%} can be reached" in shown
    return band


def test_a_comb_leaves_no_limit_but_says_what_was_lost_and_what_can_be_reached(tmp_path):
    comb = [{"freq": 99.86021, "spacing": 0.01, "snr": 2}]
    run = searched(tmp_path, 2, [100.0, 100.03], DIRECTION, {"snr": 12}, [(2, 1)], line=comb)
    band = check_no_limit(run, in_terminal(run, "--max-rounds", "1"))
    (again,) = cwslide.limits(run, confidence=band["reachable_confidence"], max_rounds=1, threads=1)["bands"]
    assert again["h0"] == band["reachable_h0"] > 0


def test_limits_of_release_0_2_are_reported_with_a_caution_and_its_injections_are_not_used(run, threshold_of_10):
    fresh = cwslide.limits(run, threads=1)
    records = list(journal.Reader().records(run / "limits.journal"))
    (run / "limits.journal").unlink()
    with journal.appending(run / "limits.journal") as save:
        for record in records:
            save({"run": record["run"], "shot": record["injection"], "found": True, "seconds": 1.0})
        save(records[0] | {"run": "another", "lost_at": "veto", "injection": [0, False, 999, 50.0]})
    names = ["freq_low", "freq_high", "h0", "h0_error", "depth", "status", "sqrt_sn", "ellipticity", "injections"]
    band = {name: fresh["bands"][0][name] for name in names} | {"distance": 4.9}
    old = {"format_version": 1, "confidence": 0.95, "injections": 80, "cpu_seconds": 9.0, "bands": [band]}
    (run / "limits.json").write_text(json.dumps(old))
    write_page(run / "report.html", search_page(cwslide.read_result(run), run))
    assert "Release 0.2.0 set these limits" in (run / "report.html").read_text()

    again = cwslide.limits(run, threads=1)
    assert (again["bands"], again["injections"]) == (fresh["bands"], fresh["injections"])
    assert f"The {len(records)} injections that release 0.2.0 saved were not used" in again["warnings"][0]
    assert "Release 0.2.0" not in (run / "report.html").read_text()


def test_mistakes(run):
    with pytest.raises(InputError, match="no finished search"):
        cwslide.limits(run.parent)
    with pytest.raises(InputError, match="confidence"):
        cwslide.limits(run, confidence=95)
    for wrong, message in [
        ({"polarisation": "plus"}, "'circular' or 'linear'"),
        ({"distance": "3 parsnips"}, "write it like"),
        ({"distance": -1}, "greater than 0"),
        ({"distance": 1e20}, "no distance of a star"),
        ({"distance": 1, "age": 330}, '"330 yr"'),
        ({"age": "330 yr"}, "needs a distance"),
    ]:
        with pytest.raises(InputError, match=message):
            cwslide.limits(run, **wrong)


@pytest.mark.long
def test_four_days_at_1500_hz_exclude_no_star_of_the_usual_ellipticity(tmp_path):
    run = searched(tmp_path, 4, [1500.0, 1500.01], DIRECTION, {"snr": 12})
    band = check_no_distance(run, in_terminal(run), largest=2.77e-7)
    forecast = cwslide.read_result(run).summary["tiers"][0]["expected_depth"]  # at 90%, where the limit is at 95%
    assert 0.85 * forecast < band["depth"] < forecast


@pytest.mark.long
def test_a_month_under_a_faint_comb(tmp_path):
    sim = {"freq": [99.85, 100.25], "duration": "30 d", "duty_cycle": 0.8, "sqrt_sn": ASD, "seed": 1}
    cwslide.simulate(sim | {"line": [{"freq": 99.86021, "spacing": 0.01, "snr": 1}]}, tmp_path / "data.h5")
    space = {"freq": [100.0, 100.1], "f1dot": [-1e-9, 0.0]}
    run = tmp_path / "run"
    cwslide.search({"data": {"files": str(tmp_path / "data.h5")}, "space": space, "search": {"snr": 15}}, run)
    text = in_terminal(run)
    (band,) = json.loads((run / "limits.json").read_text())["bands"]
    if band["h0"]:  # the share that is lost is near what the confidence allows
        assert band["lost"] < 0.05 and band["status"] == "blanked"
    else:
        check_no_limit(run, text)
