"""What makes simulated data look like a real run: gaps, drifting noise and instrumental lines."""

from dataclasses import dataclass

import numpy as np

from cwslide.data.sfts import Header
from cwslide.signals.fourier import transform

_LOCK = 8 * 3600.0  # s, the mean length of a stretch of data
_WANDER_TIME = 2 * 86400.0  # over which a noise level or a line's frequency forgets its value


def fill_segments(segments: np.ndarray, t_sft: float) -> np.ndarray:
    """Start times of as many whole SFTs as fit in each of the segments [segment, (start, end)]."""
    runs = [start + t_sft * np.arange(int((end - start) / t_sft + 1e-9)) for start, end in segments]
    return np.concatenate([np.zeros(0), *runs])


def random_locks(count: int, duty_cycle: float, t_sft: float, rng: np.random.Generator) -> np.ndarray:
    """Which of `count` abutting SFTs are kept, in stretches of geometrically distributed length."""
    up = max(_LOCK / t_sft, duty_cycle / (1 - duty_cycle), 1)
    lengths = rng.geometric([1 / up, duty_cycle / (1 - duty_cycle) / up], (count // 2 + 1, 2)).ravel()
    return np.searchsorted(np.cumsum(lengths), np.arange(count), side="right") % 2 == 0


def wander(gps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A smooth random curve through the times, which spans -1 to 1."""
    rates = rng.normal(0, 1 / _WANDER_TIME, 12)
    curve = np.sin(np.outer(gps - gps[0], rates) + rng.uniform(0, 2 * np.pi, 12)).sum(axis=1)
    return 2 * (curve - curve.min()) / np.ptp(curve) - 1 if np.ptp(curve) else 0 * curve


@dataclass(frozen=True)
class Line:
    """A tone in one detector. Its frequency is constant within each SFT, and its phase continuous."""

    amplitude: np.ndarray  # [SFT]
    freq: np.ndarray  # [SFT]
    start_cycles: np.ndarray  # [SFT]

    @staticmethod
    def draw(gps: np.ndarray, amplitude: np.ndarray, freq: float, reach: float, rng: np.random.Generator) -> "Line":
        """A line that wanders up to `reach` Hz from `freq`, through SFTs that start at `gps`."""
        track = freq + reach * wander(gps, rng)
        return Line(amplitude, track, rng.random() + np.concatenate([[0], np.cumsum(track[:-1] * np.diff(gps) % 1)]))

    def values(self, header: Header, rows: slice) -> np.ndarray:
        """The line's SFTs, for those `rows` of its times."""

        def wave(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cycles = self.start_cycles[rows, None] + np.outer(self.freq[rows], x * header.t_sft)
            return np.broadcast_to(self.amplitude[rows, None], cycles.shape), cycles

        return transform(wave, header)
