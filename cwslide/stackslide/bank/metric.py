"""Phase metrics, kept as square roots.

The mismatch is the share of a signal's 2F that a template loses. To second order it is the variance in time of their
phase difference, in radians squared. A stage's is the mean of that over its segments:

    mismatch = g_ij dx_i dx_j,    g_ij = mean of cov(dphi / dx_i, dphi / dx_j).

With the frequency times the direction as three free parameters the phase is linear, so g is constant (Wette and Prix
2013). In a binary, the vector of an `OrbitPlane` takes the direction's part. g is too ill-conditioned to form and
invert. QR factors of the weighted phase derivatives give its square root directly, and amount to a basis of orthogonal
polynomials.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from cwslide.demod.whitened import SFTTimes
from cwslide.signals.source import FACTORIALS, spin_shift
from cwslide.stackslide.bank.lattice import even_points
from cwslide.stackslide.bank.orbit_plane import OrbitPlane
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.segments import Segments

VECTOR = slice(4, 7)  # the columns of `Metric.root` for the frequency times the place's vector
# The phase metric is blind to the antenna pattern, which alone tells directions apart at low frequency
# or between hemispheres. This much mismatch per square radian stands for it.
ANTENNA_METRIC = 0.5


@dataclass(frozen=True)
class Metric:
    """The metrics of one stage. Times count from `epoch`, that of the SFTs' times.

    The semi-coherent mismatch is |root @ dx|^2, where x is (g, g[0] n, g[1] n), n is the place's vector, and g holds
    the spins at the barycentre time `time + position @ n`.

    Segment j's own mismatch is |local_root[j] @ dx|^2, where x is (p, freq n), and p holds the phase's coefficients of
    s to s^4 about `local_time[j] + local_position[j] @ n`.
    """

    epoch: int
    time: float
    position: np.ndarray  # [3]
    root: np.ndarray  # [10, 10]
    share: np.ndarray  # [segment], its weight in the average
    local_time: np.ndarray  # [segment]
    local_position: np.ndarray  # [segment, 3]
    local_velocity: np.ndarray  # [segment, 3]
    local_root: np.ndarray  # [segment, 7, 7], upper triangular
    plane: OrbitPlane | None  # for a binary

    def vectors(self, place: np.ndarray, beside: np.ndarray | None = None) -> np.ndarray:
        """Return the vectors [place, 3] of places: their directions, or those of `OrbitPlane.vectors`."""
        return self.plane.vectors(place, beside) if self.plane else place

    def lift(self, vector: np.ndarray, ref_time: float) -> np.ndarray:
        """Return the matrices [..., 10, 4] that give x from the spins at `ref_time`, for vectors [..., 3]."""
        to_local = spin_shift(self.epoch - ref_time + self.time + vector @ self.position)
        scaled = [vector[..., :, None] * to_local[..., k : k + 1, :] for k in (0, 1)]
        return np.concatenate([to_local, *scaled], axis=-2)

    def embed(self, place: np.ndarray, spins: np.ndarray, ref_time: float) -> np.ndarray:
        """Return points [template, coordinate] whose squared distances are mismatches. The first axis is frequency."""
        vector = self.vectors(place)
        s = self.epoch - ref_time + self.time + vector @ self.position
        f0, f1, f2, f3 = spins.T
        g = np.column_stack([f0 + s * (f1 + s * (f2 / 2 + s * f3 / 6)), f1 + s * (f2 + s * f3 / 2), f2 + s * f3, f3])
        freq = g[:, :1]
        f1dot = g[:, 1:2]
        # Further coordinates stand for what `root` leaves out.
        if self.plane is None:
            further = np.sqrt(ANTENNA_METRIC) * place
        elif self.plane.is_narrow:
            further = np.zeros((len(g), 0))
        else:
            vector[:, 2] = 0
            further = freq * self.plane.period_points(place, np.linalg.norm(self.root[:, VECTOR], axis=0))
        x = np.hstack([g, freq * vector, f1dot * vector])
        return np.hstack([x @ self.root.T, further])


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangular R with R^T R = M^T M and a positive diagonal, for matrices M [..., rows, columns]."""
    rows, columns = matrix.shape[-2:]
    padding = np.zeros((*matrix.shape[:-2], max(0, columns - rows), columns))
    r = np.asarray(np.linalg.qr(np.concatenate([matrix, padding], axis=-2), mode="r"))
    return r * np.where(np.diagonal(r, axis1=-2, axis2=-1) < 0, -1, 1)[..., None]


def measure(sft_times: SFTTimes, segments: Segments, space: Space, is_rough: bool = False) -> Metric:
    """Return the metrics of the SFTs as they are, with their gaps, detectors and noise weights.

    Of the space, only a binary's direction and orbits count. With `is_rough`, long segments are measured on a sample of
    their SFTs, and are good to a few percent.
    """
    time, position, velocity, weight = _quadrature(sft_times, segments, is_rough)
    share = segments.share * segments.noise.weights / (segments.share @ segments.noise.weights)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.einsum("sn,sn...->s...", weight, values)

    def derivatives(columns: list[np.ndarray]) -> np.ndarray:
        """Return weighted phase derivatives less their mean, which a segment's unknown initial phase absorbs."""
        stacked = np.concatenate(columns, axis=2)
        return 2 * np.pi * (stacked - mean(stacked)[:, None]) * np.sqrt(weight)[..., None]

    def powers(s: np.ndarray) -> np.ndarray:
        return np.stack([s, s * s, s * s * s, (s * s) ** 2], axis=2)

    plane = None
    if space.orbit is not None:
        time = time + position @ space.first_direction[0]  # at the barycentre
        middle = float(share @ mean(time))
        plane = OrbitPlane(space.orbit, sft_times.epoch + middle, float(np.abs(time - middle).max()))
        position, velocity = plane.motion(sft_times.epoch + time)
    local_time = mean(time)
    local_position = mean(position)
    local_root = triangle(derivatives([powers(time - local_time[:, None]), position]))
    centre = float(share @ local_time)
    centre_position = share @ local_position
    elapsed = time - centre
    moved = position - centre_position
    overall = derivatives([powers(elapsed) / FACTORIALS, moved, elapsed[..., None] * moved])
    root = triangle((overall * np.sqrt(share)[:, None, None]).reshape(-1, 10))
    if plane and not plane.is_narrow:  # the period's coupling to the rest turns with the angle, so it is dropped
        alone = np.linalg.norm(root[:, 6])
        root[:, [6, 9]] = 0
        centre_position[2] = 0
        root = triangle(np.vstack([root, alone * np.eye(10)[6]]))
    local = (local_time, local_position, mean(velocity), local_root)
    return Metric(sft_times.epoch, centre, centre_position, root, share, *local, plane)


def _quadrature(sft_times: SFTTimes, segments: Segments, is_rough: bool) -> tuple[np.ndarray, ...]:
    """Return the time, position, velocity and weight [segment, node, ...] of Gauss nodes within the SFTs."""
    sft, weight = _sampled_sfts(sft_times, segments) if is_rough else _all_sfts(sft_times, segments)
    # A quartic needs five distinct times, which a segment of few SFTs must find within them.
    first, stop = segments.sfts.T
    fewest_sfts = np.minimum(np.count_nonzero(weight, axis=1), stop - first).min()  # a sample repeats those few
    nodes, node_weights = leggauss(2 if fewest_sfts >= 16 else 5)
    x = nodes * sft_times.t_sft / 2
    g = sft_times.geometry
    r, v, a = (vector.T[sft][:, :, None] for vector in (g.position, g.velocity, g.acceleration))
    time = sft_times.time[sft][..., None] + x
    position = r + x[:, None] * (v + x[:, None] / 2 * a)
    velocity = v + x[:, None] * a
    weight = (weight[..., None] * node_weights).reshape(len(sft), -1)
    shape = (len(sft), -1, 3)
    return (
        time.reshape(len(sft), -1),
        position.reshape(shape),
        velocity.reshape(shape),
        weight / weight.sum(axis=1, keepdims=True),
    )


def _all_sfts(sft_times: SFTTimes, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and weights [segment, SFT] of the segments' SFTs. Short segments end with weights of 0."""
    first, stop = segments.sfts.T
    sft = first[:, None] + np.arange((stop - first).max())
    is_real = sft < stop[:, None]
    sft = np.where(is_real, sft, first[:, None])
    return sft, np.where(is_real, sft_times.weight[sft], 0)


def _sampled_sfts(
    sft_times: SFTTimes, segments: Segments, in_all: int = 1200, least_each: int = 24
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for a sample of the SFTs, unless it would not be under half of them."""
    first, stop = segments.sfts.T
    count = max(in_all // len(first), least_each)
    if np.mean(stop - first) <= 2 * count:
        return _all_sfts(sft_times, segments)
    # They are drawn by their weight, at steps too uneven to beat with the day.
    weight_before = np.append(0, np.cumsum(sft_times.weight))
    fractions = (np.arange(count) + even_points(count, 1)[:, 0]) / count
    in_segment = weight_before[stop] - weight_before[first]
    sft = np.searchsorted(weight_before, weight_before[first, None] + fractions * in_segment[:, None]) - 1
    return np.clip(sft, first[:, None], stop[:, None] - 1), np.ones(sft.shape)
