"""The data that planning reads: a sample of the noise, which gives the SFTs' weights and shows the lines."""

from functools import cached_property

import numpy as np

from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.residual import Residual
from cwslide.pipeline.datasets.coverage import SPARE_BINS, read_band
from cwslide.pipeline.problem.reader import Reader

_MOST_BYTES = 1e8  # of a band that is read whole, which takes about a second


class NoiseSample:
    """The typical band if it is small, and otherwise as few bins at its middle as a running median needs.

    A small band comes from the `reader`, so that the search does not read or clean it again.
    """

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._problem = problem = reader.problem
        low, high = problem.doppler.wings(problem.typical)
        bins = (high - low) * problem.catalog.t_sft + 2 * SPARE_BINS
        n_sfts = sum(len(header.start_ns) for header in problem.catalog.headers)
        self.is_whole_band = np.dtype(np.complex64).itemsize * n_sfts * bins <= _MOST_BYTES
        self._middle = (low + high) / 2  # Hz

    @cached_property
    def raw(self) -> Residual:
        """The sample, with nothing taken out but the lines that the user listed."""
        problem = self._problem
        if self.is_whole_band:
            return self._reader.raw(problem.typical_index)
        return Residual.of(read_band(problem.catalog, self._middle, self._middle), problem.preprocessing)

    @property
    def cleaned(self) -> WhitenedSFTs:
        """The sample as the search will clean it. Only a whole band can be cleaned."""
        if self.is_whole_band:
            return self._reader.cleaned(self._problem.typical_index).residual.whitened
        return self.raw.whitened
