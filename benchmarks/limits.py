"""Whether a search finds the signals and the stars that its tables of limits exclude."""

import time

import numpy as np
from astropy.table import Table

import cwslide
from cwslide.data.sfts import SFTs
from cwslide.pipeline.search.finished import open_finished
from cwslide.pipeline.studies.inference import binomial_interval
from cwslide.pipeline.studies.injection.recovery import is_of
from cwslide.pipeline.studies.injection.small_search import search_injected
from tests import oracle
from tests.helpers import random_source, simulated

CONFIDENCE = 0.9  # a hundred stars can tell this from a limit that is too high, as they could not at 95%
DIRECTION = {"alpha": 2.1, "delta": 0.4}
# Each search's frequency and spin-downs. In the first two, the table must leave some stars out.
SPACES = {
    "1e-6 is too fast": (700, {"f1dot": [-2e-10, 0.0]}),
    "f1dot is held at 0": (200, {}),
    "both hold": (600, {"tau_min": "3000 yr"}),
}


def excluded_stars(folder, repeats):
    """Stars just inside what each table excludes are made by LALSuite, and sought by a blind search of the band."""
    began = time.process_time()
    rng = np.random.default_rng(0)
    outcomes = []
    for name, (freq, spin_downs) in SPACES.items():
        run = folder / str(freq)
        files = [simulated(folder / f"{freq}.h5", 4, freq - 0.4, freq + 0.4, sqrt_sn=4e-24)]
        space = {"freq": [freq, freq + 0.01], **DIRECTION, **spin_downs}
        cwslide.search({"data": {"files": files}, "space": space, "search": {"snr": 12, "calibrate": False}}, run)
        cwslide.limits(run, confidence=CONFIDENCE, precision=0.04, threads=1)
        (row,) = Table.read(run / "limits.ecsv")
        with open_finished(run, 1, None, False) as driver:
            search = driver.search
        for kind, (ellipticity, kpc) in just_inside(row).items():
            if np.isnan(ellipticity * kpc):
                print(f"{name}: nothing is excluded {kind}")
                continue
            found = [is_found(search, gravitar(rng, search, ellipticity, kpc)) for _ in range(6 * repeats)]
            print(f"{name}: {sum(found)} of {len(found)} found {kind} ({ellipticity:.3g} at {kpc:.3g} kpc)", flush=True)
            outcomes += found
    report_share("all", outcomes, CONFIDENCE, began)


def polarisations(folder, repeats):
    """LALSuite's signals at the circular and the linear limit are added to the data, and sought by a blind search."""
    rng = np.random.default_rng(0)
    run = folder / "run"
    files = [simulated(folder / "data.h5", 4, 49.85, 50.15)]
    space = {"freq": [50.0, 50.005], "f1dot": [-2e-10, 0.0]}
    cwslide.search(
        {"data": {"files": files}, "space": space, "search": {"snr": 12, "calibrate": False}}, run, threads=1
    )
    for kind, inclinations in (("circular", [-1, 1]), ("linear", [0])):
        began = time.process_time()
        (band,) = cwslide.limits(run, confidence=CONFIDENCE, polarisation=kind, threads=1)["bands"]

        def draw(space, h0=band["h0"], inclinations=inclinations):
            freq, f1dot = rng.uniform(*space.spins[:2].T)
            return random_source(rng, freq, space.ref_time, h0=h0, f1dot=f1dot, cosi=rng.choice(inclinations))

        found = recovered(run, draw, round(200 * repeats / 3))
        report_share(f"{kind}, at a depth of {band['depth']:.1f}", found, CONFIDENCE, began)


def recovered(run, draw, count):
    """Return whether the search in `run` finds each of that many sources, which `draw` gives for its space."""
    with open_finished(run, 1, None, False) as driver:
        search = driver.search
    return [is_found(search, draw(search.problem.space)) for _ in range(count)]


def report_share(name, outcomes, confidence, began):
    """Print the share of the outcomes that were found, beside the confidence that was claimed."""
    low, high = binomial_interval(sum(outcomes), len(outcomes), 0.95)
    print(
        f"{name}: {sum(outcomes)} of {len(outcomes)} found: {np.mean(outcomes):.1%}, or {low:.1%} to {high:.1%} at two "
        f"sigma (target {confidence:.0%}), in {time.process_time() - began:.0f} s of CPU",
        flush=True,
    )


def just_inside(row):
    """Return the ellipticity and the distance in kpc of a star 1% inside each edge of what a row excludes."""
    largest = 0.99 * row["max_ellipticity"]
    return {
        "by the ellipticity": (1.01 * row["ellipticity"], 1.0),
        "by the distance": (1e-6, 0.99 * row["distance"]),
        "at the fastest spin-down": (largest, 0.99 * largest / row["ellipticity"]),
    }


def gravitar(rng, search, ellipticity, kpc):
    """Return a star of the band that its waves alone spin down, by formulae apart from the product's."""
    space = search.problem.space
    freq = rng.uniform(*space.spins[0])
    h0 = 1.057e-26 * (ellipticity / 1e-6) * (freq / 100) ** 2 / kpc
    f1dot = -1.718e-14 * (ellipticity / 1e-6) ** 2 * (freq / 100) ** 5
    return random_source(rng, freq, space.ref_time, h0=h0, f1dot=f1dot, f2dot=5 * f1dot**2 / freq, **DIRECTION)


def is_found(search, source):
    """Return whether a search of the whole band detects a source that is added to its data."""
    raw = search.band(0)
    found = search_injected(search, with_lalsuite_signal(raw, source))
    return any(is_of(raw, detection, source) for detection in found.detections)


def with_lalsuite_signal(raw, source):
    """Return a band whose raw data also hold a source, as LALSuite makes it."""
    signals = oracle.signal_sfts(source, [sfts.header for sfts in raw.data.data])
    data = [SFTs(sfts.header, sfts.values + signal) for sfts, signal in zip(raw.data.data, signals, strict=True)]
    return raw.with_data(raw.data.of_other(data))
