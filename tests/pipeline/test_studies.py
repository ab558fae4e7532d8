import json
import tomllib

import numpy as np
import pytest
from scipy import special

import cwslide
from cwslide import InputError
from cwslide.pipeline.studies.inference import binomial_interval, count_interval, fit_efficiency, strength_at
from tests.helpers import SHARED, cli, needs_shared, simulated, stage_list, write_toml

SPACE = {"freq": [100.0, 100.02], "f1dot": [-1e-9, 0.0], "alpha": [2.0, 2.6], "delta": [0.1, 0.7]}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    files = [simulated(tmp_path_factory.mktemp("data") / "a.h5", 8, 99.92, 100.1)]
    return {"data": {"files": files}, "space": SPACE, "search": {"snr": 14}, "stage": stage_list((12, 0.5), (4, 2))}


def as_planned(found):
    (level,) = found["levels"]
    planned, count = found["planned_efficiency"], level["injections"]
    return abs(level["efficiency"] - planned) < 3 * np.sqrt(planned * (1 - planned) / count)


def test_signals_at_the_target_are_recovered_as_planned_by_box_and_full_search(config, tmp_path):
    found = cwslide.campaign(config, tmp_path, injections=100, snr=14, check=15, threads=1)
    assert as_planned(found)
    assert found["check"]["both"] + found["check"]["neither"] >= 14
    assert all(0.5 < pull["within_1_sigma"] < 0.85 for pull in found["pulls"].values())
    assert found["levels"][0]["other_detections"] <= 4  # in 8 days, noise can lift a side lobe over the true peak


def test_a_campaign_is_extended_and_does_not_depend_on_the_workers(config, tmp_path):
    path, flags = write_toml(tmp_path / "search.toml", config), ["--depth", "5,30", "--noise", "data"]
    cli("campaign", path, "--out", tmp_path / "a", "--injections", 2, "--threads", 1, *flags)
    done = {unit: unit.stat().st_mtime_ns for unit in (tmp_path / "a" / "units").iterdir()}
    extended = cwslide.campaign(path, tmp_path / "a", injections=3, depth=[5, 30], noise="data", threads=1)
    at_once = cwslide.campaign(path, tmp_path / "b", injections=3, depth=[5, 30], noise="data", threads=2)
    assert extended["injections"] == at_once["injections"] and len(at_once["injections"]) == 6
    assert len(done) == 4 and done == {unit: unit.stat().st_mtime_ns for unit in done}
    with pytest.raises(InputError, match="seed changed"):
        cwslide.campaign(path, tmp_path / "a", depth=5, noise="data", seed=1)


@pytest.mark.long
def test_the_plan_allows_for_the_signals_that_a_listed_line_takes(config, tmp_path):
    (tmp_path / "lines.txt").write_text("100.008 0.003\n")
    lined = config | {"data": config["data"] | {"lines": {"H1": str(tmp_path / "lines.txt")}}}
    found = cwslide.campaign(lined, tmp_path, injections=80, snr=14, threads=1)
    assert found["planned_efficiency"] < cwslide.plan(config)["detection_probability"] - 0.2 and as_planned(found)
    assert "Lines are blanked" in found["warnings"][0]


def test_the_efficiency_fit_recovers_a_known_curve():
    rng = np.random.default_rng(0)
    snr = rng.uniform(8, 20, 2000)
    fit = fit_efficiency(snr, rng.random(2000) < special.ndtr(8 * np.log(snr / 12)))
    found, error = strength_at(0.9, fit, np.ones(1))
    assert abs(found - 12 * np.exp(special.ndtri(0.9) / 8)) < 3 * error < 0.5
    assert binomial_interval(0, 10, 0.95) == pytest.approx((0, 1 - 0.025**0.1))


def test_validation_fails_a_wrong_threshold_and_passes_its_correction(config, tmp_path):
    wrong = cwslide.plan(config)["config"]
    right = wrong["stage"][0]["threshold"]
    wrong["stage"][0]["threshold"] += 45
    sizes = ["--signals", 120, "--noise-runs", 4, "--threads", 1, "--json"]
    found = json.loads(
        cli("validate", write_toml(tmp_path / "wrong.toml", wrong), "--out", tmp_path / "a", *sizes, status=1).stdout
    )
    assert [failure.split(" dismisses")[0] for failure in found["failures"]] == ["Stage 1"]
    corrected = tmp_path / "a" / "corrected.toml"
    assert right - 10 < tomllib.loads(corrected.read_text())["stage"][0]["threshold"] < right + 30
    again = cwslide.validate(corrected, tmp_path / "b", signals=120, noise_runs=4, seed=1, threads=1)
    assert again["verdict"] == "passed"


def test_a_few_signals_cannot_tell_and_do_not_fail(config, tmp_path):
    path = write_toml(tmp_path / "search.toml", config)
    done = cli("validate", path, "--out", tmp_path, "--signals", 20, "--noise-runs", 2, "--threads", 1)
    assert "TOO FEW SIGNALS TO TELL" in done.stdout


@pytest.mark.parametrize("runs", [2, 4, 12])
@pytest.mark.parametrize("clumps", [0.5, 5, 300])
def test_an_interval_on_clumped_counts_misses_no_more_often_than_it_says(runs, clumps):
    """Clumps of 6 on average, of geometric sizes, at a level of 99%. Over 35 misses in 2000 is 3.4 sigma."""
    rng = np.random.default_rng(runs)
    number = rng.poisson(clumps, (2000, runs))
    counts = number + rng.negative_binomial(np.maximum(number, 1), 1 / 6) * (number > 0)
    low, high = np.array([count_interval(row, 6.0, 0.99) for row in counts]).T
    assert np.sum((low > 6 * clumps * runs) | (high < 6 * clumps * runs)) <= 35


@pytest.mark.long
def test_flops_follow_the_kernels_and_scale_as_the_paper_says(config, tmp_path):
    dirichlet = {"stage": stage_list((4, 2), method="dirichlet"), "space": SPACE | {"freq": [100, 100.002]}}
    runs = [
        cwslide.flops(
            config | dirichlet | {"search": {"toplist": 5, "followup": False, "dirichlet_terms": terms}},
            tmp_path / str(terms),
            sweeps=terms == 16,
        )
        for terms in (16, 32)
    ]
    few, many = (run["stages"][0] for run in runs)
    assert many["demod_flop"] - few["demod_flop"] == 4 * few["work"]["kernel_terms"] > 0
    assert many["paper_demod_flop"] == few["paper_demod_flop"]
    sweeps = runs[0]["scalings"]
    assert 1.0 < sweeps["length"]["resample"]["flop_slope"] < 1.2
    dirichlet = sweeps["length"]["dirichlet"]
    assert dirichlet["paper_flop_slope"] == pytest.approx(2, abs=0.01)  # SFTs times bins, as counted
    assert 1.5 < dirichlet["flop_slope"] < 2  # the kernel itself is applied once for many bins, and goes as T
    assert sweeps["segments"]["flop_slope"] == pytest.approx(1, abs=0.05)


@needs_shared
@pytest.mark.long
def test_a_real_runs_gaps_noise_and_lines_leave_the_search_calibrated(tmp_path):
    real = {
        kind: {n: f"{SHARED}/{kind}/o3a_{n}.txt{'.gz' * (kind == 'asd')}" for n in ("H1", "L1")}
        for kind in ("asd", "segments")
    }
    lines = [
        {"detector": "H1", "freq": 100.0501, "snr": 8},
        {"detector": "H1", "freq": 100.2, "snr": 5, "wander": 0.001},
    ]
    signal = {"alpha": 2.3, "delta": 0.4, "freq": 100.13, "f1dot": -5e-10, "snr": 22}
    files = [simulated(tmp_path / "a.h5", 15, 99.9, 100.4, [signal], drift=3, line=lines, **real)]
    (tmp_path / "lines.txt").write_text("100.0501 0.002\n")
    data = {"files": files, "lines": {"H1": str(tmp_path / "lines.txt")}}
    settings = {
        "data": data,
        "space": SPACE | {"freq": [100, 100.3]},
        "search": {"snr": 16},
        "stage": stage_list((15, 1), (5, 3)),
    }
    summary = cwslide.search(settings).summary
    assert [round(found["freq"], 2) for found in summary["detections"]] == [100.13]
    assert summary["stages"][0]["weighted"] and {band["detector"] for band in summary["cleaned_lines"]} == {"H1"}
    assert as_planned(cwslide.campaign(settings, tmp_path / "campaign", injections=80, snr=16, noise="data", threads=1))
