"""Rescoring: what each step gains and costs, whether its rates in noise are as forecast, and W6's depth in a survey."""

import itertools
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize

import cwslide
from benchmarks import release, released, year
from benchmarks.fit_rescoring import EVERYONE, rescored_noise
from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.cost.sampling import white_noise
from cwslide.pipeline.planning.cost.timings import NOMINAL
from cwslide.pipeline.planning.optimize.target import Planner
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.report import survey_tables
from cwslide.pipeline.settings.display import show_duration
from cwslide.stackslide import engine
from cwslide.stackslide.partition import Partition
from cwslide.stackslide.prediction import rescored
from cwslide.stackslide.prediction.statistics import Threshold
from tests.helpers import DAY, simulated, stage_list

RATE = 3e-7  # of candidates for each template, at which the gains are compared
TAILS = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3)  # of the screen


def w3_stage(folder):
    """Return W3's forecaster, and the first stage that is planned for it with no rescoring, plain and rescored."""
    forecaster = Forecaster(open_problem(year.data(folder) | {"search": {"snr": 25.9}}))
    plain = forecaster.problem.setup(44, 2.1875 * DAY, 0.55, 0.067, "resample")
    return forecaster, plain, replace(plain, rescore=True)


def snr_needed(response, threshold):
    return optimize.brentq(lambda snr: response.chance(threshold, snr**2 * EVERYONE).mean() - 0.9, 10, 50)


def rescoring_gain(folder, repeats):
    """The SNR that 90% of signals need in W3's first stage, for equal candidates in noise. It draws the figure too."""
    forecaster, plain, setup = w3_stage(folder)
    stage = forecaster.stage(setup, True)
    law = stage.segments.noise
    sums = forecaster.monte_carlo_response(plain, 25**2 * EVERYONE, 256 * repeats)
    response = forecaster.monte_carlo_response(setup, 22**2 * EVERYONE, 256 * repeats)
    needed = snr_needed(sums, Threshold(law.threshold(RATE)))
    rng = np.random.default_rng(0)
    gains = []
    for tail in TAILS:
        screen = law.threshold(tail)
        wanted = 60 * tail / 10 / RATE  # crossings through the gate, of which 60 pass
        through_gate, sigmas = rescored_noise(forecaster, stage, screen, rng, wanted, seconds=2.0 * repeats)
        paired = np.quantile(sigmas, 1 - RATE / (tail * through_gate))
        hurdles = [(sums, Threshold(screen)), (response.gate, Threshold(screen)), (response, Threshold(screen, paired))]
        gains.append([needed / snr_needed(*hurdle) for hurdle in hurdles])
        print(f"screen at {tail:.0e}: gains {np.round(gains[-1], 3)} past the screen, the gate and the pairs")
    polarised = needed / snr_needed(response.gate, Threshold(law.threshold(10 * RATE)))
    print(f"the plain sum needs an SNR of {needed:.1f}; the gate alone, at the same rate, gains {polarised:.3f}")

    figure = Figure(figsize=(6.5, 3.2), layout="constrained")
    ax = figure.subplots()
    screen_alone, _, whole = np.transpose(gains)
    ax.semilogx(TAILS, screen_alone, ":", color="0.4", label="bound: every crossing followed")
    ax.semilogx(TAILS, whole, "o-", label="one polarisation, then pairs")
    ax.axhline(polarised, color="C1", linestyle="--", label="the gate alone, with no pairs")
    ax.set(xlabel="share of the templates of noise that cross the screen", ylabel="gain in amplitude", ylim=(1, None))
    ax.legend(frameon=False)
    figure.savefig(release.ROOT / "docs" / "images" / "rescoring.png", dpi=110)


def rescoring_kernels(folder, repeats):
    """The cost of a template with and without rescoring, and that of a crossing, from the same cells in one run."""
    forecaster, _, setup = w3_stage(folder)
    stage = forecaster.stage(setup, True)
    law = stage.segments.noise
    noise = white_noise(forecaster, stage.space, np.random.default_rng(0))
    partition = Partition(stage)
    count = partition.feasible(1e5)
    patches = [patch for unit in range(count // 7, count, count // 5) for patch in partition.unit(unit, count)]
    selections = {
        "plain": engine.Selection(law.threshold(RATE), 10_000),
        "with a screen that nothing crosses": engine.Selection(law.threshold(1e-12), 10_000, rescore_threshold=6.0),
        "with a screen at 1e-3": engine.Selection(law.threshold(1e-3), 10_000, rescore_threshold=6.0),
    }
    runs = {name: [] for name in selections}
    for _, (name, selection) in itertools.product(range(repeats + 1), selections.items()):
        runs[name].append(next(engine.sweep_in_batches(noise, stage, selection, patches, np.inf)))
    best = {name: min(outcomes[1:], key=lambda outcome: outcome.seconds.total) for name, outcomes in runs.items()}
    for name, outcome in best.items():
        demod, sums, total = np.array(outcome.seconds) / outcome.templates * 1e9
        print(f"{name}: {total:.3f} ns a template, of which {demod:.3f} demodulate and {sums:.3f} sum and rescore")
    _, bare, busy = best.values()
    extra = busy.seconds.sums - bare.seconds.sums
    flop = counter.flops(busy.work)[1] - counter.flops(bare.work)[1]
    print(f"a crossing: {extra / (1e-3 * busy.templates) * 1e9:.0f} ns, at {flop / extra / 1e9:.0f} Gflop/s")


def rescoring_rates(folder, repeats):
    """The noise past each threshold over its forecast, in gappy data from unequal detectors (within 25%)."""
    cases = {
        "two detectors, 30 x 2 d": ({"H1": 1e-23, "L1": 2.5e-23}, 0.6, (30, 2), {}),
        "three detectors, 80 x 12 h": ({"H1": 1e-23, "L1": 1.5e-23, "V1": 4e-23}, 0.5, (80, 0.5), {}),
        "one detector, 120 x 6 h": ({"L1": 1e-23}, 0.7, (120, 0.25), {}),
        "one direction, 8 x 7 d": ({"H1": 2e-23, "L1": 1e-23}, 0.4, (8, 7), {"alpha": 6.12, "delta": 1.03}),
    }
    for number, (name, (levels, duty, segments, sky)) in enumerate(cases.items()):
        more = {"detectors": list(levels), "sqrt_sn": levels, "duty_cycle": duty, "seed": number}
        files = [simulated(folder / f"{number}.h5", 60, 299.7, 300.5, **more)]
        spins = {"f1dot": [-2e-8, 0.0], "f2dot": [0.0, 2e-16]} if sky else {"f1dot": [-2e-9, 0.0]}
        config = {
            "data": {"files": files},
            "space": {"freq": [300.0, 300.2], **spins, **sky},
            "search": {"snr": 10.5 * (60 / np.prod(segments)) ** 0.5 * (segments[0] / 44) ** 0.15, "followup": False},
            "stage": stage_list(segments, mismatch=0.6, coarse_mismatch=0.2, rescore=True),
        }
        found = cwslide.validate(config, folder / f"v{number}", signals=100, noise_runs=2 * repeats, noise_seconds=1)
        (stage,) = found["stages"]
        rates = [
            f"{row['step']} {row['crossings'] / row['expected']:.2f} of {row['expected']:.0f}"
            for row in stage["rescoring"]
        ]
        lost = stage["dismissal"]
        print(f"{name}: {', '.join(rates)}; {lost['lost']} of {lost['signals']} signals lost (10%); {found['verdict']}")


def gate_share(folder, repeats):
    """W3's least cost by the planner's estimates, for each share of the dismissals that a gate may take."""
    config = year.data(folder) | {"search": {"snr": 25.9}}
    for rescored.GATE_SHARE in (0.35, 0.5, 0.65, 0.8, 0.9):
        planner = Planner(Forecaster(open_problem(config)), NOMINAL)
        print(f"{rescored.GATE_SHARE}: {planner.objective.seconds(*planner.estimated_best(None)):.0f} s", flush=True)


def w6_survey(folder, repeats):
    """The forecast for W6's depth from 30 to 250 Hz. Release 0.2.0's is about 4.4 CPU years."""
    made = cwslide.plan(released.w6_settings(folder, 30, 250))
    print(*("  ".join(row) for row in survey_tables.tiers(made).rows), sep="\n")
    print(f"{show_duration(made['cpu_seconds'])} of CPU, or {made['cpu_seconds'] / 32 / DAY:.1f} d on 32 cores (7)")
