"""What the depths of published searches would cost us, on simulations of their data. docs/published.md has the method.

python -m benchmarks.published [SEARCH ...] [--injections N]
"""

import argparse
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.constants import day
from threadpoolctl import threadpool_limits

import cwslide
from benchmarks.surveys import O3A
from benchmarks.young_stars import REMNANTS, borne_out, one_band, pilot_ratio, show
from cwslide.pipeline.report import survey_tables
from cwslide.pipeline.settings.display import show_duration
from tests.helpers import SCO_X1, SCO_X1_ORBITS, START, write_toml

# Sources lost at the first stage and at each later one, as shares of all that a confidence allows to be lost.
DISMISSALS = {"first_dismissal": 0.8, "later_dismissal": 0.05}


def o2(folder):
    """Return a simulation with O2's span, from 30 November 2016, and random gaps. Its noise curves are O3a's."""
    return {"start": 1164556817, "duration": "268 d", "duty_cycle": 0.6, "asd": O3A["asd"]}


def o3a(folder):
    """Return a simulation with O3a's own segments and noise curves."""
    return O3A


def o3(folder):
    """Return a simulation of O3's 361 days. O3b, from day 214, repeats the segments and the noise of O3a."""
    paths = {}
    for detector, path in O3A["segments"].items():
        first_half = np.loadtxt(path, dtype=int, usecols=(0, 1))
        second_half = first_half + round(214 * day)
        second_half = second_half[second_half[:, 1] <= START + 361 * day]
        paths[detector] = str(folder / f"o3_{detector}.txt")
        np.savetxt(paths[detector], np.vstack([first_half, second_half]), fmt="%d")
    return O3A | {"segments": paths}


def depth_of(h0, freq):
    """Return the depth in Hz^-1/2 of an amplitude: sqrt(S) / h0, with S the harmonic mean of O3a's curves there."""
    inverse_psds = []
    for path in O3A["asd"].values():
        freqs, asd = np.loadtxt(path, skiprows=2, unpack=True)
        inverse_psds.append(np.median(asd[np.abs(freqs - freq) < 1]) ** -2)
    return round(np.mean(inverse_psds) ** -0.5 / h0, 1)


@dataclass(frozen=True)
class Published:
    """A published search. Its result is a `depth`, or else an `h0` at the frequency of `band`."""

    title: str
    run: object  # the function that gives our simulation of its data
    space: dict
    confidence: float
    band: tuple[float, float]  # Hz, in which the plan is borne out
    depth: float | None = None
    h0: float | None = None
    t_sft: float = 1800.0
    search: dict = field(default_factory=dict)  # further keys of [search]

    def settings(self, folder):
        """Return the settings of our search of the same space, for the same depth and confidence."""
        low, high = self.space["freq"]
        data = self.run(folder) | {"freq": [low - 1, high + 4], "t_sft": self.t_sft, "seed": 7}
        target = {key: share * (1 - self.confidence) for key, share in DISMISSALS.items()}
        target["depth"] = self.depth or depth_of(self.h0, self.band[0])
        simulation = write_toml(folder / "sim.toml", data)
        return {"data": {"simulation": str(simulation)}, "space": self.space, "search": target | self.search}


def remnant(name, depth):
    """Return Weave's search of a supernova remnant."""
    space = REMNANTS[name] | {"freq": [20, 976], "braking_index": [0, 5]}
    return Published(f"Weave, {name}", o3a, space, 0.95, (166, 166.1), depth)


SEARCHES = {
    "o2_sky": Published(
        "Einstein@Home, whole sky", o2, {"freq": [20, 585], "f1dot": [-2.6e-9, 2.6e-10]}, 0.9, (173, 173.1), 56.0
    ),
    "o3_sky": Published(
        "Einstein@Home, whole sky", o3, {"freq": [30, 250], "f1dot": [-2.7e-9, 2e-10]}, 0.9, (173, 173.1), h0=6.5e-26
    ),
    "cas_a": remnant("Cas A", 72.4),
    "vela_jr": remnant("Vela Jr", 81.2),
    "sco_x1": Published(
        "cross-correlation, Scorpius X-1",
        o3,
        {
            "freq": [25, 1600],
            **SCO_X1,
            "asini": SCO_X1_ORBITS["asini"],
            "period": [68023.824, 68023.896],
            "tasc": [1255014494, 1255015604],
        },
        0.95,
        (153.2, 153.3),
        38.9,
        t_sft=180.0,  # the longest that the orbit allows at 1600 Hz
        # Accretion makes the spin wander, and a year has a quarter of a million SFTs of that length.
        search={"max_coherence": "10 d", "memory": "12 GB"},
    ),
}
HEADINGS = [
    "search",
    "data",
    "depth",
    "confidence",
    "our CPU time",
    "band (Hz)",
    "pilot / forecast",
    "found",
    "planned",
]


def row_of(search, folder, injections):
    """Plan a published search, bear out one band, and return its row of the table. With no injections, only plan it."""
    config = search.settings(folder)
    depth = config["search"]["depth"]
    began = time.process_time()
    made = cwslide.plan(config)
    show(survey_tables.tiers(made))
    print(*made["warnings"], f"planned in {time.process_time() - began:.0f} s", sep="\n", flush=True)

    run = search.run.__name__.capitalize()
    row = [search.title, run, f"{depth:.1f}", f"{search.confidence:.0%}", show_duration(made["cpu_seconds"])]
    if not injections:
        return [*row, "", "", "", f"{made['detection_probability']:.0%}"]
    tier, band = one_band(made, *search.band)
    piloted, found = borne_out(folder, band, injections, depth=depth)
    low, high = search.band
    in_band = show_duration(piloted["cpu_seconds"] / (high - low))
    in_tier = show_duration(tier["cpu_seconds"] / np.ptp(tier["freq"]))
    print(f"a hertz is forecast to take {in_band} in this band, and {in_tier} on average in its tier")
    planned = f"{tier['detection_probability']:.0%}"
    return [*row, f"{low:g} to {high:g}", pilot_ratio(piloted), f"{found} of {injections}", planned]


def markdown(rows):
    """Return the table of those rows."""
    lines = [HEADINGS, ["---"] * len(HEADINGS), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def published(folder, repeats, names=tuple(SEARCHES), injections=100):
    """Print the table. It is printed again after each search, since the whole takes long."""
    rows = []
    for name in names:
        print(f"\n-- {name}", flush=True)
        with warnings.catch_warnings(action="ignore", category=cwslide.InputWarning):
            rows.append(row_of(SEARCHES[name], folder, injections))
        print(f"\n{markdown(rows)}", flush=True)


def main():
    """Run the searches that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SEARCH", help=f"of {', '.join(SEARCHES)}; by default, all")
    parser.add_argument("--injections", type=int, default=100, help="in each search's band; 0 only plans")
    arguments = parser.parse_args()
    unknown = sorted(set(arguments.names) - set(SEARCHES))
    if unknown:
        parser.error(f"no search is called {unknown[0]}")
    if arguments.injections < 0:
        parser.error("--injections must be 0 or more")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        published(Path(folder), 1, arguments.names or tuple(SEARCHES), arguments.injections)


if __name__ == "__main__":
    main()
