"""What `jobs` asks for and refuses. tests/pipeline/execution/test_pools.py submits its files."""

import json
import shlex
from types import SimpleNamespace as Stub

import pytest
from typer.testing import CliRunner

import cwslide
from cwslide import InputError
from cwslide.pipeline.cli import app
from cwslide.pipeline.search import submitting
from cwslide.pipeline.search.command import peak_bytes
from tests.helpers import write_toml
from tests.pipeline import small


def survey(memory=2e9, toplist=None):
    plans = [Stub(memory=sizes, setups=[1, 2, 4], forecast=[10, 20, 40]) for sizes in [(6e8, 7e8), (9e8, 8e8), ()]]
    return Stub(plans=plans, config=Stub(search=Stub(memory=memory, toplist=toplist)))


def test_the_memory_holds_the_largest_stage_or_the_setting_and_the_compiler():
    assert peak_bytes(survey()) == 1.4e9
    assert submitting.memory_request(survey(memory=2e9)) == 2.5e9
    assert submitting.memory_request(survey(memory=4e7)) == 1.4e9


def test_the_merge_has_work_only_with_a_top_list(monkeypatch):
    monkeypatch.setattr(submitting, "price", lambda timings, setups, forecasts: sum(setups) + sum(forecasts))
    assert submitting.top_list_seconds(survey(), None) == 0
    assert submitting.top_list_seconds(survey(toplist=10), None) == 3 * 66


def test_the_jobs_ask_for_their_share_and_run_from_the_folder_alone(tmp_path):
    plan = write_toml(tmp_path / "plan.toml", small.settings(calibrate=False))
    run = tmp_path / "a run"
    asked = ["jobs", str(plan), "--for", "slurm", "--count", "2", "--out", str(run), "--margin", "3"]
    made = json.loads(CliRunner().invoke(app, [*asked, "--json"]).stdout)
    assert made["job_seconds"] == made["merge_seconds"] == 3 * (made["cpu_seconds"] / 2 + 900)
    assert made["memory_bytes"] == 2.5e9 and made["warnings"] == []

    printed = CliRunner().invoke(app, [*asked, "--time", "8 h", "--memory", "100 MB", "--directive=--qos=low"])
    assert shlex.split(printed.stdout.splitlines()[-1]) == ["sh", str(run / "batch" / "submit.sh")]
    assert "ask for 0.1 GB, and may need" in printed.output
    script = (run / "batch" / "job.sbatch").read_text()
    assert all(f"#SBATCH {line}\n" in script for line in ["--time=480", "--mem=96M", "--qos=low"])

    plan.unlink()
    cwslide.search_job(run, run, "1/2", threads=1)
    with pytest.raises(InputError, match="--job 2/2 again"):
        cwslide.merge(run, threads=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system": "pbs"}, "'htcondor' or 'slurm'"),
        ({"count": 0}, "count"),
        ({"time": 8}, 'write "8 h"'),
        ({"memory": 4}, '"4 GB"'),
        ({"margin": 0.5}, "margin"),
        ({"retries": -1}, "retries"),
        ({"directive": "one\ntwo"}, "one line"),
        ({"out": "a\nb"}, "Choose another folder"),
        ({"out": "a%j"}, "path has '%'"),
        ({"out": "$(a)", "system": "htcondor"}, r"path has '\$\('"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        cwslide.jobs(small.settings(), **{"out": "run", "system": "slurm", "count": 2} | options)
    assert list(tmp_path.iterdir()) == []


def test_a_users_own_scripts_are_not_replaced(tmp_path):
    (tmp_path / "batch").mkdir()
    (tmp_path / "batch" / "run.sh").write_text("mine")
    with pytest.raises(InputError, match="batch already exists"):
        cwslide.jobs(small.settings(), tmp_path, system="htcondor", count=2)
