"""Fit the planner's nanoseconds for each unit of counted work, and how far tracks share their partial sums.

Run `python -m benchmarks.fit_costs` on a quiet machine after changing a kernel. That machine becomes the reference. The
results go in pipeline/planning/cost/timings.py and stackslide/prediction/workload.py.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import lsq_linear
from threadpoolctl import threadpool_limits

from benchmarks.sampled_searches import samples
from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.calibration import kernel_seconds
from cwslide.pipeline.planning.cost.timings import NANOSECONDS, RESCORING_NANOSECONDS
from cwslide.stackslide.summing.partials import SEGMENTS
from cwslide.stackslide.summing.sums import PATTERN_COST

SEARCHES = 24
LEAST_SECONDS = 0.03  # of a stage, for its time to be fitted
LEAST_SHARE = 0.03  # of the time that a counter must explain, in the stages where it matters most


def fit(label, counts, seconds, wholes):
    """Print the nanoseconds for each of some counts {name: [run]} that best give the `seconds` [run].

    An error counts as its share of the `wholes`, which are the seconds of all the run's kernels.
    """
    scale = np.sqrt(np.array(seconds) * wholes)
    relative = np.array(list(counts.values()), float).T / scale[:, None]
    # Some counters rise and fall together. None may come out free, or the optimizer would make use of that.
    largest = np.quantile(relative, 0.95, axis=0)
    costs = lsq_linear(relative / largest, seconds / scale, bounds=(LEAST_SHARE, np.inf)).x / largest
    table = {name: float(f"{cost * 1e9:.2g}") for name, cost in zip(counts, costs, strict=True)}
    print(f'"{label}": {table},  # scatter {np.std(relative @ costs - seconds / scale):.0%} in {len(seconds)}')


def fit_kernel(kernel, stages, seconds, **more):
    """Fit one kernel's counters, and any `more` counts, to the `seconds` that it took of each stage's."""
    work = dict(zip(counter.FLOPS, np.array([stage.work for stage in stages]).T, strict=True))
    counts = {name: work[name] for name in NANOSECONDS[kernel]} | more
    fit(kernel, counts, [seconds(stage.seconds) for stage in stages], [stage.seconds.total for stage in stages])


def fit_patterns(sweeps):
    """Print the power law by which the partial sums for each track fall with the tracks for each row."""
    work = np.array([sweep.work for sweep in sweeps], float).T
    segments = work[counter.TRACKS_PLACED] / work[counter.TRACKS]
    templates = np.array([sweep.templates for sweep in sweeps])
    patterns = (work[counter.BYTES_ADDED] / templates / np.ceil(segments / SEGMENTS) - 1) / PATTERN_COST
    per_row = work[counter.TRACKS_PLACED] / (work[counter.TRANSFORMS] + work[counter.ROWS_FILTERED])
    shared = (patterns > 0) & (work[counter.BYTES_ADDED] < 0.9 * templates * segments)
    slope, level = np.polyfit(np.log(per_row[shared]), np.log(patterns[shared]), 1)
    print(f"_PATTERNS = {np.exp(level):.2g}, _PATTERNS_FALL = {-slope:.2g}  # from {shared.sum()} sweeps")


def report(searches):
    """Print every fit."""
    stages = [stage for search in searches for stage in search.counts if stage.seconds.total > LEAST_SECONDS]
    resampled = [stage for stage in stages if stage.work[counter.TRANSFORMS]]
    others = [stage for stage in stages if not stage.work[counter.TRANSFORMS]]
    fit_kernel("resample", resampled, lambda seconds: seconds.demod)
    fit_kernel("dirichlet", others, lambda seconds: seconds.demod)
    rescoring = {
        name: [stage.work[list(counter.FLOPS).index(name)] for stage in stages] for name in RESCORING_NANOSECONDS
    }
    fit_kernel("sums", stages, lambda seconds: seconds.sums, **rescoring)
    crossings = [stage.crossings for stage in stages]
    fit_kernel("layout", stages, lambda seconds: seconds.total - seconds.demod - seconds.sums, crossings=crossings)

    # Where no candidate got to the last stage, the band's time also holds the stages of its loudest template.
    plain = [one for one in searches if one.counts[-1].templates]
    n_sfts, n_bins, seconds = np.array([[one.n_sfts, one.n_bins, one.band_seconds] for one in plain]).T
    fit("band", {"bands": np.ones(len(seconds)), "sfts": n_sfts, "values": n_sfts * n_bins}, seconds, seconds)
    fit_patterns([search.counts[0] for search in searches if search.counts[0].work[counter.TRANSFORMS]])
    print("REFERENCE_SECONDS =", {kernel: float(f"{least:.3g}") for kernel, least in kernel_seconds(100).items()})


if __name__ == "__main__":
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        report(list(samples(Path(folder), SEARCHES)))
