"""The coarse grid: where each segment is demodulated, and which of its bins each fine track passes through.

Fine sky points are grouped into cells, and all the segments are demodulated at a cell's centre. Within a
segment, what is left of a track's phase is a polynomial in time. Its coefficients of degree two and up are
rounded to a few rows, spread over just the range that the cell's tracks need, and its frequency to a bin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.data.runs import run_bounds
from cwslide.demod.interface import Requests
from cwslide.simd import LANES
from cwslide.stackslide import lattice
from cwslide.stackslide.chart import Chart
from cwslide.stackslide.segments import Segments
from cwslide.stackslide.tiling import Tiling


class Batch(NamedTuple):
    """Tracks to be summed, in order of their cell.

    A track with no bins is a marker. It stands for the tracks of a whole sweep that are left out, and
    makes the cell's rows fall as they would there.
    """

    sky: np.ndarray  # [track, 3]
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
    from_sky: np.ndarray  # [segment, 4, 3], from frequency times a change of direction


@dataclass(frozen=True)
class CoarseGrid:
    chart: Chart
    basis: np.ndarray  # [2, 2], of the cells on the chart
    steps: np.ndarray  # [4]: the largest spacing of rows in each orthonormal coefficient
    segments: Segments
    time: np.ndarray  # [segment]
    frames: _Frames

    def cell_of(self, sky: np.ndarray) -> np.ndarray:
        """The lattice indices and the side [point, 3] of the cell that holds each direction."""
        plane, side = self.chart.to_plane(sky)
        return np.column_stack([lattice.nearest(self.basis, plane), side])

    def group(self, sky: np.ndarray, owner: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """An order that brings each cell's points together, and the cell's number for each in that order."""
        keys = self.cell_of(sky) if owner is None else np.column_stack([self.cell_of(sky), owner])
        order = np.lexsort(keys.T)
        return order, np.concatenate([[0], np.cumsum(np.diff(keys[order], axis=0).any(axis=1))])

    def place(self, batch: Batch, df: float) -> tuple[Requests, np.ndarray, int]:
        """Plan a batch's demodulation.

        Returns the requests, where [track, segment] each track starts in their output, and its size.
        """
        sky, bounds = batch.sky, run_bounds(batch.cell)
        centres = np.add.reduceat(sky * batch.pull[:, None], bounds[:-1])
        centres /= np.sqrt((centres * centres).sum(axis=1, keepdims=True))
        n_segments = len(self.segments)
        starts = np.empty((len(sky), n_segments), np.int64)
        phase, offset = np.empty((starts.size, 4)), np.empty(starts.size, np.int64)
        n_bins = np.empty(len(centres) * n_segments, np.int64)
        first_row = np.zeros(len(n_bins) + 1, np.int64)
        outputs = (starts, phase, offset, n_bins, first_row)
        size = _place(self.frames, self.steps, df, sky, batch.spins, batch.n_bins, bounds, centres, *outputs)
        requests = Requests(
            self.segments.sfts[None].repeat(len(centres), axis=0).reshape(-1, 2),
            centres.repeat(n_segments, axis=0),
            (self.time + centres @ self.frames.position.T).ravel(),
            self.segments.noise.weights[None].repeat(len(centres), axis=0).ravel(),
            n_bins,
            first_row,
            phase[: first_row[-1]],
            offset[: first_row[-1]],
        )
        return requests, starts, size


def coarsen(tiling: Tiling, segments: Segments, mismatch: float) -> CoarseGrid:
    """A grid whose cells and rows together lose at most `mismatch`, averaged over the segments."""
    metric, space = tiling.metric, tiling.space
    degree = max(tiling.free[-1], 1) + 1  # of the polynomials that the rows step through
    per_dimension = mismatch / (degree - 1 + (0 if space.is_directed else 2))
    left_over = metric.local_root[:, degree:, 4:] * np.sqrt(metric.share)[:, None, None]
    from_phase = np.ascontiguousarray(metric.local_root[:, :4, :4])
    frames = _Frames(
        metric.local_time + (metric.epoch - space.ref_time),
        np.ascontiguousarray(metric.local_position),
        np.ascontiguousarray(metric.local_velocity),
        from_phase,
        np.linalg.inv(from_phase),
        np.ascontiguousarray(metric.local_root[:, :4, 4:] * (np.arange(4) < degree)[:, None]),
    )
    return CoarseGrid(
        Chart.of(left_over * space.spins[0, 1]),
        lattice.generator(tiling.kind, 2, 2 * per_dimension),
        np.where(np.arange(4) < degree, 2 * np.sqrt(per_dimension), np.inf),
        segments,
        metric.local_time,
        frames,
    )


@kernel
def _place(
    frames: _Frames,
    steps: np.ndarray,
    df: float,
    sky: np.ndarray,
    spins: np.ndarray,
    lengths: np.ndarray,
    bounds: np.ndarray,
    centres: np.ndarray,
    starts: np.ndarray,
    phase: np.ndarray,
    offset: np.ndarray,
    n_bins: np.ndarray,
    first_row: np.ndarray,
) -> int:
    coefficients = np.empty((len(sky), 4))
    low, spacing, counts, chosen = np.empty(4), np.empty(4), np.ones(4, np.int64), np.empty(4)
    size = row = request = 0
    for cell in range(len(centres)):
        first, stop = bounds[cell], bounds[cell + 1]
        for j in range(starts.shape[1]):
            _coefficients(frames, j, sky, spins, lengths, df, centres[cell], first, stop, coefficients)
            for k in range(4):
                low[k], high = np.inf, -np.inf
                for t in range(first, stop):
                    if k or lengths[t]:
                        low[k], high = min(low[k], coefficients[t, k]), max(high, coefficients[t, k])
                counts[k] = int((high - low[k]) / steps[k]) + 1
                spacing[k] = max((high - low[k]) / counts[k], 1e-30)
            per_bin = 1 / (frames.from_phase[j, 0, 0] * df)
            width, longest, marked = 0, 0, False
            for t in range(first, stop):
                marked |= lengths[t] == 0
                starts[t, j] = int((coefficients[t, 0] - low[0]) * per_bin + 0.5) if lengths[t] else 0
                width, longest = max(width, starts[t, j] + lengths[t]), max(longest, lengths[t])

            # Where sharing rows would save nothing, each track gets its own, without rounding.
            grid = float(counts[1]) * counts[2] * counts[3]
            shared = grid < stop - first if marked else grid * width < (stop - first) * longest
            rows = int(grid) if shared else stop - first
            n_bins[request] = width if shared else longest
            stride = n_bins[request] + -n_bins[request] % LANES
            for t in range(first, stop):
                if shared:
                    own = 0
                    for k in range(3, 0, -1):
                        own = own * counts[k] + min(int((coefficients[t, k] - low[k]) / spacing[k]), counts[k] - 1)
                    starts[t, j] += size + own * stride
                else:
                    starts[t, j] = size + (t - first) * stride
            for i in range(rows):
                rest = i
                for k in range(4):
                    if not shared:
                        chosen[k] = coefficients[first + i, k]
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


@helper
def _coefficients(
    frames: _Frames,
    j: int,
    sky: np.ndarray,
    spins: np.ndarray,
    lengths: np.ndarray,
    df: float,
    centre: np.ndarray,
    first: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """Each track's phase in segment j as seen from the cell's centre, in orthonormal polynomials."""
    r, v, poly, from_sky = frames.position[j], frames.velocity[j], frames.from_phase[j], frames.from_sky[j]
    clock = 1 / (1 + v[0] * centre[0] + v[1] * centre[1] + v[2] * centre[2])
    for t in range(first, stop):
        s = frames.elapsed[j] + r[0] * sky[t, 0] + r[1] * sky[t, 1] + r[2] * sky[t, 2]
        x, y, z = sky[t, 0] - centre[0], sky[t, 1] - centre[1], sky[t, 2] - centre[2]
        f0, f1, f2, f3 = spins[t, 0], spins[t, 1], spins[t, 2], spins[t, 3]
        p0 = f0 + s * (f1 + s * 0.5 * (f2 + s * (1 / 3) * f3))
        p1 = (f1 + s * (f2 + s * 0.5 * f3)) * (0.5 + v[0] * x + v[1] * y + v[2] * z)
        p2, p3 = (f2 + s * f3) * (1 / 6), f3 * (1 / 24)
        freq = (p0 + 0.5 * df * (lengths[t] - 1)) * clock
        for k in range(4):
            shift = freq * (from_sky[k, 0] * x + from_sky[k, 1] * y + from_sky[k, 2] * z)
            out[t, k] = poly[k, 0] * p0 + poly[k, 1] * p1 + poly[k, 2] * p2 + poly[k, 3] * p3 + shift
