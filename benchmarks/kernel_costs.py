"""Fit the planner's table of nanoseconds for each unit of counted work, over varied stages.

Run `python -m benchmarks.kernel_costs` after changing a kernel, and put the result in pipeline/timings.py.
"""

import numpy as np
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from cwslide.demod.band import prepare
from cwslide.demod.work import FLOPS
from cwslide.pipeline.planning.forecast import region_after
from cwslide.pipeline.planning.timings import NANOSECONDS
from cwslide.stackslide import engine, partition, workload
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.stage import Setup, build_stage
from tests.helpers import DAY, START, make_data, space

TRIALS, REPEATS = 36, 3


def timed(run):
    outcomes = [run() for _ in range(REPEATS)]
    return outcomes[0].work, np.median([outcome.seconds for outcome in outcomes], axis=0)


def trial(band, rng):
    """The work and seconds of part of a random sweep, and of refinement after it."""

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    days, length = spread(10, 60), round(spread(0.4, 4) * 48) / 48
    where = space((100, 100 + spread(0.02, 0.2)), (-spread(2e-10, 3e-9), 0), ref_time=START + 30 * DAY)
    setup = Setup(int(days / length), length * DAY, spread(0.15, 1), spread(0.3, 1.5), "resample")
    first = build_stage(band.schedule, where, setup, True)
    count = max(int(60 / length / spread(2, 8)), 1)
    setup = Setup(count, 60 * DAY / count, spread(0.2, 0.8), 1e-4 if count == 1 else spread(0.3, 1), "dirichlet")
    second = build_stage(band.schedule, where, setup, False)
    region, nothing = region_after(first, second, True), engine.Selection(1e9, 10)
    units = list(partition.patches(first))
    unit = units[len(units) // 2]
    size = workload.of_region(second, region, 1800).templates
    sky = first.tiling.grid.draw(int(np.clip(1e5 / size, 1, 100)), rng)
    batches = partition.refine_batches(second, region, Candidates.of(sky, where.draw(len(sky), rng)[1]))
    swept = timed(lambda: engine.sweep(band, first, nothing, unit))
    if size > 3e5:
        return swept, None
    return swept, timed(lambda: engine.merge([engine.refine(band, second, region, nothing, b) for b in batches], 0))


def fit(kernel, runs, seconds):
    names = list(NANOSECONDS[kernel])
    work = np.array([[run[0][list(FLOPS).index(name)] for name in names] for run in runs], float)
    relative = work / np.array([seconds(run[1]) for run in runs])[:, None]
    scale = relative.mean(axis=0)
    costs = nnls(relative / scale, np.ones(len(runs)))[0] / scale
    table = {name: float(f"{cost * 1e9:.2g}") for name, cost in zip(names, costs, strict=True)}
    print(f'"{kernel}": {table},  # scatter {np.std(relative @ costs):.0%}')


def main():
    band, rng = prepare(make_data(60, 99.9, 0.4, seed=0)), np.random.default_rng(0)
    sweeps, refinements = zip(*(trial(band, rng) for _ in range(TRIALS)), strict=True)
    refinements = [run for run in refinements if run]
    fit("resample", sweeps, lambda seconds: seconds[0])
    fit("dirichlet", refinements, lambda seconds: seconds[0])
    fit("sums", [*sweeps, *refinements], lambda seconds: seconds[1])
    fit("layout", [*sweeps, *refinements], lambda seconds: seconds[2] - seconds[0] - seconds[1])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
