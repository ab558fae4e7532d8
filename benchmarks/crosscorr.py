"""Running lalpulsar_crosscorr_v2."""

import re

import numpy as np

import cwslide
from benchmarks.measure import process
from tests import oracle
from tests.helpers import DAY, START, simulated


def sft_files(folder, days, t_sft, signals=()):
    cwslide.convert(
        simulated(folder.with_suffix(".h5"), days, 99.0, 101.1, signals, t_sft=t_sft), folder, overwrite=True
    )
    return f"{folder}/*.sft"


def run(folder, files, days, where, lag, mismatch, resamples, keep=1):
    """Its CPU seconds, and its top list [entry, (freq, rho)]. `where` is our [space]. `mismatch` is per axis."""
    options = [
        "--startTime",
        START,
        "--endTime",
        START + days * DAY,
        "--refTime",
        START + days * DAY // 2,
        "--maxLag",
        lag,
    ]
    options += ["--alphaRad", where["alpha"], f"--deltaRad={where['delta']}", "--orbitPSec", np.mean(where["period"])]
    for name, (start, band) in {
        "freq": ("fStart", "fBand"),
        "asini": ("orbitAsiniSec", "orbitAsiniSecBand"),
        "tasc": ("orbitTimeAsc", "orbitTimeAscBand"),
    }.items():
        options += [f"--{start}", where[name][0], f"--{band}", np.ptp(where[name])]
    options += [word for axis in "FATP" for word in (f"--mismatch{axis}", mismatch)]
    options += ["--resamp", "--tShort", lag, "--allowedMismatchFromSFTLength", 1] if resamples else ["--numBins", 2]
    options += ["--sftLocation", files, "--ephemEarth", oracle.EARTH, "--ephemSun", oracle.SUN, "--numCand", keep]
    usage = process(
        oracle.command(
            "crosscorr_v2", *options, "--toplistFilename", folder / "top.txt", "--logFilename", folder / "log.txt"
        )
    )
    return usage.cpu, np.loadtxt(folder / "top.txt", comments=["%", "#"], ndmin=2)[:, [0, -1]]


def cost(folder, files, days, where, lag, mismatch, resamples):
    """The CPU seconds of its loop over the whole space, its templates and their steps, from a small part of it."""
    one = where | {name: [np.mean(where[name])] * 2 for name in ("asini", "tasc")}
    one |= {} if resamples else {"freq": [where["freq"][0]] * 2}
    start = run(folder, files, days, one, lag, mismatch, resamples)[0]
    log = (folder / "log.txt").read_text()
    steps = {name: float(re.search(rf"{key} = (\S+)", log)[1]) for name, key in _STEPS.items()}
    counts = {name: np.ptp(where[name]) / step + 1 for name, step in steps.items()}
    name, more = ("asini", 20) if resamples else ("freq", int(min(1e6 / lag, 0.3 / steps["freq"])))
    seconds = run(
        folder,
        files,
        days,
        one | {name: one[name][0] + np.array([0, (more + 0.5) * steps[name]])},
        lag,
        mismatch,
        resamples,
    )[0]
    templates = np.prod(list(counts.values()))
    return max(seconds - start, 1e-3) / more * templates / (counts["freq"] if resamples else 1), templates, steps


_STEPS = {"freq": "FSpacing", "asini": "ASpacing", "tasc": "TSpacing"}
