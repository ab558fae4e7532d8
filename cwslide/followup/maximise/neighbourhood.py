"""An approximate sum of 2F near one template, and its local maxima, for many templates at once.

The SFTs are demodulated once, at the central template, and added in short chunks. The sum at a point x of
the centre's frame is then

    sum over segments and the two polarisations of |sum over chunks of amplitude exp(-i slopes . x)|^2

which costs one rotation a chunk, and has exact derivatives. The antenna pattern stays that of the centre.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cwslide.demod.projection import SINGULAR
from cwslide.demod.track import demodulate
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.chunks import Chunks, unwinding
from cwslide.followup.maximise.frame import SAME_PEAK, Frame, Freedom, longest_chunk
from cwslide.signals.geometry import antenna
from cwslide.signals.source import Source

# The least curvature that a Newton step assumes, over the height. It is 2 where the metric holds.
_LEAST_CURVATURE = 0.05
# What a point may still gain before each Newton step, as a share of the greatest height. It shrinks as they
# converge, and points that cannot catch up are dropped.
_STILL_TO_GAIN = (2 / 3) ** np.arange(1, 11)


class Maxima(NamedTuple):
    """Local maxima of a sum of 2F, the highest first."""

    points: np.ndarray  # [maximum, coordinate]
    excess: np.ndarray  # [maximum]: the sum of 2F, less its mean in noise
    spread: np.ndarray  # [maximum, coordinate, dimension]: the principal offsets that each lower the sum by 1

    def take(self, which: np.ndarray | slice) -> "Maxima":
        """Return some of the maxima."""
        return Maxima(self.points[which], self.excess[which], self.spread[which])


@dataclass(frozen=True)
class Neighbourhood:
    """The data near one template, reduced to what the sum of 2F needs."""

    frame: Frame
    slopes: np.ndarray  # float32 [segment, chunk, coordinate], in radians
    amplitudes: np.ndarray  # complex64 [segment, chunk, polarisation]
    dof: float  # of the sum, which is also its mean in noise

    @staticmethod
    def of(
        whitened: WhitenedSFTs, centre: Source, freedom: Freedom, bounds: np.ndarray, min_chunks: int = 8
    ) -> "Neighbourhood":
        """Return the neighbourhood of `centre`, for segments as in `Frame.about` of at least `min_chunks` chunks."""
        sft_times = whitened.sft_times
        used = slice(bounds[0], bounds[-1])
        weight = sft_times.weight[used]
        frame = Frame.about(sft_times, centre, freedom, bounds)
        pattern = antenna(sft_times.geometry, centre.sky).T[used] * np.sqrt(weight)[:, None]
        pattern, dof = _orthonormal(pattern, bounds - bounds[0])
        amplitudes = pattern * demodulate(whitened, centre, used)[:, None]

        longest_segment = np.max(sft_times.time[bounds[1:] - 1] - sft_times.time[bounds[:-1]])
        length = max(min(longest_segment / min_chunks, longest_chunk(centre)), sft_times.t_sft)
        chunks = Chunks.of(sft_times.time[used], sft_times.detector[used], bounds - bounds[0], length)
        slopes = chunks.by_segment(chunks.means(frame.slopes, weight))
        amplitudes = chunks.by_segment(chunks.sums(amplitudes))
        return Neighbourhood(frame, slopes.astype(np.float32), amplitudes.astype(np.complex64), dof)

    @property
    def size(self) -> int:
        """The number of phase rotations that one template takes."""
        return self.slopes.shape[0] * self.slopes.shape[1]

    def climb(self, points: np.ndarray, depth: float) -> Maxima:
        """Return the maxima above `points` [point, coordinate] whose sums are within `depth` of the highest.

        All the points take Newton steps together, of a unit of mismatch at most. Those on one peak are taken for one.
        """
        frame = self.frame
        resolution = np.sqrt(SAME_PEAK)
        trust = np.ones(len(points))  # the longest step, in the root of mismatch
        excess, step, spread = self._newton(points)
        for still_to_gain in _STILL_TO_GAIN:
            floor = excess.max() - depth - still_to_gain * abs(excess.max())
            kept = _highest_first(excess, floor)
            kept = kept[_first_in_each_cell(points[kept] @ frame.root.T / resolution)]
            points, excess, step, spread, trust = (array[kept] for array in (points, excess, step, spread, trust))

            full_length = np.sqrt(frame.mismatch(step))
            length = np.minimum(full_length, trust)
            moving = np.flatnonzero(length > resolution / 20)
            if not len(moving):
                break
            shortening = length[moving] / full_length[moving]
            trial = frame.moved(points[moving], step[moving] * shortening[:, None])
            trial_excess, trial_step, trial_spread = self._newton(trial)

            is_higher = trial_excess > excess[moving]
            risen = moving[is_higher]
            points[risen] = trial[is_higher]
            excess[risen] = trial_excess[is_higher]
            step[risen] = trial_step[is_higher]
            spread[risen] = trial_spread[is_higher]
            overshot = moving[~is_higher]
            trust[overshot] = length[overshot] / 3

        kept = _highest_first(excess, excess.max() - depth)
        kept = kept[_is_apart_from_earlier(points[kept] @ frame.root.T / resolution)]
        return Maxima(points, excess, spread).take(kept)

    def _newton(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each point's excess, its Newton step [coordinate], and its spread as in `Maxima`."""
        excess, gradient, curvature = self._expansion(points)
        height = np.maximum(excess, 1.0)
        # The sphere bends away from a gradient that points out of it, which acts as a curvature.
        outward = np.sum(gradient[:, -3:] * self.frame.directions(points), axis=1)
        curvature[:, -3:, -3:] += outward[:, None, None] * np.eye(3)

        axes = self.frame.axes(points)
        principal, rotation = np.linalg.eigh(axes.mT @ curvature @ axes)
        principal = np.maximum(principal, _LEAST_CURVATURE * height[:, None])
        spread = axes @ rotation * np.sqrt(2 / principal)[:, None]
        step = np.einsum("pcd,ped,pe->pc", spread, spread, gradient) / 2
        return excess, step, spread

    def _expansion(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each point's excess, its gradient [coordinate], and minus its Hessian [coordinate, coordinate].

        With z the sum over a segment's chunks of rotated amplitudes t, and s the slopes, these are the sums of
        |z|^2, of 2 Im(z* t) s, and of 2 Re(z* t) s s' - 2 Re[(sum t s)* (sum t s)'].
        """
        n_points, n_coordinates = points.shape
        with np.errstate(invalid="ignore"):  # BLAS can raise the flag from lanes past the end of a short row
            phase = points.astype(np.float32) @ self.slopes.mT  # [segment, point, chunk]
        rotations = unwinding(phase)
        sums = rotations @ self.amplitudes  # [segment, point, polarisation]
        excess = np.sum(sums.real**2 + sums.imag**2, axis=(0, 2), dtype=float) - self.dof

        shares = rotations * (sums.conj() @ self.amplitudes.mT)  # z* t
        shares = shares.swapaxes(0, 1).reshape(n_points, self.size)
        slopes = self.slopes.reshape(self.size, n_coordinates)
        gradient = 2.0 * (np.ascontiguousarray(shares.imag) @ slopes).astype(float)

        slope_pairs = (slopes[:, :, None] * slopes[:, None]).reshape(self.size, -1)
        second = (np.ascontiguousarray(shares.real) @ slope_pairs).reshape(n_points, n_coordinates, n_coordinates)
        moments = (self.amplitudes[..., None] * self.slopes[:, :, None]).reshape(*self.slopes.shape[:2], -1)
        first = (rotations @ moments).swapaxes(0, 1).reshape(n_points, -1, n_coordinates)  # sum t s
        curvature = 2 * (second.astype(float) - (first.conj().mT @ first).real)
        return excess, gradient, curvature


def _orthonormal(pattern: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
    """Return mixtures of a(t) and b(t) [SFT, 2] that are orthogonal in each segment, and the sum's degrees of freedom.

    Each has a squared norm of 2, which makes 2F a plain sum of squared moduli.
    """
    products = np.add.reduceat(pattern[:, :, None] * pattern[:, None], bounds[:-1])
    norms, mixtures = np.linalg.eigh(products)
    is_seen = norms > SINGULAR * norms[:, 1:]
    mixtures *= np.sqrt(np.divide(2, norms, out=np.zeros_like(norms), where=is_seen))[:, None]
    mixed = np.einsum("sp,spq->sq", pattern, np.repeat(mixtures, np.diff(bounds), axis=0))
    return mixed, 2 * is_seen.sum()


def _highest_first(excess: np.ndarray, floor: float) -> np.ndarray:
    """Return the indices of the values that reach `floor`, the highest first."""
    order = np.argsort(-excess, kind="stable")
    return order[excess[order] >= floor]


def _first_in_each_cell(points: np.ndarray) -> np.ndarray:
    """Return the index of the first of `points` in each unit cube. It is a quick way to thin many points."""
    labels = np.rint(points) @ np.exp(np.arange(points.shape[1]))  # e is transcendental, so cells get distinct labels
    return np.sort(np.unique(labels, return_index=True)[1])


def _is_apart_from_earlier(points: np.ndarray) -> np.ndarray:
    """Return which of `points` have no earlier one within a unit distance."""
    squares = np.sum(points**2, axis=1)
    is_close = squares[:, None] + squares - 2 * points @ points.T < 1
    return ~np.tril(is_close, -1).any(axis=1)
