"""What both demodulators need of each SFT at one sky point: its barycentre time and antenna weights."""

import numpy as np
from numba import njit

from cwslide.demod.band import Tables
from cwslide.demod.simd import LANES, helper
from cwslide.signals.geometry import AU, SUN_RADIUS, SUN_TIME

# Below this ratio of its eigenvalues the antenna matrix is singular, and 2F has 2 degrees of freedom.
SINGULAR = 1e-10
_SHAPIRO_HOLD = 7200.0  # s; the Shapiro delay moves by under 0.1 us in this time, except beside the Sun

ARRIVAL, DOPPLER, DRIFT, FIRST, SECOND = range(5)  # the rows of a projection


@helper
def new_projection(sfts: np.ndarray) -> np.ndarray:
    """Room for the longest of the runs of SFTs [run, 2]."""
    longest = 0
    for run in range(len(sfts)):
        longest = max(longest, sfts[run, 1] - sfts[run, 0])
    return np.zeros((5, longest + LANES))


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def project(
    band: Tables, first: int, stop: int, sky: np.ndarray, basis: np.ndarray, origin: float, out: np.ndarray
) -> int:
    """Fill out[:, : stop - first] for those SFTs, and return the degrees of freedom of their 2F.

    The rows are the barycentre time of the SFT's middle less `origin`; the first two derivatives of the
    delay; and two combinations of a(t) and b(t), with noise weights, that are orthogonal and have squared
    norm 2. With those as weights, 2F is the plain sum of two squared moduli.
    """
    count = stop - first
    arrival, a, b = out[ARRIVAL, :count], out[FIRST, :count], out[SECOND, :count]
    _dot3(sky, band.position, first, arrival)
    _dot3(sky, band.velocity, first, out[DOPPLER, :count])
    _dot3(sky, band.acceleration, first, out[DRIFT, :count])
    time, einstein = band.time[first:stop], band.einstein[first:stop]
    held, shapiro = -np.inf, 0.0
    for i in range(count):
        if time[i] > held:
            sun, j = band.from_sun, first + i
            path = sun[3, j] + sky[0] * sun[0, j] + sky[1] * sun[1, j] + sky[2] * sun[2, j]
            shapiro = 2 * SUN_TIME * np.log(max(path, SUN_RADIUS**2 / (2 * AU)) / AU)
            held = time[i] + _SHAPIRO_HOLD
        arrival[i] += time[i] - origin + einstein[i] + shapiro

    for i in range(count):
        a[i] = b[i] = 0.0
    for component in range(6):
        tensor, to_a, to_b = band.tensor[component, first:stop], basis[0, component], basis[1, component]
        for i in range(count):
            a[i] += to_a * tensor[i]
            b[i] += to_b * tensor[i]
    root_weight = band.root_weight[first:stop]
    aa = bb = ab = 0.0
    for i in range(count):
        x, y = a[i] * root_weight[i], b[i] * root_weight[i]
        aa += x * x
        bb += y * y
        ab += x * y
    angle = np.arctan2(2 * ab, aa - bb) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    major = cos * cos * aa + 2 * cos * sin * ab + sin * sin * bb
    minor = aa + bb - major
    to_first = np.sqrt(2 / major) if major > 0 else 0.0
    to_second = np.sqrt(2 / minor) if minor > SINGULAR * major else 0.0
    for i in range(count):
        x, y = a[i] * root_weight[i], b[i] * root_weight[i]
        a[i], b[i] = (cos * x + sin * y) * to_first, (cos * y - sin * x) * to_second
    return 2 * (to_first > 0) + 2 * (to_second > 0)


@helper
def _dot3(sky: np.ndarray, vectors: np.ndarray, first: int, out: np.ndarray) -> None:
    x, y, z = vectors[0, first:], vectors[1, first:], vectors[2, first:]
    nx, ny, nz = sky[0], sky[1], sky[2]
    for i in range(len(out)):
        out[i] = nx * x[i] + ny * y[i] + nz * z[i]


@helper
def evaluate(p0: float, p1: float, p2: float, p3: float, s: float) -> tuple[float, float, float]:
    """The phase p0 s + ... + p3 s^4 and its first two derivatives."""
    return (
        s * (p0 + s * (p1 + s * (p2 + s * p3))),
        p0 + s * (2 * p1 + s * (3 * p2 + s * (4 * p3))),
        2 * p1 + s * (6 * p2 + s * (12 * p3)),
    )


@helper
def fraction(cycles: float) -> float:
    """Phases reach 1e10 cycles, so they lose their whole part before they become float32."""
    return cycles - np.rint(cycles)
