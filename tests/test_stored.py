"""Files written by each released format version still open, whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import cwslide
from cwslide.pipeline.execution import run_folder
from cwslide.pipeline.problem.inputs import open_problem

VERSION_1 = Path(__file__).parent / "stored" / "1"
VERSION_2 = Path(__file__).parent / "stored" / "2"
VERSION_3 = Path(__file__).parent / "stored" / "3"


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


@pytest.fixture
def second(tmp_path):
    """What release 0.2.0 wrote: three bands with a weak source, a loud one and a line."""
    return shutil.copytree(VERSION_2, tmp_path / "moved")


def assert_as_release_0_2_0_ended(result):
    stored = cwslide.read_result(VERSION_2 / "run")
    assert len(stored.detections) == 2 and not result.summary["disturbed"]
    for found, expected in zip(result.detections, stored.detections, strict=True):
        assert found["two_f"] == pytest.approx(expected["two_f"], rel=0.01)
        assert found["freq"] == pytest.approx(expected["freq"], abs=expected["freq_error"])
    assert result.stages[0]["templates"] == pytest.approx(stored.stages[0]["templates"], rel=1e-6)
    assert [stage["threshold"] for stage in result.stages] == [stage["threshold"] for stage in stored.stages]


def test_a_finished_run_of_0_2_0_is_gathered_again_with_no_new_work(second):
    stored, journal = cwslide.read_result(second / "run"), (second / "run/units/search.journal").read_bytes()
    assert stored.summary == json.loads((second / "run" / "summary.json").read_text())
    again = cwslide.search(second / "search.toml", second / "run")
    assert (second / "run/units/search.journal").read_bytes() == journal
    for found, expected in zip(again.detections, stored.detections, strict=True):
        assert found | {"p_value": 0} == expected | {"p_value": 0}
    assert [table.tolist() for table in again.candidates] == [table.tolist() for table in stored.candidates]
    page = (second / "run" / "report.html").read_text()
    assert "Upper limits" in page and "credible" in page  # from the limits and the posteriors of that release


def test_a_stopped_run_of_0_2_0_resumes_with_the_candidates_that_it_left_waiting(second):
    result = cwslide.search(second / "search.toml", second / "stopped")
    assert_as_release_0_2_0_ended(result)
    assert result.summary["repeated_units"] == 2


def test_a_job_of_0_2_0_and_one_of_this_release_merge(second):
    with pytest.raises(cwslide.InputError, match=r"missing.*--job 2/2 again"):
        cwslide.merge(second / "jobs")
    cwslide.search_job(second / "search.toml", second / "jobs", "2/2")
    assert_as_release_0_2_0_ended(cwslide.merge(second / "jobs"))


def test_a_plan_and_a_campaign_of_0_2_0_go_on(second):
    stored = json.loads((second / "campaign" / "campaign.json").read_text())["injections"]
    found = cwslide.campaign(second / "plan.toml", second / "campaign", injections=3, snr=25)
    assert found["injections"][:2] == stored and found["levels"][0]["recovered"] == 3


def test_a_followed_list_of_0_2_0_is_gathered_again(second):
    stored = cwslide.read_result(second / "followed")
    again = cwslide.follow(second / "follow.toml", second / "followed")
    assert [one["two_f"] for one in again.detections] == [one["two_f"] for one in stored.detections]
    assert sum(again.summary["listed"]["fates"].values()) == sum(stored.summary["listed"]["fates"].values())


@pytest.mark.long
def test_limits_and_posteriors_are_made_from_a_run_of_0_2_0(second):
    stored = json.loads((second / "run" / "limits.json").read_text())["bands"]
    held, *bands = cwslide.limits(second / "run", confidence=0.9)["bands"]
    assert held["h0"] is None and stored[0]["h0"] is None  # it holds the detections
    for band, expected in zip(bands, stored[1:], strict=True):
        assert band["h0"] == pytest.approx(expected["h0"], rel=0.12, abs=0)  # three sigma of the difference
    assert len(cwslide.posterior(second / "run", samples=100, overwrite=True)["detections"]) == 2


def test_a_job_from_before_bands_were_sliced_goes_on_with_its_own_bands(tmp_path):
    """Its two bands of fast spin-downs are too large for its `memory`, so a new run would cut them."""
    folder = shutil.copytree(VERSION_3, tmp_path / "moved")
    assert len(open_problem(folder / "search.toml").bands) > 20
    cwslide.search_job(folder / "search.toml", folder / "jobs", "2/2")
    result = cwslide.merge(folder / "jobs")
    (found,), (stored,) = result.detections, Table.read(folder / "detections.ecsv")
    assert [band["slices"] for band in result.summary["bands"]] == [1, 1]
    assert found["two_f"] == pytest.approx(stored["two_f"], rel=1e-4)
