"""The parts of a space that could not be searched at the planned threshold."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cwslide.signals.geometry import angles
from cwslide.stackslide.candidates import Candidates

MOST_UNITS = 1000  # that a disturbance names
Range = tuple[float, float]


class Disturbance(NamedTuple):
    step: int
    freq: Range
    alpha: Range
    delta: Range
    threshold: float  # the one reached: the loudest that was not followed
    dropped: int
    units: tuple[int, ...] = ()  # of its block, which would have to be searched again

    @staticmethod
    def of_record(record: Sequence[Any]) -> "Disturbance":
        return Disturbance(*(tuple(entry) if isinstance(entry, list) else entry for entry in record))  # type: ignore[arg-type]

    @staticmethod
    def round(step: int, dropped: Candidates, units: tuple[int, ...] = ()) -> "Disturbance":
        ranges = [(float(x.min()), float(x.max())) for x in (dropped.spins[:, 0], *angles(dropped.sky))]
        return Disturbance(step, ranges[0], ranges[1], ranges[2], float(dropped.value.max()), len(dropped), units)


def left_out(step: int, dropped: Candidates, gap: float, units: tuple[int, ...] = ()) -> list[Disturbance]:
    """For some candidates that are not followed: one for each group of them that is `gap` Hz from the others."""
    order = np.argsort(dropped.spins[:, 0])
    groups = np.split(order, np.flatnonzero(np.diff(dropped.spins[order, 0]) > gap) + 1)
    return [Disturbance.round(step, dropped[group], units) for group in groups if len(group)]


def merged(disturbances: Iterable[Disturbance]) -> list[Disturbance]:
    """With those of a step that overlap in frequency made one."""
    result: list[Disturbance] = []
    for new in sorted(disturbances):
        if result and (old := result[-1]).step == new.step and new.freq[0] <= old.freq[1]:
            result[-1] = Disturbance(
                new.step,
                _hull(old.freq, new.freq),
                _hull(old.alpha, new.alpha),
                _hull(old.delta, new.delta),
                max(old.threshold, new.threshold),
                old.dropped + new.dropped,
                tuple(sorted({*old.units, *new.units})[:MOST_UNITS]),
            )
        else:
            result.append(new)
    return result


def _hull(one: Range, other: Range) -> Range:
    return min(one[0], other[0]), max(one[1], other[1])
