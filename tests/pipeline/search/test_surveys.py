"""Wide searches, data that are simulated on demand, and upper limits."""

import json
import pickle
import shutil
import tomllib

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import cwslide
from cwslide import InputError
from cwslide.pipeline.cli import app
from cwslide.pipeline.datasets.on_demand import open_simulation
from cwslide.pipeline.studies.limits import injections
from tests.helpers import ASD, START, cli, write_toml

SOURCE = {"alpha": 2.1, "delta": 0.3, "freq": 30.01, "f1dot": -4e-10, "cosi": 0.4, "snr": 30}
LINE = {"detector": "H1", "freq": 36.2, "snr": 20, "wander": 2e-4}
SIM = {"start": START, "duration": "4 d", "freq": [25, 45], "sqrt_sn": ASD, "duty_cycle": 0.8, "seed": 3}
SPACE = {"freq": [28, 42], "f1dot": [-1e-9, 0.0], "alpha": [2.0, 2.2], "delta": [0.2, 0.4]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    write_toml(folder / "sim.toml", SIM | {"signal": [SOURCE], "line": [LINE], "glitch": [{"gain": 30, "count": 2}]})
    search = {"snr": 14, "calibrate": False, "false_alarm": 1e-3}
    write_toml(folder / "search.toml", {"data": {"simulation": "sim.toml"}, "space": SPACE, "search": search})
    return folder


@pytest.fixture(scope="module")
def planned(folder):
    return json.loads(cli("plan", "search.toml", "--out", "plan.toml", "--json", cwd=folder).stdout)


@pytest.fixture(scope="module")
def result(folder, planned):
    return cwslide.search(folder / "plan.toml", folder / "run")


@settings(max_examples=15)
@given(st.sampled_from([30.01, 36.2, 40.0]), st.integers(-300, 0), st.integers(1, 300), st.integers(1, 300))
def test_a_simulations_values_do_not_depend_on_the_band_or_the_worker(folder, freq, low, cut, more):
    catalog, first = open_simulation(folder / "sim.toml"), round(freq * 1800) + low
    other = pickle.loads(pickle.dumps(catalog))
    parts = zip(other.read(range(first, first + cut)), other.read(range(first + cut, first + cut + more)), strict=True)
    for whole, (one, two) in zip(catalog.read(range(first, first + cut + more)), parts, strict=True):
        assert np.array_equal(whole.values, np.hstack([one.values, two.values]))


def test_a_simulation_on_demand_has_its_noise_and_its_signal(folder, tmp_path):
    assert [one["sqrt_sn"] for one in cwslide.info(folder / "sim.toml")["detectors"].values()] == pytest.approx(
        [ASD, ASD], rel=0.03, abs=0
    )
    path = write_toml(tmp_path / "sim.toml", SIM | {"signal": [SOURCE], "noise": False})
    where = {key: SOURCE[key] for key in ("alpha", "delta", "freq", "f1dot")}
    assert cwslide.fstat(path, sqrt_sn=ASD, **where)["two_f"][0] == pytest.approx(900, rel=0.015)


def test_a_survey_has_a_plan_for_each_tier_and_one_false_alarm_limit(folder, planned, result):
    summary, saved = result.summary, tomllib.loads((folder / "plan.toml").read_text())
    assert len(planned["tiers"]) == 2 and summary["config"]["tier"] == saved["tier"] == planned["config"]["tier"]
    assert planned["false_alarm_probability"] == pytest.approx(1e-3, rel=0.02) and (folder / "plan.html").exists()
    (found,) = result.detections
    assert found["freq"] == pytest.approx(30.01, abs=4 * found["freq_error"]) and found["p_value"] < 1e-100
    ends = np.array([band["freq"] for band in summary["bands"]])
    assert (ends[0, 0], ends[-1, 1]) == (28, 42) and np.array_equal(ends[1:, 0], ends[:-1, 1])
    marked = {band["status"]: band["freq"] for band in summary["bands"] if band["status"] != "clean"}
    assert (
        marked["detection"][0] < 30.01 < marked["detection"][1] and marked["blanked"][0] < 36.2 < marked["blanked"][1]
    )
    assert sum(band["cpu_seconds"] for band in summary["bands"]) == pytest.approx(summary["cpu_seconds"], rel=1e-3)
    assert result.table["freq"].unit == "Hz" and result.table["freq"][0] == found["freq"]


@pytest.mark.long
def test_a_surveys_limits_follow_its_bands_and_none_is_claimed_at_a_detection(folder, result, monkeypatch):
    """The search for each injection is replaced by a bare threshold on its SNR, which leaves the limits' own work."""
    monkeypatch.setattr(injections, "inject", lambda _, __, ___, one: (None if one.snr > 12 else "stage 1", 0.0))
    run = shutil.copytree(folder / "run", folder / "copy")
    bands = cwslide.limits(run, confidence=0.9, threads=1)["bands"]
    assert [[band["freq_low"], band["freq_high"]] for band in bands] == [one["freq"] for one in result.summary["bands"]]
    (detected,) = [band for band in bands if not band["h0"]]
    assert detected["freq_low"] < 30.01 < detected["freq_high"]
    assert (detected["status"], detected["injections"]) == ("detection", 0)
    assert detected["h0_reason"].startswith("a detection")
    (lined,) = [band for band in bands if band["freq_low"] < 36.2 < band["freq_high"]]
    assert lined["status"] == "blanked"
    depths = [band["depth"] for band in bands if band["status"] == "clean"]
    assert depths == pytest.approx([np.mean(depths)] * len(depths), rel=0.06)


@pytest.mark.long
def test_limits_hold_for_fresh_injections(folder, result):
    found = cwslide.limits(folder / "run", confidence=0.9, precision=0.07, threads=1)
    table = Table.read(folder / "run" / "limits.ecsv")
    assert table.colnames[:6] == ["freq_low", "freq_high", "h0", "h0_error", "depth", "status"]
    assert np.array_equal(np.isnan(table["h0"]), table["status"] == "detection") and "blanked" in table["status"]
    assert np.nanmax(table["h0_error"] / table["h0"]) <= 0.07
    band = table[-1]
    # The usual figure: an ellipticity of 1e-6 at 100 Hz and 1 kpc gives 1.06e-26.
    assert band["h0"] == pytest.approx(1.06e-20 * band["ellipticity"] * (band["freq_low"] / 100) ** 2, rel=0.005, abs=0)
    config = result.summary["config"]
    tier = config["tier"][-1]
    one = {"space": config["space"] | {"freq": [band["freq_low"], band["freq_high"]]}, "stage": tier["stage"]}
    one |= {"data": config["data"], "search": {"final_threshold": tier["final_threshold"], "ladder": False}}
    (level,) = cwslide.campaign(one, folder / "check", h0=float(band["h0"]), injections=100, noise="data", threads=1)[
        "levels"
    ]
    assert 80 <= level["recovered"] <= 98  # a share of 0.9 falls outside once in 1000; one of 0.999 seldom within
    again = json.loads(
        CliRunner()
        .invoke(app, ["limits", str(folder / "run"), "--confidence", "0.9", "--precision", "0.07", "--json"])
        .stdout
    )
    assert again == found and "Upper limits" in (folder / "run" / "report.html").read_text()
    with pytest.raises(InputError, match="no finished search"):
        cwslide.limits(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"simulation": "sim.toml", "files": "a.h5"}}, "exactly one of files"),
        ({"tier": [{"freq": [28, 35], "stage": [{"segments": 2, "segment_length": "1 d"}]}]}, "cover"),
    ],
)
def test_mistakes(folder, change, message):
    with pytest.raises(InputError, match=message):
        cwslide.plan(tomllib.loads((folder / "search.toml").read_text()) | change)
