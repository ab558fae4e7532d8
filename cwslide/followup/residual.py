"""What is left of the data once sources are subtracted, lines notched out and rough noise down-weighted."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cwslide.data.patches import Glitch, Patches
from cwslide.data.sfts import SFTs
from cwslide.demod.whitened import Preprocessing, WhitenedSFTs, prepare
from cwslide.signals.injector import Timeline, signal_values
from cwslide.signals.notch import Notch, joined
from cwslide.signals.source import Source


@dataclass(frozen=True)
class Cleaning:
    """All that was done to a band's raw SFTs. A journal holds it, and `Residual.cleaned_as` does it again."""

    sources: tuple[Source, ...] = ()  # subtracted, in this order
    notches: tuple[Notch, ...] = ()
    glitches: tuple[Glitch, ...] = ()
    patches: tuple[Patches, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.sources or self.notches or self.glitches or self.patches)


@dataclass(frozen=True)
class Residual:
    """A band's data after some cleaning, both as SFTs and whitened.

    The sources are subtracted from `data`. Everything else is in `preprocessing`, and shows only in `whitened`.
    """

    data: list[SFTs]
    preprocessing: Preprocessing
    whitened: WhitenedSFTs
    sources: tuple[Source, ...] = ()
    _timelines: list[Timeline] = field(default_factory=list)  # filled once, for all that derive from this

    @staticmethod
    def of(data: list[SFTs], preprocessing: Preprocessing) -> "Residual":
        """Return the raw SFTs of each detector, with no source subtracted yet."""
        return Residual(data, preprocessing, prepare(data, preprocessing))

    @property
    def cleaning(self) -> Cleaning:
        """All that has been done to the raw SFTs."""
        done = self.preprocessing
        return Cleaning(self.sources, done.notches, done.glitches, done.patches)

    @property
    def timelines(self) -> list[Timeline]:
        """Each detector's geometry through its SFTs, as the injector needs it."""
        if not self._timelines:
            self._timelines[:] = [Timeline.of(sfts.header) for sfts in self.data]
        return self._timelines

    def cleaned_as(self, cleaning: Cleaning) -> "Residual":
        """Return these data with a cleaning applied, on top of any that they have had."""
        if not cleaning:
            return self
        return self._remade(self.data, cleaning)

    def without(self, sources: Sequence[Source] = (), notches: Sequence[Notch] = ()) -> "Residual":
        """Return these data with some more sources subtracted and lines notched."""
        return self.cleaned_as(Cleaning(tuple(sources), tuple(notches)))

    def of_other(self, data: list[SFTs], sources: Sequence[Source] = (), notches: Sequence[Notch] = ()) -> "Residual":
        """Return other SFTs with the same times, preprocessed as these are, and without those sources and lines."""
        return self._remade(data, Cleaning(tuple(sources), tuple(notches)))

    def _remade(self, data: list[SFTs], more: Cleaning) -> "Residual":
        for source in more.sources:
            data = [_less(sfts, source, timeline) for sfts, timeline in zip(data, self.timelines, strict=True)]
        preprocessing = replace(
            self.preprocessing,
            notches=joined(self.preprocessing.notches + more.notches),
            glitches=self.preprocessing.glitches + more.glitches,
            patches=self.preprocessing.patches + more.patches,
        )
        whitened = prepare(data, preprocessing, self.whitened.sft_times)
        return Residual(data, preprocessing, whitened, self.sources + more.sources, self._timelines)


def _less(sfts: SFTs, source: Source, timeline: Timeline) -> SFTs:
    """Return one detector's SFTs minus a source's signal. An SFT of zeros stands for missing data, and stays so."""
    signal = signal_values(source, sfts.header, timeline)
    signal[~sfts.values.any(axis=1)] = 0
    return SFTs(sfts.header, np.subtract(sfts.values, signal, out=signal))
