"""What is left of the data once sources are subtracted, lines notched out and rough noise down-weighted."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cwslide.data.patches import Glitch, Patches
from cwslide.data.sfts import SFTs
from cwslide.demod.whitened import Preprocessing, SFTTimes, WhitenedSFTs, prepare
from cwslide.signals.injector import Timeline, signal_values
from cwslide.signals.notch import Notch, joined
from cwslide.signals.source import Source

_MOST_PENDING = 2  # sources; subtracting more than that again and again would cost more than the whitening does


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
    """A band's data after some cleaning.

    A copy of a large band's SFTs takes a tenth of the memory, so few are held. All the cleaning shows in `whitened`.
    The SFTs in `data` are shared with the raw band, and still hold the `pending` sources and every artefact.
    """

    data: list[SFTs]
    preprocessing: Preprocessing
    sft_times: SFTTimes
    sources: tuple[Source, ...] = ()  # all that were subtracted
    pending: tuple[Source, ...] = ()  # those of them that are subtracted anew whenever `data` are whitened
    _timelines: list[Timeline] = field(default_factory=list)  # filled once, for all that derive from this
    _held: dict[str, WhitenedSFTs] = field(default_factory=dict)  # the whitened SFTs, until they are released

    @staticmethod
    def of(data: list[SFTs], preprocessing: Preprocessing) -> "Residual":
        """Return the raw SFTs of each detector, with no source subtracted yet."""
        whitened = prepare(data, preprocessing)
        return Residual(data, preprocessing, whitened.sft_times, _held={"whitened": whitened})

    @property
    def whitened(self) -> WhitenedSFTs:
        """The data with all their cleaning, as the demodulators read them."""
        whitened = self._held.get("whitened")
        if whitened is None:
            changed = self.subtracted if self.pending else None
            whitened = self._held["whitened"] = prepare(self.data, self.preprocessing, self.sft_times, changed)
        return whitened

    def release(self) -> None:
        """Let go of the whitened SFTs, to save memory. They are made again if they are wanted."""
        self._held.clear()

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

    def subtracted(self, detector: int) -> SFTs:
        """Return a detector's SFTs without the sources. They are a new copy, unless no source is pending."""
        sfts = self.data[detector]
        for source in self.pending:
            sfts = _less(sfts, source, self.timelines[detector])
        return sfts

    def cleaned_as(self, cleaning: Cleaning) -> "Residual":
        """Return these data with a cleaning applied, on top of any that they have had."""
        if not cleaning:
            return self
        return self._remade(self.data, self.pending, cleaning)

    def followed_by(self, cleaning: Cleaning) -> "Residual":
        """Return what `cleaned_as` does, for a caller that is done with these data. They are released."""
        if cleaning:
            self.release()
        return self.cleaned_as(cleaning)

    def without(self, sources: Sequence[Source] = (), notches: Sequence[Notch] = ()) -> "Residual":
        """Return these data with some more sources subtracted and lines notched."""
        return self.cleaned_as(Cleaning(tuple(sources), tuple(notches)))

    def of_other(self, data: list[SFTs], sources: Sequence[Source] = (), notches: Sequence[Notch] = ()) -> "Residual":
        """Return other SFTs with the same times, preprocessed as these are, and without those sources and lines."""
        return self._remade(data, (), Cleaning(tuple(sources), tuple(notches)))

    def _remade(self, data: list[SFTs], pending: tuple[Source, ...], more: Cleaning) -> "Residual":
        preprocessing = replace(
            self.preprocessing,
            notches=joined(self.preprocessing.notches + more.notches),
            glitches=self.preprocessing.glitches + more.glitches,
            patches=self.preprocessing.patches + more.patches,
        )
        sources = self.sources + more.sources
        made = Residual(data, preprocessing, self.sft_times, sources, pending + more.sources, self._timelines)
        if len(made.pending) > _MOST_PENDING:
            made = replace(made, data=[made.subtracted(detector) for detector in range(len(data))], pending=())
        return replace(made, sft_times=made.whitened.sft_times)


def _less(sfts: SFTs, source: Source, timeline: Timeline) -> SFTs:
    """Return one detector's SFTs minus a source's signal. An SFT of zeros stands for missing data, and stays so."""
    signal = signal_values(source, sfts.header, timeline)
    signal[~sfts.values.any(axis=1)] = 0
    return SFTs(sfts.header, np.subtract(sfts.values, signal, out=signal))
