"""Where a crossing lies in each segment's rows, and its phase there.

The plain sum reads each segment at the nearest bin of the nearest row. To add segments coherently, rescoring needs what
that rounding leaves over: the fraction of a bin, and the phase. With s the time from the segment's middle, a signal at
the template turns the row's amplitude by the mean of their difference in phase,

    Phi(middle) + d1 <s^2> + d2 <s^3> + d3 <s^4>,

where Phi is the template's phase, and d1 to d3 are its coefficients of s^2 to s^4 less the row's.
"""

from typing import NamedTuple

import numpy as np

from cwslide.compiling import kernel
from cwslide.demod.interface import Requests
from cwslide.demod.projection import fraction
from cwslide.simd import LANES
from cwslide.stackslide.bank.rows import SegmentFrames

SIDE_BINS = 4  # on each side of a crossing, within which its finer templates lie
MARGIN_BINS = SIDE_BINS + 1  # that a row must hold beyond its templates, so that those can be interpolated
FRACTIONS = LANES  # of a bin, to which a crossing's frequency is rounded


class Layout(NamedTuple):
    """A batch's tracks, and the rows that were demodulated for them."""

    frames: SegmentFrames
    requests: Requests  # [cell and then segment]
    df: float
    starts: np.ndarray  # int32 [track, segment]
    cell: np.ndarray  # int64 [track], counted from 0
    spins: np.ndarray  # [track, 4]
    vectors: np.ndarray  # [segment or 1, 3, track]
    centres: np.ndarray  # [segment or 1, 3, cell]


@kernel
def locate_crossings(layout: Layout, crossings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each crossing's position in the rows, in FRACTIONS of a bin, and its phase in cycles.

    Both are [crossing, segment], and the phases are padded to whole vectors. `crossings` is [crossing, (track, bin)].
    """
    frames = layout.frames
    requests = layout.requests
    n_segments = layout.starts.shape[1]
    positions = np.empty((len(crossings), n_segments), np.int64)
    cycles = np.zeros((len(crossings), n_segments + -n_segments % LANES), np.float32)
    for j in range(n_segments):
        vectors = layout.vectors[min(j, len(layout.vectors) - 1)]
        centres = layout.centres[min(j, len(layout.centres) - 1)]
        r0, r1, r2 = frames.position[j]
        v0, v1, v2 = frames.velocity[j]
        # The frequency that each coefficient of the phase, and each change of vector, adds to the best-fitting tone.
        root = frames.from_phase[j, 0, 0]
        _, a1, a2, a3 = frames.from_phase[j, 0] / root
        b0, b1, b2 = frames.from_vector[j, 0] / root
        variance = (root / (2 * np.pi)) ** 2  # <s^2>. <s^3> and <s^4> are a1 and a2 times it.
        for i in range(len(crossings)):
            # The row that the track reads.
            t = np.uint64(crossings[i, 0])
            cell = np.uint64(layout.cell[t])
            request = np.uint64(layout.cell[t] * n_segments + j)
            n_bins = requests.n_bins[request]
            stride = np.uint32(n_bins + -n_bins % LANES)
            first_row = np.uint64(requests.first_row[request])
            row = first_row + np.uint32(layout.starts[t, j] - requests.offset[first_row]) // stride

            # The template's Taylor series at the segment's middle, less the row's.
            f0 = layout.spins[t, 0] + crossings[i, 1] * layout.df
            f1 = layout.spins[t, 1]
            f2 = layout.spins[t, 2]
            f3 = layout.spins[t, 3]
            tau = frames.elapsed[j] + r0 * vectors[0, t] + r1 * vectors[1, t] + r2 * vectors[2, t]
            phase = tau * (f0 + tau * 0.5 * (f1 + tau * (1 / 3) * (f2 + tau * 0.25 * f3)))
            freq = f0 + tau * (f1 + tau * 0.5 * (f2 + tau * (1 / 3) * f3))
            d1 = (f1 + tau * (f2 + tau * 0.5 * f3)) * 0.5 - requests.phase[row, 1]
            d2 = (f2 + tau * f3) * (1 / 6) - requests.phase[row, 2]
            d3 = f3 * (1 / 24) - requests.phase[row, 3]
            cycles[i, j] = fraction(phase + variance * (d1 + a1 * d2 + a2 * d3))

            # Its frequency, with the part of its Doppler shift that the cell's centre does not have.
            x = centres[0, cell]
            y = centres[1, cell]
            z = centres[2, cell]
            doppler = b0 * (vectors[0, t] - x) + b1 * (vectors[1, t] - y) + b2 * (vectors[2, t] - z)
            doppler *= 1 - (v0 * x + v1 * y + v2 * z)  # by the clock of the cell's centre
            above_row = freq - requests.phase[row, 0] + freq * doppler + a1 * d1 + a2 * d2 + a3 * d3
            bins = min(max(above_row * (1 / layout.df), SIDE_BINS), n_bins - MARGIN_BINS - 1e-3)
            positions[i, j] = requests.offset[row] * FRACTIONS + int(bins * FRACTIONS)
    return positions, cycles
