"""Classifying the coherent peaks that a band's units leave.

The loudest peak is climbed and classified. If it is over the threshold it is an outlier: a detection, a source outside
the space, or an artefact. It is then taken out of the data, and its side lobes vanish with it. The next loudest peak
that is still there follows. The pass ends once several in a row have stayed under the threshold, since the rest are
quieter still.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cwslide.demod.whitened import WhitenedSFTs
from cwslide.demod.work import TEMPLATE_SFTS
from cwslide.followup.classifier import Classifier, Outlier
from cwslide.followup.maximise.frame import PEAK_MISMATCH, source_at, template_of
from cwslide.followup.maximise.peak import Peak
from cwslide.pipeline.planning.ladder import LADDER_SFT_BINS
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.candidate_limit import interval_width
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.disturbances import left_out
from cwslide.pipeline.search.unit import refine, selection_of
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates, loudest
from cwslide.stackslide.engine import Selection, exact_sums

MOST_OUTLIERS = 60  # in one pass over a band, which bounds the cost; any peaks that are left are listed as disturbed
MOST_MISSES = 5  # peaks in a row that stay under the threshold, after which quieter ones are not climbed


class BandFollowUp:
    """The outliers of one band, and its data as they are taken out."""

    def __init__(self, band: Band, space: Space, with_diagnostics: bool) -> None:
        """`space` is the whole search's. `with_diagnostics` is whether an outlier gets its diagnostics."""
        final = band.plan.forecast[-1]
        # Under `max_coherence` the last stage is a sum over stretches. A peak's 2F is that sum less its `extra_dof`.
        threshold = final.threshold - final.extra_dof
        self.classifier = Classifier(
            space, band.whitened.sft_times, threshold, band.plan.config.search.vetoes, with_diagnostics
        )
        self.band = band
        self.counts = SearchCounts.empty(len(band.stages), None)  # of the work that is done here
        self.outliers: list[Outlier] = []
        self.unreached: list[Outlier] = []  # significant sources that one of the plan's thresholds rules out
        self.misses: list[Peak] = []  # that were climbed, and stayed under the threshold

    def add_cleaned_sources(self, sources: Sequence[Outlier]) -> None:
        """Report the loud sources that cleaning subtracted, if the stages would have passed them."""
        for outlier in sources:
            negative = replace(outlier.source, h0=-outlier.source.h0)  # subtracting this puts the source back
            self._report_if_passes(outlier, self.band.data.without([negative]).whitened)

    def classify(self, peaks: Candidates, is_repeat: bool = False) -> None:
        """Climb and classify the peaks, from the loudest down.

        The candidates of a repeated pass are not on record, so each detection that it makes is put there.
        """
        misses_in_a_row = 0
        removed = 0
        while len(peaks) and misses_in_a_row < MOST_MISSES:
            if removed == MOST_OUTLIERS:
                self.counts.note(left_out(len(self.band.stages) - 1, peaks, interval_width(self.band.space)))
                return
            top = peaks[:1]
            peaks = peaks[1:]
            if self._is_on_a_miss(top):
                continue
            verdict = self.classifier.judge_template(
                self.band.data, source_at(top, self.band.space.ref_time), self._known
            )
            if verdict.residual is self.band.data:  # nothing to take out: it is noise
                self.misses.append(verdict.peak)
                misses_in_a_row += 1
                continue
            if verdict.outlier:  # otherwise it is what was left of one
                if is_repeat and verdict.outlier.is_detection:
                    self._record(verdict.outlier, self._sums(verdict.outlier, self.band.whitened))
                self._report(verdict.outlier)
            self.band.data.release()
            self.band = self.band.with_data(verdict.residual)
            peaks = self._still_there(peaks)
            misses_in_a_row = 0
            removed += 1

    def climb_the_loudest(self, by_stage: Sequence[Candidates]) -> None:
        """Follow the loudest template of the last stage that has one, whatever the thresholds.

        A band with no peak can then still show how high its data reach. It stops before any stage whose region would
        take more than about a second.
        """
        reached = [stage for stage, top in enumerate(by_stage) if len(top)]
        if not reached:
            return
        top = by_stage[reached[-1]]
        for stage in range(reached[-1] + 1, len(self.band.stages)):
            if self.band.plan.baseline[stage].candidate_work[TEMPLATE_SFTS] > 10 * LADDER_SFT_BINS:
                break
            top = refine(self.band, stage, top, Selection(np.inf, 1)).loudest or top
        verdict = self.classifier.judge_template(self.band.data, source_at(top, self.band.space.ref_time), self._known)
        if verdict.outlier:
            self._report_if_passes(verdict.outlier, self.band.whitened)
            self.band = self.band.with_data(verdict.residual)
        else:
            self.misses.append(verdict.peak)

    @property
    def _known(self) -> list[Outlier]:
        return [*self.outliers, *self.unreached]

    def _is_on_a_miss(self, top: Candidates) -> bool:
        climbed = loudest(template_of(miss.source) for miss in self.misses)
        mismatches = self.band.stages[-1].bank.distances(climbed.place, climbed.spins, top.place[0], top.spins[0])
        return bool((mismatches < PEAK_MISMATCH).any())

    def _still_there(self, peaks: Candidates) -> Candidates:
        """Measure the peaks again in the data as they now are, and return those that still cross, the loudest first."""
        last = len(self.band.stages) - 1
        sums = exact_sums(self.band.whitened, self.band.stages[last], peaks)
        crosses = sums > (selection_of(self.band.plan, last).threshold or 0)
        return loudest([Candidates.of(peaks.place, peaks.spins, sums)[crosses]])

    def _report(self, outlier: Outlier) -> None:
        if outlier.is_detection:
            final_sum = outlier.two_f + self.band.plan.forecast[-1].extra_dof
            self.counts.stages[-1].see(template_of(outlier.source, final_sum))
        self.outliers.append(outlier)

    def _report_if_passes(self, outlier: Outlier, whitened: WhitenedSFTs) -> None:
        """Report an outlier that did not come through the stages. A detection must pass each in `whitened`."""
        if not outlier.is_detection:
            self._report(outlier)
            return
        plan = self.band.plan
        sums = self._sums(outlier, whitened)
        stated = [stage.threshold or 0 for stage in plan.config.stage]  # a top list may have none
        passes_stages = all(value > threshold for value, threshold in zip(sums, stated, strict=False))
        if passes_stages and sums[-1] - outlier.unsearched > plan.forecast[-1].threshold:
            self._record(outlier, sums)
            self._report(outlier)
        else:
            self.unreached.append(outlier)

    def _sums(self, outlier: Outlier, whitened: WhitenedSFTs) -> list[float]:
        """Return each stage's sum of 2F at an outlier's own parameters."""
        template = template_of(outlier.source)
        sums = [float(exact_sums(whitened, stage, template)[0]) for stage in self.band.stages[:-1]]
        return [*sums, outlier.two_f + self.band.plan.forecast[-1].extra_dof]

    def _record(self, outlier: Outlier, sums: Sequence[float]) -> None:
        """Count an outlier as one candidate of each stage."""
        for counts, value in zip(self.counts.stages, sums, strict=True):
            counts.crossings += 1
            counts.candidates += 1
            counts.kept.add(template_of(outlier.source, value))
            counts.see(template_of(outlier.source, value))
