"""The parts of a space where the candidate limit bound, so that a higher threshold held than the plan's."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cwslide.signals.geometry import angles
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome

Range = tuple[float, float]


class Disturbance(NamedTuple):
    """Where one stage left candidates out."""

    stage: int  # counted from 0
    freq: Range
    alpha: Range
    delta: Range
    threshold: float  # the one that held: the sum of 2F of the loudest that was left out
    dropped: int

    @staticmethod
    def of_record(record: Sequence[Any]) -> "Disturbance":
        """Read one from a journal."""
        stage, freq, alpha, delta, threshold, dropped = record[:6]  # release 0.2.0 wrote a seventh entry
        return Disturbance(stage, tuple(freq), tuple(alpha), tuple(delta), threshold, dropped)

    @staticmethod
    def holding(stage: int, dropped: Candidates) -> "Disturbance":
        """Return the smallest one that holds those candidates."""
        alpha, delta = angles(dropped.sky)
        threshold = float(dropped.value.max())
        return Disturbance(stage, _ends(dropped.spins[:, 0]), _ends(alpha), _ends(delta), threshold, len(dropped))

    @staticmethod
    def of_overflow(stage: int, band: Space, crossings: Outcome) -> "Disturbance":
        """Return the one for a stage that could not even hold its crossings. Those lost may be anywhere in the band."""
        quietest = float(crossings.kept.value[-1])
        lost = crossings.crossings - len(crossings.kept)
        return Disturbance(stage, _ends(band.spins[0]), band.alpha, band.delta, quietest, lost)


def left_out(stage: int, dropped: Candidates, width: float) -> list[Disturbance]:
    """Return a disturbance for each group of dropped candidates. A gap of twice `width` Hz parts two groups."""
    order = np.argsort(dropped.spins[:, 0])
    gaps = np.diff(dropped.spins[order, 0])
    groups = np.split(order, np.flatnonzero(gaps > 2 * width) + 1)
    return [Disturbance.holding(stage, dropped[group]) for group in groups if len(group)]


def merged(disturbances: Iterable[Disturbance]) -> list[Disturbance]:
    """Return the disturbances, with those of one stage that overlap in frequency made one."""
    result: list[Disturbance] = []
    for new in sorted(disturbances):
        if result and result[-1].stage == new.stage and new.freq[0] <= result[-1].freq[1]:
            result[-1] = _joined(result[-1], new)
        else:
            result.append(new)
    return result


def _joined(one: Disturbance, other: Disturbance) -> Disturbance:
    return Disturbance(
        one.stage,
        _ends([*one.freq, *other.freq]),
        _ends([*one.alpha, *other.alpha]),
        _ends([*one.delta, *other.delta]),
        max(one.threshold, other.threshold),
        one.dropped + other.dropped,
    )


def _ends(values: np.ndarray | list[float]) -> Range:
    return float(np.min(values)), float(np.max(values))
