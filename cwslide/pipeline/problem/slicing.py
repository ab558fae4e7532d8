"""Cutting a range of frequency into slices, where spin-down would make its SFTs too wide to hold.

A star of age tau drifts by f T / tau in a time T. Level SFTs would need all of that range. A slice of the spin-downs
needs only a slanted strip along its own tracks, whose width at an elapsed time t from the reference time is

    Doppler shifts + sum over k of (the slice's width in the k-th derivative of frequency) |t|^k / k!

A *box* here is an array [(freq, f1dot, f2dot, f3dot), (low, high)]. Saved runs depend on all of these rules.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cwslide.cleaning.power_map import CELL
from cwslide.data.strips import STEP_BINS
from cwslide.pipeline.datasets.coverage import SPARE_BINS, Doppler
from cwslide.signals.geometry import DAY
from cwslide.signals.source import spin_shift

LEAST_BINS = 100  # that a band's tracks may spread over, however little memory there is: about a running median
_F1DOT_SHARE = 1 / 4  # the least of a strip's room that goes to f1dot: one spin's even share of the four
_USUAL_SPAN = 30 * DAY  # of a first stage, as in the paper's search. It only shares out the work among the bands.


class Cut(NamedTuple):
    """How a range of frequency is cut into bands."""

    parts: np.ndarray  # int [4]: the equal parts of each spin's range
    is_slanted: bool  # whether their SFTs are slanted strips


@dataclass(frozen=True)
class Slicer:
    """The rules by which boxes [box, 4, 2] are cut, for one data set."""

    doppler: Doppler
    ref_time: float
    t_sft: float
    most_whole_bins: float  # of each SFT that a range of frequency can have and stay uncut
    most_slice_bins: float  # that a slice should have

    @cached_property
    def levers(self) -> np.ndarray:
        """The most hertz [4] by which a unit of each spin moves a track during the data: |t|^k / k!."""
        return np.abs(spin_shift(self.doppler.gps[[0, -1]] - self.ref_time)[:, 0]).max(axis=0)

    def cuts(self, boxes: np.ndarray) -> Iterator[Cut]:
        """Yield how each box is cut.

        A box whose level SFTs can be held stays whole. Otherwise, if its spin-downs add more bins than the spare ones,
        its slices have slanted strips. If they do not, it is only cut in frequency.
        """
        level_bins = self.level_bins(boxes)
        drift_bins = level_bins - self.level_bins(boxes * [[1], [0], [0], [0]])
        for box, level, drift in zip(boxes, level_bins.tolist(), drift_bins.tolist(), strict=True):
            if level <= self.most_whole_bins:
                yield Cut(np.ones(4, int), is_slanted=False)
            elif drift > 2 * SPARE_BINS:
                yield Cut(self._slanted_parts(box), is_slanted=True)
            else:
                own_bins = np.ptp(box[0]) * self.t_sft
                room = max(self.most_slice_bins - (level - own_bins), LEAST_BINS)
                yield Cut(np.array([max(math.ceil(own_bins / room - 1e-6), 1), 1, 1, 1]), is_slanted=False)

    def level_bins(self, boxes: np.ndarray, n_times: int = 17) -> np.ndarray:
        """Return the bins that each box's level SFTs hold, going by its tracks at `n_times` times."""
        some = np.linspace(0, len(self.doppler.gps) - 1, n_times).astype(int)
        low, high = frequency_ranges(boxes, self.doppler.gps[some] - self.ref_time)
        least, greatest = self.doppler.factors[:, some]
        wings = (high * greatest).max(axis=1) - (low * least).min(axis=1)
        return wings * self.t_sft + 2 * SPARE_BINS

    def _slanted_parts(self, box: np.ndarray) -> np.ndarray:
        """Return the number of equal parts [4] to cut each of a box's ranges into.

        Each slice's strip then fits `most_slice_bins`. Its tracks also spread by at most one bin in a cell of
        cleaning's map, which can then find a loud source anywhere in it.
        """
        widths = box[:, 1] - box[:, 0]
        doppler_bins = box[0, 1] * np.ptp(self.doppler.factors, axis=0).max() * self.t_sft
        room = self.most_slice_bins - doppler_bins - 2 * SPARE_BINS - STEP_BINS
        parts = parts_within(widths * self.levers * self.t_sft, max(room, LEAST_BINS))
        parts[1] = max(parts[1], np.ceil(widths[1] * CELL * self.t_sft))
        return parts


def parts_within(spreads: np.ndarray, room: float) -> np.ndarray:
    """Return the parts [4] to cut each spin's range into, so that their `spreads` [4] add up to at most `room`.

    A cut in f1dot costs least, since a stage has the most steps along it, and templates reach only a step past each
    cut. So the other spins are cut, the widest first, only until they leave f1dot its least share of the room.
    """
    others = spreads * [1, 0, 1, 1]
    allowed = (1 - _F1DOT_SHARE) * room
    parts = np.maximum(np.ceil(others / allowed), 1)
    while np.sum(others / parts) > allowed:
        parts[np.argmax(others / parts)] += 1
    parts[1] = max(np.ceil(spreads[1] / (room - np.sum(others / parts))), 1)
    return parts.astype(int)


def cut_box(box: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Return the boxes [slice, 4, 2] of a box's equal `parts` [4]. The last spin's part changes fastest."""
    if parts.max() == 1:
        return box[None]
    positions = np.indices(parts.tolist()).reshape(4, -1)
    slices = np.empty((positions.shape[1], 4, 2))
    for spin, position in enumerate(positions):
        edges = np.linspace(box[spin, 0], box[spin, 1], parts[spin] + 1)
        slices[:, spin, 0] = edges[position]
        slices[:, spin, 1] = edges[position + 1]
    return slices


def slice_holding(box: np.ndarray, parts: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """Return the number [star] of the slice of `cut_box` that holds each of some spins [star, 4], or is nearest."""
    widths = box[:, 1] - box[:, 0]
    through_box = (spins - box[:, 0]) / np.where(widths > 0, widths, np.inf)
    position = np.clip(np.floor(through_box * parts), 0, parts - 1).astype(int)
    return np.ravel_multi_index(tuple(position.T), parts.tolist())


def spin_down_steps(boxes: np.ndarray, duration: float) -> np.ndarray:
    """Return a number [box] that is about in proportion to a first stage's spin-downs in each box.

    No plan is known yet, so the stage is taken to have segments of a day, over at most a month. Each spin-down has one
    step, and one more for each 1 / day hertz by which its range moves a track in that time.
    """
    levers = spin_shift(min(duration, _USUAL_SPAN) / 2)[0, 1:]
    widths = boxes[:, 1:, 1] - boxes[:, 1:, 0]
    return np.prod(1 + widths * levers * DAY, axis=1)


def frequency_ranges(boxes: np.ndarray, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest frequency [box, time] of the boxes' stars, at times after `ref_time`."""
    growth = spin_shift(elapsed)[:, 0].T  # [spin, time]
    middle = boxes.mean(axis=2) @ growth
    half_width = (boxes[:, :, 1] - boxes[:, :, 0]) / 2 @ np.abs(growth)
    return middle - half_width, middle + half_width
