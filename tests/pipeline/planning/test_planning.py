"""The optimizer's plans, against real searches."""

import json
import tomllib
import warnings

import numpy as np
import pytest
from typer.testing import CliRunner

import cwslide
from cwslide.pipeline.cli import app
from tests.helpers import DAY, START, simulated, stage_list, write_toml

SPACE = {"freq": [100.0, 100.03], "f1dot": [-1e-9, 0.0]}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return {
        "data": {"files": [simulated(tmp_path_factory.mktemp("data") / "a.h5", 30, 99.9, 100.12, duty_cycle=0.8)]},
        "space": SPACE,
    }


@pytest.mark.parametrize("wanted", [{"snr": 14}, {"depth": 34, "mode": "fresh", "stages": 2}])
def test_a_saved_plan_runs_unchanged_and_as_forecast(base, tmp_path, wanted):
    config = write_toml(tmp_path / "search.toml", base | {"search": wanted | {"calibrate": False}})
    printed = CliRunner().invoke(app, ["plan", str(config), "--out", str(tmp_path / "plan.toml"), "--json"])
    planned = json.loads(printed.stdout)
    summary = cwslide.search(tmp_path / "plan.toml").summary
    assert summary["config"] == planned["config"]
    assert summary["config"]["stage"] == tomllib.loads((tmp_path / "plan.toml").read_text())["stage"]
    assert planned["detection_probability"] >= 0.87
    assert planned["false_alarm_probability"] == pytest.approx(0.01, rel=0.01)
    assert not summary["detections"]

    # One draw of so narrow a band can give twice the candidates of another, so the counts are of several.
    counts = []
    for seed in range(2, 6):
        data = {"files": [simulated(tmp_path / f"{seed}.h5", 30, 99.9, 100.12, duty_cycle=0.8, seed=seed)]}
        stages = cwslide.search(planned["config"] | {"data": data}, threads=1).summary["stages"]
        counts.append([stage["candidates"] for stage in stages])
    for found, stage in zip(np.mean(counts, axis=0), planned["stages"], strict=True):
        expected = stage["expected_candidates"]
        assert expected / 2 - 1.5 * expected**0.5 <= found <= 2 * expected + 1.5 * expected**0.5 + 2
    assert summary["stages"][0]["demod_flop"] + summary["stages"][0]["stack_flop"] == pytest.approx(
        planned["stages"][0]["flop"], rel=0.15
    )


@pytest.mark.long
def test_a_budget_is_spent_and_more_buys_sensitivity(base):
    base = base | {"space": SPACE | {"f1dot": [-2e-8, 0]}}  # wide enough to need the larger budget
    small, large = (
        cwslide.plan(base | {"search": {"budget": budget, "calibrate": False}}) for budget in ("1 s", "12 s")
    )
    assert (small["cpu_seconds"], large["cpu_seconds"]) == pytest.approx((1, 12), rel=0.1)
    assert large["expected_depth"] > small["expected_depth"] / 0.9


def test_a_budget_beyond_the_false_alarm_limit_is_not_spent(base):
    directed = base | {"space": SPACE | {"alpha": 1, "delta": 0}}
    planned = cwslide.plan(directed | {"search": {"budget": "1 h", "calibrate": False, "stages": 2}})
    assert planned["cpu_seconds"] < 60 and "More computing cannot help" in planned["warnings"][0]


def test_the_optimizer_beats_sensible_stages_chosen_by_hand(base):
    search = {"snr": 16, "calibrate": False}
    by_hand = cwslide.plan(base | {"search": search, "stage": stage_list((20, 1), (10, 3), (3, 10))})
    assert cwslide.plan(base | {"search": search})["cpu_seconds"] < 0.5 * by_hand["cpu_seconds"]


def test_a_target_out_of_reach_gets_the_nearest(base):
    planned = cwslide.plan(base | {"space": SPACE | {"alpha": 1, "delta": 0}, "search": {"snr": 3, "memory": "0.7 GB"}})
    assert "out of reach" in planned["warnings"][0] and 8 < planned["snr"] < 11
    assert planned["detection_probability"] > 0.84
    assert max(stage["memory_bytes"] for stage in planned["stages"]) < 0.7e9


def test_a_pilot_of_every_unit_counts_what_the_search_finds(base):
    config = base | {"search": {"snr": 18}, "stage": stage_list((30, 0.5), (8, 2), (3, 10))}
    pilot, summary = cwslide.plan(config, pilot=True)["pilot"], cwslide.search(config).summary
    assert pilot["units"] == summary["units"] and pilot["error"] == 0 and pilot["cpu_seconds"] > 0
    assert pilot["candidates"][0] == summary["stages"][0]["candidates"] > 0


@pytest.mark.parametrize("mode", ["recycle", pytest.param("fresh", marks=pytest.mark.long)])
def test_a_stage_takes_the_quiet_end_of_the_data_and_its_saved_plan_says_so(tmp_path, mode):
    halves = [(START, 5e-23), (START + 15 * DAY, 1e-23)]
    files = [
        simulated(tmp_path / f"{start}.h5", 15, 99.9, 100.1, start=start, sqrt_sn=level) for start, level in halves
    ]
    search = {"snr": 26, "calibrate": False, "mode": mode}
    planned = cwslide.plan({"data": {"files": files}, "space": SPACE, "search": search})
    first = planned["stages"][0]
    assert first["start"] + first["segments"] * first["segment_length"] > 22 * DAY
    again = cwslide.plan(planned["config"])
    assert [stage["start"] for stage in again["stages"]] == [stage["start"] for stage in planned["stages"]]


def test_a_young_stars_spin_downs_raise_no_warning(base):
    space = {"freq": [100.0, 100.001], "tau_min": "3000 yr", "alpha": 6.12, "delta": 1.03}
    with warnings.catch_warnings(action="error"):
        assert cwslide.plan(base | {"space": space, "search": {"snr": 20}})["detection_probability"] > 0.85
