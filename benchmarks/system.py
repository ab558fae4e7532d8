"""Whole processes: the injector, starting up, threads, and growth with the size of a search."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import tomli_w

import cwslide
from benchmarks.measure import cpu_seconds, ours, process, ratio, search
from tests import oracle
from tests.helpers import ASD, DAY, START, random_source, simulated


def one_stage(files, days, band, length=1.0, **sky):
    stage = {"segments": round(days / length), "segment_length": length * DAY, "mismatch": 0.4, "coarse_mismatch": 0.5}
    where = {"freq": [100.0, 100.0 + band], "f1dot": [-1e-9, 0.0], **sky}
    return {
        "data": {"files": [files]},
        "space": where,
        "search": {"toplist": 1000, "followup": False},
        "stage": [stage],
    }


def injector(folder, repeats):
    source = random_source(np.random.default_rng(0), 100.5)
    settings = {"start": START, "duration": "100 d", "freq": [100, 101], "sqrt_sn": ASD, "signal": [source.record]}
    (folder / "sim.toml").write_text(tomli_w.dumps(settings))
    mine = ours("simulate", folder / "sim.toml", "--out", folder / "data.h5", "--overwrite")
    theirs = oracle.command(
        "Makefakedata_v5",
        *("--IFOs", "H1,L1", "--sqrtSX", f"{ASD},{ASD}", "--startTime", START, "--duration", 100 * DAY),
        *("--fmin", 100, "--Band", 1, "--outSFTdir", folder, "--injectionSources", oracle.injection(source)),
        *("--ephemEarth", oracle.EARTH, "--ephemSun", oracle.SUN),
    )
    process(mine)
    times = np.array([[process(command).wall for command in (theirs, mine)] for _ in range(repeats)])
    ratio("Makefakedata_v5 over simulate, wall", *times.T, 3)


def startup(folder, repeats):
    print(f"--help: {np.median([process(ours('--help')).wall for _ in range(repeats)]):.2f} s, target 0.5")
    files = [simulated(folder / "data.h5", 30, 99.9, 100.15)]
    config = {"data": {"files": files}, "space": {"freq": [100, 100.02], "f1dot": [-1e-9, 0]}, "search": {"snr": 20}}
    planning = cpu_seconds(lambda: cwslide.plan(config), repeats)
    print(
        f"a search of {cwslide.plan(config)['cpu_seconds']:.2f} s is planned in {np.median(planning):.2f} s, target 2"
    )


def threads(folder, repeats):
    """Two separate processes show the most that this machine's second core can give."""
    config = one_stage(simulated(folder / "data.h5", 20, 99.9, 102.1), 20, 2.0)

    def sweep_time(name, count):
        return search(folder / name, config, "--threads", count)[1]["wall_seconds"]

    one, two, apart = [], [], []
    for _ in range(repeats):
        one.append(sweep_time("one", 1))
        two.append(sweep_time("two", 2))
        with ThreadPoolExecutor() as pool:
            apart.append(np.mean(list(pool.map(sweep_time, "ab", [1, 1]))) / 2)
    ratio("one thread over two", one, two, 1.8)
    ratio("one process over two side by side", one, apart)
    same = np.array_equal(*(cwslide.read_result(folder / name / "out").candidates[0] for name in ("one", "two")))
    print(f"the results are {'the same' if same else 'DIFFERENT'}")


def scaling(folder, repeats):
    files, patch = simulated(folder / "data.h5", 100, 99.9, 100.6), {"alpha": [2.0, 2.6], "delta": [0.1, 0.7]}
    for label, small, large in [
        ("band", one_stage(files, 10, 0.05), one_stage(files, 10, 0.5)),
        ("segments", one_stage(files, 10, 0.1, **patch), one_stage(files, 100, 0.1, **patch)),
    ]:
        runs = [search(folder, config, "--threads", 1) for config in (small, small, large)][1:]
        seconds, flop = np.array(
            [[s["cpu_seconds"], s["demod_flop"] + s["stack_flop"]] for _, summary in runs for s in summary["stages"]]
        ).T
        print(
            f"ten times the {label}: {seconds[1] / seconds[0]:.1f} times the CPU time for "
            f"{flop[1] / flop[0]:.1f} times "
            f"the operations, in {runs[1][0].memory / 1e9:.2f} GB (target 2)"
        )


def wide(folder, repeats):
    """A whole hierarchy over 5 Hz and the whole sky."""
    config = one_stage(simulated(folder / "data.h5", 60, 99.9, 105.1), 10, 5.0)
    later = [{"segments": 20, "segment_length": "2 d"}, {"segments": 6, "segment_length": "10 d"}]
    usage, summary = search(folder, config | {"search": {"snr": 28}, "stage": config["stage"] + later})
    print(f"5 Hz: {usage.memory / 1e9:.2f} GB (target 2), {usage.wall:.0f} s, {len(summary['detections'])} detections")
