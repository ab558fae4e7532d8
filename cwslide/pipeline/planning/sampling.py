"""The work of a stage, counted by running a sample of it on the real lattice and kernels."""

import itertools
from collections.abc import Sequence

import numpy as np

from cwslide.demod import work as counter
from cwslide.pipeline.planning.forecast import Forecaster
from cwslide.pipeline.planning.timings import NOMINAL
from cwslide.stackslide import engine, partition
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.stage import Setup
from cwslide.stackslide.workload import Workload

_SECONDS = 0.5  # nominal, for each stage's sample, so that its size does not depend on the machine
_MAX_UNITS = 5000
_NOTHING = engine.Selection(np.inf, 1)
_BY_TRACK = [counter.TRACKS, counter.TRACKS_PLACED, counter.TRACK_ADDITIONS]


def measure_workloads(forecaster: Forecaster, setups: Sequence[Setup]) -> None:
    """Replace the forecaster's estimates for these steps, except where even a sample would take too long."""
    for i, setup in enumerate(setups):
        previous, rng = setups[i - 1] if i else None, np.random.default_rng(i)
        if (previous, setup) not in forecaster.measured:
            estimate = forecaster.workload(setups, i)
            seconds = NOMINAL.seconds(estimate.work, setup.method)
            if previous is None:
                counted = _sweep(forecaster, setup, seconds / estimate.work[counter.BATCHES], rng)
            else:
                counted = _region(forecaster, previous, setup, i == 1, seconds, rng)
            forecaster.measured[previous, setup] = counted or estimate


def _sweep(forecaster: Forecaster, setup: Setup, cell_seconds: float, rng: np.random.Generator) -> Workload | None:
    stage, band = forecaster.stage(setup, True), forecaster.problem.typical_band
    if cell_seconds > 2 * _SECONDS or forecaster.estimate(None, setup, True).work[counter.TRACKS] > 1e9:
        return None
    units = list(itertools.islice(partition.patches(stage), _MAX_UNITS))
    if len(units) == _MAX_UNITS:
        return None
    cells = [(unit, cell) for unit in units for cell in range(unit.cell[0], unit.cell[-1] + 1)]
    count = min(max(int(2 * _SECONDS / cell_seconds), 3), len(cells))
    outcomes, points = [], 0
    for unit, cell in (cells[k] for k in rng.choice(len(cells), count, replace=False)):
        one = partition.Patch(unit.box, unit.points.take(unit.cell == cell), unit.cell[unit.cell == cell])
        outcomes.append(engine.sweep(band, stage, _NOTHING, one))
        points += len(one.cell)
    sample = engine.merge(outcomes, 0)
    by_points = sum(len(unit.cell) for unit in units) / points
    work = sample.work * (len(cells) / count)
    work[_BY_TRACK] = sample.work[_BY_TRACK] * by_points
    return Workload(sample.templates * by_points, work)


def _region(
    forecaster: Forecaster, previous: Setup, setup: Setup, follows_first: bool, seconds: float, rng: np.random.Generator
) -> Workload | None:
    if seconds > _SECONDS / 2:
        return None
    stage, region = forecaster.stage(setup, False), forecaster.region(previous, setup, follows_first)
    sky = forecaster.stage(previous, follows_first).tiling.grid.draw(min(max(int(_SECONDS / seconds), 4), 400), rng)
    candidates = Candidates.of(sky, stage.space.draw(len(sky), rng)[1])
    batches = partition.refine_batches(stage, region, candidates)
    band = forecaster.problem.typical_band
    sample = engine.merge([engine.refine(band, stage, region, _NOTHING, batch) for batch in batches], 0)
    return Workload(max(sample.templates, 1), sample.work).times(1 / len(sky))
