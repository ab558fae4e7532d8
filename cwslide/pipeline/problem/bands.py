"""Cutting a search's space into bands: ranges of frequency and, for fast spin-downs, slices of those."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cwslide.pipeline.problem.candidate_list import CandidateList
from cwslide.pipeline.problem.slicing import Slicer, cut_box, slice_holding
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.wedge import Wedge, is_empty


def band_edges(cuts: Sequence[float], widest: float, asked: float | None = None) -> list[float]:
    """Return the edges in Hz of bands that fill each interval between successive `cuts`.

    One sky lattice serves a whole band, and is as dense as its top frequency needs. So a band spans only 2% of its
    frequency, or 0.2 Hz if that is more. None spans over `widest` Hz, or over the width that the user `asked` for.
    Saved runs depend on these edges.
    """
    rounding = 1e-9 if asked else 0.0  # Hz, so that 1 Hz in bands of 0.1 Hz is ten of them
    edges = [float(cuts[0])]
    for high in cuts[1:]:
        low = edges[-1]
        steps = [low]
        while len(steps) == 1 or steps[-1] < high - rounding:
            usual = max(0.02 * steps[-1], 0.2)
            steps.append(steps[-1] + min(usual, widest, asked or np.inf))
        edges += np.interp(steps[1:], [low, steps[-1]], [low, high]).tolist()  # shrunk to end at `high`
    return edges


@dataclass(frozen=True)
class Bands(Sequence[Space]):
    """The bands of a search, in order of their range of frequency. There may be a million, so they are held as arrays.

    A range whose SFTs can be held level is one band. Any other is cut into slices, each of which is a band. If the
    cause is spin-down, a slice's SFTs are a slanted strip.
    """

    space: Space  # of the whole search
    ranges: np.ndarray  # [range, spin, (low, high)]: each range of frequency, with all of its spin-downs
    boxes: np.ndarray  # [band, spin, (low, high)]
    range_of: np.ndarray  # int [band]
    is_slanted: np.ndarray  # bool [band]
    levers: np.ndarray  # [spin]: the most hertz by which a unit of each spin moves a track during the data
    braking: np.ndarray | None = None  # [band, (low, high)]: in a wedge, each band's braking indices

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, band: int) -> Space:  # type: ignore[override]
        wedge = self.space.wedge
        if wedge and self.braking is not None:
            low, high = self.braking[band].tolist()
            wedge = replace(wedge, index=(low, high))
        return replace(self.space, spins=self.boxes[band].copy(), wedge=wedge)

    def whole_range(self, number: int) -> Space:
        """Return the space of a range of frequency, with all of its spin-downs."""
        return replace(self.space, spins=self.ranges[number].copy())

    def in_range(self, number: int) -> range:
        """Return the bands of a range of frequency."""
        return range(*np.searchsorted(self.range_of, [number, number + 1]).tolist())

    def range_at(self, freq: float | np.ndarray) -> Any:
        """Return the number of the range that holds each frequency, or of the nearest."""
        return np.searchsorted(self.ranges[1:, 0, 0], freq)

    def holding(self, spins: np.ndarray) -> np.ndarray:
        """Return the band [star] whose box holds each of some spins [star, 4], or whose tracks are nearest."""
        numbers = self.range_at(spins[:, 0])
        bands = np.searchsorted(self.range_of, numbers)
        is_sliced = np.searchsorted(self.range_of, numbers + 1) > bands + 1
        for star in np.flatnonzero(is_sliced).tolist():
            slices = self.in_range(numbers[star])
            boxes = self.boxes[slices.start : slices.stop]
            beyond = np.maximum(boxes[:, :, 0] - spins[star], 0) + np.maximum(spins[star] - boxes[:, :, 1], 0)
            bands[star] += np.argmin(beyond @ self.levers)
        return bands


class _Slices(NamedTuple):
    """The bands of one range of frequency."""

    boxes: np.ndarray  # [band, spin, (low, high)]
    braking: np.ndarray  # [band, (low, high)], or zeros without a wedge


def bands_of(space: Space, ranges: np.ndarray, slicer: Slicer) -> Bands:
    """Return the bands that fill some ranges of frequency [range, spin, (low, high)] of a space."""
    cuts = list(slicer.cuts(ranges))
    is_slanted = np.array([one.is_slanted for one in cuts])
    cut = []
    for box, (parts, _) in zip(ranges, cuts, strict=True):
        if space.wedge:
            cut.append(_cut_wedge(space.wedge, box, parts))
        else:
            boxes = cut_box(box, parts)
            cut.append(_Slices(boxes, np.zeros((len(boxes), 2))))
    range_of = np.repeat(np.arange(len(ranges)), [len(slices.boxes) for slices in cut])
    boxes = np.concatenate([slices.boxes for slices in cut])
    braking = np.concatenate([slices.braking for slices in cut]) if space.wedge else None
    return Bands(space, ranges, boxes, range_of, is_slanted[range_of], slicer.levers, braking)


def _cut_wedge(wedge: Wedge, box: np.ndarray, parts: np.ndarray) -> _Slices:
    """Return the slices of a wedge, each with the least box that holds it.

    The higher spin-downs follow from the braking index, so it is that which is cut in place of them.
    """
    if parts.max() == 1:
        return _Slices(box[None], np.array([wedge.index]))
    index_parts = int(parts[2:].max()) if np.ptp(wedge.index) else 1
    by_f1dot = cut_box(box, np.array([parts[0], parts[1], 1, 1]))
    boxes = []
    braking = []
    for index in itertools.pairwise(np.linspace(*wedge.index, index_parts + 1).tolist()):
        hugged = replace(wedge, index=index).hug(by_f1dot)
        boxes.append(hugged[~is_empty(hugged)])
        braking.append(np.tile(index, (len(boxes[-1]), 1)))
    return _Slices(np.concatenate(boxes), np.concatenate(braking))


def bands_of_list(
    space: Space, listed: CandidateList, edges: Sequence[float], slicer: Slicer
) -> tuple[Bands, list[np.ndarray]]:
    """Return the bands that hold the regions of a list's candidates, and the candidates that each band follows.

    The candidates are grouped between the `edges` in frequency. A range or a slice with none has no band.
    """
    spins = listed.candidates.spins

    def holding(some: np.ndarray) -> np.ndarray:
        return np.column_stack([spins[some].min(axis=0) - listed.margins, spins[some].max(axis=0) + listed.margins])

    by_range = np.split(listed.followed, np.searchsorted(spins[listed.followed, 0], edges[1:-1]))
    by_range = [some for some in by_range if len(some)]
    ranges = np.array([np.vstack([holding(some)[0], space.spins[1:]]) for some in by_range])
    cuts = list(slicer.cuts(ranges))
    is_slanted = np.array([one.is_slanted for one in cuts])
    by_band = []
    boxes = []
    range_of = []
    for number, (some, box) in enumerate(zip(by_range, ranges, strict=True)):
        if is_slanted[number] or cuts[number].parts.max() > 1:
            slice_of = slice_holding(box, cuts[number].parts, spins[some])
            groups = [some[slice_of == one] for one in np.unique(slice_of)]
            boxes += [holding(group) for group in groups]
        else:
            groups = [some]
            boxes.append(box)
        by_band += groups
        range_of += [number] * len(groups)
    return Bands(space, ranges, np.array(boxes), np.array(range_of), is_slanted[range_of], slicer.levers), by_band
