"""W1 and W2 beside release 0.1.0, at the same settings."""

import numpy as np

from benchmarks import release
from benchmarks.measure import ratio
from tests.helpers import simulated, stage_list, write_toml


def released(folder, repeats):
    old = release.install(folder)
    for name, days, sky in [("W1", 10, {}), ("W2", 60, {"alpha": [2.0, 2.4], "delta": [0.3, 0.7]})]:
        config = {
            "data": {"files": [simulated(folder / "data.h5", days, 99.85, 100.2)]},
            "space": {"freq": [100.0, 100.05], "f1dot": [-1e-9, 0.0], **sky},
            "search": {"toplist": 1000, "followup": False},
            "stage": stage_list((days, 1), mismatch=0.4, coarse_mismatch=0.5),
        }
        command = ["-m", "cwslide", "search", write_toml(folder / "search.toml", config), "--threads", 1, "--json"]
        seconds = [
            [
                release.run(where, *command, "--out", folder / f"{name}-{run}-{k}")["stages"][0]["cpu_seconds"]
                for k, where in enumerate([old, release.ROOT])
            ]
            for run in range(repeats + 1)
        ]
        ratio(f"{name}'s search loop, the release's over ours", *np.array(seconds)[1:].T, 1)
