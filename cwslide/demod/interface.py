"""What a demodulator is asked, and what it answers.

A template is its spins (frequency and spin-downs) and its *place*. A place is all that fixes the delay between the star
and the detector: a unit vector towards the star [3], followed, for a star in a binary, by its orbit (asini, period,
tasc, ecc, argp) [5]. The word has only this meaning in `demod` and `stackslide`.

Comments give an array's axes in square brackets: [request, 2] has a row of two values for each request.
"""

from typing import NamedTuple, Protocol

import numpy as np

from cwslide.demod.amplitudes import UNWANTED, Amplitudes
from cwslide.demod.whitened import WhitenedSFTs


class Requests(NamedTuple):
    """A list of wanted spectra of 2F, each over one run of SFTs at one place.

    A "row" is a spectrum at fixed spin-downs. Request r has the rows first_row[r] to first_row[r + 1]. Bin k of row i
    is the template whose phase in cycles is

        (phase[i, 0] + k df) s + phase[i, 1] s^2 + phase[i, 2] s^3 + phase[i, 3] s^4,

    where s is the time of emission less origin[r]. Its 2F goes to out[offset[i] + k]. A row owns a whole number of
    vectors of `out`, and what lies past its last bin is arbitrary.
    """

    sfts: np.ndarray  # int64 [request, 2], the first SFT and one past the last
    place: np.ndarray  # [request, 3 or 8], as in `cwslide.signals.orbit`
    origin: np.ndarray  # [request], seconds from the epoch of the SFTs' times
    weight: np.ndarray  # [request], a factor on its 2F
    n_bins: np.ndarray  # int64 [request]
    first_row: np.ndarray  # int64 [request + 1]
    phase: np.ndarray  # [row, 4]
    offset: np.ndarray  # int64 [row]


class Demodulator(Protocol):
    """A method that computes 2F at a fixed frequency step. It holds no data, so threads may share it."""

    @property
    def df(self) -> float:
        """The step in Hz between the bins of a row."""

    @property
    def capacity(self) -> int:
        """The number of bins that it is most efficient to ask for at once."""

    def __call__(
        self,
        whitened: WhitenedSFTs,
        requests: Requests,
        out: np.ndarray,
        work: np.ndarray,
        amplitudes: Amplitudes = UNWANTED,
    ) -> None:
        """Fill `out` and any `amplitudes`, and add what was executed to the counters `work` of `demod.work`."""
