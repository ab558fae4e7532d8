"""Random problems of every kind, for the benchmarks that try the planner and fit its constants."""

import numpy as np

from benchmarks.fitting import log_uniform
from cwslide.pipeline.settings.parsing import YEAR
from tests.helpers import DAY, START, write_toml

KINDS = ("sky", "patch", "directed", "binary")


def random_problem(folder, seed):
    """Return the settings of a random search with no target. Its data are simulated as they are read."""
    rng = np.random.default_rng([23, seed])
    kind = KINDS[seed % len(KINDS)]
    days = log_uniform(rng, 1, 730)
    freq = round(log_uniform(rng, 20, 2000), 1)
    space = {"freq": [freq, freq + round(log_uniform(rng, 0.01, 0.3), 3)]}
    space |= random_places(rng, kind, days)
    age = log_uniform(rng, 40, 1e5) * YEAR
    if kind == "binary":
        age *= 100
    space |= random_spin_downs(rng, freq, age)

    acceleration = 1.4e-10 + 1 / age  # of the frequency, over the frequency
    if kind == "binary":
        acceleration += np.max(space["asini"]) * (2 * np.pi / space["period"]) ** 2
    t_sft = int(min(1800, np.sqrt(1 / (freq * acceleration))))
    wings = freq * (2e-3 + days * DAY / age) + 150 / t_sft
    simulation = {
        "detectors": ["H1", "L1", "V1"][: rng.integers(1, 4)],
        "freq": [freq - wings, freq + 0.3 + wings],
        "duration": days * DAY,
        "t_sft": t_sft,
        "duty_cycle": 1.0 if rng.random() < 0.3 else rng.uniform(0.5, 0.95),
        "drift": rng.uniform(1, 1.5),
        "sqrt_sn": 1e-23,
        "seed": seed,
    }
    search = {"mode": "fresh" if rng.random() < 0.15 else "recycle"}
    return {
        "data": {"simulation": str(write_toml(folder / f"{seed}.toml", simulation))},
        "space": space,
        "search": search,
    }


def random_places(rng, kind, days):
    alpha = rng.uniform(0, 5)
    delta = rng.uniform(-1.2, 0.6)
    if kind == "sky":
        return {}
    if kind == "patch":
        side = log_uniform(rng, 0.01, 0.8)
        return {"alpha": [alpha, alpha + side], "delta": [delta, delta + side]}
    if kind == "directed":
        return {"alpha": alpha, "delta": delta}
    period = log_uniform(rng, 0.7, 20) * DAY
    asini = log_uniform(rng, 0.1, 3)
    tasc = START + days * DAY / 2 + period * log_uniform(rng, 1e-3, 1e-2) * np.array([-1, 1])
    orbit = {"asini": [asini, asini * rng.uniform(1.05, 1.8)], "period": period, "tasc": tasc.tolist()}
    return {"alpha": alpha, "delta": delta} | orbit


def random_spin_downs(rng, freq, age):
    """Return 0 to 3 ranges of spin-downs for a star of that age in seconds, or the age itself."""
    count = rng.integers(5)
    if count == 4:
        return {"tau_min": age}
    ranges = {"f1dot": [-freq / age, 0.0], "f2dot": [0.0, 2 * freq / age**2], "f3dot": [-6 * freq / age**3, 0.0]}
    return dict(list(ranges.items())[:count])


def random_target(seed):
    """Return a random target of each kind in turn, as the keys of [search]."""
    rng = np.random.default_rng([24, seed])
    targets = [
        {"snr": log_uniform(rng, 10, 30)},
        {"depth": log_uniform(rng, 15, 100)},
        {"budget": log_uniform(rng, 3, 1e9)},
    ]
    return targets[seed % len(targets)]
