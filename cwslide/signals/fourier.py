"""SFT bins of a nearly monochromatic signal, without a time series.

Within an SFT the signal is the tone of its nearest bin times a smooth envelope. Each Legendre term of the envelope
leaks into the other bins in a way that depends on the window alone, so the SFTs are one matrix product: their
coefficients times a table of that leakage.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from cwslide.data.runs import run_bounds
from cwslide.data.sfts import Header, tukey_parameter
from cwslide.errors import InputError

# (x [node], as fractions of an SFT from its start) -> complex amplitude and phase in cycles, each [SFT, node]
Wave = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_REACH = 1 << 15  # bins from the signal, past which its leakage is under 1e-5 of its peak and is left out
_TILE_BINS = 512  # in which a simulation makes a signal: about a strip's width, so that little of a tile is wasted
# These two bound the number of Legendre terms, and so the memory that the table of leakage takes.
_MAX_STRAY = 500  # bins from its mean frequency within one SFT
_MAX_SWINGS = 10  # of an orbit within one SFT


class Envelopes(NamedTuple):
    """A signal in each SFT, as the tone of its nearest bin times a smooth envelope."""

    nearest: np.ndarray  # int64 [SFT], the bin
    series: np.ndarray  # complex64 [SFT, term]: the envelope's Legendre series, in strain seconds


def transform(wave: Wave, header: Header, swings: float = 0.0) -> np.ndarray:
    """Return the SFT values, complex64 [SFT, column], of the real signal Re[amplitude exp(2 pi i cycles)].

    `swings` is the number of times that an orbit moves its frequency to and fro within an SFT.
    """
    return values_of(envelopes_of(wave, header.t_sft, swings), header)


def values_of(envelopes: Envelopes, header: Header) -> np.ndarray:
    """Return a signal's SFT values, complex64 [SFT, column], in the bins of a header."""
    column = envelopes.nearest - (header.first_bins if header.is_slanted else header.first_bin)
    table = _table_for(envelopes, column, header)
    reach = table.shape[1] // 2
    values = np.zeros((len(column), header.n_bins), np.complex64)
    for first, stop in itertools.pairwise(run_bounds(column).tolist()):
        start = int(column[first]) - reach  # the column of the table's first bin
        low = max(start, 0)
        high = min(start + 2 * reach, header.n_bins)
        if low < high:
            leakage = table[:, low - start : high - start]
            np.matmul(envelopes.series[first:stop], leakage, out=values[first:stop, low:high])
    return values


def add_exactly(envelopes: Envelopes, own: range, rows: slice, header: Header, values: np.ndarray) -> None:
    """Add a signal, as far as it lies in its `own` bins, to the `values` of the SFTs that `header` describes.

    They are those `rows` of the SFTs that it has envelopes for. A matrix product's rounding depends on its shape, so
    the signal is made in fixed tiles of its own bins. No value then depends on which others are asked for.
    """
    column = envelopes.nearest - own.start
    table = _table_for(envelopes, column, replace(header, n_bins=len(own)))
    reach = table.shape[1] // 2
    runs = run_bounds(column)

    @lru_cache(maxsize=1)  # a steady line is one run, which many parts of a strip share
    def make(first_run: int, last_run: int, tiles: range) -> np.ndarray:
        """Return the signal in whole runs of SFTs with one nearest bin, and in whole tiles."""
        bounds = runs[first_run : last_run + 2].tolist()
        end = min(tiles[-1] + _TILE_BINS, len(own))
        made = np.zeros((bounds[-1] - bounds[0], end - tiles.start), np.complex64)
        for (first, stop), tile in itertools.product(itertools.pairwise(bounds), tiles):
            start = int(column[first]) - reach
            left = max(start, tile)
            right = min(start + 2 * reach, tile + _TILE_BINS, end)
            if left < right:
                out = made[first - bounds[0] : stop - bounds[0], left - tiles.start : right - tiles.start]
                np.matmul(envelopes.series[first:stop], table[:, left - start : right - start], out=out)
        return made

    for part_rows, part in header.level_parts():
        wanted = range(len(column))[rows][part_rows]
        low = max(part.first_bin, own.start) - own.start
        high = min(part.end_bin, own.stop) - own.start
        if low >= high:
            continue
        first_run, last_run = (np.searchsorted(runs, [wanted[0], wanted[-1]], side="right") - 1).tolist()
        tiles = range(low - low % _TILE_BINS, high, _TILE_BINS)
        made = make(first_run, last_run, tiles)[wanted.start - runs[first_run] : wanted.stop - runs[first_run]]
        shift = own.start - part.first_bin
        values[part_rows, low + shift : high + shift] += made[:, low - tiles.start : high - tiles.start]


def _table_for(envelopes: Envelopes, column: np.ndarray, header: Header) -> np.ndarray:
    """Return a table of leakage that reaches from a signal's `column` [SFT] to both ends of a header's SFTs."""
    farthest = int(max(column.max(), header.n_bins - column.min()))
    reach = min(1 << farthest.bit_length(), _REACH)  # a power of two, so that few tables are made
    return _leakage(tukey_parameter(header.window), envelopes.series.shape[1], reach)


def envelopes_of(wave: Wave, t_sft: float, swings: float = 0.0) -> Envelopes:
    """Return a signal's envelope in each SFT. The arguments are as in `transform`."""
    parts = 8 * (1 + int(2 * min(swings, _MAX_SWINGS)))  # of an SFT: eight to each half of a swing
    _, cycles = wave(np.linspace(0, 1, parts + 1))
    bins = np.diff(cycles) * parts  # the frequency in each part
    nearest = np.rint(bins.mean(axis=1))
    stray = max(np.abs(bins - nearest[:, None]).max(), 0.5)
    excess = max(stray / _MAX_STRAY, swings / _MAX_SWINGS)
    if excess > 1:
        raise InputError(
            f"SFTs of {t_sft:g} s are too long for a signal that drifts {2 * stray:.0f} bins within one. "
            f"Check its {'orbit' if swings else 'spin-down'}, or use shorter SFTs, of at most "
            f"{0.8 * t_sft / excess:.0f} s."
        )
    terms = 8 + 2 * int(2.2 * stray + 8 * swings)  # enough to hold the envelope to 1e-5
    nodes, to_series = _gauss(terms)
    x = (nodes + 1) / 2
    amplitude, cycles = wave(x)
    cycles = cycles - nearest[:, None] * x
    envelope = amplitude * np.exp(2j * np.pi * (cycles - np.rint(cycles)))
    series = envelope @ to_series * (t_sft / 2)
    return Envelopes(nearest.astype(np.int64), series.astype(np.complex64))


@cache
def _gauss(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's nodes on -1 to 1, and the matrix [node, term] from values there to a Legendre series."""
    nodes, weights = legendre.leggauss(terms)
    return nodes, legendre.legvander(nodes, terms - 1) * np.outer(weights, np.arange(terms) + 0.5)


@lru_cache(maxsize=16)
def _leakage(taper: float, terms: int, reach: int) -> np.ndarray:
    """Return the leakage [n, k + reach] of the Legendre term n into the bin k away, for -reach <= k < reach.

    It is the integral of window(x) P_n(2 x - 1) exp(-2 pi i k x) over an SFT, from x = 0 to 1.
    """
    nodes, to_series = _gauss(terms)
    table = np.zeros((terms, 2 * reach), complex)
    for low, high, tones in _window_parts(taper):
        centre = (low + high) / 2
        half = (high - low) / 2
        # Each term of the whole SFT, as a Legendre series on this part of it.
        within = legendre.legvander(2 * (centre + half * nodes) - 1, terms - 1).T @ to_series
        for weight, shift in tones:
            k = np.arange(-reach, reach) - shift
            factor = weight * half * np.exp(-2j * np.pi * centre * k)
            table += within @ _moments(terms, 2 * np.pi * half * k) * factor
    return table.astype(np.complex64)


def _window_parts(taper: float) -> Iterator[tuple[float, float, list[tuple[complex, float]]]]:
    """Yield the parts of a Tukey window of unit rms: where each starts and ends, and its tones (weight, bins)."""
    gain = 1 / np.sqrt(1 - 5 * taper / 8)
    if taper < 1:
        yield taper / 2, 1 - taper / 2, [(gain, 0.0)]
    if taper > 0:
        for low, high, foot in [(0, taper / 2, 0), (1 - taper / 2, 1, 1)]:
            cosine = [(-gain / 4 * np.exp(-2j * np.pi * s * foot), s) for s in (1 / taper, -1 / taper)]
            yield low, high, [(gain / 2, 0.0), *cosine]


def _moments(terms: int, x: np.ndarray) -> np.ndarray:
    """Return the integrals [n, x] of P_n(u) exp(-i x u) from -1 to 1, which are 2 (-i)^n j_n(x).

    scipy has these spherical Bessel functions, but importing it would take a fifth of a simulation's time.
    """
    near = np.abs(x) < terms  # where the recurrence is unstable, and quadrature is exact
    inverse = 1 / np.where(near, np.inf, x)
    moments = np.empty((terms, len(x)), complex)
    previous = np.cos(x) * inverse
    bessel = np.sin(x) * inverse
    for n in range(terms):
        moments[n] = 2 * (-1j) ** (n % 4) * bessel
        previous, bessel = bessel, (2 * n + 1) * inverse * bessel - previous
    nodes, to_series = _gauss(2 * terms)
    moments[:, near] = (to_series[:, :terms] / (np.arange(terms) + 0.5)).T @ np.exp(-1j * np.outer(nodes, x[near]))
    return moments
