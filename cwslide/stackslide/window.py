"""The part of a sweep that lies round one point, with the sums that the whole sweep gives.

A template's sum depends on the coarse rows that it is read from, and those depend on all the tracks in its cell. So the
rows are planned for each whole cell, exactly as in the sweep. Only then are they cut down to a window: the few tracks,
and the few bins of each, that lie near the point.
"""

from collections.abc import Iterator

import numpy as np

from cwslide.demod.interface import Requests
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.simd import LANES
from cwslide.stackslide.bank.coarse import Batch
from cwslide.stackslide.bank.grid import keys
from cwslide.stackslide.bank.regions import region_between
from cwslide.stackslide.bank.templates import TemplateBank
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome, Selection, Slider, as_batch, cell_by_cell
from cwslide.stackslide.partition import Partition, Patch


def sweep_window(
    whitened: WhitenedSFTs, partition: Partition, selection: Selection, centre: Candidates, mismatch: float
) -> Outcome:
    """Return what a first stage's sweep finds among its templates within `mismatch` of `centre`."""
    stage = partition.stage
    slider = _WindowSlider(whitened, stage, selection)
    slider.centre = centre
    slider.mismatch = mismatch
    for patch in _patches_round(partition, centre, mismatch):
        batch = as_batch(stage.bank.tracks(patch.points, patch.box), patch.points, patch.cell)
        for cell in cell_by_cell(batch, np.inf):
            slider.slide(cell)
    return slider.outcome()


def _patches_round(partition: Partition, centre: Candidates, mismatch: float) -> Iterator[Patch]:
    """Yield the sweep's own cells, in each part of the box of spins, that have a template near `centre`."""
    bank = partition.stage.bank
    region = region_between(bank, mismatch, bank)
    _, points = region.points(centre.place)
    centres = centre[np.zeros(len(points.place), int)]
    tracks = region.tracks(points, centres.place, centres.spins)
    if not len(tracks.point):
        return
    last_spins = tracks.spins + np.outer((tracks.n_bins - 1) * bank.df, [1, 0, 0, 0])
    points = points.take(np.tile(tracks.point, 2))
    boxes = partition.box_of(bank.as_listed(points.place, np.vstack([tracks.spins, last_spins])))
    tiles = bank.grid.tile_of(points.indices)
    for tile_number, box_number in np.unique(np.column_stack([tiles, boxes]), axis=0).tolist():
        tile = partition.tile(tile_number)
        near = points.indices[(tiles == tile_number) & (boxes == box_number)]
        for cell in np.unique(tile.cell[np.isin(keys(tile.points.indices), keys(near))]).tolist():
            first, stop = np.searchsorted(tile.cell, [cell, cell + 1])
            yield tile.patch(partition.box(box_number), slice(first, stop))


class _WindowSlider(Slider):
    """Plans the rows of whole cells, and then demodulates and sums only what is within `mismatch` of `centre`."""

    centre: Candidates
    mismatch: float

    def _sum(self, batch: Batch, requests: Requests, starts: np.ndarray, size: int) -> None:
        bank = self.stage.bank
        first, stop = _bins_within(bank, batch, self.centre, self.mismatch)
        is_near = first < stop
        if not is_near.any():
            return
        near = batch.take(is_near)
        first = first[is_near]
        spins = near.spins + np.outer(first * bank.df, [1, 0, 0, 0])
        near = near._replace(spins=spins, n_bins=stop[is_near] - first)
        super()._sum(near, *_cut_rows(requests, starts[:, is_near] + first, near.n_bins, bank.df, self.margin))


def _bins_within(
    bank: TemplateBank, batch: Batch, centre: Candidates, mismatch: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first bin of each track that is within `mismatch` of `centre`, and one past the last.

    In the metric's own coordinates a track is a straight line, so its mismatch at bin k is |offset + k step|^2.
    """
    ref_time = bank.space.ref_time
    start = bank.metric.embed(batch.place, batch.spins, ref_time)
    end = bank.metric.embed(batch.place, batch.spins + np.outer(batch.n_bins * bank.df, [1, 0, 0, 0]), ref_time)
    offset = start - bank.metric.embed(centre.place, centre.spins, ref_time)
    step = (end - start) / batch.n_bins[:, None]
    step_squared = np.sum(step**2, axis=1)
    nearest = -np.sum(offset * step, axis=1) / step_squared
    least = np.sum((offset + nearest[:, None] * step) ** 2, axis=1)
    half_width = np.sqrt(np.maximum(mismatch - least, 0) / step_squared)
    first = np.clip(np.ceil(nearest - half_width), 0, batch.n_bins).astype(np.int64)
    stop = np.clip(np.ceil(nearest + half_width), 0, batch.n_bins).astype(np.int64)
    return first, stop


def _cut_rows(
    requests: Requests, starts: np.ndarray, n_bins: np.ndarray, df: float, margin: int
) -> tuple[Requests, np.ndarray, int]:
    """Cut one cell's rows down to those, and the bins of them, that some tracks read. It returns as `plan_rows` does.

    There is one request for each segment. The tracks begin at `starts` [segment, track], and have `n_bins` [track].
    The rows keep `margin` bins more at each end.
    """
    row = np.searchsorted(requests.offset, starts, side="right") - 1
    first_bin = starts - requests.offset[row]
    low = first_bin.min(axis=1) - margin
    width = (first_bin + n_bins).max(axis=1) + margin - low

    used, new_row = np.unique(row, return_inverse=True)
    segment = np.searchsorted(requests.first_row, used, side="right") - 1
    phase = requests.phase[used]
    phase[:, 0] += low[segment] * df
    strides = width[segment] + -width[segment] % LANES
    offset = np.cumsum(strides) - strides
    cut = requests._replace(
        n_bins=width, first_row=np.searchsorted(used, requests.first_row), phase=phase, offset=offset
    )
    new_starts = offset[new_row.reshape(row.shape)] + first_bin - low[:, None]
    return cut, np.ascontiguousarray(new_starts, np.int32), int(strides.sum())
