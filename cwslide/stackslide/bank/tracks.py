"""Listing a bank's templates at some of its places, as tracks: runs of templates in frequency."""

from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.stackslide.bank.grid import keys


class Tracks(NamedTuple):
    """Runs of templates, each of which rises in frequency from its `spins` by the bank's step."""

    point: np.ndarray  # int64 [track]: which of the given points it is at
    indices: np.ndarray  # int64 [track, free spin]: its first template's lattice indices
    spins: np.ndarray  # [track, 4]
    n_bins: np.ndarray  # int64 [track]


class Ellipsoids(NamedTuple):
    """One ellipsoid for each point: its centre + shape @ z for |z| <= 1, in (lattice coordinates, vector)."""

    vector: np.ndarray  # [point, 3]
    spins: np.ndarray  # [point, 4]
    shape: np.ndarray  # [free spin + 3, free spin + 3], upper triangular


class BankArrays(NamedTuple):
    """What the kernels need of a `TemplateBank`, as plain arrays."""

    free: np.ndarray  # int64 [free spin]
    reduce: np.ndarray
    basis: np.ndarray
    elapsed: float  # from the reference time to the metric's
    position: np.ndarray  # [3]
    df: float


def list_tracks(
    bank: BankArrays,
    indices: np.ndarray,
    vector: np.ndarray,
    anchor: np.ndarray,
    limits: np.ndarray,
    within: Ellipsoids,
) -> tuple[Tracks, np.ndarray]:
    """Return the templates at each point that are within its limits and its ellipsoid, and where the limits cut.

    `limits` [point, free spin, 2] bound the free spins. Ellipsoids with an empty shape hold everything. `anchor`
    [point, 4] is near the templates, and gives the spins that are held. The second result [point] is whether the limits
    cut anything off the ellipsoid.
    """
    room = 16 * len(vector) + 25_000  # a guess, which holds most batches. Otherwise they are listed twice.
    is_cut = np.zeros(len(vector), bool)
    n = len(bank.free)
    while True:
        found = Tracks(np.empty(room, int), np.empty((room, n), int), np.empty((room, 4)), np.empty(room, int))
        count = _list(bank, indices, vector, anchor, limits, within, found, is_cut)
        if count <= room:
            return Tracks(*(array[:count] for array in found)), is_cut
        room = count


def listing_shear(to_lattice: np.ndarray) -> np.ndarray:
    """Return S [point, free spin, free spin], such that the limits act on spins + S @ (spins - anchor).

    `to_lattice` holds the free spins' columns. The listing takes it as upper triangular, but the Doppler shift adds
    terms of about 1e-4 below its diagonal. So 1e5 steps from the anchor in f1dot move the limits of f2dot by ten steps.
    The anchor's frequency is taken as the middle of the track as it is listed, so the first column is zero.
    """
    shear = np.linalg.solve(np.triu(to_lattice), np.tril(to_lattice, -1))
    to_true_freq = -shear[:, :1] / (1 + shear[:, :1, :1])  # of the track's middle, less the anchor's
    shear = shear + shear[:, :, :1] * to_true_freq
    shear[:, :, 0] = 0
    return shear


@kernel
def _list(
    bank: BankArrays,
    indices: np.ndarray,
    vector: np.ndarray,
    anchor: np.ndarray,
    limits: np.ndarray,
    within: Ellipsoids,
    found: Tracks,
    is_cut: np.ndarray,
) -> int:
    """Fill `found` with the tracks, and return their number even if it cannot hold them all.

    The basis and the ellipsoid's shape are upper triangular. So once the higher spins are fixed, both the limits and
    the ellipsoid give spin k a plain range of lattice indices. The walk goes through those ranges like an odometer,
    from the highest spin down, and each range of the frequency is one track.
    """
    free = bank.free
    basis = bank.basis
    shape = within.shape
    n = len(bank.free)
    count = 0
    matrix = np.empty((n, 4))
    inverse = np.empty((n, 2 * n))
    origin = np.empty(n)  # the anchor's lattice coordinates
    centre = np.zeros(n)  # the ellipsoid's
    index = np.zeros(n + 2, np.int64)
    stops = np.zeros(n, np.int64)  # one past the last index of each range
    moved = np.zeros(n)  # each fixed spin, less the anchor's
    level = np.zeros(n)  # coordinate k at the anchor's spin k, given the higher spins
    middle = np.zeros(n)  # that of the ellipsoid's chord, given the same
    z = np.zeros(n + 3)  # the position in the unit ball that the ellipsoid is the image of
    for p in range(len(vector)):
        if len(shape):
            _to_lattice(bank, within.vector[p], within.spins[p], matrix, centre)
            for k in range(n + 2, n - 1, -1):
                z[k] = (vector[p, k - n] - within.vector[p, k - n] - _dot(shape[k], z, k + 1)) / shape[k, k]
        _to_lattice(bank, vector[p], anchor[p], matrix, origin)
        _invert(matrix, free, inverse)
        index[n] = indices[p, 0]
        index[n + 1] = indices[p, 1]
        k = n - 1
        while True:
            level[k] = origin[k]
            slope = matrix[k, free[k]]
            for m in range(k + 1, n):
                level[k] += matrix[k, free[m]] * moved[m]
            low = level[k] + slope * (limits[p, k, 0] - anchor[p, free[k]])
            high = level[k] + slope * (limits[p, k, 1] - anchor[p, free[k]])
            if len(shape):
                middle[k] = centre[k] + _dot(shape[k], z, k + 1)
                half = shape[k, k] * np.sqrt(max(1 - _dot(z, z, k + 1), 0.0))
                is_cut[p] |= low > middle[k] - half or high < middle[k] + half
                low = max(low, middle[k] - half)
                high = min(high, middle[k] + half)
            rest = _dot(basis[k], index, k + 1)
            index[k] = np.ceil((low - rest) / basis[k, k])
            stops[k] = np.ceil((high - rest) / basis[k, k])
            if k == 0:
                if index[0] < stops[0]:
                    if count < len(found.point):
                        _record(bank, inverse, origin, anchor[p], index, stops[0] - index[0], found, count)
                        found.point[count] = p
                    count += 1
                index[0] = stops[0]
            while k < n and index[k] >= stops[k]:  # this range is done, so step the spin above
                k += 1
                if k < n:
                    index[k] += 1
            if k == n:
                break
            position = _dot(basis[k], index, k)
            moved[k] = (position - level[k]) / matrix[k, free[k]]
            if len(shape):
                z[k] = (position - middle[k]) / shape[k, k]
            k -= 1
    return count


@helper
def _dot(one: np.ndarray, other: np.ndarray, first: int) -> float:
    """Return one[first:] @ other[first:], over the length of `one`."""
    total = 0.0
    for i in range(first, len(one)):
        total += one[np.uint64(i)] * other[np.uint64(i)]
    return total


@helper
def _to_lattice(bank: BankArrays, vector: np.ndarray, spins: np.ndarray, matrix: np.ndarray, point: np.ndarray) -> None:
    """Fill `matrix` [free spin, 4] as `TemplateBank.to_lattice` does, and `point` with the coordinates of `spins`."""
    s = bank.elapsed + _dot(bank.position, vector, 0)
    for k in range(len(matrix)):
        r = bank.reduce[k]
        a = r[0] + r[4] * vector[0] + r[5] * vector[1] + r[6] * vector[2]
        b = r[1] + r[7] * vector[0] + r[8] * vector[1] + r[9] * vector[2]
        matrix[k, 0] = a
        matrix[k, 1] = a * s + b
        matrix[k, 2] = (a * s / 2 + b) * s + r[2]
        matrix[k, 3] = ((a * s / 6 + b / 2) * s + r[2]) * s + r[3]
        point[k] = _dot(matrix[k], spins, 0)


@helper
def _invert(matrix: np.ndarray, free: np.ndarray, both: np.ndarray) -> None:
    """Fill the right half of `both` with the inverse of the free columns of `matrix`, by Gauss-Jordan elimination.

    They are nearly triangular, and so need no pivots.
    """
    n = len(free)
    for k in range(n):
        for m in range(n):
            both[k, m] = matrix[k, free[m]]
            both[k, n + m] = k == m
    for k in range(n):
        scale = 1 / both[k, k]
        for m in range(2 * n):
            both[k, m] *= scale
        for other in range(n):
            if other == k:
                continue
            factor = both[other, k]
            for m in range(2 * n):
                both[other, m] -= factor * both[k, m]


@helper
def _record(
    bank: BankArrays,
    inverse: np.ndarray,
    origin: np.ndarray,
    anchor: np.ndarray,
    index: np.ndarray,
    n_bins: int,
    found: Tracks,
    row: int,
) -> None:
    """Write a track to `found`. It follows the lattice exactly at its middle, and nearly so towards its ends."""
    n = len(origin)
    to_middle = (n_bins - 1) / 2
    spins = found.spins[row]
    spins[0] = anchor[0] - to_middle * bank.df
    spins[1] = anchor[1]
    spins[2] = anchor[2]
    spins[3] = anchor[3]
    for m in range(n):
        target = _dot(bank.basis[m], index, m) - origin[m]
        if m == 0:
            target += to_middle * bank.basis[0, 0]
        for k in range(n):
            spins[bank.free[k]] += inverse[k, n + m] * target
        found.indices[row, m] = index[m]
    found.n_bins[row] = n_bins


def without_overlaps(tracks: Tracks, points: np.ndarray, df: float) -> Tracks:
    """Return the tracks, shortened or dropped so that no template comes twice. Their arrays are changed.

    `points` [point, 3] are the indices of the points, which repeat where regions overlap.
    """
    key = keys(points)
    if np.diff(np.sort(key)).all():  # no point repeats
        return tracks
    _, where, counts = np.unique(key, return_inverse=True, return_counts=True)
    shared = np.flatnonzero(counts[where[tracks.point]] > 1)
    if not len(shared):
        return tracks

    # Tracks can overlap only on one line of the lattice: the same point and spin-downs. Sort each line's by frequency.
    line = np.column_stack([tracks.indices[shared, 1:], key[tracks.point[shared]]])
    order = np.lexsort([tracks.indices[shared, 0], *line.T])
    shared = shared[order]
    start = tracks.indices[shared, 0]
    stop = start + tracks.n_bins[shared]
    line_number = np.concatenate([[0], np.cumsum(np.diff(line[order], axis=0).any(axis=1))])

    # Cut from each track the bins that those before it on its line have covered.
    lift = line_number * (stop.max() - start.min() + 1)  # keeps each line clear of the last
    covered_to = np.maximum.accumulate(stop + lift)[:-1] - lift[1:]
    covered = np.maximum(covered_to - start[1:], 0)
    tracks.indices[shared[1:], 0] += covered
    tracks.spins[shared[1:], 0] += covered * df
    tracks.n_bins[shared[1:]] -= covered
    return Tracks(*(array[tracks.n_bins > 0] for array in tracks))
