"""However a search is run or interrupted, its results are the same."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import cwslide
from cwslide import InputError
from cwslide.pipeline.execution import run_folder
from cwslide.pipeline.execution.workers import start_workers
from tests.helpers import cli, dask_cluster, simulated, stage_list, wait_until, write_toml

KILLS = int(os.environ.get("CWSLIDE_TEST_KILLS", 5))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """Two blocks, a weak source, and one loud enough to be subtracted."""
    folder = tmp_path_factory.mktemp("data")
    signals = [
        {"alpha": 1.0 + i, "delta": 0.4, "freq": 100.02 + 0.05 * i, "f1dot": -3e-10, "snr": snr}
        for i, snr in enumerate([24, 90])
    ]
    settings = {
        "data": {"files": [simulated(folder / "a.h5", 20, 99.9, 100.2, signals)]},
        "space": {"freq": [100.0, 100.1], "f1dot": [-1e-9, 0.0]},
        "search": {"snr": 15, "memory": "40 MB"},
        "stage": stage_list((10, 1), (5, 4)),
    }
    cwslide.plan(settings, folder / "search.toml")
    return folder / "search.toml"


def essence(result):
    return result.detections, [table.tobytes() for table in result.candidates], [s["crossings"] for s in result.stages]


@pytest.fixture(scope="module")
def expected(config):
    result = cwslide.search(config, threads=1)
    assert len(result.detections) == 2 and len(result.candidates[0]) > 20
    return essence(result)


def units(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("units/*.npz")}


def start(config, folder):
    command = [sys.executable, "-m", "cwslide", "search", config, "--out", folder, "--threads", "1"]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def test_two_threads(config, expected):
    assert essence(cwslide.search(config, threads=2)) == expected


def test_a_job_array_and_a_merge_that_names_what_is_missing(config, expected, tmp_path):
    for job in ("1/3", "3/3"):
        cwslide.search_job(config, tmp_path, job)
    assert "block1-sweep0, " in (message := cli("merge", tmp_path, status=2).stderr) and "--job 2/3 again" in message
    cli("search", config, "--out", tmp_path, "--job", "2/3")
    assert essence(cwslide.merge(tmp_path)) == expected


def test_an_array_run_again_shares_the_later_stages_and_leaves_the_merge_nothing(config, tmp_path):
    """In noise, on one block, with enough candidates for several units of refinement."""
    settings = tomllib.loads(config.read_text())
    settings["data"]["files"] = [simulated(tmp_path / "noise.h5", 20, 99.9, 100.1)]
    settings["space"]["freq"], settings["stage"][0]["threshold"] = [100, 100.01], 88
    shares = []
    for job in ("1/2", "2/2", "1/2", "2/2"):
        before = units(tmp_path)
        cwslide.search_job(settings, tmp_path, job)
        shares.append({re.findall("sweep|step", name)[0] for name in units(tmp_path).keys() - before})
    assert shares == [{"sweep"}, {"sweep", "step"}, {"step"}, set()]
    finished = units(tmp_path)
    assert essence(cwslide.merge(tmp_path)) == essence(cwslide.search(settings))
    assert units(tmp_path) == finished


def test_a_scheduler_that_dies_is_named_and_the_run_goes_on_without_it(config, expected, tmp_path):
    with dask_cluster(tmp_path, 1) as (address, processes), ThreadPoolExecutor() as pool:
        running = pool.submit(cwslide.search, config, tmp_path / "out", scheduler=address)
        wait_until(lambda: running.done() or units(tmp_path / "out"))
        processes[-1].kill()
        with pytest.raises(InputError, match=r"scheduler at .* has gone"):
            running.result()
    assert essence(cwslide.search(config, tmp_path / "out")) == expected


def test_a_dask_cluster_that_loses_a_worker(config, expected, tmp_path):
    with dask_cluster(tmp_path, 2) as (address, workers), ThreadPoolExecutor() as pool:
        running = pool.submit(cwslide.search, config, tmp_path / "out", scheduler=address)
        wait_until(lambda: running.done() or len(units(tmp_path / "out")) >= 4)
        workers[0].kill()
        assert essence(running.result()) == expected


def test_a_unit_that_kills_every_worker_that_tries_it_ends_the_run_with_advice(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    with (
        dask_cluster(tmp_path, 1) as (address, _),
        pytest.raises(InputError, match="lack of memory"),
        start_workers(scheduler=address) as workers,
    ):
        list(workers.run([("fatal", partial(os._exit, 1))]))


def test_a_run_killed_at_random_moments_redoes_no_finished_unit(config, expected, tmp_path):
    rng, finished = np.random.default_rng(0), {}
    for _ in range(KILLS):
        with start(config, tmp_path) as process:
            more = len(finished) + rng.integers(0, 60 // KILLS + 1)
            wait_until(lambda: process.poll() is not None or len(units(tmp_path)) > more)  # noqa: B023
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
        assert finished.items() <= units(tmp_path).items()
        finished = units(tmp_path)
    assert essence(cwslide.search(config, tmp_path)) == expected
    assert finished.items() <= units(tmp_path).items()


def test_ctrl_c_says_how_to_go_on(config, tmp_path):
    with start(config, tmp_path) as process:
        wait_until(lambda: units(tmp_path))
        process.send_signal(signal.SIGINT)
        assert "run the same command again" in process.communicate()[1]
    assert process.returncode == 130 and not (tmp_path / "summary.json").exists()


def test_changed_inputs_a_second_writer_and_foreign_results_are_refused(tmp_path):
    path, out = simulated(tmp_path / "a.h5", 2, 99.9, 100.1), tmp_path / "out"
    settings = {
        "data": {"files": [path]},
        "space": {"freq": [100, 100.001]},
        "search": {"toplist": 3, "followup": False},
        "stage": stage_list((2, 1)),
    }
    cwslide.search(write_toml(tmp_path / "search.toml", settings), out)
    with pytest.raises(InputError, match=r"settings\.space\.freq changed"):
        cwslide.search(settings | {"space": {"freq": [100, 100.002]}}, out)
    with run_folder.lock(out), pytest.raises(InputError, match="Another run"):
        cwslide.search(settings, out)
    simulated(path, 2, 99.9, 100.1, seed=2)
    with pytest.raises(InputError, match=r"a\.h5 \(1\) changed"):
        cwslide.search(settings, out)
    (out / "run.json").unlink()
    shutil.rmtree(out / "units")
    with pytest.raises(InputError, match="already exists"):
        cwslide.search(settings, out)
    assert len(cwslide.search(settings, out, overwrite=True).candidates[0]) == 3
