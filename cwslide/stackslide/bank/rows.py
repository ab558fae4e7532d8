"""The kernel that chooses the coarse rows of a batch, and finds each track's row and bin in each segment."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.simd import LANES, greater, lesser

# The values in a batch's rows. They are indexed by int32, with room to spare for reading past a row's end.
_MOST_VALUES = np.iinfo(np.int32).max - 2**20


class SegmentFrames(NamedTuple):
    """Each segment's orthonormal polynomials in time, in whose coefficients its own metric is Euclidean."""

    elapsed: np.ndarray  # [segment], its time from the reference time
    position: np.ndarray  # [segment, 3]
    velocity: np.ndarray  # [segment, 3]
    from_phase: np.ndarray  # [segment, 4, 4], from the coefficients of s to s^4
    to_phase: np.ndarray
    from_vector: np.ndarray  # [segment, 4, 3], from frequency times a change of vector


@partial(kernel, fastmath={"nnan", "nsz", "contract"})
def locate_tracks(
    frames: SegmentFrames,
    steps: np.ndarray,
    df: float,
    margin: int,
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
    """Plan one request for each cell and segment, and return the size of their output, or -1 if it is too large.

    `tracks` is [(four spins, bins), track], and those of cell c lie from bounds[c] up to bounds[c + 1]. `vectors` and
    `centres` are [segment or 1, 3, track or cell]. Rows are at most `steps` [4] apart in each orthonormal coefficient,
    and hold `margin` bins more at each end than the tracks need.

    The last five arrays are filled: `starts` [segment, track] with where each track begins in the output, and the
    others as the fields of `Requests`.
    """
    coefficients = np.zeros((4, tracks.shape[1]))
    low = np.zeros(4)
    spacing = np.zeros(4)
    counts = np.ones(4, np.int64)
    chosen = np.empty(4)
    degree = 4 if steps[2] < np.inf or tracks[2:4].any() else 2  # the coefficients beyond it are zero
    size = row = request = 0
    for cell in range(len(bounds) - 1):
        first = bounds[cell]
        stop = bounds[cell + 1]
        count = stop - first
        lengths = tracks[4, first:stop]
        shortest, longest = _extremes(lengths)
        for j in range(len(starts)):
            own = vectors[min(j, len(vectors) - 1)]
            centre = centres[min(j, len(centres) - 1), :, cell]
            if degree == 2:  # compiled apart, without the terms that are zero
                _coefficients(frames, j, tracks, own, first, stop, df, centre, 2, coefficients)
            else:
                _coefficients(frames, j, tracks, own, first, stop, df, centre, 4, coefficients)

            # The range of each coefficient, and the rows that it takes. Markers do not widen the frequencies.
            for k in range(degree):
                values = coefficients[k, :count]
                low[k], high = _extremes(values[lengths > 0] if k == 0 and shortest == 0 else values)
                counts[k] = int((high - low[k]) / steps[k]) + 1
                spacing[k] = max((high - low[k]) / counts[k], 1e-30)

            # Each track's first bin, and the width of a row that holds them all.
            per_bin = 1 / (frames.from_phase[j, 0, 0] * df)
            lowest = low[0]
            at = starts[j, first:stop]
            width = np.int32(0)
            values = coefficients[0]
            for t in range(count):
                at[t] = np.int32((values[t] - lowest) * per_bin + 0.5 if lengths[t] > 0 else 0.0)
                width = max(width, np.int32(at[t] + np.int32(lengths[t])))

            # Where sharing rows would save nothing, each track gets its own, without rounding.
            grid = float(counts[1]) * counts[2] * counts[3]
            has_markers = shortest == 0
            shared = grid < count if has_markers else grid * width < count * longest
            rows = int(grid) if shared else count
            n_bins[request] = (width if shared else int(longest)) + 2 * margin
            stride = n_bins[request] + -n_bins[request] % LANES
            if size + rows * stride > _MOST_VALUES:
                return -1
            if shared:
                _add_rows(coefficients, low, spacing, counts, size + margin, stride, at)
            else:
                for t in range(count):
                    at[t] = size + margin + t * stride

            # Each row's phase polynomial, from its orthonormal coefficients.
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
                phase[row, 0] -= margin * df
                offset[row] = size
                row = row + 1
                size = size + stride
            request += 1
            first_row[request] = row
    return size


@helper
def _extremes(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest of the values, or zeros if there are none."""
    low = 1e300
    high = -1e300
    for i in range(len(values)):
        low = lesser(low, values[i])
        high = greater(high, values[i])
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
        values = coefficients[k]
        lowest = low[k]
        per_step = 1 / spacing[k]
        last = np.int32(counts[k] - 1)
        jump = np.int32(stride)
        for t in range(len(starts) if last else 0):
            starts[t] += np.int32(min(np.int32((values[t] - lowest) * per_step), last) * jump)
        stride *= counts[k]


@helper
def _coefficients(
    frames: SegmentFrames,
    j: int,
    tracks: np.ndarray,
    vectors: np.ndarray,
    first: int,
    stop: int,
    df: float,
    centre: np.ndarray,
    degree: int,
    out: np.ndarray,
) -> None:
    """Fill `out` [degree, track] with each track's phase in segment j, less that of the cell's centre's place.

    The phase is given as orthonormal coefficients. It is the Taylor series of the track's spins at the segment's time,
    and the part of its Doppler shift that differs from the centre's. Two coefficients are made in each loop.
    """
    r0, r1, r2 = frames.position[j]
    v0, v1, v2 = frames.velocity[j]
    elapsed = frames.elapsed[j]
    c0 = centre[0]
    c1 = centre[1]
    c2 = centre[2]
    clock = 1 / (1 + v0 * c0 + v1 * c1 + v2 * c2)
    xs = vectors[0, first:stop]
    ys = vectors[1, first:stop]
    zs = vectors[2, first:stop]
    lengths = tracks[4, first:stop]
    f0s = tracks[0, first:stop]
    f1s = tracks[1, first:stop]
    f2s = tracks[2, first:stop]
    f3s = tracks[3, first:stop]
    for k in range(0, degree, 2):
        a0, a1, a2, a3 = frames.from_phase[j, k]
        b0, b1, b2 = frames.from_vector[j, k]
        to = out[k]
        _, d1, d2, d3 = frames.from_phase[j, k + 1]
        e0, e1, e2 = frames.from_vector[j, k + 1]
        to_next = out[k + 1]
        for t in range(stop - first):
            s = elapsed + r0 * xs[t] + r1 * ys[t] + r2 * zs[t]
            x = xs[t] - c0
            y = ys[t] - c1
            z = zs[t] - c2
            f2, f3 = (f2s[t], f3s[t]) if degree > 2 else (0.0, 0.0)
            p0 = f0s[t] + s * (f1s[t] + s * 0.5 * (f2 + s * (1 / 3) * f3))
            p1 = (f1s[t] + s * (f2 + s * 0.5 * f3)) * (0.5 + v0 * x + v1 * y + v2 * z)
            p2 = (f2 + s * f3) * (1 / 6)
            p3 = f3 * (1 / 24)
            freq = (p0 + 0.5 * df * (lengths[t] - 1)) * clock
            to[t] = a0 * p0 + a1 * p1 + a2 * p2 + a3 * p3 + freq * (b0 * x + b1 * y + b2 * z)
            to_next[t] = d1 * p1 + d2 * p2 + d3 * p3 + freq * (e0 * x + e1 * y + e2 * z)
