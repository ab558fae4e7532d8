"""Whole searches whose given stages are rescored."""

import pytest

import cwslide
from tests.helpers import DAY, SCO_X1, SCO_X1_ORBITS, START, simulated, stage_list

MIDDLE = START + 3 * DAY
SKY = {"alpha": 2.2, "delta": 0.5}
SPINS = {"freq": [100.0, 100.004], "f1dot": [-1e-9, 0.0], "ref_time": MIDDLE}
SIGNAL = {"freq": 100.0023, "ref_time": MIDDLE, "snr": 20, "cosi": 0.3, "psi": 0.4}
ORBIT = {"asini": 2.03, "period": 68023.85, "tasc": START + 433_900}
# The space, the source, the stages' segments and days, and the SFTs' length.
KINDS = {
    "patch": (SPINS | {"alpha": [2.0, 2.4], "delta": [0.3, 0.7]}, SKY | {"f1dot": -3e-10}, [(12, 0.5), (3, 2)], 1800),
    "young": (SPINS | SKY | {"f2dot": [0, 2e-15]}, SKY | {"f1dot": -7e-10, "f2dot": 1e-15}, [(12, 0.5), (3, 2)], 1800),
    "binary": (
        {"freq": [100.0, 100.004], **SCO_X1, **SCO_X1_ORBITS, "asini": [2.0, 2.1]},
        SCO_X1 | ORBIT,
        [(30, 0.2), (12, 0.5)],
        300,
    ),
}


def settings_of(folder, kind, snr=20):
    """The settings of a search with plain stages, and the source in its data."""
    space, where, stages, t_sft = KINDS[kind]
    source = SIGNAL | where | {"snr": snr}
    files = [simulated(folder / "data.h5", 6, 99.8, 100.2, [source], t_sft=t_sft, duty_cycle=0.8)]
    return {"data": {"files": files}, "space": space, "search": {"snr": 16}, "stage": stage_list(*stages)}, source


def with_keys(settings, **keys):
    return settings | {"stage": [stage | keys for stage in settings["stage"]]}


def findings(result):
    counts = [(stage["threshold"], stage["rescore_threshold"], stage["crossings"]) for stage in result.stages]
    return counts, [table.tolist() for table in result.candidates], [found["two_f"] for found in result.detections]


@pytest.fixture(scope="module", params=KINDS)
def run(request, tmp_path_factory):
    settings, source = settings_of(tmp_path_factory.mktemp("rescored"), request.param)
    return settings, source, cwslide.search(with_keys(settings, rescore=True), threads=1)


def test_a_source_is_found_once(run):
    _, source, result = run
    (found,) = result.detections
    assert all(stage["rescore_threshold"] > 1 and stage["candidates"] for stage in result.stages)
    assert found["two_f"] == pytest.approx(404, abs=3 * 40)
    for name, value in source.items():
        if name in ("alpha", "delta", "freq", "f1dot", "f2dot", *ORBIT) and found[f"{name}_error"]:
            assert abs(found[name] - value) < 4 * found[f"{name}_error"], name


@pytest.mark.parametrize("index", [0, 1])
def test_the_candidates_keep_their_plain_sums(run, index):
    """The margins of a rescored stage's rows move their bins a little, and so the sums."""
    settings, _, result = run
    *earlier, last = result.summary["config"]["stage"][: index + 1]
    stages = [*earlier, last | {"rescore": False, "rescore_threshold": None}]
    plain = cwslide.search(settings | {"stage": stages, "search": {"followup": False}}, threads=1)
    loudest = plain.candidates[index]["sum_two_f"].max()
    assert result.candidates[index]["sum_two_f"].max() == pytest.approx(loudest, rel=0.02)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_saved_plan_gives_the_same_result(run, threads):
    result = run[2]
    assert findings(cwslide.search(result.summary["config"], threads=threads)) == findings(result)


def test_given_stages_without_the_key_are_plain(tmp_path):
    settings, _ = settings_of(tmp_path, "young")
    result = cwslide.search(settings, threads=1)
    assert all(stage["rescore_threshold"] is None for stage in result.stages)
    assert not any("rescore" in stage or "rescore_threshold" in stage for stage in result.summary["config"]["stage"])
    ruled_out = with_keys(settings, rescore=False) | {"search": {"snr": 16, "rescore": False}}
    assert findings(cwslide.search(ruled_out, threads=1)) == findings(result)


def test_a_source_that_clips_the_amplitudes_bytes_is_found(tmp_path):
    settings, source = settings_of(tmp_path, "young", snr=1000)
    (found,) = cwslide.search(with_keys(settings, rescore=True), threads=1).detections
    assert found["freq"] == pytest.approx(source["freq"], abs=1e-7)
