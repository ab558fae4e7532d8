"""How a peak is judged: as noise, a remnant, an artefact, a source outside the space, or a detection.

    1. Climb to the peak. If it is under the threshold, it is noise.                      maximise/peak.py
    2. Find its signal's best fits, with the space's fixed parameters held and free.      maximise/finder.py
    3. Choose the peak to report, and see whether that lies in the space.                 `Classifier._choose`
    4. If it is what a source's subtraction left behind, notch it and report nothing.     vetoes/removal.py
    5. Try the vetoes. If one fails it, notch it, and look for a source beneath.          vetoes/rules.py
    6. Otherwise it is a source. Fit its amplitudes, and subtract it.                     estimation/amplitude.py

`Classifier._judge` holds steps 3 to 6. A new veto goes in `VETOES`, in vetoes/rules.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cwslide.demod.track import along, track
from cwslide.demod.whitened import SFTTimes, WhitenedSFTs
from cwslide.followup.estimation.amplitude import Fit, estimate, fit, signal_of
from cwslide.followup.estimation.errors import Uncertainty, h0_error
from cwslide.followup.maximise.edges import is_within, only_template, with_nearest_tasc
from cwslide.followup.maximise.finder import FREEING_GAIN, LOUD, Fits, PeakFinder
from cwslide.followup.maximise.frame import Freedom, source_at
from cwslide.followup.maximise.orbit_steps import ALL_STEPS
from cwslide.followup.maximise.peak import Peak, climb, noise_factor
from cwslide.followup.residual import Residual
from cwslide.followup.threshold import noise_gain
from cwslide.followup.vetoes import diagnostics
from cwslide.followup.vetoes.at_rest import fits_at_rest
from cwslide.followup.vetoes.removal import is_remnant, notches_along, notches_for
from cwslide.followup.vetoes.rules import Suspect, reason_to_veto
from cwslide.signals.source import Source
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates

_MAX_LINES = 3  # that are notched in search of one source: each costs a new whitening and a new maximisation


@dataclass(frozen=True)
class Outlier:
    """A peak over the threshold, with its fitted amplitudes and what it was judged to be."""

    source: Source
    two_f: float
    errors: dict[str, float]  # one sigma, for each phase parameter and h0
    rivals: tuple[Peak, ...] = ()  # the peaks that the data cannot tell from it
    is_outside: bool = False  # of the searched space
    veto: str = ""  # why it is not a source, if it is not
    evidence: dict[str, Any] = field(default_factory=dict)  # from vetoes/diagnostics.py
    unsearched: float = 0.0  # the 2F that its eccentricity may have gained from noise, which a p-value must not count

    @property
    def is_detection(self) -> bool:
        """Whether it is a source in the searched space."""
        return not (self.veto or self.is_outside)


class Verdict(NamedTuple):
    """The outcome of judging one peak."""

    peak: Peak
    outlier: Outlier | None  # None for noise or a remnant
    residual: Residual  # the data with the peak taken out; for noise, the very object that was given


class _Choice(NamedTuple):
    """The peak to report for a signal."""

    peak: Peak
    rivals: tuple[Peak, ...]
    freedom: Freedom  # the parameters that were fitted
    is_outside: bool


@dataclass(frozen=True)
class Classifier:
    """Judges the peaks of one band of a search."""

    space: Space
    sft_times: SFTTimes
    threshold: float  # on a `Peak`'s 2F
    vetoes: bool  # whether the vetoes apply
    with_diagnostics: bool = True  # whether an outlier gets its evidence

    @cached_property
    def finder(self) -> PeakFinder:
        """What finds a signal's best fits, and knows which parameters they vary."""
        return PeakFinder(self.space, self.sft_times)

    @property
    def any_source(self) -> Freedom:
        """The parameters that fit a source anywhere on the sky or, in a binary, in any orbit."""
        return self.finder.any_source

    def judge_template(
        self, data: Residual, start: Source, known: Sequence[Outlier], max_lines: int = _MAX_LINES
    ) -> Verdict:
        """Return the verdict on the peak above a template of the space.

        `known` are the outliers that were already taken out of `data`. Up to `max_lines` artefacts are notched, one
        after another, in search of a source beneath them.
        """
        finder = self.finder
        if self.space.is_one_template:  # which a stage's lattice only comes near
            start = only_template(self.space)
        whitened = along(data.whitened, start)
        peak = climb(whitened, start, finder.searched)
        if peak.two_f <= self.threshold:
            return Verdict(self._with_errors(whitened, peak, finder.searched), None, data)

        if finder.fitted != finder.searched:
            peak = climb(whitened, peak.source, finder.fitted)
        fits = finder.fits_from_peak(whitened, peak, self.threshold)
        return self._judge(data, whitened, fits, known, max_lines)

    def judge_maxima(self, data: Residual, maxima: Candidates, known: Sequence[Outlier]) -> Verdict:
        """Return the verdict on what `maximise` found with `any_source` free. The rest is as in `judge_template`."""
        whitened = along(data.whitened, source_at(maxima, self.space.ref_time))
        free = self.finder.free_peaks(whitened, maxima)
        if free[0].two_f <= self.threshold:
            return Verdict(self._with_errors(whitened, free[0], self.any_source), None, data)

        fits = self.finder.fits_from_free(whitened, free, self.threshold)
        return self._judge(data, whitened, fits, known, _MAX_LINES)

    def _judge(
        self, data: Residual, whitened: WhitenedSFTs, fits: Fits, known: Sequence[Outlier], max_lines: int
    ) -> Verdict:
        """Return the verdict on a signal. `whitened` are the SFTs of `data`, less those notched along its track."""
        choice = self._choose(whitened, fits)
        peak = choice.peak
        if _is_left_by_any(whitened, peak, known):
            return Verdict(peak, None, data.without(notches=notches_along(whitened, peak)))

        _, bins = track(whitened, peak.source)
        suspect = Suspect(whitened, peak, fits_at_rest(data.whitened, bins, peak.two_f))
        veto = reason_to_veto(suspect) if self.vetoes else ""
        if veto:
            residual = data.without(notches=notches_for(whitened, peak, suspect.at_rest))
            if max_lines:
                beneath = self.judge_template(residual, fits.held[0].source, known, max_lines - 1)
                if beneath.outlier and not beneath.outlier.veto:
                    return beneath
                residual = beneath.residual
            source = estimate(whitened, peak.source)
            amplitude_error = h0_error(whitened, source)
        else:
            source, residual = self._subtract(data, choice, fits)
            amplitude_error = h0_error(along(residual.whitened, source), source)

        outlier = Outlier(
            source=source,
            two_f=peak.two_f,
            errors=peak.errors | {"h0": amplitude_error * noise_factor(whitened.sft_times, peak.two_f)},
            rivals=choice.rivals,
            is_outside=choice.is_outside,
            veto=veto,
            evidence=self._evidence(data, suspect, choice.freedom),
            unsearched=self._gain_from_eccentricity(whitened, peak),
        )
        return Verdict(peak, outlier, residual)

    def _choose(self, whitened: WhitenedSFTs, fits: Fits) -> _Choice:
        """Return a signal's highest peak within the space or, if it has none there, its highest of all."""
        if not fits.belongs_to_space:
            best, *rivals = (self._with_errors(whitened, peak, self.any_source) for peak in fits.free)
            return _Choice(best, tuple(rivals), self.any_source, is_outside=True)

        peaks = [self._with_errors(whitened, peak, self.finder.fitted) for peak in fits.held]
        inside = [peak for peak in peaks if is_within(self.space, peak)]
        best = inside[0] if inside else peaks[0]
        rivals = [peak for peak in peaks if peak is not best]
        return _Choice(best, tuple(rivals), self.finder.fitted, is_outside=not inside)

    def _with_errors(self, whitened: WhitenedSFTs, peak: Peak, freedom: Freedom) -> Peak:
        """Return a peak as it is reported: with the space's own tasc, and its errors."""
        source = with_nearest_tasc(self.space, peak.source)
        uncertainty = Uncertainty.of(whitened, estimate(whitened, source), peak.two_f, freedom, self.space)
        return Peak(source, peak.two_f, uncertainty.errors)

    def _subtract(self, data: Residual, choice: _Choice, fits: Fits) -> Fit:
        """Return a source with its amplitudes, and the data without it.

        If the free fit is clearly the better, that is what is subtracted, as it leaves less behind.
        """
        source, residual = _fit(data, choice.peak, choice.freedom)
        if fits.belongs_to_space and fits.free and fits.free[0].two_f > choice.peak.two_f + FREEING_GAIN:
            residual.release()
            residual = _fit(data, fits.free[0], self.any_source).residual
        return Fit(source, residual)

    def _evidence(self, data: Residual, suspect: Suspect, freedom: Freedom) -> dict[str, Any]:
        """Return the diagnostics that a report shows, if they are wanted."""
        if not self.with_diagnostics:
            return {}
        signal = signal_of(suspect.whitened, estimate(suspect.whitened, suspect.peak.source))
        return diagnostics.gather(data, suspect, signal, freedom, self.threshold)

    def _gain_from_eccentricity(self, whitened: WhitenedSFTs, peak: Peak) -> float:
        """Return a peak's lead in 2F over the best circular orbit, as far as noise could account for it."""
        if not peak.source.ecc or self.space.is_timed:
            return 0.0
        circular = climb(whitened, replace(peak.source, ecc=0.0, argp=0.0), self.finder.searched)
        from_noise = noise_gain(len(ALL_STEPS)) * noise_factor(whitened.sft_times, peak.two_f) ** 2
        return float(np.clip(peak.two_f - circular.two_f, 0, from_noise))


def _is_left_by_any(whitened: WhitenedSFTs, peak: Peak, known: Sequence[Outlier]) -> bool:
    """Return whether a peak is the remnant of one of the `known` sources."""
    _, bins = track(whitened, peak.source)
    sources = [outlier for outlier in known if not outlier.veto]
    return any(is_remnant(peak.two_f, bins - track(whitened, one.source)[1], one.two_f) for one in sources)


def _fit(data: Residual, peak: Peak, freedom: Freedom) -> Fit:
    """Return the fit to a peak. A climb leaves a loud one's phase too rough to subtract by, so that is refitted."""
    return fit(data, peak.source, freedom if peak.two_f > LOUD else None)
