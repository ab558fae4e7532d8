import json

import numpy as np
import pytest
from astropy.table import Table

import cwslide
from cwslide import InputError
from cwslide.pipeline.planning.cost.timings import NANOSECONDS
from cwslide.pipeline.planning.survey import make_survey
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.significance import PValues
from cwslide.pipeline.studies.injection.small_search import search_injected
from cwslide.pipeline.studies.injection.trials import Trial
from tests import oracle
from tests.helpers import (
    ASD,
    DAY,
    SHARED,
    START,
    cli,
    needs_shared,
    random_source,
    simulated,
    stage_list,
    starts,
    write_toml,
)

MIDDLE = START + 10 * DAY
SPACE = {"freq": [100.0, 100.02], "f1dot": [-1e-9, 0.0], "ref_time": MIDDLE}
SIGNAL = {
    "alpha": 2.2,
    "delta": 0.5,
    "freq": 100.01,
    "f1dot": -3e-10,
    "ref_time": MIDDLE,
    "snr": 28,
    "cosi": 0.3,
    "psi": 0.4,
    "phi0": 2.0,
}
PATCH = {"alpha": [2.0, 2.4], "delta": [0.3, 0.7]}
STAGES = stage_list((10, 1), (5, 4))


def config(files, space=None, stage=STAGES, **search):
    return {"data": {"files": files}, "space": SPACE | (space or {}), "search": search or {"snr": 20}, "stage": stage}


def is_at(found, truth):
    """Within 5 sigma in every searched parameter."""
    names = [name for name in ("alpha", "delta", "freq", "f1dot", "f2dot") if found[f"{name}_error"]]
    return all(abs(found[name] - truth.get(name, 0)) < 5 * found[f"{name}_error"] for name in names)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("data") / "<b>data.h5", 20, 99.9, 100.12, [SIGNAL])


@needs_shared
def test_the_hardware_injection_in_real_ligo_data_is_found_once(tmp_path):
    space = {"freq": [108.84, 108.87], "ref_time": 1130432736}
    settings = config([f"{SHARED}/o1_injection3/*.sft"], space, stage_list((15, 1), (10, 3)), snr=18)
    (found,) = json.loads(
        cli("search", write_toml(tmp_path / "o1.toml", settings), "--out", tmp_path, "--json").stdout
    )["detections"]
    assert is_at(found, {"alpha": 3.113188712, "delta": -0.583578803, "freq": 108.85715939447})
    assert found["two_f"] == pytest.approx(1314, rel=0.05)
    assert found["two_f_by_detector"] == pytest.approx({"H1": 670, "L1": 646}, rel=0.05)


@pytest.mark.parametrize("depths", [[], [0.5, 22, 22, 22]])
def test_on_lal_sfts_a_very_loud_source_and_weak_ones_are_each_found_once_and_noise_gives_none(tmp_path, depths):
    rng = np.random.default_rng(3)
    sources = [random_source(rng, 100.004 + 0.004 * i, MIDDLE, h0=ASD / d, cosi=0.5) for i, d in enumerate(depths)]
    paths = oracle.makefakedata(tmp_path, {"H1": starts(20), "L1": starts(20, 0.9)}, 99.5, 1, sources, [ASD, ASD])
    found = sorted(cwslide.search(config(paths)).detections, key=lambda detection: detection["freq"])
    assert len(found) == len(sources)
    for detection, source in zip(found, sources, strict=True):
        assert is_at(detection, vars(source))
        assert detection["h0"] == pytest.approx(source.h0, rel=0.2, abs=0)


@pytest.mark.parametrize(
    ("space", "stage", "search"),
    [
        (PATCH, stage_list((8, 1), (4, 3)), {"snr": 22, "mode": "fresh"}),
        (PATCH, stage_list((10, 1), (5, 4), method="resample"), {"snr": 22}),
        (PATCH, stage_list((10, 1), (5, 4), method="dirichlet"), {"depth": 22, "lattice": "cubic"}),
        (PATCH, stage_list((20, 0.5)), {"toplist": 50}),
        ({"alpha": 2.2, "delta": 0.5, "f2dot": [-1e-16, 1e-16], "f3dot": [-1e-21, 1e-21]}, STAGES, {"snr": 22}),
        ({"f1dot": -3e-10}, stage_list((1, 5)), {"snr": 22}),
    ],
)
def test_every_kind_of_search_finds_the_source(data, space, stage, search):
    (found,) = cwslide.search(config([data], space, stage, **search)).detections
    assert is_at(found, SIGNAL)
    assert found["two_f"] == pytest.approx(28**2, abs=4 * 2 * 28)


def test_amplitudes_of_a_loud_source(tmp_path):
    path = simulated(tmp_path / "data.h5", 20, 99.9, 100.12, [SIGNAL | {"snr": 3000}])
    (found,) = cwslide.search(config([path], {"alpha": 2.2, "delta": 0.5})).detections
    truth = cwslide.info(path)["provenance"][path]["signals"][0]
    for name in ("h0", "cosi", "psi", "phi0"):
        assert found[name] == pytest.approx(truth[name], rel=0.01, abs=0)


def test_a_source_on_the_boundary_of_two_bands_is_found_once(tmp_path):
    path = simulated(tmp_path / "data.h5", 20, 99.8, 100.3, [SIGNAL | {"snr": 200}])
    result = cwslide.search(config([path], PATCH | {"freq": [99.95, 100.07]}, snr=22, memory="40 MB"))
    assert [is_at(found, SIGNAL) for found in result.detections] == [True]


def test_the_files_hold_the_results(data, tmp_path):
    result = cwslide.search(config([data], PATCH), tmp_path)
    assert (
        json.loads((tmp_path / "summary.json").read_text()) == cwslide.read_result(tmp_path).summary == result.summary
    )
    assert [len(table) for table in cwslide.read_result(tmp_path).candidates] == [
        s["candidates"] for s in result.stages
    ]
    table = Table.read(tmp_path / "detections.ecsv")
    assert table["f1dot"].quantity.to_value("Hz/s").tolist() == [result.detections[0]["f1dot"]]
    assert table.meta["format_version"] == 1
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;data.h5" in page and "<b>" not in page and "http" not in page


@pytest.mark.parametrize(
    "stage", [[], stage_list((60, 0.125))], ids=["chosen by the optimizer", "with a ladder in the follow-up"]
)
def test_the_config_that_a_run_saves_gives_it_again_whatever_the_kernels_cost(data, stage, monkeypatch):
    first = cwslide.search(config([data], {"freq": [100.008, 100.012]}, stage, snr=24))
    assert len(first.detections) == 1 and (not stage or first.summary["config"]["search"]["ladder_thresholds"])
    for kernel, factor in {"layout": 30, "sums": 0.1, "dirichlet": 5}.items():
        monkeypatch.setitem(NANOSECONDS, kernel, {name: factor * cost for name, cost in NANOSECONDS[kernel].items()})
    again = cwslide.search(first.summary["config"])
    assert again.detections == first.detections and again.summary["config"] == first.summary["config"]
    assert [table.tobytes() for table in again.candidates] == [table.tobytes() for table in first.candidates]
    for key in ("threshold", "templates", "crossings", "candidates", "candidate_limit"):
        assert [one[key] for one in again.summary["followup"]] == [one[key] for one in first.summary["followup"]]


def test_a_top_list_stops_without_a_follow_up(data):
    result = cwslide.search(config([data], PATCH, STAGES[:1], toplist=100, followup=False))
    assert len(result.candidates[0]) == 100 and not result.detections
    assert result.stages[0]["loudest"]["sum_two_f"] == result.candidates[0]["sum_two_f"].max() > 250


def test_max_candidates_limits_only_the_record(data):
    few, all_ = (
        cwslide.search(config([data], PATCH | {"freq": [100.015, 100.02]}, STAGES[:1], snr=8, followup=False, **more))
        for more in ({"max_candidates": 100}, {})
    )
    assert few.stages[0]["candidates"] == len(all_.candidates[0]) > 1000 and not few.stages[0]["dropped"]
    assert np.array_equal(few.candidates[0], all_.candidates[0][:100])


def test_200_searches_of_noise_at_the_false_alarm_limit_give_no_more_than_it_allows(tmp_path):
    """The target is so weak that the limit sets the final threshold. Over 6 has a chance of 0.4% at 1%."""
    space = {"freq": [100, 100.01], "f1dot": [-1e-10, 0], "alpha": 2.2, "delta": 0.5, "ref_time": START}
    problem = open_problem(
        config([simulated(tmp_path / "data.h5", 4, 99.95, 100.06)], space, stage_list((2, 2)), snr=4.5)
    )
    search = Search(problem, make_survey(problem))
    band, detections, followed, loudest = search.band(0), 0, 0, []
    assert band.plan.false_alarm == pytest.approx(0.01, rel=0.02)
    for number in range(200):
        found = search_injected(search, Trial(0, "snr", 1.0, number).injected(band, None, False), with_diagnostics=True)
        detections, followed = detections + len(found.result.outliers), followed + found.counts.stages[0].candidates
        loudest.append(max(filter(None, (found.result.loudest, *found.result.outliers)), key=lambda peak: peak.two_f))
    p_values = np.sort(list(map(PValues(search), loudest)))
    assert np.max((np.arange(200) + 1) / 200 - p_values) < 0.13  # uniform or higher; a chance of 0.1%
    assert np.median(p_values) < 0.9
    assert followed > 1000 and detections <= 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": SPACE | {"freq": [99.91, 100.0]}}, r"too narrow.*needs 99\.89\d+ to 100\.01"),
        ({"stage": stage_list((30, 1))}, "need 30 d, and the data span 20 d"),
        ({"stage": stage_list((12, 1), (3, 4)), "search": {"snr": 20, "mode": "fresh"}}, "Stage 2 is longer"),
        ({"search": {"snr": 20, "folowup": False}}, "Did you mean 'followup'"),
        ({"stage": [{"segments": 2, "length": "1 d"}]}, r"unknown key 'stage\[1\].length'"),
        ({"space": SPACE | {"f1dot": [0, -1e-9]}}, "reversed"),
        ({"space": SPACE | {"delta": 45}}, "45 deg"),
        ({"search": {"snr": 20, "depth": 30}}, "keep one"),
        ({"search": {}}, "nothing sets the thresholds"),
        ({"stage": [{"segments": 2, "segment_length": 2}]}, "shorter than one SFT"),
        ({"data": {"files": ["missing*.sft"]}}, "No file matches"),
        ({"format_version": 2}, "upgrade"),
    ],
)
def test_mistakes_are_refused_before_any_work(data, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        cwslide.search(config([data]) | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_sfts_too_long_for_the_frequency_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"too long.*at most 3\d\d\d s"):
        cwslide.search(config([simulated(tmp_path / "data.h5", 1, 999, 1001, t_sft=7200)], {"freq": 1000}))


def test_a_mistake_on_the_command_line_exits_with_2(data, tmp_path):
    done = cli("search", write_toml(tmp_path / "a.toml", config([data], snr=-1)), "--out", tmp_path, status=2)
    assert "search.snr" in done.stderr and not done.stdout
