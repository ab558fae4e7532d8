"""The example notebooks, and the pages that teach a Dataset."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.table import Table

from docs.printed import run_page

ROOT = Path(__file__).parents[1]
MIGRATION = (ROOT / "docs" / "migration.md").read_text()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def notebook(name):
    """Run a notebook, and return its variables."""
    return runpy.run_path(str(ROOT / "examples" / "notebooks" / f"{name}.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.M | re.S)


def printed_numbers(page):
    return [float(number) for number in re.findall(r"\d+\.?\d*(?:e-\d+)?", "".join(blocks(page, "text")))]


@pytest.mark.long
def test_the_notebook_that_explores_a_candidate():
    made = notebook("candidate")
    data = made["data"]
    assert data.mismatch(made["truth"], made["candidate"]) > 0.7 and data.mismatch(made["truth"], made["peak"]) < 0.05
    assert made["growth"] == pytest.approx(made["expected"], abs=4 * 18) and min(made["by_detector"].values()) > 80
    assert made["found"]["h0"] == pytest.approx(made["made"]["signals"][0]["h0"], abs=4 * made["found"]["h0_error"])
    assert made["weaker"]["snr"] == pytest.approx(np.sqrt(made["found"]["two_f"]) / 2, rel=0.05)


@pytest.mark.long
def test_the_notebook_of_a_campaign():
    made = notebook("campaign")
    weakest, *_, loudest = (level["efficiency"] for level in made["campaign"]["levels"])
    assert weakest < 0.5 and loudest >= 0.75 and made["validation"]["verdict"] == "passed"
    (found,) = made["result"].detections
    assert made["data"].mismatch(made["star"], found) < 0.1


@pytest.mark.long
def test_the_notebook_of_a_survey():
    made = notebook("survey")
    (found,) = made["result"].detections
    assert made["data"].mismatch(made["star"], found) < 0.1
    limits = Table.read("survey/limits.ecsv")
    assert np.nanmedian(limits["depth"]) == pytest.approx(made["plan"]["expected_depth"], rel=0.3)


@pytest.mark.parametrize("name", ["dataset.md", "migration.md"])
@pytest.mark.long
def test_a_page_prints_what_it_shows(name):
    page = (ROOT / "docs" / name).read_text()
    assert printed_numbers(run_page(page)) == pytest.approx(printed_numbers(page), rel=0.02, abs=0.005)


def test_the_first_four_tasks_of_the_migration_print_what_they_show():
    page = MIGRATION.split("### Sample")[0]
    assert printed_numbers(run_page(page)) == pytest.approx(printed_numbers(page), rel=0.02, abs=0)


def test_no_task_takes_more_lines_than_in_pyfstat():
    ours, theirs = ([code.splitlines() for code in blocks(MIGRATION, language)] for language in ("python", "py"))
    assert len(ours) == len(theirs) == 5 and max(len(line) for task in ours for line in task) <= 120
    assert all(len(mine) <= len(other) for mine, other in zip(ours, theirs, strict=True))


@pytest.mark.long
def test_pyfstats_side_of_the_migration_runs_and_predicts_the_same_2f():
    pytest.importorskip("pyfstat")
    names = {}
    for code in blocks(MIGRATION, "py"):
        exec(code, names)
    assert names["writer"].predict_fstat() == pytest.approx(printed_numbers(MIGRATION)[0], rel=0.03)
