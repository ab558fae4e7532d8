"""A machine is timed once, and its timings are kept."""

import json
from types import SimpleNamespace

import pytest

from cwslide.pipeline.planning.cost import calibration
from cwslide.pipeline.planning.cost.timings import NOMINAL, Timings


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """The calibrations that are made with an empty cache. The nth finds every kernel n + 1 times too slow."""
    made = []

    def calibrate():
        made.append(Timings(dict.fromkeys(NOMINAL.scales, len(made) + 2.0)))
        return made[-1]

    monkeypatch.setenv("CWSLIDE_CACHE", str(tmp_path))
    monkeypatch.setattr(calibration, "calibrate", calibrate)
    return made


def in_a_new_process():
    calibration._cached_or_measured.cache_clear()
    return calibration.machine_timings()


def test_a_later_process_reads_the_cache_until_it_is_asked_to_recalibrate(runs):
    assert [in_a_new_process(), in_a_new_process()] == [runs[0], runs[0]]
    assert [calibration.machine_timings(recalibrate=True), in_a_new_process()] == [runs[1], runs[1]]
    assert len(runs) == 2


@pytest.mark.parametrize(
    "text",
    [
        "{",
        json.dumps({"format_version": calibration.VERSION + 1, "scales": NOMINAL.scales}),
        json.dumps({"format_version": calibration.VERSION, "scales": NOMINAL.scales | {"sums": 0}}),
        json.dumps({"format_version": calibration.VERSION, "scales": {"sums": 1}}),
    ],
)
def test_a_cache_that_cannot_be_used_is_replaced(runs, text):
    calibration.cache_path().write_text(text)
    assert [in_a_new_process(), in_a_new_process()] == [runs[0], runs[0]]


def test_another_cpu_has_a_cache_of_its_own(runs, monkeypatch):
    here = calibration.machine_timings()
    monkeypatch.setattr(calibration, "machine", lambda: "another")
    assert [here, calibration.machine_timings()] == runs


def test_the_settings_choose_between_this_machine_and_the_reference(runs, problem_of):
    assert calibration.timings_for(problem_of(snr=20, calibrate=False)) == NOMINAL and not runs
    assert calibration.timings_for(problem_of(snr=20, calibrate=True)) == runs[0]


def test_a_real_calibration_finds_each_kernel_within_a_factor_of_30_of_the_reference():
    scales = calibration.calibrate(repeats=1).scales
    assert scales.keys() == NOMINAL.scales.keys() and all(1 / 30 < scale < 30 for scale in scales.values())


def test_the_calibration_is_the_time_that_a_quarter_of_the_runs_beat_over_the_reference_machines(monkeypatch):
    times = iter([[9, 9, 9, 4], [2, 9, 3, 9], [9, 1, 9, 9], [0, 0, 0, 0], [9, 9, 9, 9]])
    monkeypatch.setattr(calibration, "_time_kernels", lambda *_: next(times))
    monkeypatch.setattr(calibration, "REFERENCE_SECONDS", {"resample": 1, "dirichlet": 2, "sums": 3, "layout": 8})
    assert calibration.calibrate(repeats=5).scales == {"resample": 2, "dirichlet": 0.5, "sums": 1, "layout": 0.5}


def test_each_kernel_is_timed_where_it_runs(monkeypatch):
    def outcome(demod, sums, layout):
        return SimpleNamespace(seconds=SimpleNamespace(demod=demod, sums=sums, total=demod + sums + layout))

    merged = iter([outcome(45, 10, 10), outcome(53, 105, 180)])
    engine = SimpleNamespace(
        Selection=lambda *_: None,
        sweep=lambda *_: outcome(8, 95, 170),
        refine=lambda *_: None,
        merge=lambda *_: next(merged),
    )
    monkeypatch.setattr(calibration, "engine", engine)
    monkeypatch.setattr(calibration, "partition", SimpleNamespace(patches=iter))
    monkeypatch.setattr(calibration, "region_after", lambda *_: None)
    assert calibration._time_kernels(None, "abc", []) == [8, 45, 105, 180]
