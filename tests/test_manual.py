"""The manual's commands and examples, and the package as users install it."""

import ast
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import pytest
from astropy.table import Table
from scipy import optimize

import cwslide
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.pipeline.settings.sim_config import SimConfig
from docs.printed import run_command, run_page
from tests.helpers import dask_cluster

ROOT = Path(__file__).parents[1]


def follow(page, address=None):
    """Write a page's named files, and run its cwslide commands and its Python, in the working folder."""
    run_page((ROOT / page).read_text(), address)


def study(name):
    """What a study wrote to the folder of its own name, beside its page."""
    assert Path(name, f"{name}.html").read_text().startswith("<!doctype html>")
    return json.loads(Path(name, f"{name}.json").read_text())


def test_the_tutorial_and_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask_cluster(tmp_path, 1) as (address, _):
        follow("docs/tutorial.md", address)
    found = [cwslide.read_result(folder).detections for folder in ("run", "on-dask", "array")]
    assert found[0] == found[1] == found[2] and len(cwslide.read_result("followed").detections) == 1
    assert found[0][0]["freq"] == pytest.approx(100.01, abs=4 * found[0][0]["freq_error"])
    assert study("validation")["failures"] == [] and study("validation")["passed"]
    assert study("campaign")["levels"][-1]["recovered"] >= 2  # of three, at the target
    assert study("flops")["stages"][0]["demod_flop"] > 0
    follow("docs/api.md")
    follow("docs/following.md")
    assert list(Table.read("listed/fates.ecsv")["fate"]) == ["detection", "lost", "lost"]
    follow("README.md")
    assert len(cwslide.read_result("results").detections) == 1


@pytest.mark.long
def test_the_planning_page(tmp_path, monkeypatch):
    """Its last command takes minutes, so here the optimizer stops at once; test_model.py checks the optima."""
    monkeypatch.chdir(tmp_path)
    evolve = optimize.differential_evolution
    lines = re.findall(r"^cwslide ((?:model|reproduce) .*)", (ROOT / "docs" / "planning.md").read_text(), re.MULTILINE)
    for line in lines:
        if line.startswith("reproduce"):
            monkeypatch.setattr(optimize, "differential_evolution", lambda *a, **k: evolve(*a, **k | {"maxiter": 30}))
        assert "Tflop/s" in run_command(line)
    assert "Table VIII" in Path("paper", "reproduction.html").read_text()


@pytest.fixture
def examples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))


def test_the_example_of_counting_flops(examples):
    runpy.run_path("flops.py")
    first = study("flops")["stages"][0]
    assert 0.1 < first["demod_flop"] / first["paper_demod_flop"] < 10


@pytest.mark.long
def test_the_example_of_scorpius_x_1():
    (found,) = cwslide.search(ROOT / "examples" / "sco_x1" / "search.toml").detections
    assert found["asini"] == pytest.approx(2.1, abs=4 * found["asini_error"])


def test_a_page_is_given_the_output_of_its_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (
        "```toml\n# a.toml\nx = 2\n```\n\n"
        "```python\nimport tomllib, pathlib\nx = tomllib.loads(pathlib.Path('a.toml').read_text())['x']\n```\n\n"
        "```python\nprint(3 * x)\n```\n\n```text\nstale\n```\n\n"
        "```console\ncwslide --version\n```\n\n```text\nslow\n```\n"
    )
    assert run_page(page) == page.replace("stale", "6")
    version = f"cwslide {cwslide.__version__}"
    assert run_page(page, with_slow=True) == page.replace("stale", "6").replace("slow", version)


def test_the_contents_and_the_readme_list_every_page():
    pages = {path.name for path in (ROOT / "docs").glob("*.md")} - {"index.md"}
    first_cell = r"^\| \[.*?\]\((?:docs/)?(.*?)\)"
    for contents in ("docs/index.md", "README.md"):
        assert set(re.findall(first_cell, (ROOT / contents).read_text(), re.MULTILINE)) == pages


def test_the_messages_that_the_troubleshooting_page_quotes_are_in_the_code():
    texts = []
    for path in (ROOT / "cwslide").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        texts += [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    code = "\n".join(texts)
    quoted = re.findall(r"^\| `([^`]*)` \|", (ROOT / "docs" / "troubleshooting.md").read_text(), re.MULTILINE)
    parts = [part.strip() for message in quoted for part in message.split("…")]
    assert len(quoted) > 20 and [part for part in parts if part not in code] == []


def test_the_python_page_names_every_public_function_and_class():
    api = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in cwslide.__all__ if not re.search(rf"^\| `{name}\b", api, re.MULTILINE)] == []


def test_the_manual_names_every_key():
    keys = "".join((ROOT / "docs" / name).read_text() for name in ("configuration.md", "following.md"))
    models = [SearchConfig, SimConfig]
    for model in models:
        for key, field in model.model_fields.items():
            options = [field.annotation, *typing.get_args(field.annotation)]
            inner = [t for one in options for t in (one, *typing.get_args(one)) if hasattr(t, "model_fields")]
            models += inner
            assert re.search(rf"[\[.]{key}\]" if inner else f"`{key}", keys), key


@pytest.fixture
def site(tmp_path):
    """The package, unpacked from its wheel."""
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "cwslide", source / "cwslide", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    shutil.unpack_archive(next((source / "dist").glob("*.whl")), site, "zip")
    return site


def test_the_wheel_holds_every_file(site):
    files = [path.relative_to(ROOT) for path in (ROOT / "cwslide").rglob("*.*") if "__pycache__" not in path.parts]
    assert len(files) > 100 and [name for name in files if not (site / name).is_file()] == []


@pytest.mark.long
def test_the_demo_runs_from_a_read_only_wheel_with_no_home_lal_or_network(site, tmp_path):
    # Permissions do not stop root, but a file in the place of each cache folder stops anyone.
    for package in site.glob("**/__init__.py"):
        (package.parent / "__pycache__").touch()
    script = (
        "import socket, sys; socket.socket.connect = None; sys.modules.update(lal=None, lalpulsar=None);"
        f"import cwslide.pipeline.cli as cli; assert cli.__file__.startswith({str(site)!r}); cli.main()"
    )
    nowhere = str(site / "cwslide" / "__pycache__")
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": nowhere, "CWSLIDE_CACHE": nowhere}
    environment = {name: value for name, value in environment.items() if not name.startswith("XDG_")}
    done = subprocess.run(
        [sys.executable, "-c", script, "demo"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    result = cwslide.read_result(tmp_path / "cwslide-demo")
    (found,) = result.detections
    assert len(result.stages) == 3 and found["freq"] == pytest.approx(100.0231, abs=5e-6) and "recovered" in done.stdout
    assert abs(result.stages[0]["loudest"]["freq"] - 100.0231) > 1e-3  # noise was louder than the source there
