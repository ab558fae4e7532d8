"""The sources of one block: climbing coherent peaks, judging them, and taking each out of the data."""

from collections.abc import Sequence

import numpy as np

from cwslide.followup.amplitude import fit_amplitudes
from cwslide.followup.detection import Detection, describe, is_remnant, shares_track
from cwslide.followup.peak import Peak, maximise
from cwslide.pipeline.search.block import Block
from cwslide.signals.source import Source
from cwslide.stackslide.candidates import Candidates

GATE = 0.7  # of the final threshold: a coherent template below this cannot climb to it
_SAME_PEAK = 3.0  # the mismatch within which a template is on the slope of a peak already climbed
_MAX_CLIMBS = 4  # from the peaks of one batch


class Sources:
    """Each source is subtracted, so that it is found only once. `known` are those of other blocks within reach."""

    def __init__(self, block: Block, threshold: float, known: Sequence[Detection]) -> None:
        self.threshold, self.known = threshold, list(known)
        self.detections: list[Detection] = []  # in this block, with those that were vetoed
        self.climbed: list[Peak] = []
        self._block, self._subtracted = block, 0

    @property
    def block(self) -> Block:
        """Less every source so far. A subtraction waits until its result is wanted."""
        for detection in self.known[self._subtracted :]:
            self._block, self._subtracted = self._block.without(detection.source), self._subtracted + 1
        return self._block

    def examine(self, peaks: Candidates) -> tuple[bool, Source | None]:
        """Climb the highest coherent peaks, and record the best if it is a new source.

        Returns whether it was, and the best peak if it is over the threshold.
        """
        band, tiling = self.block.band, self.block.grids.stages[-1].tiling
        worthy = peaks[peaks.value > GATE * max(self.threshold, peaks.value.max(initial=0))][:_MAX_CLIMBS]
        tops: list[Peak] = []
        for sky, spins in zip(worthy.sky, worthy.spins, strict=True):
            if not any(tiling.distances(sky[None], spins[None], top.sky, top.spins)[0] < _SAME_PEAK for top in tops):
                tops.append(maximise(band, tiling, sky, spins))
        self.climbed += tops
        top = max(tops, key=lambda top: top.two_f, default=None)
        if top is None or top.two_f <= self.threshold:
            return False, None
        source = Source.at(top.sky, top.spins, tiling.space.ref_time)
        return self._record(top, source), source

    def _record(self, top: Peak, source: Source) -> bool:
        block = self.block
        if any(is_remnant(block.band, source, top.two_f, known) for known in self.known):
            return False
        source = fit_amplitudes(block.data, block.timelines, block.band, source)
        found = describe(block.band, top, source, self.threshold, block.problem.config.search.vetoes)
        if not found.veto:
            self.known.append(found)
        elif any(other.veto and shares_track(block.band, source, other.source) for other in self.detections):
            return False
        self.detections.append(found)
        return not found.veto

    def on_track(self, candidates: Candidates, source: Source) -> np.ndarray:
        others = map(Source.at, candidates.sky, candidates.spins, [source.ref_time] * len(candidates))
        return np.array([shares_track(self.block.band, other, source) for other in others])
