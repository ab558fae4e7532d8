"""Timing processes and calls, and printing ratios."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np
import tomli_w

# A child's peak memory starts from that of the process that forked it, so a small launcher stands between.
_LAUNCHER = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[2], sys.argv[2:], os.environ), 0)
open(sys.argv[1], "w").write(f"{usage.ru_utime + usage.ru_stime} {usage.ru_maxrss * 1024}")
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Usage(NamedTuple):
    wall: float
    cpu: float
    memory: float  # bytes, at the peak


def process(command):
    with tempfile.NamedTemporaryFile("r") as report:
        began = time.perf_counter()
        launched = [sys.executable, "-S", "-c", _LAUNCHER, report.name, *map(str, command)]
        done = subprocess.run(launched, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed: {done.stderr[-500:]}")
        return Usage(time.perf_counter() - began, *map(float, report.read().split()))


def ours(*arguments):
    return [sys.executable, "-m", "cwslide", *map(str, arguments)]


def search(folder, config, *options):
    """Run a search as a whole process. Returns its usage and its summary."""
    folder.mkdir(exist_ok=True)
    (folder / "search.toml").write_text(tomli_w.dumps(config))
    usage = process(ours("search", folder / "search.toml", "--out", folder / "out", "--overwrite", *options))
    return usage, json.loads((folder / "out" / "summary.json").read_text())


def cpu_seconds(call, repeats):
    """Of each of several calls, after one to warm up."""
    call()
    times = []
    for _ in range(repeats):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return np.array(times)


def ratio(label, theirs, ours, target=None, unit="s", scale=1.0):
    ratios = np.divide.outer(np.atleast_1d(theirs), np.atleast_1d(ours))
    print(
        f"{label}: {np.median(ratios):.3g} ({ratios.min():.3g} to {ratios.max():.3g})"
        f"{f', target {target}' if target else ''}; "
        f"{scale * np.median(theirs):.3g} {unit} against {scale * np.median(ours):.3g} {unit}",
        flush=True,
    )
