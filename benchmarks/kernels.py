"""Each kernel beside LALSuite's, and beside its own limit."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyfftw

from benchmarks import weave
from benchmarks.measure import cpu_seconds, ratio
from cwslide.compiling import kernel
from cwslide.data.catalog import open_catalog
from cwslide.demod import fft
from cwslide.demod import work as counter
from cwslide.demod.dirichlet import Dirichlet
from cwslide.demod.resample import Resampler
from cwslide.demod.spectrum import spectra
from cwslide.demod.whitened import prepare
from cwslide.pipeline.planning.cost.stage_model import region_after
from cwslide.simd import LANES, aligned, load, splat, total
from cwslide.stackslide import engine, partition
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.stage import Setup, build_stage
from tests import oracle
from tests.helpers import DAY, START, random_source, space

POINTS = 40  # each at a new direction, so that neither code can reuse its resampled series
NOTHING = engine.Selection(1e9, 1)


def sft_paths(folder, days):
    return sorted(Path(weave.sft_files(folder / f"d{days}", days, 99.5, 101.0)).parent.glob("*.sft"))


def kernels(folder, repeats):
    """Time both demodulators and refinement beside LALSuite's, and then beside the core's own limits."""
    day = sft_paths(folder, 1)
    month = sft_paths(folder, 30)
    rng = np.random.default_rng(0)
    sources = [random_source(rng, 100.0) for _ in range(POINTS)]
    whitened = prepare(open_catalog(day).read(range(1 << 30)))
    sky = np.array([source.sky for source in sources])
    spins = np.array([source.spins for source in sources])

    def beside(label, demodulator, width, method, target, per=1):
        n_bins = round(width / demodulator.df)
        prepared = oracle.fstat_input(day, 99.985, 100.015 + width, demodulator.df, method)
        theirs = cpu_seconds(lambda: [oracle.two_f(prepared, source, n_bins) for source in sources], repeats)
        ours = cpu_seconds(lambda: spectra(whitened, demodulator, sky, spins, START, n_bins), repeats)
        ratio(label, theirs, ours, target, "ns", 1e9 / (POINTS * n_bins * per))

    for width in (0.05, 0.5):
        beside(f"resampling per bin, {width} Hz", Resampler.fastest(0.5 / DAY, 1800, width), width, "RESAMP_BEST", 8)
    beside("Dirichlet kernel per SFT and bin, 16 terms", Dirichlet(0.5 / DAY), 0.01, "DEMOD_BEST", 4, 96)
    beside(
        "the same, reading every SFT anew for every bin", Dirichlet(0.5 / DAY, 16, 0.0), 0.01, "DEMOD_BEST", None, 96
    )
    refinement(month, sources[0], repeats)
    limits(whitened, repeats)


def refinement(paths, source, repeats):
    """A template over all 30 days costs LAL the same in one segment as in several."""
    whitened = prepare(open_catalog(paths).read(range(1 << 30)))
    where = space((99.9, 100.1), (-1e-8, 0), ref_time=START + 15 * DAY)
    source = replace(source, f1dot=-5e-9, ref_time=where.ref_time)
    prepared = oracle.fstat_input(paths, 99.95, 100.05, 1e-7)
    theirs = cpu_seconds(lambda: oracle.two_f(prepared, source, 2000), repeats) / 2000
    pairs = {"refinement": ((30, 0.5), (6, 5, 0.4)), "follow-up": ((15, 2), (1, 30, 1e-4))}
    for label, ((count, days), (later_count, later_days, coarse)) in pairs.items():
        first = build_stage(whitened.sft_times, where, Setup(count, days * DAY, 0.5, 0.5, "dirichlet"), True)
        setup = Setup(later_count, later_days * DAY, 0.4, coarse, "dirichlet")
        later = build_stage(whitened.sft_times, where, setup, False)
        candidate = Candidates.of(source.sky[None], source.spins[None])
        run = partial(engine.refine, whitened, later, region_after(first, later, True), NOTHING, candidate)
        templates = run().templates
        ours = cpu_seconds(run, repeats) / templates
        ratio(f"{label} per template, in a region of {templates}", theirs, ours, 50, "us", 1e6)
        beside_peak("  its Dirichlet kernel", run(), repeats)


@kernel
def _read(data, laps):
    """Unaligned loads from the level-1 cache, and nothing else."""
    a = b = c = d = splat(0)
    for lap in range(laps):
        for i in range(1 + lap % 7, len(data) - 300, 256):
            a += load(data, i)
            b += load(data, i + 64)
            c += load(data, i + 128)
            d += load(data, i + 192)
    return total(a + b + c + d)


@kernel
def _multiply(laps):
    """Fused multiply-adds in registers, and nothing else."""
    a = splat(1)
    b, c, d, e, f, g, h = a + 1, a + 2, a + 3, a + 4, a + 5, a + 6, a + 7  # unequal, so that none is optimised away
    for _ in range(laps):
        a, b, c, d = a * 0.5 + 1, b * 0.5 + 1, c * 0.5 + 1, d * 0.5 + 1
        e, f, g, h = e * 0.5 + 1, f * 0.5 + 1, g * 0.5 + 1, h * 0.5 + 1
    return total(a + b + c + d + e + f + g + h)


def beside_peak(label, outcome, repeats):
    """Print the rate of an outcome's demodulation, and its share of the most that the core can do."""
    peak = 16 * LANES * 10**7 / np.median(cpu_seconds(lambda: _multiply(10**7), repeats))
    rate = counter.flops(outcome.work)[0] / outcome.seconds.demod
    print(f"{label} runs at {rate / 1e9:.0f} Gflop/s, {rate / peak:.0%} of the core's peak")


def limits(whitened, repeats):
    """Time our FFT beside pyfftw's, a sweep beside the core's peak, and the cache that bounds the track sums."""
    where = space((100, 100.05), (-1e-9, 0), ref_time=START)
    stage = build_stage(whitened.sft_times, where, Setup(1, DAY, 0.3, 0.5, "resample"), True)
    length = stage.demodulator.length
    laps = 300
    series = aligned(2 * length)
    square = aligned(LANES * fft.ENTRY)
    out = aligned(length)
    transform = partial(fft.transform, series, fft.plan(length), square, fft.POWER, length, out, 0)
    ours = cpu_seconds(lambda: [transform() for _ in range(laps)], repeats) / laps
    source = pyfftw.zeros_aligned(length, "complex64")
    plan = pyfftw.FFTW(source, pyfftw.zeros_aligned(length, "complex64"), flags=("FFTW_MEASURE",))
    source[:] = 0
    theirs = cpu_seconds(lambda: [plan.execute() for _ in range(laps)], repeats) / laps
    ratio(f"pyfftw over our FFT with its power, per point of {length}", theirs, ours, None, "ns", 1e9 / length)

    whole = engine.merge([engine.sweep(whitened, stage, NOTHING, patch) for patch in partition.patches(stage)], 0)
    beside_peak("a sweep's resampling", whole, repeats)
    seconds = np.median(cpu_seconds(lambda: _read(np.zeros(16_700, np.uint8), 50_000), repeats))
    per_byte = seconds / (50_000 * 16_384)
    print(f"the level-1 cache's load rate would allow {1e9 * per_byte:.4f} ns for each addition of a track sum")
