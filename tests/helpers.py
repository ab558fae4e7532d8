"""Small data sets for tests."""

import json
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import cwslide
from cwslide.data.runs import ranges
from cwslide.data.sfts import Header, SFTs, to_ns
from cwslide.demod.whitened import prepare
from cwslide.pipeline.problem.bands import Bands
from cwslide.signals.injector import gaussian_noise, inject
from cwslide.signals.source import Source
from cwslide.stackslide.bank.space import Space

START = 1238166018
DAY = 86400
ASD = 1e-23
SHARED = Path(__file__).parents[2] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")


def starts(days, duty=1.0, seed=0):
    """Start times of 1800 s SFTs. With gaps, they also leave the regular grid."""
    times = START + 1800 * np.arange(round(48 * days))
    if duty == 1:
        return times
    rng = np.random.default_rng(seed)
    kept = np.repeat(rng.random(len(times) // 6 + 1) < duty, 6)[: len(times)]
    return (times + 7 * np.cumsum(~kept))[kept]


def header(detector, times, low, band, **more):
    return Header(detector, 1800.0, round(low * 1800), round(band * 1800), to_ns(times * 1.0), **more)


def make_data(days, low, band, sources=(), seed=None, detectors=("H1", "L1"), duty=1.0):
    """Noise-free SFTs, or with a seed, SFTs with noise at ASD."""
    data = []
    for index, name in enumerate(detectors):
        head = header(name, starts(days, duty, index), low, band)
        if seed is None:
            sfts = SFTs(head, np.zeros((len(head.start_ns), head.n_bins), np.complex64))
        else:
            sfts = gaussian_noise(head, ASD, np.random.default_rng([seed, index]))
        data.append(inject(sfts, sources))
    return data


def coloured(sfts, curve):
    """With the values times a curve of (frequency, factor)."""
    return SFTs(sfts.header, sfts.values * np.interp(sfts.header.freq, *np.transpose(curve)).astype(np.float32))


def random_source(rng, freq, ref_time=START, **fixed):
    drawn = {
        "alpha": rng.uniform(0, 2 * np.pi),
        "delta": np.arcsin(rng.uniform(-1, 1)),
        "f1dot": rng.uniform(-1e-9, 0),
        "h0": ASD,
        "cosi": rng.uniform(-1, 1),
        "psi": rng.uniform(-np.pi / 4, np.pi / 4),
        "phi0": rng.uniform(0, 2 * np.pi),
    }
    return Source(freq=float(freq), ref_time=ref_time, **{k: float(v) for k, v in (drawn | fixed).items()})


def sft_times(days, detectors=("H1", "L1"), duty=1.0):
    return prepare(make_data(days, 100, 0.01, seed=0, detectors=detectors, duty=duty), ASD).sft_times


def space(freq, f1dot=(0, 0), f2dot=(0, 0), f3dot=(0, 0), ref_time=START + 5 * DAY, **sky):
    return Space(np.array([freq, f1dot, f2dot, f3dot], float), ref_time, **sky)


def bands(*boxes, range_of=None):
    """Bands from (freq, f1dot) ranges. Those that share a number in `range_of` are slices of one range."""
    boxes = np.array([space(*box).spins for box in boxes])
    range_of = np.arange(len(boxes)) if range_of is None else np.array(range_of)
    groups = [boxes[range_of == number] for number in range(range_of[-1] + 1)]
    ranges = np.array([np.column_stack([own[:, :, 0].min(axis=0), own[:, :, 1].max(axis=0)]) for own in groups])
    return Bands(space((0, 0)), ranges, boxes, range_of, np.bincount(range_of)[range_of] > 1, np.array([1, 1e6, 0, 0]))


def templates(tracks, points, df):
    """Every template of some tracks: directions and spins."""
    row, step = ranges(0 * tracks.n_bins, tracks.n_bins)
    return points.place[tracks.point[row]], tracks.spins[row] + np.outer(step * df, [1, 0, 0, 0])


@contextmanager
def dask_cluster(folder, workers):
    """A scheduler and one-thread worker processes on loopback. Yields its address, and the processes, its own last."""
    dask, contact = [sys.executable, "-m", "dask"], folder / f"scheduler-{uuid.uuid4().hex}.json"
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        str(contact),
    ]
    commands = [[*dask, "scheduler", "--port", "0", *local]]
    commands += [[*dask, "worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(folder), *local]] * workers
    started = [subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for command in commands]
    try:
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        from distributed import Client

        with Client(address, set_as_default=False) as client:
            wait_until(lambda: len(client.nthreads()) >= workers)
        yield address, started[::-1]
    finally:
        for process in started:
            process.kill()
            process.wait()


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)


def cli(*arguments, status=0, cwd=None):
    """Run the command line as a user would."""
    done = subprocess.run(
        [sys.executable, "-m", "cwslide", *map(str, arguments)], capture_output=True, text=True, cwd=cwd
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def simulated(path, days, low, high, signals=(), seed=1, **more):
    settings = {"start": START, "duration": f"{days} d", "freq": [low, high], "seed": seed, "signal": list(signals)}
    cwslide.simulate(settings | ({} if "asd" in more else {"sqrt_sn": ASD}) | more, path, overwrite=True)
    return str(path)


def weak_and_loud(path):
    """The [data] and [space] of a search with a weak source, and one loud enough to be subtracted, 0.05 Hz apart."""
    signals = [
        {"alpha": 1.0 + i, "delta": 0.4, "freq": 100.02 + 0.05 * i, "f1dot": -3e-10, "snr": snr}
        for i, snr in enumerate([24, 90])
    ]
    return {
        "data": {"files": [simulated(path, 20, 99.9, 100.2, signals)]},
        "space": {"freq": [100.0, 100.1], "f1dot": [-1e-9, 0.0], "alpha": [0.7, 2.3], "delta": [0.1, 0.7]},
    }


def stage_list(*stages, **more):
    """[[stage]] sections from (segments, days) pairs."""
    return [{"segments": count, "segment_length": f"{days} d", **more} for count, days in stages]


def read_bytes(reader, raw):
    """What a reader makes of a file with those contents."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "file").write_bytes(raw)
        return reader(Path(folder, "file"))


def write_toml(path, settings):
    path.write_text(tomli_w.dumps(settings))
    return path


SCO_X1 = {"alpha": 4.2757, "delta": -0.27297}
SCO_X1_ORBITS = {"asini": [1.44, 3.25], "period": [68023.82, 68023.90], "tasc": [START + 433_500, START + 434_500]}


def binary_space(freq, orbits, f1dot=(0, 0)):
    box = np.array([np.resize(orbits[name], 2) for name in ("asini", "period", "tasc")] + [(0, 0), (0, 0)], float)
    return space(freq, f1dot, orbit=box, **{name: (value, value) for name, value in SCO_X1.items()})


def random_binary(rng, freq, orbits, ref_time=START, **fixed):
    drawn = {name: rng.uniform(*np.resize(ends, 2)) for name, ends in orbits.items()}
    return random_source(rng, freq, ref_time, **SCO_X1 | {"f1dot": 0.0} | drawn | fixed)


def as_signal(source, snr):
    return {key: value for key, value in source.record.items() if key != "h0"} | {"snr": snr}
