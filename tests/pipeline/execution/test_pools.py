"""Searches on a real HTCondor and a real Slurm give the result of one on threads, whatever befalls their jobs."""

import os
import re
import shlex
import sys
import time
from pathlib import Path

import pytest

import cwslide
from cwslide.pipeline.execution.journal import Reader
from tests import pools
from tests.helpers import cli, stage_list, wait_until, weak_and_loud

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[3]
PATIENCE = 1500  # s, for a whole search on a busy machine


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    """Two bands, a weak source, and one loud enough to be subtracted. It takes about 10 s."""
    folder = tmp_path_factory.mktemp("the data")
    settings = weak_and_loud(folder / "two detectors.h5") | {
        "search": {"snr": 15, "band_width": 0.05, "calibrate": False},
        "stage": stage_list((10, 2), (5, 4), mismatch=0.07),
    }
    cwslide.plan(settings, folder / "plan.toml")
    return folder / "plan.toml"


@pytest.fixture(scope="module")
def on_threads(plan):
    result = cwslide.search(plan, threads=1)
    assert len(result.detections) == 2 and len(result.candidates[0]) > 20
    return result


def assert_same(run, expected):
    result = cwslide.read_result(run)
    assert result.detections == expected.detections
    assert [table.tobytes() for table in result.candidates] == [table.tobytes() for table in expected.candidates]
    assert [stage["crossings"] for stage in result.stages] == [stage["crossings"] for stage in expected.stages]
    assert (run / "report.html").exists()


def units(journal):
    records = Reader().records(journal) if journal.exists() else []
    return [(record["block"], record["unit"]) for record in records if "unit" in record and record["pass"] == 0]


def slowly(condition):
    """Wait for a condition that is costly to ask about."""
    wait_until(lambda: time.sleep(2) or condition(), PATIENCE)


def slurm_job(pool, name, index):
    """Return the identifier of a job of the search's first array."""
    arrays = pool.run(f"squeue --noheader --name={name} --format=%F").split()
    return f"{min(arrays, key=int)}_{index}"


SYSTEMS = {
    "slurm": (pools.slurm, "squeue --noheader"),
    "htcondor": (pools.htcondor, "condor_q -autoformat ClusterId"),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_eight_jobs_of_which_one_is_evicted_and_one_fails(system, plan, on_threads, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(slow_units(tmp_path, seconds=2)), prepend=":")
    start, queue = SYSTEMS[system]
    run = tmp_path / "Jo's run #1; $HOME & [more]"
    with start(tmp_path / "pool") as pool:
        command = cli("jobs", plan, "--for", system, "--count", 8, "--out", run).stdout.splitlines()[-1]
        fail_once(run / "batch" / "run.sh", part=7)
        printed = pool.run(command)
        assert "in the queue already" in pool.run(command, check=False)

        journal = run / "units" / "job-2-of-8.journal"
        wait_until(lambda: units(journal), PATIENCE)
        if system == "slurm":
            pool.run(f"scontrol requeue {slurm_job(pool, re.search('cwslide-[0-9a-f]+', printed)[0], 1)}")
        else:
            pool.run("""condor_vacate_job -fast -constraint 'DAGNodeName == "job2"'""")
        at_eviction = len(units(journal))
        slowly(lambda: not pool.run(queue))

    assert_same(run, on_threads)
    tries = {path.stem: path.read_text().count("== ") for path in (run / "batch" / "logs").glob("*.log")}
    assert tries == dict.fromkeys([*"134568", "merge"], 1) | {"2": 2, "7": 2}
    done = units(journal)
    assert at_eviction < len(done) == len(set(done))
    print(f"{system}: job 2 was evicted after {at_eviction} of its {len(done)} units")


def fail_once(script, part):
    """Make the first try of a part fail, as on a faulty node."""
    fault = f'if [ "$part" = {part} ] && mkdir failed; then exit 1; fi\n'
    script.write_text(script.read_text().replace("before=", fault + "before=", 1))


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_job_that_runs_out_of_time_goes_on_and_needs_no_retry(system, plan, on_threads, tmp_path, monkeypatch):
    unit_seconds = 70 / on_threads.summary["units"]
    monkeypatch.setenv("PYTHONPATH", str(slow_units(tmp_path, unit_seconds)), prepend=":")
    start, queue = SYSTEMS[system]
    run = tmp_path / "run"
    with start(tmp_path / "pool") as pool:
        pool.run(cwslide.jobs(plan, run, system=system, count=1, time="1 min", retries=0)["command"])
        slowly(lambda: not pool.run(queue))
    assert_same(run, on_threads)
    assert "Stopped after 54 s" in (run / "batch" / "logs" / "1.log").read_text()


def with_stand_in(plan, run, system, script, monkeypatch, **options):
    """Return the command that submits two jobs, which run a script of the shell in place of cwslide."""
    stand_in = run.with_name("stand-in")
    stand_in.write_text(f"#!/bin/sh\n{script}\n")
    stand_in.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(stand_in))
    return cwslide.jobs(plan, run, system=system, count=2, **options)["command"]


@pytest.mark.parametrize("system", SYSTEMS)
def test_jobs_that_fail_for_good_leave_the_queue_and_can_be_submitted_again(system, plan, tmp_path, monkeypatch):
    start, queue = SYSTEMS[system]
    run = tmp_path / "run"
    command = with_stand_in(plan, run, system, '[ -f mended ] && touch "did $4"', monkeypatch, retries=0)
    with start(tmp_path / "pool") as pool:
        pool.run(command)
        slowly(lambda: not pool.run(queue))
        assert (run / "batch" / "logs" / "2.log").read_text().count("Failed with status 1") == 1
        (run / "mended").touch()
        pool.run(command)
        slowly(lambda: not pool.run(queue))
    assert sorted(path.name for path in run.glob("did *")) == ["did merge", "did search"]


def test_a_job_that_htcondor_holds_for_its_memory_asks_for_more(plan, tmp_path, monkeypatch):
    hungry = f"""{shlex.quote(sys.executable)} -c 'import time; held = b"x" * 300_000_000; time.sleep(20)' """
    run = tmp_path / "run"
    command = with_stand_in(plan, run, "htcondor", f'[ "$4" = merge ] || {hungry}', monkeypatch, memory="100 MB")
    policy = "use POLICY : Hold_If_Memory_Exceeded\nPOLLING_INTERVAL = 2\nSTARTER_UPDATE_INTERVAL = 2\n"
    with pools.htcondor(tmp_path / "pool", policy + "STARTER_INITIAL_UPDATE_INTERVAL = 2\n") as pool:
        pool.run(command)
        slowly(lambda: not pool.run("condor_q -autoformat ClusterId"))
        holds = pool.run("""condor_history -constraint 'DAGNodeName == "job1"' -autoformat NumHolds ExitCode""")
    assert holds.split() == ["1", "0"] and (run / "batch" / "logs" / "merge.log").exists()


SLOW_UNITS = """
import importlib.machinery, importlib.util, os, sys, time

def slow_down(event, arguments):
    if event == "import" and arguments[0] == "cwslide.pipeline.search.tasks" and not hasattr(sys, "slowed"):
        sys.slowed = True
        from cwslide.pipeline.search.planned import Search

        def search_unit(*arguments, as_it_was=Search.search_unit):
            with open({begun!r}, "a") as file:
                print(os.environ.get("SLURM_JOB_ID"), file=file)
            time.sleep({seconds})
            return as_it_was(*arguments)

        Search.search_unit = search_unit

sys.addaudithook(slow_down)

others = [folder for folder in sys.path if folder != os.path.dirname(__file__)]
hidden = importlib.machinery.PathFinder.find_spec("sitecustomize", others)
if hidden:  # Python's own, which this one hides
    hidden.loader.exec_module(importlib.util.module_from_spec(hidden))
"""


def slow_units(folder, seconds):
    """Return a folder for PYTHONPATH that makes each unit sleep first, so that a search is long at no cost in CPU.

    Each unit also adds its Slurm job to the file `begun`.
    """
    (folder / "slow").mkdir()
    (folder / "begun").touch()
    (folder / "slow" / "sitecustomize.py").write_text(SLOW_UNITS.format(seconds=seconds, begun=str(folder / "begun")))
    return folder / "slow"


def start_recipe(pool, plan, folder, workers, unit_seconds, wall_time="24:00:00"):
    """Start the manual's recipe for Dask, changed only in its plan, its number of workers and their wall time."""
    (recipe,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "clusters.md").read_text(), re.DOTALL)
    for old, new in {'"plan.toml"': repr(str(plan)), "=200": f"={workers}", "24:00:00": wall_time}.items():
        assert old in recipe
        recipe = recipe.replace(old, new)
    (folder / "recipe.py").write_text(recipe)
    pool.environment["PYTHONPATH"] = f"{slow_units(folder, unit_seconds)}:{ROOT}:{os.environ.get('PYTHONPATH', '')}"
    pool.environment["DASK_JOBQUEUE__SLURM__INTERFACE"] = "lo"  # or Dask would look for a route to the internet
    return pool.start(f"{shlex.quote(sys.executable)} recipe.py", "recipe.log", cwd=folder)


def test_the_dask_recipe_with_a_wall_time_of_a_fifth_of_the_search(plan, on_threads, tmp_path):
    with pools.slurm(tmp_path / "pool") as pool:
        began = time.monotonic()
        driver = start_recipe(pool, plan, tmp_path, 2, 2 * 300 / on_threads.summary["units"], wall_time="00:01:00")
        assert driver.wait(PATIENCE) == 0, (pool.folder / "recipe.log").read_text()
        seconds = time.monotonic() - began
        slowly(lambda: not pool.run("squeue --noheader"))
    assert_same(tmp_path / "run", on_threads)
    timed_out = (pool.folder / "slurmctld.log").read_text().count("Time limit exhausted")
    assert seconds > 5 * 60 and timed_out >= 6  # Slurm looks at the time only twice a minute
    print(f"{timed_out} workers reached their wall time, in {seconds:.0f} s")


def test_the_dask_recipe_under_repeated_evictions(plan, on_threads, tmp_path):
    """The only worker is evicted before it connects, and then nine times within a unit. Dask gives up at four."""
    evictions = ["scancel --signal=KILL --full {}", "scontrol requeue {}", "scancel {}"]
    with pools.slurm(tmp_path / "pool") as pool:
        driver = start_recipe(pool, plan, tmp_path, 1, unit_seconds=2)
        running = "squeue --noheader --states=RUNNING --format=%i"
        wait_until(lambda: pool.run(running), PATIENCE)
        pool.run(f"scancel {pool.run(running)}")
        for eviction in 3 * evictions:
            (tmp_path / "begun").write_text("")
            wait_until(lambda: (tmp_path / "begun").read_text() or driver.poll() is not None, PATIENCE)
            pool.run(eviction.format(pool.run(running).strip()))
            time.sleep(3)  # by which Slurm has killed it
        assert driver.wait(PATIENCE) == 0, (pool.folder / "recipe.log").read_text()
    assert_same(tmp_path / "run", on_threads)
    assert "marked as failed" in (pool.folder / "recipe.log").read_text()
