"""Which runs `validate` makes, and the files that it refuses to replace."""

from types import SimpleNamespace as Stub
from unittest.mock import Mock

import pytest

from cwslide import InputError
from cwslide.pipeline.studies.validation import command


def test_noise_runs_cover_the_share_that_their_time_allows_and_use_no_signals_noise(monkeypatch):
    monkeypatch.setattr(command, "Search", Mock())
    monkeypatch.setattr(command, "Survey", Mock())
    monkeypatch.setattr(command, "make_problem", Mock())
    monkeypatch.setattr(command, "noise_run", lambda trial, share: (share, trial.number, *[0] * 7))
    monkeypatch.setattr(command, "signal_run", lambda trial: (trial.strength, trial.number, 0, 0))
    monkeypatch.setattr(command, "run_trials", lambda search, workers, trials, run: [(t, run(t)) for t in trials[::-1]])
    plan = Stub(config=Stub(search=Stub(depth=None, snr=14.0)), seconds=lambda: 120)
    problem = Mock(scale=6, band_work=[2], typical_index=0)
    asked, steps = Stub(seed=0, noise_seconds=8, noise_runs=2, signals=3), []
    noise, signals = command._measure(problem, plan, asked, None, Stub(bar=lambda *_: steps.append))
    assert noise[0] == pytest.approx([0.2, 0.2]) and noise[1].min() > 1_000_000
    assert (signals[0].tolist(), signals[1].tolist(), sum(steps)) == ([14] * 3, [0, 1, 2], 5)


@pytest.mark.parametrize("name", ["validation.json", "corrected.toml"])
def test_an_earlier_result_is_not_replaced(monkeypatch, tmp_path, name):
    monkeypatch.setattr(command, "_problem_to_validate", lambda config: None)
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=name):
        command.validate({}, tmp_path, threads=1)
