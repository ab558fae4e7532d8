"""Known pulsars against LALSuite: whether its injections are found at its 2F, and whether a limit holds."""

import time
from dataclasses import replace

import numpy as np

import cwslide
from benchmarks.limits import recovered, report_share
from tests import oracle
from tests.helpers import ASD, DAY, SHARED, START, random_source, simulated
from tests.pulsars import KINDS, frequency_at, par_text, random_pulsar

DAYS = 10  # of data: over which an error of 1e-6 Hz in carrying the frequency would lose the signal
PLANNED = {"snr": 12, "calibrate": False}  # for a search with a width


def known_pulsars(folder, repeats):
    """Each pulsar is searched for by its .par file, with one template and with a width."""
    began = time.process_time()
    print("2F with one template, and with a width, over LALSuite's at the source (target: 0.97 to 1.05)")
    if SHARED.is_dir():
        files = sorted((SHARED / "o1_injection3").glob("*.sft"))
        compare("O1's injection 3", files, SHARED / "par" / "PULSAR03.par", 5e-4, 1314)
    rng = np.random.default_rng(0)
    for number, kind in enumerate(KINDS * repeats):
        source = replace(random_pulsar(rng, kind), h0=ASD / 10 ** rng.uniform(0.5, 1.7))
        files, two_f = lalsuite_data(folder / str(number), source, number + 1)
        par = folder / f"{number}.par"
        par.write_text(par_text(source, kind))
        name = f"{kind}, {source.freq:.0f} Hz, ecc {source.ecc:.2g}, from ten years before"
        compare(name, files, par, 1e-4, two_f, sqrt_sn=ASD)
    print(f"{time.process_time() - began:.0f} s of CPU")


def lalsuite_data(folder, source, seed):
    """Return LALSuite's SFTs of noise with a source in it, and its 2F at the source for the true noise level."""
    t_sft = 200 if source.asini else 1800
    starts = START + t_sft * np.arange(DAYS * DAY // t_sft)
    freq = frequency_at(source, START + DAYS * DAY / 2)
    wings = (source.top_doppler + 3e-4) * freq + 150 / t_sft
    low = np.floor((freq - wings) * 10) / 10
    band = np.ceil(20 * wings + 1) / 10
    times = {"H1": starts, "L1": starts}
    files = oracle.makefakedata(folder, times, low, band, [source], [ASD, ASD], seed, ["--Tsft", t_sft])
    reach = wings - 90 / t_sft
    return files, oracle.two_f(
        oracle.fstat_input(files, freq - reach, freq + reach, method="DEMOD_OPTC", dterms=20, noise=[ASD, ASD]), source
    )[0]


def compare(name, files, par, width, expected, **data):
    """Print the 2F of the detections that a .par file gives, over the `expected` one."""
    data["files"] = files
    alone = cwslide.search({"data": data, "space": {"file": par}, "search": {"calibrate": False}}, threads=1)
    narrow = cwslide.search({"data": data, "space": {"file": par, "width": width}, "search": PLANNED}, threads=1)
    ratios = [[round(found["two_f"] / float(expected), 3) for found in one.detections] for one in (alone, narrow)]
    print(f"{name}: {ratios[0]} and {ratios[1]}, of {expected:.0f}", flush=True)


def pulsar_limits(folder, repeats):
    """Noise gives a pulsar a limit. LALSuite's signals of that h0 are added to the same data, and searched for."""
    rng = np.random.default_rng(1)
    for name, width, search in (("one template", 0, {"calibrate": False}), ("a width of 1e-4", 1e-4, PLANNED)):
        began = time.process_time()
        pulsar = random_pulsar(rng, "young", years_before=0)
        par = folder / f"{width}.par"
        par.write_text(par_text(pulsar, DIST=2.0))
        files = [simulated(folder / f"{width}.h5", DAYS, pulsar.freq - 0.15, pulsar.freq + 0.15)]
        run = folder / f"run{width}"
        config = {"data": {"files": files}, "space": {"file": par, "width": width}, "search": search}
        cwslide.search(config, run, threads=1)
        (band,) = cwslide.limits(run, threads=1)["bands"]

        def draw(space, h0=band["h0"], pulsar=pulsar):
            freq, f1dot, f2dot, f3dot = rng.uniform(*space.spins.T)
            fixed = {"alpha": pulsar.alpha, "delta": pulsar.delta, "f1dot": f1dot, "f2dot": f2dot, "f3dot": f3dot}
            return random_source(rng, freq, space.ref_time, h0=h0, **fixed)

        found = recovered(run, draw, 100 * repeats)
        report_share(f"{name}, at a depth of {band['depth']:.1f}", found, 0.95, began)
