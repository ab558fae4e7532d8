"""2F for many templates near one track, from chunks of its demodulated SFTs.

A chunk is a few consecutive SFTs. Templates whose frequencies differ by much less than one over its length keep the
same phase difference through it. So the SFTs are demodulated and added once, at the mean template, and

    2F = sum over both polarisations of |sum_c X_c exp(-2 pi i dphi(t_c))|^2,

where X_c and t_c are a chunk's sum and mean time, and dphi is the template's phase less the mean template's.
"""

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.data.sfts import CACHE_BYTES
from cwslide.demod.amplitudes import pack, two_f
from cwslide.demod.interface import Requests
from cwslide.demod.projection import from_mean, mean_row
from cwslide.simd import LANES, RAMP, Vector, cos_sin, load, multiply, splat, store

# The cycles that a template may gain over a chunk, for each bin of `Dirichlet.reuse_bins`. At the default that is
# x = 0.055 cycles, which loses (pi x)^2 / 3 = 1% of the power.
_CYCLES = 1.1
_SHORTEST = 0.7  # SFTs: if chunks must be shorter, one reading of the Dirichlet kernel cannot serve all the templates
_PHASOR_FLOATS = CACHE_BYTES // np.dtype(np.float32).itemsize  # in the table of the bins' phase factors

# The rows of a table of chunks, and their number. A and B are the polarisations. The four rows from _ROTATED are the
# four before them, with the phase of one row of templates removed.
_TIME, _A_REAL, _A_IMAG, _B_REAL, _B_IMAG, _ROTATED, _, _, _, _QUANTITIES = range(10)


@helper
def new_tables(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an empty table of up to `width` chunks, and one for phase factors that ends with two spare vectors."""
    return np.zeros((_QUANTITIES, width), np.float32), np.empty(_PHASOR_FLOATS + 2 * LANES, np.float32)


@kernel
def plan_chunks(
    spread: float, n_bins: int, rows: float, sfts: float, span: float, df: float, reuse: float, t_sft: float
) -> tuple[int, float]:
    """Return the bins that should share one set of chunks, and a chunk's length in seconds.

    The bins are 0 where it is cheaper to sum the SFTs themselves. The request has `rows` of `n_bins`, which stray
    `spread` Hz from their mean, and `sfts` that cover `span` seconds. Cutting the bins into more runs allows longer
    chunks, but each run adds the SFTs anew. The costs are rough nanoseconds, which only rank the choices.
    """
    best_bins = 0
    best_length = 0.0
    direct_sums = rows * (sfts * (2 + 0.2 * n_bins) + 15 * n_bins)
    direct_readings = 10 * sfts * (1 + n_bins * df * t_sft / (2 * reuse))
    least_cost = direct_sums + direct_readings
    vectors = -(-n_bins // (2 * LANES))  # on each side of the middle
    runs = 1
    while True:
        bins = -(-vectors // runs) * 2 * LANES
        furthest_hz = spread + min(bins, n_bins) * df / 2
        length = _CYCLES * reuse / furthest_hz
        n_chunks = min(span / (max(length, t_sft) - t_sft / 2) + 2, sfts)  # at most
        cost_of_run = 13 * sfts + 0.6 * n_chunks * rows
        cost_of_bins = 0.6 * n_chunks * 3 * (rows + 2) * vectors
        cost = -(-n_bins // bins) * cost_of_run + cost_of_bins
        is_possible = length > _SHORTEST * t_sft and 2 * LANES * n_chunks <= _PHASOR_FLOATS
        if is_possible and cost < least_cost:
            best_bins = bins
            best_length = max(length, t_sft)
            least_cost = cost
        if bins == 2 * LANES or 13 * sfts * runs > least_cost:
            return best_bins, best_length
        runs += 1 + runs // 4


@helper
def add_chunks(arrival: np.ndarray, terms: np.ndarray, count: int, length: float, unit: float, to: np.ndarray) -> int:
    """Add the SFTs that arrive within `length` seconds of a chunk's first into the table `to`, and count the chunks.

    `terms` is [(the two antenna weights, real, imaginary), SFT]. The chunks' times are in units of `unit` seconds.
    """
    firsts = terms[0]
    seconds = terms[1]
    reals = terms[2]
    imags = terms[3]
    i = n = np.uint64(0)
    while i < count:
        opened = i
        until = arrival[i] + length
        time = 0.0
        a_real = a_imag = b_real = b_imag = np.float32(0)
        while i < count and arrival[i] <= until:
            a_real = a_real + firsts[i] * reals[i]
            a_imag = a_imag + firsts[i] * imags[i]
            b_real = b_real + seconds[i] * reals[i]
            b_imag = b_imag + seconds[i] * imags[i]
            time += arrival[i]
            i += np.uint64(1)
        to[_TIME, n] = time / ((i - opened) * unit)
        to[_A_REAL, n] = a_real
        to[_A_IMAG, n] = a_imag
        to[_B_REAL, n] = b_real
        to[_B_IMAG, n] = b_imag
        n += np.uint64(1)
    return int(np.int64(n))


@kernel
def row_spectra(
    requests: Requests,
    r: int,
    bins: tuple[int, int],
    chunks: np.ndarray,
    count: int,
    df: float,
    unit: float,
    phasors: np.ndarray,
    out: np.ndarray,
    packed: np.ndarray,
) -> None:
    """Write the 2F of each row of request r to `out`, and any amplitudes, for the bins from bins[0] up to bins[1].

    The `count` chunks were demodulated at the mean row, in the middle of those bins. Bins equally far above and below
    the middle have conjugate phase factors, and so share their products.
    """
    first = requests.first_row[r]
    stop = requests.first_row[r + 1]
    half = (bins[1] - bins[0] + 1) // 2
    mean = mean_row(requests.phase, first, stop)
    vectors = -(-half // LANES)
    together = _PHASOR_FLOATS // (2 * LANES * count)
    for low in range(0, vectors, together):
        for v in range(min(together, vectors - low)):
            ramp = (load(RAMP, 0) + ((low + v) * LANES + 0.5)) * (df * unit)
            for c in range(count):
                cos, sin = cos_sin(ramp * chunks[_TIME, c])
                store(phasors, 2 * LANES * (v * count + c), cos)
                store(phasors, 2 * LANES * (v * count + c) + LANES, sin)
        for row in range(first, stop):
            p0, p1, p2, p3 = from_mean(requests.phase, row, mean)
            _rotate_chunks(chunks, count, p0 * unit, p1 * unit**2, p2 * unit**3, p3 * unit**4)
            middle = requests.offset[row] + bins[0] + half
            for v in range(min(together, vectors - low)):
                done = (low + v) * LANES
                first_above, first_below = _sum_chunks(chunks, count, 0, phasors, 2 * LANES * v * count)
                second_above, second_below = _sum_chunks(chunks, count, 2, phasors, 2 * LANES * v * count)
                above = first_above + second_above
                below = first_below + second_below
                _spread(two_f(above), two_f(below), phasors, out, middle, done, half)
                if len(packed):
                    _spread(pack(above), pack(below), phasors, packed, middle, done, half)


@helper
def _rotate_chunks(chunks: np.ndarray, count: int, p0: float, p1: float, p2: float, p3: float) -> None:
    """Fill the rotated rows with the chunks' sums, less the phase p0 s + p1 s^2 + p2 s^3 + p3 s^4."""
    width = chunks.shape[1]
    c1 = splat(-p0)
    c2 = splat(-p1)
    c3 = splat(-p2)
    c4 = splat(-p3)
    for c in range(0, count, LANES):
        s = load(chunks, c)
        cos, sin = cos_sin(s * (c1 + s * (c2 + s * (c3 + s * c4))))
        for part in (0, 2):
            real = load(chunks, (_A_REAL + part) * width + c)
            imag = load(chunks, (_A_IMAG + part) * width + c)
            real, imag = multiply(real, imag, cos, sin)
            store(chunks, (_ROTATED + part) * width + c, real)
            store(chunks, (_ROTATED + part + 1) * width + c, imag)


@helper
def _sum_chunks(
    chunks: np.ndarray, count: int, part: int, phasors: np.ndarray, at: int
) -> tuple[tuple[Vector, Vector], tuple[Vector, Vector]]:
    """Return one polarisation's (real, imaginary) sums for a vector of bins above the middle, and for those below."""
    reals = chunks[_ROTATED + part]
    imags = chunks[_ROTATED + part + 1]
    real_cos = real_sin = imag_cos = imag_sin = splat(0)
    for c in range(count):
        cos = load(phasors, at + 2 * LANES * c)
        sin = load(phasors, at + 2 * LANES * c + LANES)
        real = splat(reals[c])
        imag = splat(imags[c])
        real_cos = real_cos + real * cos
        real_sin = real_sin + real * sin
        imag_cos = imag_cos + imag * cos
        imag_sin = imag_sin + imag * sin
    return (real_cos + imag_sin, imag_cos - real_sin), (real_cos - imag_sin, imag_cos + real_sin)


@helper
def _spread(
    above: Vector, below: Vector, phasors: np.ndarray, out: np.ndarray, middle: int, done: int, half: int
) -> None:
    """Write the next vector of bins on each side of out[middle], after those that are `done`."""
    store(phasors, _PHASOR_FLOATS, above)
    store(phasors, _PHASOR_FLOATS + LANES, below)
    for lane in range(min(LANES, half - done)):
        out[np.uint64(middle + done + lane)] = phasors[_PHASOR_FLOATS + lane]
        out[np.uint64(middle - 1 - done - lane)] = phasors[_PHASOR_FLOATS + LANES + lane]
