"""The coarse grid: where each segment is demodulated, and which of its bins each fine track passes through.

The fine grid's points are grouped into cells, and all the segments are demodulated at a cell's centre. Within a
segment, what is left of a track's phase is a polynomial in time. Its coefficients of degree two and up are
rounded to a few rows, spread over just the range that the cell's tracks need, and its frequency to a bin.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.data.runs import run_bounds
from cwslide.demod.interface import Requests
from cwslide.simd import LANES
from cwslide.stackslide import lattice
from cwslide.stackslide.chart import Chart
from cwslide.stackslide.grid import Grid
from cwslide.stackslide.metric import Metric
from cwslide.stackslide.orbit_plane import OrbitPlane
from cwslide.stackslide.orbits import OrbitGrid
from cwslide.stackslide.segments import Segments
from cwslide.stackslide.sky import SkyGrid
from cwslide.stackslide.tiling import Tiling

_MOST_VALUES = 2**31 - 2**20  # of a batch's rows, so that their places are int32


class Batch(NamedTuple):
    """Tracks to be summed, in order of their cell.

    A track with no bins is a marker. It stands for the tracks of a whole sweep that are left out, and
    makes the cell's rows fall as they would there.
    """

    place: np.ndarray  # [track, 3 or 8]
    spins: np.ndarray  # [track, 4], at its first bin
    n_bins: np.ndarray  # int64 [track]
    cell: np.ndarray  # int64 [track], from 0 up
    pull: np.ndarray  # [track], its weight in the cell's centre

    def take(self, which: np.ndarray | slice) -> "Batch":
        return Batch(*(array[which] for array in self))


class _Frames(NamedTuple):
    """Each segment's orthonormal polynomials."""

    elapsed: np.ndarray  # [segment], its time from the reference time
    position: np.ndarray  # [segment, 3]
    velocity: np.ndarray  # [segment, 3]
    from_phase: np.ndarray  # [segment, 4, 4], from the coefficients of s to s^4
    to_phase: np.ndarray
    from_vector: np.ndarray  # [segment, 4, 3], from frequency times a change of vector


@dataclass(frozen=True)
class CoarseGrid:
    cells: Grid
    steps: np.ndarray  # [4]: the largest spacing of rows in each orthonormal coefficient
    segments: Segments
    metric: Metric
    frames: _Frames

    def group(self, place: np.ndarray, owner: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """An order that brings each cell's points together, and the cell's number for each in that order."""
        keys = self.cells.index_of(place) if owner is None else np.column_stack([self.cells.index_of(place), owner])
        order = np.lexsort(keys.T)
        return order, np.concatenate([[0], np.cumsum(np.diff(keys[order], axis=0).any(axis=1))])

    def place(self, batch: Batch, df: float) -> tuple[Requests, np.ndarray, int]:
        """Plan a batch's demodulation.

        Returns the requests, where, int32 [segment, track], each track starts in their output, and its size,
        which is negative if it would be too large to index.
        """
        count, bounds = len(batch.cell), run_bounds(batch.cell)
        centres, n_segments = _centres(batch, bounds), len(self.segments)
        starts = np.empty((n_segments, count), np.int32)
        phase, offset = np.empty((starts.size, 4)), np.empty(starts.size, np.int64)
        n_bins = np.empty(len(centres) * n_segments, np.int64)
        first_row = np.zeros(len(n_bins) + 1, np.int64)
        outputs = (starts, phase, offset, n_bins, first_row)
        tracks, middles = np.empty((5, count)), self._vectors(centres)
        tracks[:4], tracks[4] = batch.spins.T, batch.n_bins
        size = _place(self.frames, self.steps, df, tracks, self._vectors(batch.place), bounds, middles, *outputs)
        requests = Requests(
            self.segments.sfts[None].repeat(len(centres), axis=0).reshape(-1, 2),
            centres.repeat(n_segments, axis=0),
            (self.metric.local_time + (self.frames.position[:, None] @ middles)[:, 0].T).ravel(),
            self.segments.noise.weights[None].repeat(len(centres), axis=0).ravel(),
            n_bins,
            first_row,
            phase[: first_row[-1]],
            offset[: first_row[-1]],
        )
        return requests, starts, size

    def _vectors(self, place: np.ndarray) -> np.ndarray:
        """[segment, 3, place], where one segment may stand for all."""
        if plane := self.metric.plane:
            return plane.vectors_at(place, self.metric.epoch + self.metric.local_time)
        return np.array(place.T[None], order="C")


def _centres(batch: Batch, bounds: np.ndarray) -> np.ndarray:
    """The mean place of each cell."""
    centres = np.add.reduceat(batch.place * batch.pull[:, None], bounds[:-1])
    centres[:, :3] /= np.sqrt((centres[:, :3] * centres[:, :3]).sum(axis=1, keepdims=True))
    if batch.place.shape[1] > 3:  # from the cell's first orbit, since a sum of GPS times would lose their precision
        first = batch.place[bounds[:-1], 3:]
        apart = (batch.place[:, 3:] - np.repeat(first, np.diff(bounds), axis=0)) * batch.pull[:, None]
        centres[:, 3:] = first + np.add.reduceat(apart, bounds[:-1]) / np.add.reduceat(batch.pull, bounds[:-1])[:, None]
    return centres


def coarsen(tiling: Tiling, segments: Segments, mismatch: float) -> CoarseGrid:
    """A grid whose cells and rows together lose at most `mismatch`, averaged over the segments."""
    metric, space = tiling.metric, tiling.space
    degree = max(tiling.free[-1], 1) + 1  # of the polynomials that the rows step through
    per_dimension = mismatch / (degree - 1 + tiling.grid.dimensions)
    from_phase = np.ascontiguousarray(metric.local_root[:, :4, :4])
    frames = _Frames(
        metric.local_time + (metric.epoch - space.ref_time),
        np.ascontiguousarray(metric.local_position),
        np.ascontiguousarray(metric.local_velocity),
        from_phase,
        np.linalg.inv(from_phase),
        np.ascontiguousarray(metric.local_root[:, :4, 4:] * (np.arange(4) < degree)[:, None]),
    )
    cells: Grid
    if metric.plane:
        root = _orbit_root(metric, metric.plane, degree) * space.spins[0, 1]
        cells = OrbitGrid.of(space, metric.plane, root, np.sqrt(per_dimension))
    else:
        chart = Chart.of(metric.local_root[:, degree:, 4:] * np.sqrt(metric.share)[:, None, None] * space.spins[0, 1])
        basis = np.ascontiguousarray(lattice.generator(tiling.kind, 2, 2 * per_dimension))
        cells = SkyGrid(space, chart, basis, basis[0, 0] / 2)
    steps = np.where(np.arange(4) < degree, 2 * np.sqrt(per_dimension), np.inf)
    return CoarseGrid(cells, steps, segments, metric, frames)


def _orbit_root(metric: Metric, plane: OrbitPlane, degree: int) -> np.ndarray:
    """Of the metric [..., 3] of what the rows cannot follow, per hertz.

    A change of period turns the orbit from one segment to the next, which the rows follow as any other change of
    angle. They do not follow it within a segment.
    """
    durations = metric.local_root[:, 0, 0] / (2 * np.pi)  # rms
    missed = np.where(np.arange(7) < degree, plane.error(np.sqrt(3) * durations.max()), 1)
    left = (metric.local_root[:, :, 4:6] * missed[:, None] * np.sqrt(metric.share)[:, None, None]).reshape(-1, 2)
    between = metric.share @ (metric.local_time - metric.time) ** 2 * np.sum(left**2) / 2
    period = np.sqrt(between + 2 * np.pi**2 * metric.share @ durations**2)
    return np.vstack([np.pad(left, [(0, 0), (0, 1)]), [0, 0, period]])


@partial(kernel, fastmath={"nnan", "nsz"})  # so that the least and the greatest are taken on vectors
def _place(
    frames: _Frames,
    steps: np.ndarray,
    df: float,
    tracks: np.ndarray,
    vectors: np.ndarray,
    bounds: np.ndarray,
    centres: np.ndarray,
    starts: np.ndarray,
    phase: np.ndarray,
    offset: np.ndarray,
    n_bins: np.ndarray,
    first_row: np.ndarray,
) -> int:
    """`tracks` is [(spins, bins), track]. `vectors` and `centres` are [segment or 1, 3, track or cell]."""
    coefficients = np.empty((4, tracks.shape[1]))
    low, spacing, counts, chosen = np.empty(4), np.empty(4), np.ones(4, np.int64), np.empty(4)
    size = row = request = 0
    for cell in range(len(bounds) - 1):
        first, stop = bounds[cell], bounds[cell + 1]
        count, lengths = stop - first, tracks[4, first:stop]
        shortest, longest = _extremes(lengths)
        for j in range(len(starts)):
            own, centre = vectors[min(j, len(vectors) - 1)], centres[min(j, len(centres) - 1), :, cell]
            _coefficients(frames, j, tracks, own, first, stop, df, centre, coefficients)
            for k in range(4):
                values = coefficients[k, :count]
                low[k], high = _extremes(values[lengths > 0] if k == 0 and shortest == 0 else values)
                counts[k] = int((high - low[k]) / steps[k]) + 1
                spacing[k] = max((high - low[k]) / counts[k], 1e-30)
            per_bin, lowest, at = 1 / (frames.from_phase[j, 0, 0] * df), low[0], starts[j, first:stop]
            width, values = np.int32(0), coefficients[0]
            for t in range(count):
                at[t] = np.int32((values[t] - lowest) * per_bin + 0.5 if lengths[t] > 0 else 0.0)
                width = max(width, np.int32(at[t] + np.int32(lengths[t])))

            # Where sharing rows would save nothing, each track gets its own, without rounding.
            grid = float(counts[1]) * counts[2] * counts[3]
            shared = grid < count if shortest == 0 else grid * width < count * longest
            rows = int(grid) if shared else count
            n_bins[request] = width if shared else int(longest)
            stride = n_bins[request] + -n_bins[request] % LANES
            if size + rows * stride > _MOST_VALUES:
                return -1
            if shared:
                _add_rows(coefficients, low, spacing, counts, size, stride, at)
            else:
                for t in range(count):
                    at[t] = size + t * stride
            for i in range(rows):
                rest = i
                for k in range(4):
                    if not shared:
                        chosen[k] = coefficients[k, i]
                    elif k == 0:
                        chosen[k] = low[k]
                    else:
                        chosen[k] = low[k] + (rest % counts[k] + 0.5) * spacing[k]
                        rest //= counts[k]
                for k in range(4):
                    phase[row, k] = 0.0
                    for m in range(k, 4):
                        phase[row, k] += frames.to_phase[j, k, m] * chosen[m]
                offset[row] = size
                row, size = row + 1, size + stride
            request += 1
            first_row[request] = row
    return size


@partial(kernel, fastmath={"nnan", "nsz"})
def _extremes(values: np.ndarray) -> tuple[float, float]:
    low, high = 1e300, -1e300
    for i in range(len(values)):
        low, high = values[i] if values[i] < low else low, values[i] if values[i] > high else high
    return (low, high) if len(values) else (0.0, 0.0)


@helper
def _add_rows(
    coefficients: np.ndarray,
    low: np.ndarray,
    spacing: np.ndarray,
    counts: np.ndarray,
    size: int,
    stride: int,
    starts: np.ndarray,
) -> None:
    """Add to each track's bin the start of its row."""
    for t in range(len(starts)):
        starts[t] += np.int32(size)
    for k in range(1, 4):
        values, lowest, step, last, jump = (
            coefficients[k],
            low[k],
            spacing[k],
            np.int32(counts[k] - 1),
            np.int32(stride),
        )
        for t in range(len(starts) if last else 0):
            starts[t] += np.int32(min(np.int32((values[t] - lowest) / step), last) * jump)
        stride *= counts[k]


@helper
def _coefficients(
    frames: _Frames,
    j: int,
    tracks: np.ndarray,
    vectors: np.ndarray,
    first: int,
    stop: int,
    df: float,
    centre: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each track's phase in segment j as seen from the cell's centre, in orthonormal polynomials [4, track]."""
    (r0, r1, r2), (v0, v1, v2), elapsed = frames.position[j], frames.velocity[j], frames.elapsed[j]
    c0, c1, c2 = centre[0], centre[1], centre[2]
    clock = 1 / (1 + v0 * c0 + v1 * c1 + v2 * c2)
    xs, ys, zs, lengths = vectors[0, first:stop], vectors[1, first:stop], vectors[2, first:stop], tracks[4, first:stop]
    f0s, f1s, f2s, f3s = tracks[0, first:stop], tracks[1, first:stop], tracks[2, first:stop], tracks[3, first:stop]
    for k in range(4):
        (a0, a1, a2, a3), (b0, b1, b2), to = frames.from_phase[j, k], frames.from_vector[j, k], out[k]
        for t in range(stop - first):
            s = elapsed + r0 * xs[t] + r1 * ys[t] + r2 * zs[t]
            x, y, z, f2, f3 = xs[t] - c0, ys[t] - c1, zs[t] - c2, f2s[t], f3s[t]
            p0 = f0s[t] + s * (f1s[t] + s * 0.5 * (f2 + s * (1 / 3) * f3))
            p1 = (f1s[t] + s * (f2 + s * 0.5 * f3)) * (0.5 + v0 * x + v1 * y + v2 * z)
            p2, p3 = (f2 + s * f3) * (1 / 6), f3 * (1 / 24)
            freq = (p0 + 0.5 * df * (lengths[t] - 1)) * clock
            to[t] = a0 * p0 + a1 * p1 + a2 * p2 + a3 * p3 + freq * (b0 * x + b1 * y + b2 * z)
