"""The candidates in a result of cwslide's own."""

import json
from dataclasses import replace

import numpy as np

from cwslide.data import hdf5
from cwslide.errors import InputError
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.readers.candidates.cells import Column
from cwslide.pipeline.settings.readers.candidates.columns import interpret
from cwslide.pipeline.settings.readers.candidates.listing import Head, Listing, Range, Request
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import SPINS
from cwslide.stackslide.bank.wedge import Wedge


def is_mine(head: Head) -> bool:
    """Return whether a file is in HDF5."""
    return head.startswith("\x89HDF")


def read(request: Request) -> Listing:
    """Return the candidates of the stage that was asked for, or of the last that has any."""
    with hdf5.open_checked(request.path, "cwslide-result", 1) as file:
        summary = json.loads(file["summary"][()])
        count = len(summary["stages"])
        filled = [number for number in range(1, count + 1) if len(file[f"stage{number}"])]
        number = request.stage or max(filled, default=1)
        if number > count:
            raise InputError(f"{request.path} has only {count} stages. Lower [candidates] stage.")
        table = file[f"stage{number}"][:]
    listing = interpret(request, [Column(title, table[title]) for title in table.dtype.names])
    stage = _widest_stage(summary, number)
    settings = {key: stage[key] for key in ("segments", "segment_length", "mismatch")}
    settings["ref_time"] = summary["ref_time"]
    data_span = summary.get("span")  # which release 0.1.0 did not record
    if data_span:
        start = data_span[0] + stage["start"]
        settings["span"] = (start, start + stage["segments"] * stage["segment_length"])
    space = summary.get("listed", {}).get("space") or summary["config"]["space"]
    is_directed = all(name in space and np.ptp(space[name]) == 0 for name in ("alpha", "delta"))
    return replace(
        listing,
        settings=settings,
        ranges=_ranges(space, listing.columns),
        is_directed=is_directed,
        data_span=tuple(data_span) if data_span else None,
    )


def _widest_stage(summary: Record, number: int) -> Record:
    """Return that stage of the tier where its segments are shortest, and so its regions widest."""
    stages = [tier["stages"][number - 1] for tier in summary.get("tiers", ()) if len(tier["stages"]) >= number]
    return min(stages or [summary["stages"][number - 1]], key=lambda stage: stage["segment_length"])


def _ranges(space: Record, columns: dict[str, np.ndarray]) -> dict[str, Range]:
    """Return the ranges of a [space]. A spin-down that it leaves out is zero, unless an age or an index ranged it."""
    ranges = {name: (space[name][0], space[name][1]) for name in (*SPINS, *ORBIT) if name in space}
    if "braking_index" in space:
        wedge = Wedge(space["braking_index"], space.get("tau_min", np.inf))
        box = wedge.box(space["freq"], space.get("f1dot", (-np.inf, 0.0))).tolist()
        return ranges | {name: (low, high) for name, (low, high) in zip(SPINS, box, strict=True)}
    for name in SPINS[1:]:
        is_ranged_by_age = "tau_min" in space and np.any(columns.get(name, 0))
        if name not in ranges and not is_ranged_by_age:
            ranges[name] = (0.0, 0.0)
    return ranges
