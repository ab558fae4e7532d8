"""The second step of rescoring: a crossing's power in pairs of segments, each added with its phase.

With y_j = p* F_j the amplitude of segment j in the crossing's polarisation, less a template's own phase there,

    Q = sum_j |y_j + y_(j + 1)|^2.

Each pair's power is tabulated at quarters of a bin round the crossing, with one vector on each side. A finer template
is then a sum of shifted rows of that table, as in stack-slide itself. The score is the greatest such sum.
"""

from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.demod.amplitudes import unpack
from cwslide.simd import (
    LANES,
    aligned,
    as_aligned,
    cos_sin,
    greatest,
    load,
    maximum,
    multiply,
    prefetch,
    splat,
    store,
    total,
)
from cwslide.stackslide.bank.templates import TemplateBank
from cwslide.stackslide.summing.locating import FRACTIONS, SIDE_BINS
from cwslide.stackslide.summing.polarisation import (
    A_FIRST,
    A_SECOND,
    B_FIRST,
    B_SECOND,
    EXCESS,
    SCORE_COLUMNS,
    THIRD,
    VARIANCE,
    mean_powers,
    table_row,
)

_STEPS = LANES // SIDE_BINS  # of the table, in a bin: a pair then loses 2% to rounding, where a bin's mismatch is 1
_TAPS = SIDE_BINS + 2  # bins that one vector of the table is interpolated from


class PairPlan(NamedTuple):
    """All that a stage's pairs need that does not depend on the data."""

    slots: np.ndarray  # int64 [segment], as in `bank.finer`
    links: np.ndarray  # float32 [segment, padded to vectors]: 1 where the next segment is its neighbour, and else 0
    taps: np.ndarray  # float32 [fraction of a bin, tap, lane]
    turns: np.ndarray  # float32 [segment, side, (cos, sin), lane]: the phase factor of each frequency of the table
    starts: np.ndarray  # int32 [finer template, pair]: where its sums begin in the table
    barred: np.ndarray  # float32 [lane]: minus infinity at the frequencies that are too far off, and else 0

    @staticmethod
    def of(bank: TemplateBank, slots: np.ndarray, finer: np.ndarray, furthest_steps: int = 3) -> "PairPlan":
        """Return the plan for a bank. Each of its `finer` templates is tried up to `furthest_steps` to each side."""
        metric = bank.metric
        step = bank.df / _STEPS
        offsets = np.arange(-LANES, LANES).reshape(2, LANES) * step
        angles = -2 * np.pi * (metric.local_time - metric.time)[:, None, None] * offsets
        shifts = np.clip(np.rint(finer / step), -LANES // 2, LANES // 2)
        bin_mismatch = metric.share @ (metric.local_root[:, 0, 0] * bank.df) ** 2
        return PairPlan(
            slots=slots,
            links=np.pad(np.diff(slots) == 1, (0, 1 + -len(slots) % LANES)).astype(np.float32),
            taps=as_aligned(interpolation_taps(np.sinc(np.sqrt(3 * bin_mismatch) / np.pi))),
            turns=as_aligned(np.stack([np.cos(angles), np.sin(angles)], axis=2)),
            starts=(shifts + LANES // 2 + 2 * LANES * np.arange(shifts.shape[1])).astype(np.int32, order="C"),
            barred=np.where(np.abs(np.arange(LANES) - LANES // 2) > furthest_steps, -np.inf, 0).astype(np.float32),
        )


def interpolation_taps(correlation: float) -> np.ndarray:
    """Return the weights [fraction, tap, lane] that interpolate linearly between bins, from a fraction above tap 0.

    Neighbouring bins of noise have that `correlation`. The weights are scaled to leave its power as it was.
    """
    position = (np.arange(FRACTIONS)[:, None, None] + 0.5) / FRACTIONS + np.arange(LANES) / _STEPS
    weights = np.maximum(1 - np.abs(position - np.arange(_TAPS)[:, None]), 0)
    above = position % 1
    return weights / np.sqrt(1 - 2 * above * (1 - above) * (1 - correlation))


@kernel
def score_pairs(
    packed: np.ndarray,
    plan: PairPlan,
    positions: np.ndarray,
    cycles: np.ndarray,
    tables: np.ndarray,
    cell: np.ndarray,
    polarisations: np.ndarray,
) -> np.ndarray:
    """Return the score [column, crossing] of each crossing's best finer template. `cell` is [crossing].

    `positions` and `cycles` are those of `locate_crossings`, and the rest are as in `polarisation`.
    """
    count, n_segments = positions.shape
    width = tables.shape[2]
    scores = np.empty((SCORE_COLUMNS, count), np.float32)
    factors = aligned(4 * width).reshape(4, width)
    means = np.zeros(width + LANES, np.float32)
    bins = aligned(n_segments * 2 * LANES).reshape(n_segments, 2, LANES)
    powers = aligned((plan.slots[-1] + 1) * 2 * LANES)
    for i in range(count):
        for j in range(0, width, LANES):
            _weigh(tables, cell[i], j, polarisations, i, cycles, factors)
            store(means, j, mean_powers(tables, cell[i], j, polarisations, i))
        for j in range(n_segments):
            upcoming = positions[min(i + 1, count - 1), j] // FRACTIONS
            prefetch(packed, upcoming - SIDE_BINS)
            prefetch(packed, upcoming - SIDE_BINS + LANES - 1)
            _project(packed, positions[i, j] // FRACTIONS - SIDE_BINS, factors, j, bins)
        for side in range(2):
            _pair_up(bins, positions, i, side, plan.taps, plan.turns, plan.slots, powers)
        scores[EXCESS, i] = _greatest_sum(powers, plan.starts, plan.barred) - 2
        scores[VARIANCE, i], scores[THIRD, i] = _cumulants(means, plan.links)
    return scores


@helper
def _weigh(
    tables: np.ndarray, cell: int, j: int, polarisations: np.ndarray, i: int, cycles: np.ndarray, factors: np.ndarray
) -> None:
    """Fill `factors` with the parts of the factors on X1 and X2 that give y, for a vector of segments from j."""
    width = factors.shape[1]
    cos, sin = cos_sin(load(cycles, i * width + j) * -1)
    for k, (a_row, b_row) in enumerate(((A_FIRST, B_FIRST), (A_SECOND, B_SECOND))):
        a = table_row(tables, cell, a_row, j)
        b = table_row(tables, cell, b_row, j)
        real = a * polarisations[i, 0] + b * polarisations[i, 2]
        imag = a * -polarisations[i, 1] - b * polarisations[i, 3]
        real, imag = multiply(real, imag, cos, sin)
        store(factors, 2 * k * width + j, real)
        store(factors, (2 * k + 1) * width + j, imag)


@helper
def _project(packed: np.ndarray, at: int, factors: np.ndarray, j: int, bins: np.ndarray) -> None:
    """Write segment j's y to `bins`, for a vector of bins from packed[at]."""
    first_real, first_imag, second_real, second_imag = unpack(load(packed, at))
    k = np.uint64(j)
    first = multiply(first_real, first_imag, splat(factors[0, k]), splat(factors[1, k]))
    second = multiply(second_real, second_imag, splat(factors[2, k]), splat(factors[3, k]))
    store(bins, 2 * j * LANES, first[0] + second[0])
    store(bins, (2 * j + 1) * LANES, first[1] + second[1])


@helper
def _pair_up(
    bins: np.ndarray,
    positions: np.ndarray,
    i: int,
    side: int,
    taps: np.ndarray,
    turns: np.ndarray,
    slots: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Fill the table `powers` [pair, side, lane] on one side of crossing i, from each segment's `bins`."""
    last_real = last_imag = splat(0)
    for j in range(len(slots)):
        real = imag = splat(0)
        for tap in range(_TAPS):
            weights = load(taps, (positions[i, j] % FRACTIONS * _TAPS + tap) * LANES)
            real += weights * bins[j, 0, side * SIDE_BINS + tap]
            imag += weights * bins[j, 1, side * SIDE_BINS + tap]
        turn = (4 * j + 2 * side) * LANES
        real, imag = multiply(real, imag, load(turns, turn), load(turns, turn + LANES))

        # The pair that ends with this segment, and the one that begins with it, in case it has no next neighbour.
        if j and slots[j] != slots[j - 1] + 1:
            last_real = last_imag = splat(0)
        both_real = last_real + real
        both_imag = last_imag + imag
        store(powers, (2 * slots[j] - 2 + side) * LANES, both_real * both_real + both_imag * both_imag)
        store(powers, (2 * slots[j] + side) * LANES, real * real + imag * imag)
        last_real = real
        last_imag = imag


@helper
def _greatest_sum(powers: np.ndarray, starts: np.ndarray, barred: np.ndarray) -> float:
    """Return the greatest sum of the pairs' powers, over the finer templates and their frequencies."""
    best = load(barred, 0)
    last = len(starts) - 1
    for first in range(0, len(starts), 4):  # four sums at a time, since each addition must wait for the one before
        a = np.uint64(first)
        b = np.uint64(min(first + 1, last))
        c = np.uint64(min(first + 2, last))
        d = np.uint64(min(first + 3, last))
        s0 = s1 = s2 = s3 = load(barred, 0)
        for pair in range(starts.shape[1]):
            s0 += load(powers, starts[a, pair])
            s1 += load(powers, starts[b, pair])
            s2 += load(powers, starts[c, pair])
            s3 += load(powers, starts[d, pair])
        best = maximum(best, maximum(maximum(s0, s1), maximum(s2, s3)))
    return greatest(best)


@helper
def _cumulants(means: np.ndarray, links: np.ndarray) -> tuple[float, float]:
    """Return Q's second and third cumulants in noise, where the segments' powers have those `means`.

    With m and n the means of a segment and of its next neighbour, they are

        sum (4 m^2 + 2 m n),    2 sum (8 m^3 + 6 m n (m + n)).
    """
    second = third = splat(0)
    for j in range(0, len(links), LANES):
        m = load(means, j)
        n = load(means, j + 1) * load(links, j)
        second += m * (4 * m + 2 * n)
        third += m * (8 * m * m + 6 * n * (m + n))
    return total(second), 2 * total(third)
