"""Running lalpulsar_Weave, and matching either code's candidates to injections."""

import subprocess
from typing import NamedTuple

import numpy as np
from astropy.io import fits

import cwslide
from benchmarks.measure import Usage, process
from cwslide.signals.geometry import direction
from cwslide.signals.source import SPINS
from tests import oracle
from tests.helpers import START, simulated


class Run(NamedTuple):
    usage: Usage
    header: fits.Header
    top: dict  # columns of the top list, under our names

    @property
    def loop(self):
        """CPU seconds of its search loop, less those for its top list."""
        return self.header["CPU TOTAL"] - self.header["CPU OUTPUT"]


def setup(folder, segments, length, *options):
    """Return the path of a set-up file for gapless H1 and L1. `options` are any more of lalpulsar_WeaveSetup's."""
    path = folder / f"setup-{segments}-{length:.0f}.fits"
    if not path.exists():
        times = ["-t", f"{START}/{length:.0f}", "-n", segments]
        oracle.run("WeaveSetup", "-o", path, *times, "-d", "H1,L1", "-E", oracle.EARTH, "-S", oracle.SUN, *options)
    return path


def _command(setup_file, space, mismatches):
    """Return the command that searches `space`, which is our [space] section."""
    ranges = []
    for name in (*SPINS, "alpha", "delta"):
        if name in space:
            low, high = np.resize(space[name], 2)
            ranges.append(f"--{name}={low},{high}")
    files = ["-S", setup_file, "-o", setup_file.with_name("weave.fits")]
    return oracle.command("Weave", *files, *ranges, "-s", mismatches[0], "-c", mismatches[1], "--toplists=sum2F")


def count_templates(setup_file, space, mismatches):
    """Its log gives the fine templates long before even a simulated search ends."""
    command = [*_command(setup_file, space, mismatches), "--simulate-search"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as weave:
        count = next(int(line.split()[-1]) for line in weave.stdout if "Number of semicoherent templates" in line)
        weave.kill()
    return count


def run(setup_file, space, mismatches, *options):
    """Run a search with the pair of `mismatches` (semi-coherent, coherent). A simulated one has no top list."""
    is_simulated = "--simulate-search" in options
    timing = [] if is_simulated else ["--time-search"]
    usage = process([*_command(setup_file, space, mismatches), *timing, *options])
    with fits.open(setup_file.with_name("weave.fits")) as file:
        top = {}
        if not is_simulated:
            table = file[1].data
            top = {name: np.array(table[name], float) for name in ("alpha", "delta", *SPINS) if name in table.names}
            top["sum_two_f"] = np.array(table["sum2F"], float)
        return Run(usage, file[0].header, top)


def sft_files(folder, days, low, high, sources=(), **more):
    """LAL SFT files for both codes to read. Returns their glob, and each signal's record."""
    signals = [{k: v for k, v in source.record.items() if k != "h0"} | {"snr": snr} for source, snr in sources]
    database = simulated(folder.with_suffix(".h5"), days, low, high, signals, **more)
    cwslide.convert(database, folder, overwrite=True)
    return f"{folder}/*.sft"


def loudest_near(bank, top, sources, reach=4.0):
    """Return for each source the loudest entry of a top list that is within that mismatch of it, or else 0."""
    sky = direction(top["alpha"], top["delta"])
    names = top if isinstance(top, dict) else top.dtype.names
    spins = np.column_stack([top[name] if name in names else np.zeros(len(sky)) for name in SPINS])
    points = bank.metric.embed(sky, spins, bank.space.ref_time)
    truths = bank.metric.embed(
        np.array([s.sky for s in sources]), np.array([s.spins for s in sources]), bank.space.ref_time
    )
    return np.array(
        [top["sum_two_f"][np.sum((points - truth) ** 2, axis=1) < reach].max(initial=0) for truth in truths]
    )
