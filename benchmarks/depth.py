"""The 90% depth at one CPU budget: our planned hierarchy beside the best Weave set-up found, with its follow-up.

Weave's set-ups are costed from its own template counts and unit times, and ranked by a model of their loss. The best
few are then measured on a patch of sky over a wider band that holds many signals. A signal counts as found if it would
be among the whole search's loudest 1000 templates, which are taken to be followed up at no cost and with no loss.
"""

from subprocess import CalledProcessError

import numpy as np
from scipy import special

import cwslide
from benchmarks import weave
from cwslide.pipeline.report.tables import show_segments
from cwslide.pipeline.studies.inference import fit_efficiency, strength_at
from cwslide.stackslide.prediction.population import Population
from cwslide.stackslide.stage import Setup, build_stage
from tests.helpers import DAY, START, random_source, sft_times, simulated, space

DAYS, BUDGET, SIGNALS = 60, 150.0, 200
REF_TIME = START + DAYS * DAY // 2
BASE = 100  # Hz, at which the budget is stated and Weave's set-ups are ranked
# Weave's segments and their hours. Its set-up program fails on 72 x 20 h, 48 x 16 h and each shorter one tried.
SEGMENTS = [(64, 22.5), (60, 24), (48, 30)]
# The fine and coarse mismatches. Weave loses badly if the second is the larger.
PAIRS = [
    (fine, coarse) for coarse in (0.3, 0.45, 0.6, 0.8, 1.1) for fine in (0.6, 0.9, 1.2, 1.6, 2.2) if fine >= coarse
]
MEASURED = 3
FOLLOWED = 1000  # of a peer's loudest templates


def searched(freq):
    return {"freq": [freq, freq + 0.02], "f1dot": [-1e-9, 0.0], "ref_time": REF_TIME}


def patch_at(freq):
    """Return the space in which Weave's efficiency is measured. It has as many templates at any frequency."""
    side = BASE / freq
    sky = {"alpha": [2.0, 2.0 + 0.5 * side], "delta": [0.3, 0.3 + 0.4 * side]}
    return searched(freq) | {"freq": [freq - 0.2, freq + 0.2]} | sky


def depth(folder, repeats, freq=BASE, target=1.24):
    best = weave_depth(folder, freq, sorted(ranked(folder, freq))[:MEASURED])
    print(f"ratio {our_depth(folder, our_search(folder, freq)) / best:.2f} ({target})")


def depth_600(folder, repeats):
    """The same at 600 Hz. The sky has 36 times the templates, and the budget grows with it.

    In the budget of 100 Hz, Weave could not search even 14 of the 60 days.
    """
    depth(folder, repeats, 600, 1.35)


def our_search(folder, freq):
    files = [simulated(folder / "data.h5", DAYS, freq - 0.15, freq + 0.17)]
    return {"data": {"files": files}, "space": searched(freq), "search": {"budget": BUDGET * (freq / BASE) ** 2}}


def our_depth(folder, config, injections=40):
    """Plan for the budget, pilot the search for its cost, and measure its depth by a campaign."""
    planned = cwslide.plan(config, recalibrate=True, pilot=True)
    seconds = planned["pilot"]["cpu_seconds"]
    strengths = [planned["snr"] * factor for factor in (0.8, 0.9, 1.0, 1.1)]
    campaign = cwslide.campaign(planned["config"], folder / "campaign", injections=injections, snr=strengths, threads=1)
    found, error = campaign["sensitivity"]["90%"]["depth"]
    stages = ", ".join(map(show_segments, planned["stages"]))
    print(f"cwslide, {stages}: depth {found:.1f} +- {error:.1f} in {seconds:.0f} s", flush=True)
    return found


def weave_setup(folder, segments, length):
    return weave.setup(folder, segments, length, f"--ref-time={REF_TIME}")


def weave_depth(folder, freq, setups):
    where = searched(freq)
    plan = sft_times(DAYS)
    box = space(where["freq"], where["f1dot"], ref_time=REF_TIME)
    population = np.sqrt(Population.of(plan, box).snr_squared_at_unit_depth)
    best = 0
    for snr, (segments, length), pair, threshold, seconds in setups:
        bank = build_stage(plan, box, Setup(segments, length, 0.5, 0.5, "dirichlet"), True).bank
        curve = efficiency(folder, freq, bank, snr, weave_setup(folder, segments, length), pair, threshold)
        factor, error = strength_at(0.9, curve, population)
        found = f"depth {1 / factor:.1f} +- {error / factor**2:.1f}"
        print(f"Weave, {segments} x {length / 3600:g} h, {pair}: {found} in {seconds:.0f} s", flush=True)
        best = max(best, 1 / factor)
    return best


def ranked(folder, freq):
    """The set-ups within the budget: the SNR that a model says each needs, itself, its threshold and its cost.

    They are counted and timed at the BASE frequency, and scaled to `freq`.
    """
    growth = (freq / BASE) ** 2
    where = searched(BASE)
    files = weave.sft_files(folder / "noise", DAYS, BASE - 0.2, BASE + 0.2)
    for segments, hours in SEGMENTS:
        length = hours * 3600
        try:
            setup = weave_setup(folder, segments, length)
        except CalledProcessError:
            print(f"Weave's set-up fails on {segments} segments")
            continue
        timed = weave.run(setup, patch_at(BASE) | {"freq": where["freq"]}, (0.7, 0.5), "-I", files)
        per_coarse = timed.header["CPU COH"] / timed.header["NCOHRES"]
        per_fine = (timed.loop - timed.header["CPU COH"]) / timed.header["NSEMITPL"]
        for fine, coarse in PAIRS:
            # A segment's coarse templates do not depend on how many segments there are.
            few = weave.run(weave.setup(folder, 2, length), where, (fine, coarse), "--simulate-search").header
            seconds = per_coarse * few["NCOHRES"] * segments / 2
            if seconds > BUDGET:
                continue
            templates = weave.count_templates(setup, where, (fine, coarse))
            if (seconds := seconds + per_fine * templates) <= 1.1 * BUDGET:
                threshold = special.chdtri(4 * segments, FOLLOWED / (growth * templates))
                kept = np.exp(-0.15 * fine - 0.65 * coarse)  # fits its loss in W2
                yield (
                    np.sqrt(special.chndtrinc(threshold, 4 * segments, 0.1) / kept),
                    (segments, length),
                    (fine, coarse),
                    threshold,
                    growth * seconds,
                )


def efficiency(folder, freq, bank, snr, setup, pair, threshold):
    patch = patch_at(freq)
    rng = np.random.default_rng(int(threshold))
    sources = [
        random_source(rng, at, REF_TIME, alpha=rng.uniform(*patch["alpha"]), delta=rng.uniform(*patch["delta"]))
        for at in np.linspace(*patch["freq"], SIGNALS + 2)[1:-1]
    ]
    snrs = snr * rng.uniform(0.7, 1.1, SIGNALS)
    files = weave.sft_files(folder / "signals", DAYS, freq - 0.4, freq + 0.4, list(zip(sources, snrs, strict=True)))
    run = weave.run(setup, patch, pair, "-I", files, "-n", 100_000)
    assert run.top["sum_two_f"].min() < threshold, "the top list is too short"
    return fit_efficiency(snrs, weave.loudest_near(bank, run.top, sources, 10.0) > threshold)
