"""Monte Carlo runs of whole blind searches: can the answer be trusted off the easy path?

`--repeats 3` is the full size.
"""

from dataclasses import replace
from unittest import mock

import numpy as np

import cwslide
from cwslide.cleaning.clean import clean
from cwslide.data.catalog import open_catalog
from cwslide.demod.whitened import Preprocessing
from cwslide.followup.classifier import Classifier
from cwslide.followup.residual import Residual
from cwslide.pipeline.planning import thresholds
from cwslide.signals.geometry import angles, direction
from cwslide.signals.injector import snr_squared
from tests.helpers import ASD, DAY, START, make_data, random_source, sft_times, simulated, space

SPIN = {"f1dot": [-1e-9, 0.0]}
PLANS = {  # days, duty cycle, [space], [search]
    "whole sky": (30, 1.0, {"freq": [100.0, 100.02], **SPIN}, {"snr": 20}),
    "whole sky, gaps": (60, 0.7, {"freq": [100.0, 100.05], **SPIN}, {"snr": 17}),
    "patch, fresh": (
        90,
        0.8,
        {"freq": [100.0, 100.1], **SPIN, "alpha": [2.0, 2.6], "delta": [0.1, 0.7]},
        {"snr": 19, "mode": "fresh"},
    ),
}


def random_signal(rng, low, high, snr, alpha=(0, 2 * np.pi), delta=(-np.pi / 2, np.pi / 2)):
    """Return a [[signal]] section for a source of any orientation, from `low` to `high` Hz."""
    drawn = {
        "alpha": rng.uniform(*alpha),
        "delta": np.arcsin(rng.uniform(*np.sin(delta))),
        "freq": rng.uniform(low, high),
        "f1dot": rng.uniform(-1e-9, 0),
        "cosi": rng.uniform(-1, 1),
        "psi": rng.uniform(-0.78, 0.78),
        "phi0": rng.uniform(0, 6.28),
        "snr": snr,
    }
    return {name: float(value) for name, value in drawn.items()}


def spread(rng, low, high):
    """Return a random number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def is_at(found, signal):
    """Return whether a detection, or one of its rivals, is at a signal's frequency."""
    return any(abs(peak["freq"] - signal["freq"]) < 5 * peak["freq_error"] + 1e-6 for peak in (found, *found["rivals"]))


def weak(folder, repeats):
    """Signals under the target, and what the lowered thresholds cost in noise."""
    for name, (days, duty, where, wanted) in PLANS.items():
        files = [simulated(folder / "data.h5", days, 99.85, 100.25, duty_cycle=duty)]
        config = {"data": {"files": files}, "space": where, "search": wanted | {"calibrate": False}}
        low = cwslide.plan(config)["config"]
        # The same planning, but with no threshold lowered. Setting the saved stages' thresholds anew would not do:
        # stages that cost next to nothing are planned for a weaker signal than the target.
        with mock.patch.object(thresholds, "ALLOWANCE", -1):
            high = cwslide.plan(config)["config"]
        snrs = [share * wanted["snr"] for share in (0.75, 0.85)]
        levels = cwslide.campaign(low, folder / name, snr=snrs, injections=60 * repeats, threads=1)["levels"]
        passed = [f"{each['recovered']} of {each['injections'] - each['lost']['stage 1']}" for each in levels]
        seconds = np.zeros((4 * repeats, 2))
        for seed in range(len(seconds)):
            noise = simulated(folder / "noise.h5", days, 99.85, 100.25, seed=seed + 2, timestamps=times_of(folder))
            seconds[seed] = [
                cwslide.search(plan | {"data": {"files": [noise]}}, threads=1).summary["cpu_seconds"]
                for plan in (low, high)
            ]
        more = seconds[:, 0].sum() / seconds[:, 1].sum() - 1
        print(
            f"{name}: detected {' and '.join(passed)} that passed stage 1 (target 95%); {more:+.1%} CPU in noise "
            f"(target 10%), of {seconds[:, 1].mean():.2f} s",
            flush=True,
        )


def times_of(folder):
    """Return files with the times of data.h5, so that other noise can be searched with its plan."""
    headers = open_catalog([folder / "data.h5"]).headers
    for header in headers:
        np.savetxt(folder / f"{header.detector}.txt", header.start, "%.0f")
    return {header.detector: str(folder / f"{header.detector}.txt") for header in headers}


def sparse(folder, repeats):
    """3 to 8 stretches of 10 to 48 h over 50 days. Each layout is planned once, and takes four sources in turn."""
    right = total = ambiguous = 0
    for seed in range(17 * repeats):
        rng = np.random.default_rng([1, seed])
        opens = (
            np.sort(np.append(rng.choice(np.arange(1, 23), rng.integers(1, 7), replace=False), [0, 23])) * 2.08 * DAY
        )
        ends = opens + rng.uniform(10, 48, len(opens)) * 3600
        np.savetxt(folder / "segments.txt", START + np.column_stack([opens, ends]), "%.0f")
        alpha = rng.uniform(1, 5)
        delta = rng.uniform(-1, 1)
        freq = float(rng.choice([60, 120, 191]))
        sky = [
            {"alpha": [alpha] * 2, "delta": [delta] * 2},
            {"alpha": [alpha, alpha + 0.4], "delta": [delta, delta + 0.4]},
            {},
        ][seed % 3]
        config = {"space": {"freq": [freq, freq + 0.005], **SPIN, **sky}, "search": {"snr": 16, "calibrate": False}}
        for number in range(4):
            signal = random_signal(rng, freq, freq + 0.005, rng.uniform(20, 40), **sky)
            more = {"segments": str(folder / "segments.txt"), "seed": 4 * seed + number}
            files = [simulated(folder / "data.h5", 51, freq - 0.1, freq + 0.1, [signal], **more)]
            summary = cwslide.search(config | {"data": {"files": files}}, threads=1).summary
            config = summary["config"]
            found = summary["detections"]
            template = {name: signal[name] for name in ("alpha", "delta", "freq", "f1dot")}
            truth = cwslide.fstat(files, **template)["two_f"][0]
            is_right = len(found) == 1 and found[0]["two_f"] >= 0.97 * truth
            total += 1
            if is_right:
                right += 1
                ambiguous += bool(found[0]["rivals"])
            else:
                print(f"  {seed}.{number}: 2F of {truth:.0f} at the truth, and {outcome(summary)}", flush=True)
    print(f"{right} of {total} are one detection with 97% of the true 2F (target 99%); {ambiguous} name rivals")


def outcome(summary):
    """Return what a search found, as one line of text."""
    found = {key: [round(one["two_f"]) for one in summary[key]] for key in ("detections", "outside", "vetoed")}
    counts = {key: len(summary[key]) for key in ("cleaned_lines", "disturbed")}
    return f"{found}, {counts}, {summary['cpu_seconds']:.1f} s"


def random_line(rng, low, **more):
    return {"detector": "H1", "freq": rng.uniform(low, low + 0.03), "snr": spread(rng, 0.3, 100)} | more


def during(rng):
    start = START + rng.uniform(0, 15) * DAY
    return [[start, start + spread(rng, 0.05, 10) * DAY]]


ARTEFACTS = {
    "mains": lambda rng, low: {"line": [random_line(rng, low, detector=["H1", "L1"], wander=spread(rng, 1e-7, 1e-4))]},
    "one detector": lambda rng, low: {
        "detectors": ["H1"],
        "line": [random_line(rng, low, wander=spread(rng, 1e-8, 1e-4))],
    },
    "wandering": lambda rng, low: {
        "line": [random_line(rng, low, detector=["H1", "L1"], wander=spread(rng, 1e-4, 5e-3))]
    },
    "comb": lambda rng, low: {
        "line": [random_line(rng, low - 0.05, detector=["H1", "L1"], spacing=0.008, teeth=7, snr=spread(rng, 0.3, 20))]
    },
    "passing": lambda rng, low: {"line": [random_line(rng, low, detector=["H1", "L1"], times=during(rng))]},
    "gated": lambda rng, low: {"glitch": [{"gain": spread(rng, 0.01, 0.7), "count": int(rng.integers(1, 12))}]},
    "loud SFTs": lambda rng, low: {"glitch": [{"gain": spread(rng, 2, 1000), "count": int(rng.integers(1, 12))}]},
}


def planned(folder, plans, days, low, width, detectors):
    """Return a plan for clean data with gaps, the summary of its search, and files with the times of the SFTs.

    `plans` keeps those that were made before.
    """
    key = f"{days}-{low}-{len(detectors)}"
    if key not in plans:
        files = [simulated(folder / "data.h5", days, low - 0.15, low + 0.25, detectors=detectors, duty_cycle=0.8)]
        where = {"freq": [low, low + width], **SPIN}
        search = {"snr": 17, "calibrate": False}
        config = cwslide.plan({"data": {"files": files}, "space": where, "search": search})["config"]
        times = {name: str((folder / path).rename(f"{path}-{key}")) for name, path in times_of(folder).items()}
        plans[key] = config, cwslide.search(config, threads=1).summary, times
    return plans[key]


def artefacts(folder, repeats):
    """Each kind of line and glitch by itself. Each search also holds a source of SNR 24, clear of the lines' bins."""
    plans = {}
    for number, (kind, draw) in enumerate(ARTEFACTS.items()):
        false = found = vetoed = 0
        for seed in range(10 * repeats):
            rng = np.random.default_rng([2, number, seed])
            low = float(rng.choice([30, 60, 120]))
            more = draw(rng, low)
            signal = random_signal(rng, low + 0.06, low + 0.07, 24)
            config, _, times = planned(folder, plans, 20, low, 0.07, more.get("detectors", ["H1", "L1"]))
            simulated(folder / "data.h5", 20, low - 0.15, low + 0.25, [signal], seed=seed, timestamps=times, **more)
            summary = cwslide.search(config, threads=1).summary
            hits = sum(is_at(one, signal) for one in summary["detections"])
            found += hits
            false += len(summary["detections"]) - hits
            vetoed += len(summary["vetoed"])
            if hits != 1 or len(summary["detections"]) > 1 or summary["outside"]:
                print(f"  {kind} {seed} at {low:g} Hz: {more}, {outcome(summary)}", flush=True)
        print(
            f"{kind}: {false} false detections in {seed + 1} (target 0); {found} sources found; {vetoed} vetoed",
            flush=True,
        )


def near_a_pole(rng, sign):
    """Return a direction within 10 degrees of an ecliptic pole, and a spin-down that may be slight."""
    x, y, z = sign * direction(rng.uniform(0, 6.28), np.arcsin(rng.uniform(np.cos(np.radians(10)), 1)))
    cos = np.cos(0.409093)  # of the obliquity
    sin = np.sin(0.409093)
    alpha, delta = angles(np.array([x, cos * y - sin * z, sin * y + cos * z]))
    return {"alpha": alpha, "delta": delta, "f1dot": -spread(rng, 1e-13, 1e-9)}


def vetoes(folder, repeats):
    """What cleaning and the vetoes cost of real sources, anywhere and within 10 degrees of the ecliptic poles."""
    for place, count in (("the whole sky", 300 * repeats), ("the ecliptic poles", 100 * repeats)):
        lost = 0
        for seed in range(count):
            rng = np.random.default_rng([4, seed])
            days = int(rng.choice([10, 30]))
            freq = spread(rng, 20, 300)
            detectors = ("H1", "L1") if seed % 4 else ("H1",)
            where = space((freq - 0.01, freq + 0.01), (-1e-9, 0), ref_time=START + days * DAY / 2)
            fixed = near_a_pole(rng, (-1) ** seed) if "poles" in place else {}
            source = random_source(rng, freq, where.ref_time, **fixed)
            times = sft_times(days, detectors)
            unit_snr = np.sqrt(snr_squared(source, times.geometry, times.exposure))
            source = replace(source, h0=ASD * spread(rng, 12, 60) / unit_snr)
            data = Residual.of(make_data(days, round(freq - 0.1, 2), 0.2, [source], seed, detectors), Preprocessing())
            found = clean(data, where, (freq - 0.05, freq + 0.05), lines=True, sources=True)
            if found.outliers:
                continue
            classifier = Classifier(where, data.whitened.sft_times, 60.0, True, with_diagnostics=False)
            outlier = classifier.judge_template(found.residual, source, []).outlier
            if not outlier or outlier.veto:
                lost += 1
                reason = outlier.veto if outlier else "notched"
                print(f"  {seed}: {days} d, {freq:.0f} Hz, {detectors}: {reason}", flush=True)
        print(f"{place}: {lost} of {count} are lost (target 0.5% over the whole sky)", flush=True)
