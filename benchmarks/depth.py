"""The 90% depth at one CPU budget: our planned hierarchy beside the best single-stage Weave set-up found.

Weave's set-ups are costed from its own template counts and unit times, and ranked by a model of their loss. The
best two are then measured on a patch of sky over a wider band that holds many signals, against the threshold for
a 1% false-alarm probability in the whole search.
"""

import itertools
from subprocess import CalledProcessError

import numpy as np
from scipy import special

import cwslide
from benchmarks import weave
from cwslide.pipeline.studies.inference import fit_efficiency, strength_at
from cwslide.stackslide import statistics
from cwslide.stackslide.stage import Setup, build_stage
from tests.helpers import DAY, START, random_source, schedule, simulated, space

DAYS, BUDGET, SIGNALS = 60, 100.0, 240
WHERE = {"freq": [100.0, 100.02], "f1dot": [-1e-9, 0.0], "ref_time": START + DAYS * DAY // 2}
PATCH = WHERE | {"freq": [99.7, 100.3], "alpha": [2.0, 2.5], "delta": [0.3, 0.7]}
SEGMENTS = (90, 60, 40, 30)  # its set-up fails on 120
PAIRS = list(itertools.product((0.3, 0.5, 0.8, 1.3), (0.6, 1.2)))


def depth(folder, repeats):
    plan = schedule(DAYS)
    box = space(WHERE["freq"], WHERE["f1dot"], ref_time=WHERE["ref_time"])
    population = np.sqrt(statistics.snr_squared_at_unit_depth(plan, box))
    best = 0
    for snr, segments, pair, setup in sorted(ranked(folder, plan, box))[:2]:
        found, error, seconds = measured(folder, plan, box, snr, segments, pair, setup, population)
        print(f"Weave, {segments} segments at {pair}: depth {found:.1f} +- {error:.1f} in {seconds:.0f} s", flush=True)
        best = max(best, found)

    config = {
        "data": {"files": [simulated(folder / "data.h5", DAYS, 99.9, 100.12)]},
        "space": WHERE,
        "search": {"budget": BUDGET},
    }
    planned = cwslide.plan(config)
    seconds = cwslide.search(planned["config"]).summary["cpu_seconds"]
    strengths = [planned["snr"] * factor for factor in (0.8, 0.9, 1.0, 1.1)]
    found, error = cwslide.campaign(planned["config"], folder / "campaign", injections=SIGNALS // 4, snr=strengths)[
        "sensitivity"
    ]["90%"]["depth"]
    stages = ", ".join(f"{s['segments']} x {s['segment_length'] / DAY:.2g} d" for s in planned["stages"])
    print(
        f"cwslide, {stages}: depth {found:.1f} +- {error:.1f} in {seconds:.0f} s\nratio {found / best:.2f}, target 1.3"
    )


def threshold(segments, counts):
    return special.chdtri(4 * segments, 0.01 / counts["NSEMITPL"])


def cost(timed, counts):
    """Weave's loop over the whole sky, from the unit times of another run with the same segments."""
    coherent = timed.header["CPU COH"]
    return (
        coherent * counts["NCOHRES"] / timed.header["NCOHRES"]
        + (timed.loop - coherent) * counts["NSEMITPL"] / timed.header["NSEMITPL"]
    )


def ranked(folder, plan, box):
    """The set-ups within the budget, each with the SNR that a model says it needs."""
    files = weave.sft_files(folder / "noise", DAYS, 99.85, 100.2)
    for segments in SEGMENTS:
        length = DAYS * DAY / segments
        try:
            setup = weave.setup(folder, segments, length)
        except CalledProcessError:
            print(f"Weave's set-up fails on {segments} segments")
            continue
        timed = weave.run(setup, PATCH | {"freq": WHERE["freq"]}, (0.8, 1.2), "-I", files)
        # Counting takes Weave a while, so it counts once, and the rest follow from the lattices' four dimensions.
        base = weave.run(setup, WHERE, (1.3, 1.2), "--simulate-search").header
        for fine, coarse in PAIRS:
            finer = np.sqrt(1.3 / fine)
            counts = {
                "NSEMITPL": base["NSEMITPL"] * finer**3.8,
                "NCOHRES": base["NCOHRES"] * finer * (1.2 / coarse) ** 1.2,
            }
            if cost(timed, counts) <= 1.2 * BUDGET:
                stage = build_stage(plan, box, Setup(segments, length, fine, coarse, "dirichlet"), True)
                response = statistics.fitted_response(
                    statistics.exact_response(stage.segments, 1.0), stage.setup, 4, False, 350.0
                )
                snr = next(
                    s
                    for s in np.arange(10, 60, 0.05)
                    if response.survival(threshold(segments, counts), np.array(s * s)).mean() > 0.9
                )
                yield snr, segments, (fine, coarse), setup


def measured(folder, plan, box, snr, segments, pair, setup, population):
    counts, rng = weave.run(setup, WHERE, pair, "--simulate-search").header, np.random.default_rng(segments)
    sources = [
        random_source(rng, freq, box.ref_time, alpha=rng.uniform(*PATCH["alpha"]), delta=rng.uniform(*PATCH["delta"]))
        for freq in np.linspace(*PATCH["freq"], SIGNALS + 2)[1:-1]
    ]
    snrs = snr * rng.uniform(0.7, 1.1, SIGNALS)
    files = weave.sft_files(folder / "signals", DAYS, 99.55, 100.45, list(zip(sources, snrs, strict=True)))
    run = weave.run(setup, PATCH, pair, "-I", files, "-n", 100_000)
    assert run.top["sum_two_f"].min() < threshold(segments, counts), "the top list is too short"
    tiling = build_stage(plan, box, Setup(segments, DAYS * DAY / segments, 0.5, 0.5, "dirichlet"), True).tiling
    found = weave.loudest_near(tiling, run.top, sources, 10.0) > threshold(segments, counts)
    factor, error = strength_at(0.9, fit_efficiency(snrs, found), population)
    return 1 / factor, error / factor**2, cost(run, counts)
