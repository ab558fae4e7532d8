"""Cutting a range of frequency into slices, where spin-down would make its SFTs too wide to hold.

A star of age tau drifts by f T / tau in a time T. Level SFTs would need all of that range. A slice of the spin-downs
needs only a slanted strip along its own tracks, whose width at an elapsed time t from the reference time is

    Doppler shifts + sum over k of (the slice's width in the k-th derivative of frequency) |t|^k / k!

A *box* here is an array [(freq, f1dot, f2dot, f3dot), (low, high)]. Saved runs depend on all of these rules.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwslide.cleaning.power_map import CELL
from cwslide.data.strips import STEP_BINS
from cwslide.pipeline.datasets.coverage import SPARE_BINS, Doppler
from cwslide.signals.geometry import DAY
from cwslide.signals.source import spin_shift

LEAST_BINS = 100  # that a band's tracks may spread over, however little memory there is: about a running median


@dataclass(frozen=True)
class Slicer:
    """The rules by which boxes [box, 4, 2] are cut, for one data set."""

    doppler: Doppler
    ref_time: float
    t_sft: float
    most_level_bins: float  # of each SFT that a level band can hold
    most_strip_bins: float  # that a strip should hold

    @cached_property
    def levers(self) -> np.ndarray:
        """The most hertz [4] by which a unit of each spin moves a track during the data: |t|^k / k!."""
        return np.abs(spin_shift(self.doppler.gps[[0, -1]] - self.ref_time)[:, 0]).max(axis=0)

    def needs_strips(self, boxes: np.ndarray) -> np.ndarray:
        """Return which boxes have level SFTs that cannot be held, and drift by more than a strip's own spare bins."""
        level_bins = self.level_bins(boxes)
        drift_bins = level_bins - self.level_bins(boxes * [[1], [0], [0], [0]])
        return (level_bins > self.most_level_bins) & (drift_bins > 2 * SPARE_BINS)

    def level_bins(self, boxes: np.ndarray, n_times: int = 17) -> np.ndarray:
        """Return the bins that each box's level SFTs hold, going by its tracks at `n_times` times."""
        some = np.linspace(0, len(self.doppler.gps) - 1, n_times).astype(int)
        low, high = frequency_ranges(boxes, self.doppler.gps[some] - self.ref_time)
        least, greatest = self.doppler.factors[:, some]
        wings = (high * greatest).max(axis=1) - (low * least).min(axis=1)
        return wings * self.t_sft + 2 * SPARE_BINS

    def parts(self, box: np.ndarray) -> np.ndarray:
        """Return the number of equal parts [4] to cut each of a box's ranges into.

        Each slice's strip then fits `most_strip_bins`. Its tracks also spread by at most one bin in a cell of
        cleaning's map, which can then find a loud source anywhere in it.
        """
        widths = box[:, 1] - box[:, 0]
        doppler_bins = box[0, 1] * np.ptp(self.doppler.factors, axis=0).max() * self.t_sft
        room = self.most_strip_bins - doppler_bins - 2 * SPARE_BINS - STEP_BINS
        parts = parts_within(widths * self.levers * self.t_sft, max(room, LEAST_BINS))
        parts[1] = max(parts[1], np.ceil(widths[1] * CELL * self.t_sft))
        return parts


def parts_within(spreads: np.ndarray, room: float) -> np.ndarray:
    """Return the parts [4] to cut each spin's range into, so that their `spreads` [4] add up to at most `room`.

    A cut in f1dot costs least, since a stage has the most steps along it, and templates reach only a step past each
    cut. So the other spins are cut, the widest first, only until they leave f1dot a quarter of the room.
    """
    others = spreads * [1, 0, 1, 1]
    allowed = 3 / 4 * room
    parts = np.maximum(np.ceil(others / allowed), 1)
    while np.sum(others / parts) > allowed:
        parts[np.argmax(others / parts)] += 1
    parts[1] = max(np.ceil(spreads[1] / (room - np.sum(others / parts))), 1)
    return parts.astype(int)


def cut_box(box: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Return the boxes [slice, 4, 2] of a box's equal `parts` [4]. The last spin's part changes fastest."""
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
    levers = spin_shift(min(duration, 30 * DAY) / 2)[0, 1:]
    widths = boxes[:, 1:, 1] - boxes[:, 1:, 0]
    return np.prod(1 + widths * levers * DAY, axis=1)


def frequency_ranges(boxes: np.ndarray, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest frequency [box, time] of the boxes' stars, at times after `ref_time`."""
    growth = spin_shift(elapsed)[:, 0].T  # [spin, time]
    middle = boxes.mean(axis=2) @ growth
    half_width = (boxes[:, :, 1] - boxes[:, :, 0]) / 2 @ np.abs(growth)
    return middle - half_width, middle + half_width
