"""The scripts of a batch search, run by a real shell with stand-ins for cwslide and for the batch system."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import cwslide
from cwslide.pipeline.execution.batch import htcondor, slurm
from cwslide.pipeline.execution.batch.submission import Submission, job_environment, run_script, stopping_seconds


@pytest.fixture
def submission(tmp_path):
    run = tmp_path / "Jo's run; $HOME *"
    (run / "batch" / "logs").mkdir(parents=True)
    (run / "units").mkdir()
    return Submission(run, 12, memory_bytes=2.5e9, job_seconds=3601, merge_seconds=7200, retries=2)


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """Makes stand-ins on PATH, and returns the function that lists their calls."""
    folder = tmp_path / "the programs"
    folder.mkdir()
    (folder / "calls").touch()
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    monkeypatch.setattr(sys, "executable", str(folder / "python"))

    def make(**bodies):
        for name, body in bodies.items():
            (folder / name).write_text(f"#!/bin/sh\necho {name} \"$@\" >>'{folder}/calls'\n{body}\n")
            (folder / name).chmod(0o755)
        return lambda: (folder / "calls").read_text().splitlines()

    return make


def shell(submission, text, *arguments, **variables):
    """Run a script in the folder of the scripts, and return its exit status."""
    command = ["sh", "-c", text, "script", *arguments]
    return subprocess.run(command, cwd=submission.folder, env=os.environ | variables, capture_output=True).returncode


@pytest.mark.parametrize(
    ("part", "work", "status"),
    [
        ("3", "exit 0", 0),
        ("3", "exit 2", 1),
        ("3", "echo new >>units/job-3-of-12.journal; exit 137", 85),
        ("3", "echo new >>units/job-4-of-12.journal; exit 137", 1),
        ("5", "echo new >>units/job-5-of-12.journal; exit 124", 85),
        ("merge", "echo new >>units/search.journal; exit 1", 85),
    ],
)
def test_only_a_part_that_saved_new_work_is_queued_again_for_free(submission, programs, part, work, status):
    programs(python=work)
    (submission.run / "units" / "job-3-of-12.journal").write_text("old")
    assert shell(submission, run_script(submission), part) == status


def test_each_part_runs_its_own_command_for_its_own_time_and_a_retry_waits(submission, programs):
    calls = programs(timeout="echo it ran", sleep="")
    shell(submission, run_script(submission), "3", "0")
    shell(submission, run_script(submission), "merge", "1")
    run = submission.run
    start = f"{sys.executable} -P -m cwslide"
    assert calls() == [
        f"timeout --foreground 3240 {start} search {run} --out {run} --job 3/12 --threads 1",
        "sleep 60",
        f"timeout --foreground 6480 {start} merge {run} --threads 1",
    ]
    assert "it ran" in (submission.folder / "logs" / "3.log").read_text()
    assert stopping_seconds(60) == 54


def test_a_job_imports_this_cwslide_from_any_folder(monkeypatch, tmp_path):
    home = str(Path(cwslide.__file__).resolve().parents[1])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", "mine")
    monkeypatch.setenv("A_SECRET", "kept here")
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Haswell")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    monkeypatch.setenv("LD_LIBRARY_PATH", "/mine")
    variables = job_environment()
    assert variables["OPENBLAS_CORETYPE"] == "Haswell" and "OPENBLAS_NUM_THREADS" not in variables
    assert variables["LD_LIBRARY_PATH"] == "/mine"
    assert variables["PYTHONPATH"] == f"{home}:{tmp_path / 'mine'}" and "A_SECRET" not in variables
    assert variables["CWSLIDE_CACHE"] == os.environ["CWSLIDE_CACHE"]
    monkeypatch.setattr("site.getsitepackages", lambda: [home])
    assert job_environment()["PYTHONPATH"] == str(tmp_path / "mine")


@pytest.mark.parametrize(("status", "requeues"), [(0, 0), (85, 4), (1, 2)])
def test_slurm_tries_a_failure_only_so_often(submission, programs, status, requeues):
    calls = programs(scontrol="")
    (submission.folder / "run.sh").write_text(f'[ "$1" = 8 ] && exit {status}')
    for _ in range(4):
        ended = shell(submission, slurm.files(submission)["job.sbatch"], "6", SLURM_ARRAY_TASK_ID="2", SLURM_JOB_ID="9")
        assert ended == (1 if status else 0)
    assert calls() == ["scontrol requeue 9"] * requeues


def test_slurms_arrays_hold_each_job_once_and_the_merge_waits_for_them_all(submission, programs):
    calls = programs(squeue="", scontrol="echo 'MaxArraySize    = 5'", sbatch='echo "10$5;cluster"')
    failures = submission.folder / "logs" / "3.failures"
    failures.touch()
    assert shell(submission, slurm.files(submission)["submit.sh"]) == 0 and not failures.exists()
    submitted = [call.split() for call in calls() if call.startswith("sbatch")]
    assert [(call[2], call[-1]) for call in submitted] == [
        ("--array=0-4", "1"),
        ("--array=0-4", "6"),
        ("--array=0-1", "11"),
        ("--dependency=afterany:101:106:1011", "merge.sbatch"),
    ]


@pytest.mark.parametrize("system", [slurm, htcondor])
def test_a_search_that_is_in_the_queue_is_not_submitted_again(submission, programs, system):
    calls = programs(squeue="echo 7", condor_q="echo 7", sbatch="", scontrol="", condor_submit_dag="")
    assert shell(submission, system.files(submission)["submit.sh"]) == 1
    (asked,) = calls()
    assert submission.name in asked and submission.name != replace(submission, run=Path("/other")).name


def test_the_requests_are_in_each_systems_units_and_rounded_up(submission):
    submission = replace(submission, directives=("mine",))
    files = {name: text.splitlines() for name, text in (slurm.files(submission) | htcondor.files(submission)).items()}
    assert {"#SBATCH --mem=2385M", "#SBATCH --time=61", "#SBATCH --requeue", "#SBATCH mine"} <= set(files["job.sbatch"])
    assert "#SBATCH --time=120" in files["merge.sbatch"]
    assert {"MY.MaxRuntime = 3601", "on_exit_remove = ExitCode =!= 85"} <= set(files["job.sub"])
    assert any(line.startswith("request_memory") and line.endswith(": 2385") for line in files["job.sub"])
    assert "MY.MaxRuntime = 7200" in files["merge.sub"] and files["merge.sub"][-2:] == ["mine", "queue"]
    parents = [line for line in files["search.dag"] if line.startswith("PARENT")]
    assert parents == [f"PARENT job{number} CHILD merge" for number in range(1, 13)]
    assert files["search.dag"][-1] == "RETRY ALL_NODES 2"
