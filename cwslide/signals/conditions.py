"""What makes simulated data look like a real run: gaps, drifting noise and instrumental lines."""

from dataclasses import dataclass

import numpy as np

from cwslide.data.sfts import Header
from cwslide.signals.fourier import Envelopes, envelopes_of, values_of
from cwslide.signals.geometry import DAY


def fill_segments(segments: np.ndarray, t_sft: float) -> np.ndarray:
    """Return the start times of as many whole SFTs as fit in each of the segments [segment, (start, end)]."""
    starts = [np.zeros(0)]
    for start, end in segments:
        count = int((end - start) / t_sft + 1e-9)
        starts.append(start + t_sft * np.arange(count))
    return np.concatenate(starts)


def random_locks(
    count: int, duty_cycle: float, t_sft: float, rng: np.random.Generator, *, mean_lock: float = DAY / 3
) -> np.ndarray:
    """Return which of `count` abutting SFTs are kept, by a detector that is in lock for that share of the time.

    Locks and gaps alternate, with geometrically distributed lengths. A lock lasts `mean_lock` seconds on average, or
    longer if the gaps would otherwise be shorter than one SFT.
    """
    odds = duty_cycle / (1 - duty_cycle)
    lock_sfts = max(mean_lock / t_sft, odds, 1)
    lengths = rng.geometric([1 / lock_sfts, odds / lock_sfts], (count // 2 + 1, 2)).ravel()
    stretch = np.searchsorted(np.cumsum(lengths), np.arange(count), side="right")
    return stretch % 2 == 0


def wander(gps: np.ndarray, rng: np.random.Generator, *, timescale: float = 2 * DAY, terms: int = 12) -> np.ndarray:
    """Return a smooth random curve that spans -1 to 1 over the times.

    It is a sum of `terms` sinusoids, and forgets its value in about `timescale` seconds.
    """
    rates = rng.normal(0, 1 / timescale, terms)
    phases = rng.uniform(0, 2 * np.pi, terms)
    curve = np.sin(np.outer(gps - gps[0], rates) + phases).sum(axis=1)
    if np.ptp(curve) == 0:
        return np.zeros(len(gps))
    return 2 * (curve - curve.min()) / np.ptp(curve) - 1


@dataclass(frozen=True)
class Line:
    """A tone in one detector. Its frequency is constant within each SFT, and its phase is continuous."""

    amplitude: np.ndarray  # [SFT], in strain
    freq: np.ndarray  # [SFT], in Hz
    start_cycles: np.ndarray  # [SFT]: the phase at its start

    @staticmethod
    def draw(gps: np.ndarray, amplitude: np.ndarray, freq: float, reach: float, rng: np.random.Generator) -> "Line":
        """Return a line that wanders up to `reach` Hz from `freq`, through SFTs that start at `gps`."""
        track = freq + reach * wander(gps, rng)
        advances = track[:-1] * np.diff(gps) % 1
        start_cycles = rng.random() + np.concatenate([[0], np.cumsum(advances)])
        return Line(amplitude, track, start_cycles)

    def values(self, header: Header, rows: slice) -> np.ndarray:
        """Return the line's SFT values [SFT, bin] in the header's band, for those `rows` of its times."""
        return values_of(self.envelopes(header.t_sft, rows), header)

    def envelopes(self, t_sft: float, rows: slice) -> Envelopes:
        """Return the line's envelopes in those `rows` of its times."""

        def wave(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cycles = self.start_cycles[rows, None] + np.outer(self.freq[rows], x * t_sft)
            return np.broadcast_to(self.amplitude[rows, None], cycles.shape), cycles

        return envelopes_of(wave, t_sft)
