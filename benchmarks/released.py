"""The search loops of W1 and W2, and the plans for W3 and the demo, beside those of release 0.2.0."""

import shutil
from pathlib import Path

import numpy as np

import cwslide
from benchmarks import release, year
from benchmarks.measure import ours, process, ratio
from tests.helpers import simulated, stage_list, write_toml

WORKLOADS = [("W1", 10, {}), ("W2", 60, {"alpha": [2.0, 2.4], "delta": [0.3, 0.7]})]  # name, days, sky


def released(folder, repeats):
    """The two codes take turns, so that a change in the machine's load falls on both."""
    codes = {"theirs": release.install(folder, "0.2.0"), "ours": release.ROOT}
    for name, days, sky in WORKLOADS:
        config = {
            "data": {"files": [simulated(folder / f"{name}.h5", days, 99.85, 100.2)]},
            "space": {"freq": [100.0, 100.05], "f1dot": [-1e-9, 0.0], **sky},
            "search": {"toplist": 1000, "followup": False},
            "stage": stage_list((days, 1), mismatch=0.4, coarse_mismatch=0.5),
        }
        command = ["-m", "cwslide", "search", write_toml(folder / "search.toml", config), "--threads", 1, "--json"]
        seconds = {code: [] for code in codes}
        templates = {}
        for run in range(repeats + 1):
            for code, where in codes.items():
                (stage,) = release.run(where, *command, "--out", folder / f"{name}-{run}-{code}")["stages"]
                templates[code] = stage["templates"]
                if run > 0:  # the first may compile kernels
                    seconds[code].append(stage["cpu_seconds"])
        ratio(
            f"{name}'s search loop, the release's over ours", np.array(seconds["theirs"]), np.array(seconds["ours"]), 1
        )
        print(f"  {templates['theirs']} templates against {templates['ours']}")


def released_plans(folder, repeats, names=("the demo", "W3")):
    """Each code makes its own plan, and pilots it. Injections then bear out ours."""
    theirs = release.install(folder, "0.2.0")
    demo = Path(shutil.copytree(release.ROOT / "cwslide" / "demo_files", folder / "demo"))
    cwslide.simulate(demo / "simulate.toml", demo / "data.h5")
    w3 = write_toml(folder / "w3.toml", year.data(folder) | {"search": {"snr": 25.9}})
    for name in names:
        path = {"the demo": demo / "search.toml", "W3": w3}[name]
        saved = path.with_name("plan.toml")
        process(ours("plan", demo / "search.toml"))  # compiles the kernels, and calibrates
        usage = process(ours("plan", path, "--out", saved))
        new = cwslide.plan(saved, pilot=True)
        old = release.run(theirs, "-m", "cwslide", "plan", path, "--pilot", "--json")
        ratio(f"{name}: the release's pilot over ours", old["pilot"]["cpu_seconds"], new["pilot"]["cpu_seconds"], 1)
        found = cwslide.campaign(saved, saved.with_suffix(""), snr=new["snr"], injections=100 * repeats, threads=1)
        (level,) = found["levels"]
        print(
            f"  planned in {usage.wall:.0f} s; our pilot is {new['pilot']['cpu_seconds'] / new['cpu_seconds']:.2f} of "
            f"its forecast; {level['recovered']} of {level['injections']} found, against "
            f"{new['detection_probability']:.1%} planned, and the release's {old['detection_probability']:.1%}",
            flush=True,
        )
