"""However a search is run or interrupted, its results are the same."""

import os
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
from distributed import Client
from typer.testing import CliRunner

import cwslide
from cwslide import InputError
from cwslide.pipeline.cli import app
from cwslide.pipeline.execution import dask_tasks, dask_workers, run_folder
from cwslide.pipeline.execution.journal import Reader
from cwslide.pipeline.execution.workers import start_workers
from tests.helpers import dask_cluster, simulated, stage_list, wait_until, weak_and_loud, write_toml

KILLS = int(os.environ.get("CWSLIDE_TEST_KILLS", 2))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """Two bands, a weak source, and one loud enough to be subtracted."""
    folder = tmp_path_factory.mktemp("data")
    settings = weak_and_loud(folder / "a.h5") | {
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
    """The units that a folder's journals hold. None may be there twice."""
    records = [record for path in folder.glob("units/*.journal") for record in Reader().records(path)]
    done = [(record["block"], record["unit"], record["pass"]) for record in records if "unit" in record]
    assert len(done) == len(set(done))
    return set(done)


def sizes(folder):
    return {path.name: path.stat().st_size for path in folder.glob("units/*")}


def endless(config, folder):
    """The settings of a search that takes days."""
    settings = tomllib.loads(config.read_text()) | {"stage": stage_list((4, 5), mismatch=0.01, threshold=500)}
    settings["data"]["files"] = [str(config.with_name("a.h5"))]
    return write_toml(folder / "endless.toml", settings)


def start(config, folder):
    command = [sys.executable, "-m", "cwslide", "search", config, "--out", folder, "--threads", "1"]
    heed = partial(signal.signal, signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, preexec_fn=heed)


def test_two_threads(config, expected):
    assert essence(cwslide.search(config, threads=2)) == expected


def test_a_job_array_finishes_in_one_pass_and_a_merge_names_what_is_missing(config, expected, tmp_path):
    out = tmp_path / "odd; [name] *"
    for job in ("1/3", "3/3"):
        cwslide.search_job(config, out, job)
    with pytest.raises(InputError, match=r"units are missing.*-sweep\d+, .*--job 2/3 again"):
        cwslide.merge(out)
    assert CliRunner().invoke(app, ["search", str(config), "--out", str(out), "--job", "2/3"]).exit_code == 0
    before = sizes(out)
    assert essence(cwslide.merge(out)) == expected
    assert sizes(out) == before and len(before) == 3  # the merge had nothing to do


def test_a_run_goes_on_from_copied_data_and_past_a_torn_or_damaged_record(config, expected, tmp_path):
    first = shutil.copytree(config.parent, tmp_path / "first")
    cwslide.search_job(first / "search.toml", first / "out", "1/2")
    second = shutil.copytree(first, tmp_path / "a;b", copy_function=shutil.copy)
    shutil.rmtree(first)
    (path,) = (second / "out" / "units").iterdir()
    held, done = bytearray(path.read_bytes()), units(second / "out")
    held[-2000] ^= 1
    path.write_bytes(held[:-7])
    assert 0 < len(done) - len(units(second / "out")) <= 2
    for job in ("1/2", "2/2"):
        cwslide.search_job(second / "search.toml", second / "out", job)
    assert essence(cwslide.merge(second / "out")) == expected


def test_the_results_of_two_plans_never_mix(config, tmp_path):
    ours = tmp_path / "ours"
    theirs = tmp_path / "theirs"
    other = tomllib.loads(config.read_text())
    other["data"]["files"] = [str(config.with_name("a.h5"))]
    other["stage"][0]["threshold"] = 150
    cwslide.search_job(config, ours, "1/2")
    cwslide.search_job(other, theirs, "2/2")
    shutil.copytree(theirs / "units", ours / "units", dirs_exist_ok=True)
    with pytest.raises(InputError, match=r"of another plan or other data.*--job .*2/2 again"):
        cwslide.merge(ours)


def test_a_top_list_is_exact_however_the_search_is_shared(config, tmp_path):
    settings = tomllib.loads(config.read_text()) | {"stage": stage_list((10, 1), (5, 4))}
    settings["data"]["files"] = [simulated(tmp_path / "noise.h5", 20, 99.9, 100.2)]
    settings["space"] |= {"alpha": [1, 2], "delta": [0, 0.5]}
    settings["search"] = {"toplist": 50, "followup": False, "memory": "40 MB"}
    for job in ("2/2", "1/2"):
        cwslide.search_job(settings, tmp_path / "out", job)
    short = cwslide.merge(tmp_path / "out")
    assert essence(short) == essence(cwslide.search(settings))
    long = cwslide.search(settings | {"search": settings["search"] | {"toplist": 2000}, "stage": settings["stage"][:1]})
    assert np.array_equal(short.candidates[0], long.candidates[0][:50]) and len(short.candidates[1]) == 50


@pytest.mark.long
def test_a_scheduler_that_dies_is_named_and_the_run_goes_on_without_it(config, expected, tmp_path):
    with dask_cluster(tmp_path, 0) as (address, processes), ThreadPoolExecutor() as pool:
        running = pool.submit(cwslide.search, config, tmp_path / "out", scheduler=address)
        with Client(address, set_as_default=False) as client:
            wait_until(
                lambda: running.done() or client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            )
        processes[-1].kill()
        with pytest.raises(InputError, match=r"scheduler at .* has gone"):
            running.result()
    assert essence(cwslide.search(config, tmp_path / "out")) == expected


@pytest.mark.long
def test_a_worker_of_another_version_or_a_paused_one_is_named(config, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_workers, "connect", partial(dask_workers.connect, patience=5))
    with dask_cluster(tmp_path, 1) as (address, _), Client(address, set_as_default=False) as client:
        (worker,) = client.nthreads()
        client.run(exec, "import cwslide; cwslide.__version__ = '0.0.1'", {})
        with pytest.raises(InputError, match=f"{worker} has cwslide 0.0.1"):
            cwslide.search(config, scheduler=address)
        client.run(exec, f"import cwslide; cwslide.__version__ = '{cwslide.__version__}'", {})
        client.run(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_pause_fraction", 1e-9))
        wait_until(lambda: client.scheduler_info()["workers"][worker]["status"] == "paused")
        with pytest.raises(InputError, match=r"paused every worker.*memory"):
            cwslide.search(config, scheduler=address)


def test_a_dask_cluster_that_loses_a_worker(config, expected, tmp_path):
    with dask_cluster(tmp_path, 2) as (address, workers), ThreadPoolExecutor() as pool:
        running = pool.submit(cwslide.search, config, tmp_path / "out", scheduler=address)
        wait_until(lambda: running.done() or len(units(tmp_path / "out")) >= 4)
        workers[0].kill()
        assert essence(running.result()) == expected


@pytest.mark.long
def test_a_unit_that_kills_every_worker_that_tries_it_ends_the_run_with_advice(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    monkeypatch.setattr(dask_tasks, "MOST_DEATHS", 2)
    with (
        dask_cluster(tmp_path, 2) as (address, _),
        pytest.raises(InputError, match="2 workers in turn ended"),
        start_workers(scheduler=address) as workers,
    ):
        list(workers.run([("fatal", partial(os._exit, 1))]))


@pytest.mark.long
def test_a_task_that_waits_at_a_paused_worker_goes_to_another(tmp_path):
    pause = ("memory_pause_fraction", 1e-9)
    tasks = [(number, partial(time.sleep, 2)) for number in range(4)]  # each worker runs one, and has one waiting
    with (
        ThreadPoolExecutor() as pool,
        dask_cluster(tmp_path, 2) as (address, _),
        Client(address, set_as_default=False) as client,
        start_workers(scheduler=address) as workers,
    ):
        running = pool.submit(lambda: dict(workers.run(tasks)))
        wait_until(lambda: sum(map(len, client.processing().values())) == 4)
        client.run(lambda dask_worker: setattr(dask_worker.memory_manager, *pause), workers=[min(client.nthreads())])
        assert sorted(running.result(timeout=60)) == [0, 1, 2, 3]


def test_a_run_killed_at_random_moments_redoes_no_finished_unit(config, expected, tmp_path):
    rng, finished = np.random.default_rng(0), set()
    for _ in range(KILLS):
        with start(config, tmp_path) as process:
            more = len(finished) + rng.integers(0, 12 // KILLS + 1)
            wait_until(lambda: process.poll() is not None or len(units(tmp_path)) > more)  # noqa: B023
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
        assert finished <= units(tmp_path)
        finished = units(tmp_path)
    assert essence(cwslide.search(config, tmp_path)) == expected
    assert finished <= units(tmp_path)


def test_ctrl_c_says_how_to_go_on(config, tmp_path):
    with start(endless(config, tmp_path), tmp_path) as process:
        wait_until(lambda: sizes(tmp_path))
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
