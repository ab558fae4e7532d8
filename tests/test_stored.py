"""Files written by each released format version still open, whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cwslide
from cwslide.pipeline.execution import run_folder

VERSION_1 = Path(__file__).parent / "stored" / "1"


def test_database():
    (record,) = cwslide.info(VERSION_1 / "data.h5")["provenance"].values()
    at = {name: record["signals"][0][name] for name in ("alpha", "delta", "freq", "ref_time")}
    assert record["seed"] == 1
    assert cwslide.fstat(VERSION_1 / "data.h5", **at)["two_f"][0] == pytest.approx(30**2, abs=4 * 60)


def test_result():
    result = cwslide.read_result(VERSION_1)
    assert result.summary == json.loads((VERSION_1 / "summary.json").read_text())
    assert len(result.candidates[0]) == result.stages[0]["candidates"] > 0
    assert np.isclose(result.detections[0]["freq"], 100.01, rtol=0, atol=1e-5)


def test_plan_runs_again(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "stored")
    (found,), (stored,) = cwslide.search(folder / "plan.toml").detections, cwslide.read_result(folder).detections
    assert found["two_f"] == pytest.approx(stored["two_f"], rel=0.01)


@pytest.mark.parametrize("lost", [0, 2])
def test_a_stopped_run_resumes_under_a_later_release(tmp_path, monkeypatch, lost):
    """Its units must still stand for the same templates."""
    monkeypatch.setattr(run_folder, "__version__", "99")
    folder = shutil.copytree(VERSION_1, tmp_path / "stored")
    whole = cwslide.search(folder / "sweep.toml", folder / "run")
    (folder / "run" / "units" / f"block0-sweep{lost}.npz").unlink()
    resumed = cwslide.search(folder / "sweep.toml", folder / "run")
    assert whole.stages[0]["templates"] == 440932099
    assert resumed.stages[0]["templates"] == pytest.approx(440932099, rel=1e-6)  # rounding at the edges
    assert resumed.candidates[0]["sum_two_f"] == pytest.approx(whole.candidates[0]["sum_two_f"], rel=1e-4)


def test_a_campaign_is_extended(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "stored")
    stored = [json.loads(path.read_text())["record"] for path in sorted(folder.glob("campaign/units/*.json"))]
    found = cwslide.campaign(folder / "plan.toml", folder / "campaign", injections=3, snr=25)
    assert found["injections"][:2] == stored and len(found["injections"]) == 3
