"""The first step of rescoring: the power of a crossing in the one polarisation that suits all its segments best.

With F_j = (Fa, Fb) of segment j, and p a unit complex vector, that power is

    P = sum_j |p* F_j|^2 = p* Z p,    Z = sum_j F_j F_j*.

F is taken in the basis in which the segments' antenna matrices M_j add up to the identity. Then P has a mean of 1 in
noise for every p, and is greatest at Z's first eigenvector. Segment j's term is exponential, with the mean
m_j = p* M_j p, so a segment counts by how well it sees that polarisation.
"""

from typing import Any

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.demod.amplitudes import COUNTS_PER_SIGMA, unpack
from cwslide.simd import LANES, Vector, aligned, load, splat, total

# The rows of a cell's antenna table [row, segment], and their number. The first four are the matrix that gives F from
# the packed amplitudes, and the rest are M_j.
A_FIRST, A_SECOND, B_FIRST, B_SECOND, AA, AB, BB, _ROWS = range(8)
# The columns of a score, and their number: a power less its mean, and that power's second and third cumulants in noise.
EXCESS, VARIANCE, THIRD, SCORE_COLUMNS = range(4)


@kernel
def antenna_tables(axes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each cell's antenna table, from the `axes` [cell, segment, 4] of its requests and the segments' weights.

    The rows are padded with zeros to whole vectors. The basis comes from the Cholesky factor of the summed matrix.
    """
    n_cells, n_segments, _ = axes.shape
    width = n_segments + -n_segments % LANES
    tables = aligned(n_cells * _ROWS * width).reshape(n_cells, _ROWS, width)
    for cell in range(n_cells):
        aa = ab = bb = 1e-300
        for j in range(n_segments):
            a1, a2, b1, b2 = axes[cell, j]
            aa += 2 * weights[j] * (a1 * a1 + a2 * a2)
            ab += 2 * weights[j] * (a1 * b1 + a2 * b2)
            bb += 2 * weights[j] * (b1 * b1 + b2 * b2)
        along = ab / aa
        to_a = 1 / np.sqrt(aa)
        to_b = 1 / np.sqrt(max(bb - along * ab, 1e-6 * (aa + bb)))  # the data may see only one polarisation
        for j in range(n_segments):
            a1, a2, b1, b2 = axes[cell, j]
            b1 = (b1 - along * a1) * to_b
            b2 = (b2 - along * a2) * to_b
            a1 *= to_a
            a2 *= to_a
            for row, entry in enumerate((a1, a2, b1, b2)):
                tables[cell, row, j] = entry / COUNTS_PER_SIGMA
            tables[cell, AA, j] = 2 * weights[j] * (a1 * a1 + a2 * a2)
            tables[cell, AB, j] = 2 * weights[j] * (a1 * b1 + a2 * b2)
            tables[cell, BB, j] = 2 * weights[j] * (b1 * b1 + b2 * b2)
    return tables


@kernel
def fit_polarisations(
    packed: np.ndarray, starts: np.ndarray, cell: np.ndarray, tables: np.ndarray, crossings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the score [column, crossing] of each crossing's best polarisation, and that p [crossing, 4] as real parts.

    `starts` is [track, segment], `cell` is [track], and `crossings` is [crossing, (track, bin)].
    """
    width = tables.shape[2]
    scores = np.empty((SCORE_COLUMNS, len(crossings)), np.float32)
    polarisations = np.empty((len(crossings), 4), np.float32)
    gathered = aligned(LANES * width).reshape(LANES, width)
    matrices = np.empty((LANES, 4), np.float32)
    # Each loop goes over several crossings, so that the processor can overlap their waits.
    for first in range(0, len(crossings), LANES):
        count = min(LANES, len(crossings) - first)
        for i in range(count):
            track = np.uint64(crossings[first + i, 0])
            at = crossings[first + i, 1]
            for j in range(starts.shape[1]):
                gathered[i, j] = packed[np.uint64(starts[track, j] + at)]
        for i in range(count):
            for k, entry in enumerate(_products(gathered, i, tables, cell[crossings[first + i, 0]])):
                matrices[i, k] = entry
        for i in range(count):
            power, p = _first_eigenvector(matrices[i, 0], matrices[i, 1], matrices[i, 2], matrices[i, 3])
            scores[EXCESS, first + i] = power - 1
            for k in range(4):
                polarisations[first + i, k] = p[k]
        for i in range(first, first + count):
            squares = cubes = splat(0)
            for j in range(0, width, LANES):
                mean = mean_powers(tables, cell[crossings[i, 0]], j, polarisations, i)
                squares += mean * mean
                cubes += mean * mean * mean
            scores[VARIANCE, i] = total(squares)
            scores[THIRD, i] = 2 * total(cubes)
    return scores, polarisations


@helper
def _products(gathered: np.ndarray, i: int, tables: np.ndarray, cell: int) -> tuple[float, float, float, float]:
    """Return Z for row i of the `gathered` amplitudes: its two diagonal entries, and the two parts of sum Fa Fb*."""
    width = gathered.shape[1]
    aa = bb = real = imag = splat(0)
    for j in range(0, width, LANES):
        first_real, first_imag, second_real, second_imag = unpack(load(gathered, i * width + j))
        a_first = table_row(tables, cell, A_FIRST, j)
        a_second = table_row(tables, cell, A_SECOND, j)
        b_first = table_row(tables, cell, B_FIRST, j)
        b_second = table_row(tables, cell, B_SECOND, j)
        a_real = a_first * first_real + a_second * second_real
        a_imag = a_first * first_imag + a_second * second_imag
        b_real = b_first * first_real + b_second * second_real
        b_imag = b_first * first_imag + b_second * second_imag
        aa += a_real * a_real + a_imag * a_imag
        bb += b_real * b_real + b_imag * b_imag
        real += a_real * b_real + a_imag * b_imag
        imag += a_imag * b_real - a_real * b_imag
    return total(aa), total(bb), total(real), total(imag)


@helper
def _first_eigenvector(aa: float, bb: float, real: float, imag: float) -> tuple[float, tuple[Any, ...]]:
    """Return the greater eigenvalue of [[aa, real + i imag], [real - i imag, bb]], and its unit eigenvector's parts."""
    half = np.float32(0.5)
    zero = np.float32(0)
    difference = (aa - bb) * half
    split = np.sqrt(difference * difference + real * real + imag * imag) + np.float32(1e-12)
    larger = abs(difference) + split
    scale = np.float32(1) / np.sqrt((larger + larger) * split)
    power = (aa + bb) * half + split
    if difference >= 0:
        return power, (larger * scale, zero, real * scale, -imag * scale)
    return power, (real * scale, imag * scale, larger * scale, zero)


@helper
def table_row(tables: np.ndarray, cell: int, row: int, j: int) -> Vector:
    """Return a row of a cell's antenna table, for a vector of segments from j."""
    return load(tables, (cell * _ROWS + row) * tables.shape[2] + j)


@helper
def mean_powers(tables: np.ndarray, cell: int, j: int, polarisations: np.ndarray, i: int) -> Vector:
    """Return m = p* M p of crossing i's polarisation, for a vector of segments from j."""
    a_real = polarisations[i, 0]
    a_imag = polarisations[i, 1]
    b_real = polarisations[i, 2]
    b_imag = polarisations[i, 3]
    together = a_real * b_real + a_imag * b_imag
    from_a = table_row(tables, cell, AA, j) * (a_real * a_real + a_imag * a_imag)
    from_b = table_row(tables, cell, BB, j) * (b_real * b_real + b_imag * b_imag)
    return from_a + from_b + table_row(tables, cell, AB, j) * (together + together)
