"""Workloads W1, W2 and W5: one semi-coherent stage beside Weave and HierarchSearchGCT, at equal sensitivity.

Sensitivity is the mean loss of summed 2F at the loudest template, over 50 noise-free signals that share one
data set. Every code searches all of it, blind. The peers' other settings are timed on that search.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

import cwslide
from benchmarks import gct, weave
from benchmarks.measure import ratio, search
from cwslide.signals.source import SPINS
from cwslide.stackslide.stage import Setup, build_stage
from tests.helpers import ASD, DAY, START, random_source, sft_times, space

SIGNALS = 50  # which measure a mean loss to about 0.01
SNR = 30.0  # of each: with no noise, only its square matters, as the unit of the loss
LONG_LIST = 40_000  # templates, which hold the loudest of every signal
REFERENCE = (0.5, 0.3)  # Weave's semi-coherent and coherent mismatches, whose loss the others must match
SAME_LOSS = 0.01  # within which another setting counts as equally sensitive
GRIDS = [(0.15, 0.3, 0.15, 0.5), (0.25, 0.3, 0.1, 0.8), (0.1, 0.15, 0.1, 1.0), (0.3, 0.5, 0.2, 0.6)]  # see gct.run
ALL_SKY = {"freq": [100.0, 100.05], "f1dot": [-1e-9, 0.0]}
CAS_A = {"alpha": 6.12377, "delta": 1.02646, "freq": [300.0, 300.05], "f1dot": [-2.9e-8, -2.7e-8]}


@dataclass(frozen=True)
class Workload:
    """A space in gapless H1 and L1, and the settings with which each code searches it."""

    segments: int
    days_each: int
    ranges: dict  # our [space], less its reference time
    band: tuple[float, float]  # Hz, of the SFTs
    our_pair: tuple[float, float]  # our mismatch and coarse mismatch
    other_pairs: list  # of Weave's, beside REFERENCE
    loop_target: float  # times the fastest peer's speed
    process_target: float | None = None
    grids: list = field(default_factory=lambda: GRIDS)  # of HierarchSearchGCT
    setup_options: tuple = ()  # of lalpulsar_WeaveSetup

    @property
    def days(self):
        """The span of the data."""
        return self.segments * self.days_each

    @property
    def where(self):
        """Our [space], with the reference time in the middle of the data."""
        return self.ranges | {"ref_time": START + self.days * DAY // 2}

    @property
    def config(self):
        """Our settings, less their [data]."""
        stage = {"segments": self.segments, "segment_length": f"{self.days_each} d"}
        stage |= {"mismatch": self.our_pair[0], "coarse_mismatch": self.our_pair[1]}
        return {"space": self.where, "search": {"toplist": 1000, "followup": False}, "stage": [stage]}

    @cached_property
    def bank(self):
        """A bank of the space, for its metric."""
        spins = {name: self.ranges[name] for name in SPINS if name in self.ranges}
        sky = {name: tuple(np.resize(self.ranges[name], 2)) for name in ("alpha", "delta") if name in self.ranges}
        box = space(**spins, **sky, ref_time=self.where["ref_time"])
        setup = Setup(self.segments, self.days_each * DAY, 0.5, 0.5, "dirichlet")
        return build_stage(sft_times(self.days), box, setup, True).bank

    @cached_property
    def sources(self):
        """The signals, which are spread evenly in frequency and at random in the rest."""
        rng = np.random.default_rng(self.days)
        box = self.bank.space
        sources = []
        for share in (np.arange(SIGNALS) + rng.random(SIGNALS)) / SIGNALS:
            drawn = {"alpha": rng.uniform(*box.alpha), "delta": np.arcsin(rng.uniform(*np.sin(box.delta)))}
            drawn |= {"f1dot": rng.uniform(*box.spins[1]), "f2dot": rng.uniform(*box.spins[2])}
            sources.append(random_source(rng, box.spins[0, 0] + share * box.widths[0], box.ref_time, **drawn))
        return sources

    def losses(self, top):
        """Return the share of each source's summed 2F that a top list loses."""
        return 1 - weave.loudest_near(self.bank, top, self.sources) / SNR**2


W1 = Workload(10, 1, ALL_SKY, (99.85, 100.2), (0.35, 0.7), [(0.35, 0.35)], 60, process_target=12)
W2 = Workload(
    60,
    1,
    ALL_SKY | {"alpha": [2.0, 2.4], "delta": [0.3, 0.7]},
    (99.85, 100.2),
    (0.7, 0.6),
    [(0.45, 0.35), (0.7, 0.25)],
    40,
)
W5 = Workload(
    10,
    4,
    CAS_A | {"f2dot": [0.0, 1.9e-17]},
    (299.7, 300.35),
    (0.4, 0.55),
    [(0.35, 0.35), (0.4, 0.4)],
    40,
    grids=[],
    setup_options=("--metric-type=directed", "--spindowns=2"),
)


def w1(folder, repeats):
    """Compare the codes on the whole sky."""
    compare(W1, folder, repeats)


def w2(folder, repeats):
    """Compare the codes on many segments."""
    compare(W2, folder, repeats)


def w5(folder, repeats):
    """Compare the codes on one direction and two spin-downs."""
    compare(W5, folder, repeats)


def compare(workload, folder, repeats):
    """Print our speed over the peers', first at Weave's reference settings and then at their best of equal loss."""
    setup = weave.setup(folder, workload.segments, workload.days_each * DAY, *workload.setup_options)
    our_loop = time_in_noise(workload, folder, setup, repeats)

    signals = [(source, SNR) for source in workload.sources]
    files = weave.sft_files(folder / "signals", workload.days, *workload.band, signals, noise=False)
    losses = our_losses(workload, files)
    print(f"our loss at {workload.our_pair}: {losses.mean():.3f} +- {losses.std() / np.sqrt(SIGNALS):.3f}")

    by_weave = try_weave(workload, setup, files)
    allowed, _ = by_weave[REFERENCE]
    seconds, best = fastest_within(by_weave, allowed + SAME_LOSS)
    target = None if workload.grids else workload.loop_target
    ratio(f"search loop against Weave's fastest pair of that loss, {best}", seconds, our_loop, target)
    if workload.grids:
        seconds, _ = fastest_within(by_weave | try_gct(workload, folder, files), allowed + SAME_LOSS)
        ratio("search loop against the fastest peer of that loss", seconds, our_loop, workload.loop_target)
    if losses.mean() > allowed:
        print("OUR LOSS IS THE GREATER, so these ratios do not count.")


def time_in_noise(workload, folder, setup, repeats):
    """Print our speed over Weave's at its reference settings, and return the CPU seconds of each of our loops."""
    files = weave.sft_files(folder / "noise", workload.days, *workload.band)
    theirs = [weave.run(setup, workload.where, REFERENCE, "-I", files) for _ in range(max(repeats // 3, 1))]
    config = workload.config | {"data": {"files": [files]}}
    search(folder, config, "--threads", 1)  # may compile the kernels
    usages, summaries = zip(*(search(folder, config, "--threads", 1) for _ in range(repeats)), strict=True)
    stages = [summary["stages"][0] for summary in summaries]

    our_loop = [stage["cpu_seconds"] for stage in stages]
    ratio("search loop, CPU", [run.loop for run in theirs], our_loop)
    their_wall = [run.usage.wall for run in theirs]
    ratio("whole process, wall", their_wall, [usage.wall for usage in usages], workload.process_target)
    their_sums = [run.header["CPU SEMISEG SUM2F"] / run.header["NSEMITPL"] for run in theirs]
    our_sums = [stage["stack_seconds"] / stage["templates"] for stage in stages]
    ratio("track sums per template and segment", their_sums, our_sums, 4, "ns", 1e9 / workload.segments)
    print(
        f"peak memory {usages[0].memory / 1e9:.2f} GB; "
        f"templates {stages[0]['templates']:.3g}, Weave's {theirs[0].header['NSEMITPL']:.3g}"
    )
    return our_loop


def our_losses(workload, files):
    """Return our loss on each of the signals in those files."""
    blind = {
        "data": {"files": [files], "sqrt_sn": ASD},
        "search": {"toplist": LONG_LIST, "followup": False, "vetoes": False},
    }
    return workload.losses(cwslide.search(workload.config | blind, threads=1).candidates[0])


def try_weave(workload, setup, files):
    """Return Weave's mean loss and the seconds of its loop, for each pair of mismatches."""
    tried = {}
    for pair in (REFERENCE, *workload.other_pairs):
        run = weave.run(setup, workload.where, pair, "-I", files, "-n", LONG_LIST, f"--Fstat-assume-sqrtSX={ASD},{ASD}")
        tried[pair] = (workload.losses(run.top).mean(), run.loop)
        print(f"Weave's loss at {pair}: {tried[pair][0]:.3f}, in a loop of {run.loop:.1f} s", flush=True)
    return tried


def try_gct(workload, folder, files):
    """Return HierarchSearchGCT's mean loss and the seconds of its loop, for each of its grids."""
    tried = {}
    options = ["-n", LONG_LIST, f"--assumeSqrtSX={ASD},{ASD}"]
    for grid in workload.grids:
        run = gct.run(folder, files, sft_times(workload.days), workload.bank.space, workload.days, grid, *options)
        tried[grid] = (workload.losses(run.top).mean(), run.loop)
        print(f"HierarchSearchGCT's loss at {grid}: {tried[grid][0]:.3f}, in a loop of {run.loop:.1f} s", flush=True)
    return tried


def fastest_within(tried, most_loss):
    """Return the seconds and the settings of the fastest that lost at most that much."""
    return min((seconds, settings) for settings, (loss, seconds) in tried.items() if loss <= most_loss)
