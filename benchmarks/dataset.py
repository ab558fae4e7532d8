"""A Dataset's maps of 2F, its SNRs and its mismatches, beside LALSuite's on 20 days of two detectors."""

import time
from dataclasses import replace

import numpy as np

import cwslide
from benchmarks.measure import cpu_seconds, ratio
from tests import oracle
from tests.helpers import ASD, DAY, START, random_source, starts

SIDE = np.linspace(-1, 1, 81)


def dataset(folder, repeats):
    rng = np.random.default_rng(26)
    source = random_source(rng, 100, START + 10 * DAY, h0=ASD / 20)
    times = {"H1": starts(20), "L1": starts(20)}
    paths = oracle.makefakedata(folder / "noisy", times, 99.8, 0.4, [source], [ASD, 1.3 * ASD])
    data = cwslide.open_data(paths)
    data.two_f(source.record)  # loads the kernels
    oracle.ephemeris()  # so that neither side is timed with what it loads once

    near = (source.alpha + 0.05 * SIDE, source.delta + 0.05 * SIDE)
    whole = (source.alpha + np.pi * SIDE, np.arcsin(SIDE))
    whole[1][np.abs(whole[1] - source.delta).argmin()] = source.delta  # so that the map holds the peak
    _sky_map("81 x 81 on the sky, +-0.05 rad", paths, source, *near, repeats)
    _sky_map("81 x 81 on the whole sky", paths, source, *whole, repeats)
    _spin_map(paths, source, repeats)

    offsets = iter(rng.uniform(-0.01, 0.01, 101))
    seconds = cpu_seconds(lambda: data.two_f(source.record, freq=100 + next(offsets)), 100)
    print(f"A further point: {1e3 * np.median(seconds):.1f} ms, target a few")
    _snrs(data, paths, rng)
    _mismatches(data, folder, times, source, rng)


def _compare(label, paths, ours, prepare, theirs, repeats):
    """Time a map from data that are already read, and from the files. LALSuite's is slow, so it is made once."""
    began = time.process_time()
    prepared = prepare()
    reading = time.process_time() - began
    their_map = theirs(prepared)
    their_seconds = time.process_time() - began - reading
    data = cwslide.open_data(paths)
    difference = np.abs(ours(data) - their_map).max() / their_map.max()
    print(f"{label}: at most {difference:.1%} of the peak of {their_map.max():.0f} apart, target 3%")
    ratio("  speed", their_seconds, cpu_seconds(lambda: ours(data), repeats), 10)
    from_files = cpu_seconds(lambda: ours(cwslide.open_data(paths)), repeats)
    ratio("  with opening and reading the files", their_seconds + reading, from_files)


def _sky_map(label, paths, source, alpha, delta, repeats):
    def theirs(prepared):
        return np.array([[oracle.two_f(prepared, replace(source, alpha=a, delta=d))[0] for a in alpha] for d in delta])

    def ours(data):
        return data.two_f(source.record, alpha=alpha, delta=delta[:, None])

    _compare(label, paths, ours, lambda: oracle.fstat_input(paths, 99.98, 100.02), theirs, repeats)


def _spin_map(paths, source, repeats):
    """LALSuite's demodulator is given a row of frequencies at a time. Its resampling is slower on so short a row."""
    freq = source.freq + 4e-6 * SIDE
    f1dot = source.f1dot + 1e-11 * SIDE

    def theirs(prepared):
        return np.array([oracle.two_f(prepared, replace(source, freq=freq[0], f1dot=one), len(freq)) for one in f1dot])

    def ours(data):
        return data.two_f(source.record, freq=freq, f1dot=f1dot[:, None])

    def prepare():
        return oracle.fstat_input(paths, 99.98, 100.02, freq[1] - freq[0])

    _compare("81 x 81 in frequency and spin-down", paths, ours, prepare, theirs, repeats)


def _snrs(data, paths, rng, count=5):
    ratios = []
    for _ in range(count):
        star = random_source(rng, rng.uniform(99.9, 100.1), START + 10 * DAY, f1dot=0, h0=ASD / 20)
        ratios.append(data.snr(star.record) / oracle.predicted_snr(paths, star))
    print(f"SNR over PredictFstat's, for {count} stars: {min(ratios):.3f} to {max(ratios):.3f}, target 0.98 to 1.02")


def _mismatches(data, folder, times, source, rng, count=100):
    """Against the loss that LALSuite measures on its own noise-free signal, in random directions."""
    paths = oracle.makefakedata(folder / "silent", times, 99.9, 0.2, [source])
    prepared = oracle.fstat_input(paths, 99.98, 100.02, method="DEMOD_OPTC", dterms=16, noise=[ASD, 1.3 * ASD])
    names = ["freq", "f1dot", "alpha", "delta"]
    metric = data.metric(source.record, coordinates=names)
    steps = rng.normal(size=(count, 4)) / np.sqrt(np.diag(metric))
    steps *= np.sqrt(rng.uniform(0, 1, count) / np.einsum("ti,ij,tj->t", steps, metric, steps))[:, None]
    others = np.array([getattr(source, name) for name in names]) + steps
    found = [oracle.two_f(prepared, replace(source, **dict(zip(names, one, strict=True))))[0] for one in others]
    losses = 1 - np.array(found) / oracle.two_f(prepared, source)[0]
    mismatches = data.mismatch(source.record, dict(zip(names, others.T, strict=True)))
    print(
        f"Mismatch less the measured loss, of up to {losses.max():.2f}: at most {np.abs(mismatches - losses).max():.4f}"
    )
