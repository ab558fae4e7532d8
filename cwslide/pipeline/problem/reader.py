"""Reading and cleaning the SFTs of a problem's bands."""

import gc
from functools import lru_cache
from typing import Any

from cwslide.cleaning.clean import Cleaned, clean
from cwslide.cleaning.course import Course
from cwslide.data.sfts import BATCH_BYTES
from cwslide.followup.residual import Residual
from cwslide.pipeline.datasets.coverage import read_band, read_strip
from cwslide.pipeline.problem.problem import Problem
from cwslide.stackslide.bank.space import Space


class Reader:
    """Gives each band's SFTs, and keeps the latest, so that a search need not read again what its planning read."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.raw = lru_cache(problem.held_bands)(self._read)
        self.cleaned = lru_cache(1)(self._clean)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send it to another process without its data."""
        return Reader, (self.problem,)

    def forget(self) -> None:
        """Let go of all the SFTs that it holds."""
        self.raw.cache_clear()
        self.cleaned.cache_clear()

    def _read(self, index: int) -> Residual:
        """Return a band's SFTs, with nothing taken out but the lines that the user listed."""
        if self.problem.held_bands == 1:  # the last must go before the next is read
            self.forget()
        if self.problem.band_bytes > BATCH_BYTES:  # planning's sample of the noise may linger in a cycle of references
            gc.collect()
        return read_for(self.problem, self.problem.bands[index], self.problem.bands.is_slanted[index])

    def _clean(self, index: int) -> Cleaned:
        return clean_for(self.problem, self.problem.bands[index], self.raw(index))


def read_for(problem: Problem, space: Space, is_slanted: bool) -> Residual:
    """Return the SFTs that hold the tracks of a part of a problem's space, either level or as a slanted strip."""
    strip = problem.doppler.strip(space)
    sfts = read_strip(problem.catalog, strip) if is_slanted else read_band(problem.catalog, *strip.wings)
    return Residual.of(sfts, problem.preprocessing)


def clean_for(problem: Problem, band: Space, data: Residual) -> Cleaned:
    """Clean a band's data for a problem.

    With `vetoes` off, the user wants no artefact taken out. With no `followup`, no source would be reported, so none is
    subtracted.
    """
    search = problem.config.search
    strip = problem.doppler.strip(band)
    course = Course(band, strip, problem.catalog.t_sft) if data.whitened.is_slanted else None
    return clean(data, problem.space, strip.wings, lines=search.vetoes, sources=search.followup, course=course)
