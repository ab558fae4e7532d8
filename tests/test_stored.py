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
    whole = cwslide.search(folder / "sweep.toml", shutil.copytree(folder / "run", folder / "whole"))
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


@pytest.fixture
def hierarchy(tmp_path):
    return shutil.copytree(VERSION_1 / "hierarchy", tmp_path / "moved; here")


def assert_as_the_release_ended(result, hierarchy):
    stored = json.loads((hierarchy / "summary.json").read_text())
    (found,), (expected,) = result.detections, stored["detections"]
    assert found["two_f"] == pytest.approx(expected["two_f"], rel=0.01)
    assert found["freq"] == pytest.approx(expected["freq"], abs=expected["freq_error"])
    for key in ("templates", "crossings"):
        assert result.stages[0][key] == pytest.approx(stored["stages"][0][key], rel=1e-6)
    assert result.stages[0]["threshold"] == stored["stages"][0]["threshold"]


def test_a_half_done_hierarchy_goes_on_and_keeps_its_first_stage(hierarchy):
    """A mark in a saved unit shows that it was read, and not done again."""
    path = hierarchy / "stopped" / "units" / "block0-sweep0.npz"
    unit = dict(np.load(path))
    np.savez(path, **unit | {"seconds": np.array([0, 0, 1e6])})
    result = cwslide.search(hierarchy / "search.toml", hierarchy / "stopped")
    assert_as_the_release_ended(result, hierarchy)
    assert result.stages[0]["cpu_seconds"] > 1e6


def test_a_job_of_that_release_and_one_of_this_merge(hierarchy):
    with pytest.raises(cwslide.InputError, match=r"10 units are missing.*block0-sweep1, .*--job 2/2 again"):
        cwslide.merge(hierarchy / "jobs")
    cwslide.search_job(hierarchy / "search.toml", hierarchy / "jobs", "2/2")
    assert_as_the_release_ended(cwslide.merge(hierarchy / "jobs"), hierarchy)
