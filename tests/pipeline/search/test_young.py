"""Blind searches of fast spin-downs, whose little memory cuts them into slices with slanted strips of data."""

import numpy as np
import pytest

import cwslide
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search.duplicates import is_only_glimpsed
from tests.helpers import ASD, DAY, START, dask_cluster, stage_list, write_toml

pytestmark = pytest.mark.filterwarnings("ignore:Even in narrow bands")
SKY = {"alpha": 2.2, "delta": 0.5}
SPACE = {"freq": [100.0, 100.01], "f1dot": [-3.2e-7, 0.0], **SKY}
EDGE = -3.2e-7 * 4 / 13  # between two slices
STARS = [(100.002, -2.83e-7, 30), (100.005, EDGE, 25), (100.008, -3.2e-7, 20)]
COMB = [{"freq": 99.8, "spacing": 0.0213, "snr": 10}]
LINES = [{"freq": 99.98, "snr": 100, "detector": "H1"}, {"freq": 100.03, "snr": 8, "wander": 1e-3}]


def young(folder, stars=STARS, space=SPACE, **added):
    signals = [SKY | {"freq": freq, "f1dot": f1dot, "snr": snr, "cosi": 0.4} for freq, f1dot, snr in stars]
    simulation = {
        "start": START,
        "duration": "6 d",
        "freq": [99.7, 100.3],
        "sqrt_sn": ASD,
        "signal": signals,
        "seed": 3,
    }
    return {
        "data": {"simulation": str(write_toml(folder / "sim.toml", simulation | added))},
        "space": space,
        "search": {"snr": 16, "memory": "360 MB", "calibrate": False},
        "stage": stage_list((12, 0.5), (3, 2)),
    }


def assert_found(result, stars):
    found = sorted(result.detections, key=lambda detection: detection["freq"])
    assert len(found) == len(stars) and not result.summary["disturbed"]
    for detection, (freq, f1dot, snr) in zip(found, stars, strict=True):
        assert detection["freq"] == pytest.approx(freq, abs=4 * detection["freq_error"])
        assert detection["f1dot"] == pytest.approx(f1dot, abs=4 * detection["f1dot_error"])
        assert np.sqrt(detection["two_f"]) == pytest.approx(snr, abs=3 + 0.06 * snr)


def test_sources_in_a_slice_and_on_its_edges_are_each_found_once(tmp_path):
    result = cwslide.search(young(tmp_path), threads=1)
    assert [band["slices"] for band in result.summary["bands"]] == [13]
    assert_found(result, STARS)


@pytest.mark.long
@pytest.mark.parametrize("lines", [COMB, LINES])
def test_lines_and_combs_that_cross_the_strips_make_no_detection_and_no_flood(tmp_path, lines):
    result = cwslide.search(young(tmp_path, stars=[], line=lines), threads=1)
    assert_found(result, [])
    assert result.stages[0]["crossings"] < 1000  # Gaussian noise has 9
    assert_found(cwslide.search(young(tmp_path, STARS[:1], line=lines), threads=1), STARS[:1])


@pytest.mark.long
@pytest.mark.parametrize("f1dot", [-2.83e-7, -2.3e-8])
def test_a_loud_star_beside_a_comb_is_subtracted_and_reported_once_in_a_steep_or_a_gentle_strip(tmp_path, f1dot):
    """It raises the noise level that its own bins are divided by, so its 2F is understated, but not its h0."""
    loud = (100.002, f1dot, 300)
    settings = young(tmp_path, [loud, STARS[1]], line=COMB)
    result = cwslide.search(settings, threads=1)
    first, second = result.detections
    assert first["f1dot"] == pytest.approx(f1dot, abs=1e-12) and second["freq"] == pytest.approx(100.005, abs=1e-6)
    assert first["h0"] == pytest.approx(300 / 25 * 8.0e-25, rel=0.1, abs=0) and not result.summary["disturbed"]
    assert not result.summary["outside"]


def test_a_track_that_leaves_a_strips_spare_bins_is_only_glimpsed(tmp_path):
    problem = open_problem(young(tmp_path))
    gps = START + DAY * np.array([0.0, 6.0])
    strip = problem.doppler.strip(problem.bands[2])
    edge = strip.middle(gps) + np.array([0, strip.width / 2])
    assert [is_only_glimpsed(problem, 2, gps, edge + np.array([0, bins / 1800])) for bins in (89, 91)] == [False, True]


@pytest.mark.long
def test_threads_dask_and_jobs_agree_on_slices(tmp_path):
    settings = young(tmp_path)
    on_threads = cwslide.search(settings, tmp_path / "threads", threads=2)
    for job in ("2/3", "1/3", "3/3"):
        cwslide.search_job(settings, tmp_path / "jobs", job, threads=1)
    with dask_cluster(tmp_path, 2) as (address, _):
        on_dask = cwslide.search(settings, tmp_path / "dask", scheduler=address)
    for other in (cwslide.merge(tmp_path / "jobs"), on_dask):
        assert other.detections == on_threads.detections
        assert [table.tolist() for table in other.candidates] == [table.tolist() for table in on_threads.candidates]
    for detection, sampled in zip(
        on_threads.detections, cwslide.posterior(tmp_path / "threads", samples=200)["detections"], strict=True
    ):
        assert sampled["intervals"]["f1dot"]["low"] < detection["f1dot"] < sampled["intervals"]["f1dot"]["high"]


@pytest.mark.long
def test_injections_and_limits_in_slices_agree_with_those_in_level_data(tmp_path):
    """Each limit is good to 5%, and the share found of 40 injections to 0.05."""
    settings = young(tmp_path, stars=[])
    campaign = cwslide.campaign(settings, tmp_path / "campaign", injections=40, snr=16, check=3, threads=1)
    assert campaign["levels"][0]["efficiency"] >= 0.75
    assert np.ptp([one["source"]["f1dot"] for one in campaign["injections"]]) > 2.5e-7
    limits = []
    for memory in ("360 MB", "2 GB"):
        settings["search"]["memory"] = memory
        cwslide.search(settings, tmp_path / memory, threads=1)
        (row,) = cwslide.limits(tmp_path / memory, confidence=0.9, precision=0.05, threads=1)["bands"]
        limits.append(row["h0"])
    assert limits[0] == pytest.approx(limits[1], rel=0.2, abs=0)
