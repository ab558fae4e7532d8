"""python -m benchmarks [NAME ...] [--repeats N]. With no names, it runs all but the long ones."""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

import llvmlite.binding as llvm
from threadpoolctl import threadpool_limits

from cwslide.pipeline.execution.cores import available_cores

USUAL = {
    "w1": "workloads",
    "w2": "workloads",
    "w5": "workloads",
    "kernels": "kernels",
    "dataset": "dataset",
    "injector": "system",
    "startup": "system",
    "threads": "system",
    "scaling": "system",
}
LONG = {
    **dict.fromkeys(["depth", "depth_600"], "depth"),
    **dict.fromkeys(["released", "released_plans"], "released"),
    **dict.fromkeys(["random_plans", "calibrations", "stages"], "planning"),
    **dict.fromkeys(["paper_bands", "paper_whole", "remnants"], "young_stars"),
    "cluster": "cluster",
    "overhead": "cluster",
    "flood": "cluster",
    "published": "published",
    **dict.fromkeys(["o3a", "survey", "long_survey", "many_bands"], "surveys"),
    **dict.fromkeys(["excluded_stars", "polarisations"], "limits"),
    **dict.fromkeys(["known_pulsars", "pulsar_limits"], "pulsars"),
    **dict.fromkeys(["follow", "long_list"], "following"),
    **dict.fromkeys(["random_lists", "noise_lists"], "lists"),
    **dict.fromkeys(["errors", "posteriors", "hardware"], "posteriors"),
    **dict.fromkeys(["rough_noise", "mixes", "cleaning_cost"], "cleaning"),
    **dict.fromkeys(["w3", "w3_injections", "w3_kernels", "w3_targets", "mirror"], "year"),
    **dict.fromkeys(["sco_x1", "orbits", "capped_noise", "w4", "coherent"], "binaries"),
    **dict.fromkeys(["rescoring_gain", "rescoring_kernels", "rescoring_rates", "gate_share", "w6_survey"], "rescoring"),
    "wide": "system",
    "young": "young",
    "agreement": "injections",
    "conditions": "conditions",
    "p_values": "significance",
    **dict.fromkeys(["weak", "sparse", "artefacts", "vetoes"], "trust"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(USUAL)}; or the long {', '.join(LONG)}"
    )
    parser.add_argument("--repeats", type=int, default=3, help="of each timing, for its spread")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(USUAL | LONG):
        parser.error(f"no benchmark is called {unknown.pop()}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that is timed would compile its libraries
    print(f"{llvm.get_host_cpu_name()}, {available_cores()} cores. Ratios are medians (least to greatest).")
    for name in arguments.names or USUAL:
        print(f"\n== {name}", flush=True)
        module = importlib.import_module(f"benchmarks.{(USUAL | LONG)[name]}")
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            getattr(module, name)(Path(folder), arguments.repeats)


main()
