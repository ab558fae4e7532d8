"""The F-statistic by the Dirichlet kernel, the paper's "SFT method".

Where a template's frequency is at the fractional bin k in an SFT with the values X_j, its matched value there is

    x = sum_j X_j sinc(j - k),

over the few bins j nearest to k. Fa and Fb are sums of x exp(-2 pi i phase) over the SFTs, with antenna weights.

One reading of x serves every template within a small fraction of a bin, at the price of one phase rotation each. Where
many templates are closer still, the SFTs are first added in `chunks`.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.demod import chunks
from cwslide.demod import work as counter
from cwslide.demod.amplitudes import UNWANTED, Amplitudes, first_lane, note_axes, pack
from cwslide.demod.interface import Requests
from cwslide.demod.projection import (
    ARRIVAL,
    DOPPLER,
    DRIFT,
    FIRST,
    SECOND,
    Phase,
    evaluate,
    fraction,
    furthest_from_mean,
    mean_row,
    new_projection,
    project,
    share_projection,
)
from cwslide.demod.whitened import Tables, WhitenedSFTs
from cwslide.simd import LANES, cos_sin, load, multiply, prefetch, splat, store, total

_LOOKAHEAD = 8  # SFTs that memory is fetched ahead by: a track stays in nearly the same bins for that long

# The rows of the float32 scratch [quantity, SFT]: the phase in cycles, and its step from bin to bin; the two antenna
# weights; the matched value with the phase removed; and the cosine and sine of the step.
_PHASE, _STEP, _FIRST, _SECOND, _REAL, _IMAG, _COS, _SIN = range(8)


@dataclass(frozen=True)
class Dirichlet:
    """The `Demodulator` that reads `terms` bins of each SFT, which loses 0.2 / terms of the power on average.

    One reading serves the templates within `reuse_bins` of it along a row, and as far again between rows. At the
    default, that loses at most 0.5% of the power on average.
    """

    df: float
    terms: int = 16
    reuse_bins: float = 0.05
    capacity: int = 4096

    def __call__(
        self,
        whitened: WhitenedSFTs,
        requests: Requests,
        out: np.ndarray,
        work: np.ndarray,
        amplitudes: Amplitudes = UNWANTED,
    ) -> None:
        self.matched(whitened, requests, out, work, amplitudes)

    def matched(
        self,
        whitened: WhitenedSFTs,
        requests: Requests,
        out: np.ndarray,
        work: np.ndarray,
        amplitudes: Amplitudes = UNWANTED,
    ) -> np.ndarray:
        """Fill `out` with 2F, and return the last matched value of each SFT [(real, imaginary), SFT]."""
        table = kernel_table(self.terms)
        held = np.zeros((2, len(whitened.values) + LANES), np.float32)
        reading = (table, self.terms, self.reuse_bins)
        _spectra(whitened.tables, requests, by_segment(requests), self.df, *reading, held, out, amplitudes, work)
        return held[:, :-LANES]


DEFAULT_TERMS = Dirichlet.terms
REUSE_BINS = Dirichlet.reuse_bins


@dataclass(frozen=True)
class Prefiltered:
    """The `Demodulator` that is given each SFT's matched value, which is right for templates near one track."""

    df: float
    matched: np.ndarray  # complex [SFT]
    capacity: int = Dirichlet.capacity

    def __call__(
        self,
        whitened: WhitenedSFTs,
        requests: Requests,
        out: np.ndarray,
        work: np.ndarray,
        amplitudes: Amplitudes = UNWANTED,
    ) -> None:
        held = np.zeros((2, len(self.matched) + LANES), np.float32)
        held[0, :-LANES] = self.matched.real
        held[1, :-LANES] = self.matched.imag
        reading = (kernel_table(2), 2, 1e9)  # reused so far that no SFT is ever read
        _spectra(whitened.tables, requests, by_segment(requests), self.df, *reading, held, out, amplitudes, work)


def by_segment(requests: Requests) -> np.ndarray:
    """Return an order of the requests in which those for the same SFTs come together, while these are in the cache."""
    return np.argsort(requests.sfts[:, 0], kind="stable")


@cache
def kernel_table(terms: int, steps: int = 128) -> np.ndarray:
    """Return the weights sinc(j - k) [step, term], for k at `steps` even fractions of the way between two bins.

    Each row has unit norm, so that truncation leaves the mean of 2F in noise at 4.
    """
    above_bin = (np.arange(steps)[:, None] + 0.5) / steps
    weights = np.sinc(np.arange(terms) - (terms // 2 - 1) - above_bin)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.pad(weights, [(0, 0), (0, -terms % LANES)]).astype(np.float32)


@kernel
def _spectra(
    whitened: Tables,
    requests: Requests,
    order: np.ndarray,
    df: float,
    table: np.ndarray,
    terms: int,
    reuse: float,
    held: np.ndarray,
    out: np.ndarray,
    amplitudes: Amplitudes,
    work: np.ndarray,
) -> None:
    """Answer each request in that `order`, from chunks where that is cheaper, and otherwise from the SFTs themselves.

    `held` [(real, imaginary), SFT] keeps each SFT's last matched value, from one row and one request to the next.
    """
    projection = new_projection(requests.sfts)
    scratch = np.zeros((8, projection.shape[1]), np.float32)
    wanted_bin = np.zeros(projection.shape[1])
    held_bin = np.full(len(whitened.time), -1.0)  # the bin at which each SFT's `held` value was read
    longest_run = int(2 * reuse / (df * whitened.t_sft)) + 1  # bins of a row that one reading serves
    t_sft = whitened.t_sft
    chunked = np.zeros((0, 0), np.float32)
    phasors = np.zeros(0, np.float32)
    projected = -1  # the request whose projection is held
    axes = (0.0, 0.0, 0.0, 0.0)
    packed = amplitudes.packed
    for r in order:
        first = requests.sfts[r, 0]
        stop = requests.sfts[r, 1]
        n_bins = requests.n_bins[r]
        count = stop - first
        rows = range(requests.first_row[r], requests.first_row[r + 1])
        if projected < 0 or not share_projection(requests, r, projected):
            axes = project(whitened, requests, r, projection)
            _prepare_weights(projection, count, scratch)
            work[counter.SFTS_PROJECTED] += count
            projected = r
        note_axes(amplitudes, r, axes)
        work[counter.REQUESTS] += 1
        work[counter.COARSE_BINS] += len(rows) * n_bins
        work[counter.TEMPLATE_SFTS] += count * len(rows) * n_bins
        half_span = (whitened.time[stop - 1] - whitened.time[first] + t_sft) / 2
        run_bins = 0
        length = 0.0
        reads = 0
        if reuse > 0 and len(rows) * n_bins >= 8:
            spread = furthest_from_mean(requests.phase, rows.start, rows.stop, half_span)
            run_bins, length = chunks.plan_chunks(
                spread, n_bins, 1.0 * len(rows), 1.0 * count, 2 * half_span, df, min(reuse, REUSE_BINS), t_sft
            )
        if run_bins > 0:  # each run of `run_bins` bins is demodulated once, at the middle of the mean row
            if not len(phasors):
                chunked, phasors = chunks.new_tables(projection.shape[1])
            p0, p1, p2, p3 = mean_row(requests.phase, rows.start, rows.stop)
            for low in range(0, n_bins, run_bins):
                high = min(low + run_bins, n_bins)
                middle = low + (high - low + 1) // 2 - 0.5
                _follow(projection, count, (p0 + middle * df, p1, p2, p3), 0.0, t_sft, scratch, wanted_bin)
                reads += _read(whitened, first, count, wanted_bin, table, terms, reuse / 2, held_bin, held)
                _rotate(held, first, count, scratch)
                arrival = projection[ARRIVAL]
                n_chunks = chunks.add_chunks(arrival, scratch[_FIRST:], count, length - t_sft / 2, half_span, chunked)
                chunks.row_spectra(requests, r, (low, high), chunked, n_chunks, df, half_span, phasors, out, packed)
                work[counter.SFTS_ROTATED] += count
                work[counter.CHUNKS_ROTATED] += n_chunks * len(rows)
                work[counter.CHUNK_BINS] += n_chunks * (len(rows) + 2) * (high - low + (low - high) % (2 * LANES))
        else:
            _prepare_steps(projection, count, df, scratch)
            runs = -(-n_bins // longest_run)
            for run in range(runs):
                low = run * n_bins // runs
                high = (run + 1) * n_bins // runs
                for row in rows:
                    p0, p1, p2, p3 = requests.phase[row]
                    to_centre = (high - low - 1) * df / 2
                    _follow(projection, count, (p0 + low * df, p1, p2, p3), to_centre, t_sft, scratch, wanted_bin)
                    reads += _read(whitened, first, count, wanted_bin, table, terms, reuse, held_bin, held)
                    _rotate(held, first, count, scratch)
                    _sum_bins(count, scratch, out, packed, requests.offset[row] + low, high - low)
            work[counter.SFTS_ROTATED] += count * len(rows) * runs
            work[counter.SFT_BINS] += count * len(rows) * n_bins
        work[counter.KERNEL_TERMS] += reads * terms


@helper
def _prepare_weights(projection: np.ndarray, count: int, scratch: np.ndarray) -> None:
    """Copy the antenna weights to the scratch, with zeros after them to fill the last vector."""
    for i in range(count):
        scratch[_FIRST, i] = projection[FIRST, i]
        scratch[_SECOND, i] = projection[SECOND, i]
    store(scratch[_FIRST], count, splat(0))
    store(scratch[_SECOND], count, splat(0))


@helper
def _prepare_steps(projection: np.ndarray, count: int, df: float, scratch: np.ndarray) -> None:
    """Fill the scratch with each SFT's phase factor from one bin to the next, exp(-2 pi i df s)."""
    for i in range(count):
        scratch[_STEP, i] = -fraction(df * projection[ARRIVAL, i])
    width = scratch.shape[1]
    for i in range(0, count, LANES):
        cos, sin = cos_sin(load(scratch, _STEP * width + i))
        store(scratch, _COS * width + i, cos)
        store(scratch, _SIN * width + i, sin)


@helper
def _follow(
    projection: np.ndarray,
    count: int,
    phase: Phase,
    to_centre: float,
    t_sft: float,
    scratch: np.ndarray,
    wanted_bin: np.ndarray,
) -> None:
    """Find, in each SFT, the mean phase of a run's first template, and the bin of the one `to_centre` Hz above it.

    A frequency that drifts by fdot within an SFT adds fdot t_sft^2 / 24 to the phase at its middle.
    """
    p0, p1, p2, p3 = phase
    for i in range(count):
        cycles, freq, slope = evaluate(p0, p1, p2, p3, projection[ARRIVAL, i])
        bend = (slope + freq * projection[DRIFT, i]) * (t_sft * t_sft / 24)
        scratch[_PHASE, i] = -fraction(cycles + bend)
        wanted_bin[i] = (freq + to_centre) * (1 + projection[DOPPLER, i]) * t_sft


@helper
def _read(
    whitened: Tables,
    first: int,
    count: int,
    wanted_bin: np.ndarray,
    table: np.ndarray,
    terms: int,
    reuse: float,
    held_bin: np.ndarray,
    held: np.ndarray,
) -> int:
    """Read anew the SFTs whose held value is more than `reuse` bins from the wanted one, and return their number."""
    values = whitened.values
    n_bins = whitened.n_bins
    width = table.shape[1]
    reads = 0
    for i in range(count):
        sft = np.uint64(first + i)
        at = wanted_bin[i]
        if abs(at - held_bin[sft]) > reuse:
            whole = int(at)
            weights = int((at - whole) * len(table)) * width
            lowest = whole - (terms // 2 - 1) - whitened.first_bins[sft]
            row = 2 * (first + i) * n_bins
            for ahead in (0, LANES - 1, n_bins, n_bins + LANES - 1):  # each SFT is a cache miss
                prefetch(values, row + 2 * _LOOKAHEAD * n_bins + lowest + ahead)
            real = imag = splat(0)
            for term in range(0, width, LANES):
                column = row + min(max(lowest + term, 0), n_bins - LANES)
                weight = load(table, weights + term)
                real += weight * load(values, column)
                imag += weight * load(values, column + n_bins)
            held_bin[sft] = at
            held[0, sft] = total(real)
            held[1, sft] = total(imag)
            reads += 1
    return reads


@helper
def _rotate(held: np.ndarray, first: int, count: int, scratch: np.ndarray) -> None:
    """Fill the scratch with the held values, less the template's phase."""
    width = scratch.shape[1]
    for i in range(0, count, LANES):
        cos, sin = cos_sin(load(scratch, _PHASE * width + i))
        real, imag = multiply(load(held, first + i), load(held, held.shape[1] + first + i), cos, sin)
        store(scratch, _REAL * width + i, real)
        store(scratch, _IMAG * width + i, imag)


@helper
def _sum_bins(count: int, scratch: np.ndarray, out: np.ndarray, packed: np.ndarray, at: int, n_bins: int) -> None:
    """Write 2F for `n_bins` from out[at], stepping each SFT's phase from one bin to the next."""
    width = scratch.shape[1]
    for k in range(n_bins):
        a_real = a_imag = b_real = b_imag = splat(0)
        for i in range(0, count, LANES):
            real = load(scratch, _REAL * width + i)
            imag = load(scratch, _IMAG * width + i)
            a = load(scratch, _FIRST * width + i)
            b = load(scratch, _SECOND * width + i)
            a_real += a * real
            a_imag += a * imag
            b_real += b * real
            b_imag += b * imag
            real, imag = multiply(real, imag, load(scratch, _COS * width + i), load(scratch, _SIN * width + i))
            store(scratch, _REAL * width + i, real)
            store(scratch, _IMAG * width + i, imag)
        out[at + k] = total(a_real) ** 2 + total(a_imag) ** 2 + total(b_real) ** 2 + total(b_imag) ** 2
        if len(packed):
            parts = splat(total(a_real)), splat(total(a_imag)), splat(total(b_real)), splat(total(b_imag))
            packed[at + k] = first_lane(pack(parts))
