"""The search loops of W1 and W2, and the plans for W3, W6 and the demo, beside those of release 0.2.0."""

import shutil
from pathlib import Path

import numpy as np

import cwslide
from benchmarks import release, surveys, year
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


def w6_settings(folder, low=203.0, high=203.1):
    """Return W6, or the same search over other frequencies."""
    config = surveys.settings(folder, low, high, {"depth": 74, "false_alarm": 1e-5})
    return config | {"space": config["space"] | {"f1dot": [-2.6e-9, 2.6e-10]}}


def released_plans(folder, repeats, names=("the demo", "W3", "W3 at 21.3", "W6")):
    """Each code makes its own plan, and pilots it. 100 injections for each repeat then bear out ours."""
    theirs = release.install(folder, "0.2.0")
    demo = Path(shutil.copytree(release.ROOT / "cwslide" / "demo_files", folder / "demo"))
    cwslide.simulate(demo / "simulate.toml", demo / "data.h5")
    cases = {
        "the demo": (demo / "search.toml", 1),
        "W3": (write_toml(folder / "w3.toml", year.data(folder) | {"search": {"snr": 25.9}}), 5),
        "W3 at 21.3": (write_toml(folder / "w3_deep.toml", year.data(folder) | {"search": {"snr": 21.3}}), 5),
        "W6": (write_toml(folder / "w6.toml", w6_settings(folder)), 5),
    }
    process(ours("plan", demo / "search.toml"))  # compiles the kernels, and calibrates
    for name in names:
        path, target = cases[name]
        saved = path.with_suffix(".plan.toml")
        usage = process(ours("plan", path, "--out", saved))
        new = cwslide.plan(saved, pilot=True)
        old = release.run(theirs, "-m", "cwslide", "plan", path, "--pilot", "--json")
        ratio(
            f"{name}: the release's pilot over ours", old["pilot"]["cpu_seconds"], new["pilot"]["cpu_seconds"], target
        )
        print(
            f"  planned in {usage.cpu:.0f} s; the pilot is {new['pilot']['cpu_seconds'] / new['cpu_seconds']:.2f} of "
            f"its forecast; detection probability {new['detection_probability']:.1%}, and the release's "
            f"{old['detection_probability']:.1%}",
            flush=True,
        )
        if repeats:
            strength = {"depth": new["depth"]} if new["depth"] else {"snr": new["snr"]}
            found = cwslide.campaign(saved, saved.with_suffix(""), injections=100 * repeats, threads=1, **strength)
            (level,) = found["levels"]
            print(f"  {level['recovered']} of {level['injections']} found", flush=True)
