"""Strips: ranges of frequency that move with time, as the signals of a fast-drifting star do.

A strip of SFTs is a staircase. Every SFT holds the same number of bins, and its first bin moves in steps of STEP_BINS.
"""

from dataclasses import dataclass

import numpy as np

from cwslide.data.sfts import Header

STEP_BINS = 32  # it widens a strip by some 5%, and makes each level part long enough to be read and notched as one


@dataclass(frozen=True)
class Strip:
    """The lowest and the highest frequency, in Hz, at some GPS times. They are linear in between."""

    gps: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def wings(self) -> tuple[float, float]:
        """The lowest and the highest frequency at any time."""
        return float(self.low.min()), float(self.high.max())

    @property
    def width(self) -> float:
        """The widest that it is at any one time, in Hz."""
        return float(np.max(self.high - self.low))

    def middle(self, gps: np.ndarray) -> np.ndarray:
        """Return the frequency of its middle at those times."""
        return np.interp(gps, self.gps, (self.low + self.high) / 2)

    def n_bins(self, t_sft: float, spare_bins: int) -> int:
        """Return the bins that each SFT needs to hold the strip, with `spare_bins` on both sides."""
        return int(self.width * t_sft) + 2 * spare_bins + STEP_BINS

    def cut(self, header: Header, held: range, spare_bins: int) -> Header:
        """Return the header of those bins of a detector's SFTs that hold the strip, with `spare_bins` on both sides.

        Where that would pass an end of the bins that are `held`, the SFT's bins stop at that end.
        """
        n_bins = min(self.n_bins(header.t_sft, spare_bins), len(held))
        first_bins = stepped(self.middle(header.middle) * header.t_sft, n_bins)
        return header.starting_at(np.clip(first_bins, held.start, held.stop - n_bins), n_bins)


def stepped(middle: np.ndarray, n_bins: int) -> np.ndarray:
    """Return the multiples of STEP_BINS [SFT] from which `n_bins` are best centred on the bins `middle` [SFT]."""
    centred = middle - (n_bins - 1) / 2
    return STEP_BINS * np.rint(centred / STEP_BINS).astype(np.int64)
