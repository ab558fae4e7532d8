"""Signals that are added to SFTs as those are read.

A value depends only on the sources and on its own SFT and bin, so any worker may ask for any band.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.sfts import Header, StoredSFTs
from cwslide.signals.fourier import Envelopes, add_exactly
from cwslide.signals.injector import Timeline, signal_envelopes
from cwslide.signals.source import Source, spin_shift

LEAKAGE_BINS = 128  # beyond a track, past which a signal or a line has under 0.2% of its power, and is left out

# (a detector's index, some of its rows, and the header of the bins wanted from those) -> values [SFT, column]
Maker = Callable[[int, slice, Header], np.ndarray]


class Signals:
    """The signals of some sources in the SFTs that `headers` describe."""

    def __init__(self, sources: Sequence[Source], headers: Sequence[Header]) -> None:
        self.sources = sources
        self.headers = headers
        self._timelines: dict[int, Timeline] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return Signals, (self.sources, self.headers)

    def add(self, index: int, rows: slice, wanted: Header, values: np.ndarray) -> None:
        """Add the signals to the `values` [SFT, column] of some rows of a detector, in the bins that are `wanted`."""
        header = self.headers[index]
        times = np.linspace(header.start[0], header.start[-1], 17)
        for source in self.sources:
            emitted = spin_shift(times - source.ref_time)[:, 0] @ source.spins
            seen = np.outer(emitted, [1 - source.top_doppler, 1 + source.top_doppler])
            add_tone(partial(self._envelopes, index, source), seen, rows, wanted, values)

    def _envelopes(self, index: int, source: Source) -> Envelopes:
        if index not in self._timelines:
            self._timelines[index] = Timeline.of(self.headers[index])
        return signal_envelopes(source, self.headers[index], self._timelines[index])


def add_tone(make: Callable[[], Envelopes], freq: np.ndarray, rows: slice, wanted: Header, values: np.ndarray) -> None:
    """Add a signal or a line to some SFTs' `values`. It is made only if its frequencies `freq` are near their bins."""
    low = max(int(freq.min() * wanted.t_sft) - LEAKAGE_BINS, 0)
    high = int(freq.max() * wanted.t_sft) + LEAKAGE_BINS
    if low < wanted.end_bin and wanted.first_bin < high:
        add_exactly(make(), range(low, high), rows, wanted, values)


def pieces_made_by(make: Maker, headers: Sequence[Header], name: str) -> tuple[StoredSFTs, ...]:
    """Return the pieces of a catalog whose values are not stored, but made when they are read."""
    return tuple(
        StoredSFTs(name, header, partial(_make_level, make, index, header), partial(make, index))
        for index, header in enumerate(headers)
    )


def _make_level(make: Maker, index: int, header: Header, rows: slice, columns: slice) -> np.ndarray:
    bins = range(header.first_bin, header.end_bin)[columns]
    return make(index, rows, replace(header.take(rows), first_bin=bins.start, n_bins=len(bins)))


def with_sources(catalog: Catalog, sources: Sequence[Source], is_noise_free: bool) -> Catalog:
    """Return a catalog that reads as the given one plus the sources' signals.

    An SFT of zeros stands for missing data, and stays so, unless the data are free of noise.
    """
    if not sources:
        return catalog
    make = partial(_read_and_add, catalog, Signals(sources, catalog.headers), is_noise_free)
    return replace(catalog, pieces=pieces_made_by(make, catalog.headers, "added signals"))


def _read_and_add(
    catalog: Catalog, signals: Signals, is_noise_free: bool, index: int, rows: slice, wanted: Header
) -> np.ndarray:
    values = catalog.gather(wanted).values
    is_empty = ~values.any(axis=1)
    signals.add(index, rows, wanted, values)
    if not is_noise_free:
        values[is_empty] = 0
    return values
