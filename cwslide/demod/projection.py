"""What both demodulators need of each SFT at one place: its time of emission and its antenna weights.

A "projection" is that table [quantity, SFT]: the detectors' positions, velocities and tensors, projected onto the
direction of the star. The helpers at the end evaluate and compare the phase polynomials of `Requests`.
"""

from functools import partial

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.demod.interface import Requests
from cwslide.demod.kepler import add_orbit
from cwslide.demod.whitened import Tables
from cwslide.signals.geometry import AU, SUN_RADIUS, SUN_SCHWARZSCHILD
from cwslide.simd import LANES

# Below this ratio of its eigenvalues the antenna matrix is singular, and 2F has 2 degrees of freedom.
SINGULAR = 1e-10
_SHAPIRO_HOLD = 21600.0  # s; the Shapiro delay moves by under 0.3 us in this time, except within 20 degrees of the Sun

Phase = tuple[float, float, float, float]  # as a row of `Requests.phase`
ARRIVAL, DOPPLER, DRIFT, FIRST, SECOND, QUANTITIES = range(6)  # the rows of a projection, and their number


@helper
def new_projection(sfts: np.ndarray) -> np.ndarray:
    """Return an empty projection with room for the longest of the runs of SFTs [run, 2]."""
    longest = 0
    for run in range(len(sfts)):
        longest = max(longest, sfts[run, 1] - sfts[run, 0])
    return np.zeros((QUANTITIES, longest + LANES))


@partial(kernel, fastmath={"reassoc", "contract"})
def project(whitened: Tables, requests: Requests, r: int, out: np.ndarray) -> tuple[float, float, float, float]:
    """Fill a column of `out` for each SFT of request r, and return the axes of their polarisations.

    ARRIVAL is the time at which the wave that arrives at the SFT's middle was emitted, less the request's origin. It
    includes the Roemer, Einstein, Shapiro and orbital delays. DOPPLER and DRIFT are the delay's first two derivatives.

    FIRST and SECOND are the noise-weighted a(t) and b(t), rotated to the eigenvectors of the antenna matrix and scaled
    to a squared norm of 2. With x the demodulated SFTs, the F-statistic is then simply

        2F = |sum FIRST x|^2 + |sum SECOND x|^2.

    The axes are the matrix, row by row, that gives (Fa, Fb) from those two sums. A column is zero if its sum is.
    """
    first = requests.sfts[r, 0]
    stop = requests.sfts[r, 1]
    count = stop - first
    place = requests.place[r]
    origin = requests.origin[r]
    arrival = out[ARRIVAL, :count]
    a = out[FIRST, :count]
    b = out[SECOND, :count]
    _dot3(place, whitened.position, first, arrival)
    _dot3(place, whitened.velocity, first, out[DOPPLER, :count])
    _dot3(place, whitened.acceleration, first, out[DRIFT, :count])
    time = whitened.time[first:stop]
    einstein = whitened.einstein[first:stop]
    sun = whitened.from_sun
    for i in range(count):
        arrival[i] += time[i] - origin + einstein[i]
    i = 0
    while i < count:
        j = first + i
        until = time[i] + _SHAPIRO_HOLD
        path = sun[3, j] + place[0] * sun[0, j] + place[1] * sun[1, j] + place[2] * sun[2, j]
        path = max(path, SUN_RADIUS**2 / (2 * AU))  # no closer than a ray that grazes the Sun
        shapiro = SUN_SCHWARZSCHILD * np.log(np.float32(path * (1 / AU)))
        while i < count and time[np.uint64(i)] <= until:
            arrival[np.uint64(i)] += shapiro
            i += 1
    if len(place) > 3:
        since_tasc = whitened.epoch - place[5] + origin
        add_orbit(place[3:], since_tasc, arrival, out[DOPPLER, :count], out[DRIFT, :count], a, b)

    _antenna(place, whitened.tensor, whitened.root_weight, first, a, b)
    aa = bb = ab = 0.0
    for i in range(count):
        aa += a[i] * a[i]
        bb += b[i] * b[i]
        ab += a[i] * b[i]
    # The eigenvalues of the antenna matrix [[aa, ab], [ab, bb]] are `major` and `minor`, along axes at `angle`.
    angle = np.arctan2(2 * ab, aa - bb) / 2
    cos = np.cos(angle)
    sin = np.sin(angle)
    major = cos * cos * aa + 2 * cos * sin * ab + sin * sin * bb
    minor = aa + bb - major
    to_first = np.sqrt(2 * requests.weight[r] / major) if major > 0 else 0.0
    to_second = np.sqrt(2 * requests.weight[r] / minor) if minor > SINGULAR * major else 0.0
    for i in range(count):
        x = a[i]
        y = b[i]
        a[i] = (cos * x + sin * y) * to_first
        b[i] = (cos * y - sin * x) * to_second
    from_first = 1 / to_first if to_first else 0.0
    from_second = 1 / to_second if to_second else 0.0
    return cos * from_first, -sin * from_second, sin * from_first, cos * from_second


@helper
def share_projection(requests: Requests, one: int, other: int) -> bool:
    """Return whether two requests have the same projection, as all of one segment's do in a directed search."""
    is_same = requests.origin[one] == requests.origin[other] and requests.weight[one] == requests.weight[other]
    for end in range(2):
        is_same &= requests.sfts[one, end] == requests.sfts[other, end]
    for k in range(requests.place.shape[1]):
        is_same &= requests.place[one, k] == requests.place[other, k]
    return is_same


@helper
def _dot3(sky: np.ndarray, vectors: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill `out` with the product of a direction and each of the vectors [3, SFT], from SFT `first`."""
    x = vectors[0, first:]
    y = vectors[1, first:]
    z = vectors[2, first:]
    nx = sky[0]
    ny = sky[1]
    nz = sky[2]
    for i in range(len(out)):
        out[i] = nx * x[i] + ny * y[i] + nz * z[i]


@helper
def _antenna(sky: np.ndarray, tensor: np.ndarray, weight: np.ndarray, first: int, a: np.ndarray, b: np.ndarray) -> None:
    """Fill `a` and `b` with the antenna patterns of `cwslide.signals.geometry.antenna`, times the SFTs' weights."""
    cos_delta = np.sqrt(sky[0] ** 2 + sky[1] ** 2)
    cos, sin = (sky[0] / cos_delta, sky[1] / cos_delta) if cos_delta else (1.0, 0.0)
    # northward; (sin, -cos, 0) is westward
    x = -sky[2] * cos
    y = -sky[2] * sin
    z = cos_delta
    plus = sin * sin - x * x, cos * cos - y * y, -z * z, -2 * (sin * cos + x * y), -2 * x * z, -2 * y * z
    cross = 2 * sin * x, -2 * cos * y, 0.0, 2 * (sin * y - cos * x), 2 * sin * z, -2 * cos * z
    _weighted_dot6(plus, tensor, weight, first, a)
    _weighted_dot6(cross, tensor, weight, first, b)


@helper
def _weighted_dot6(to: tuple[float, ...], tensor: np.ndarray, weight: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill `out` with the weighted contraction of the six components `to` with each SFT's detector tensor."""
    for i in range(len(out)):
        j = np.uint64(first + i)
        diagonal = to[0] * tensor[0, j] + to[1] * tensor[1, j] + to[2] * tensor[2, j]
        out[i] = weight[j] * (diagonal + to[3] * tensor[3, j] + to[4] * tensor[4, j] + to[5] * tensor[5, j])


@helper
def evaluate(p0: float, p1: float, p2: float, p3: float, s: float) -> tuple[float, float, float]:
    """Return the phase p0 s + p1 s^2 + p2 s^3 + p3 s^4 in cycles, and its first two derivatives."""
    return (
        s * (p0 + s * (p1 + s * (p2 + s * p3))),
        p0 + s * (2 * p1 + s * (3 * p2 + s * (4 * p3))),
        2 * p1 + s * (6 * p2 + s * (12 * p3)),
    )


@helper
def fraction(cycles: float) -> float:
    """Return a phase less its whole cycles. Phases reach 1e10 cycles, far more than float32 could hold."""
    return cycles - np.rint(cycles)


@helper
def mean_row(phase: np.ndarray, first: int, stop: int) -> Phase:
    """Return the mean of the phase polynomials phase[first:stop]."""
    p0 = p1 = p2 = p3 = 0.0
    for row in range(first, stop):
        p0 = p0 + phase[row, 0]
        p1 = p1 + phase[row, 1]
        p2 = p2 + phase[row, 2]
        p3 = p3 + phase[row, 3]
    return p0 / (stop - first), p1 / (stop - first), p2 / (stop - first), p3 / (stop - first)


@helper
def from_mean(phase: np.ndarray, row: int, mean: Phase) -> Phase:
    """Return the phase polynomial of a row, less the polynomial `mean`."""
    return phase[row, 0] - mean[0], phase[row, 1] - mean[1], phase[row, 2] - mean[2], phase[row, 3] - mean[3]


@helper
def furthest_from_mean(phase: np.ndarray, first: int, stop: int, half: float) -> float:
    """Return how far in Hz any of those rows strays from their mean, within `half` seconds of their origin."""
    mean = mean_row(phase, first, stop)
    furthest = 0.0
    for row in range(first, stop):
        p0, p1, p2, p3 = from_mean(phase, row, mean)
        for s in (-half, 0.0, half):
            furthest = max(furthest, abs(evaluate(p0, p1, p2, p3, s)[1]))
    return furthest
