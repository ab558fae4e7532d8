"""Fit the constants by which noise candidates are forecast to survive, and the stages' correlation at a signal.

Run `python -m benchmarks.fit_survivors`. Its results go in survivors.py and statistics.py of stackslide/prediction.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from benchmarks.fitting import rounded
from benchmarks.sampled_searches import samples
from cwslide.demod.dirichlet import Prefiltered
from cwslide.demod.track import track
from cwslide.demod.whitened import prepare
from cwslide.signals.geometry import antenna
from cwslide.stackslide import engine
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.prediction import survivors
from cwslide.stackslide.stage import Setup, build_stage
from tests.helpers import DAY, START, make_data, random_source, space

SEARCHES = 24


def errors(constants, searches):
    """Return the logs of the later stages' crossings and candidates over their estimates, and the error of each.

    Each stage is estimated from the candidates that it was really given.
    """
    logs = []
    sigmas = []
    for search in searches:
        found = np.array([[stage.crossings, stage.candidates] for stage in search.counts], float)
        with mock.patch.object(survivors, "CORRELATION", survivors.Correlation(*constants)):
            estimated = np.array(
                survivors.survivors([replace(stage) for stage in search.stages])
            )  # with no cached values
        expected = estimated[1:] * (found[:-1, 1:] / np.maximum(estimated[:-1, 1:], 1e-300))
        logs.append(np.log((found[1:] + 1) / (expected + 1)))
        sigmas.append(np.sqrt(0.1 + 3 / (np.maximum(found[1:], expected) + 1)))
    return np.concatenate(logs), np.concatenate(sigmas)


def shared(whitened, rng):
    """Return the correlation of two stages' sums at a signal that the first just finds."""
    times = whitened.sft_times
    where = space((100, 100.05), ref_time=START)
    setups = [Setup(count, days * DAY, 0.5, 0.5, "dirichlet") for count, days in [(30, 1), (10, 4)]]
    stages = [build_stage(times, where, setup, False) for setup in setups]
    source = random_source(rng, 100.0)
    truth = Candidates.of(source.sky[None], source.spins[None])
    phase, _ = track(whitened, source)
    signal = source.amplitudes @ antenna(times.geometry, source.sky) * np.exp(2j * np.pi * (phase % 1))
    signal *= 14 / np.linalg.norm(signal)  # the SNR
    sums = []
    for _ in range(300):
        noise = rng.standard_normal(2 * len(signal)).view(complex)
        demodulator = Prefiltered(1.0, (signal + noise) / np.sqrt(2))
        sums.append([engine.exact_sums(whitened, stage, truth, demodulator)[0] for stage in stages])
    return np.corrcoef(np.array(sums).T)[0, 1]


def report(searches):
    """Print the constants in use and the best ones, each with its bias and scatter."""
    now = np.array(survivors.CORRELATION)

    def misfit(log_factors):
        """Some constants can stand in for others, so each is held loosely to its present value."""
        logs, sigmas = errors(now * np.exp(log_factors), searches)
        return np.append(logs / sigmas, log_factors)

    best = now * np.exp(optimize.least_squares(misfit, np.zeros(len(now)), loss="soft_l1", f_scale=2).x)
    for name, constants in [("now", now), ("fitted", best)]:
        logs, sigmas = errors(constants, searches)
        well_counted = logs[sigmas[:, 1] < 0.55, 1]
        print(f"{name}: Correlation{rounded(constants)}")
        print(
            f"  candidates over estimates {np.exp(well_counted.mean()):.2f}, scatter {np.exp(well_counted.std()):.2f}"
        )
    correlation = shared(prepare(make_data(40, 99.85, 0.35, seed=0)), np.random.default_rng(0))
    print(f"_SHARED is at most {correlation:.2f}, at the signal itself; each stage's own mismatch lowers it")


if __name__ == "__main__":
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        report(list(samples(Path(folder), SEARCHES)))
