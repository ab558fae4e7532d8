"""Fitting stages into the data: whole segments of whole SFTs, sensible mismatches, and the best stretch of time."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cwslide.demod.whitened import SFTTimes
from cwslide.stackslide.stage import Setup

Stages = tuple[Setup, ...]

MAX_SEGMENTS = 20_000  # in a stage: a year in segments of half an hour
FINE = (0.02, 2.0)  # the range of the mismatch over which benchmarks/fit_responses.py checks the responses
COARSE = (0.001, 3.0)  # the same for the coarse mismatch
_LATER_MISMATCH = 1.0  # the most for either mismatch of a later stage, whose response no Monte Carlo run corrects
_WORTH_MOVING = 1.02  # the gain in exposure for which a stage leaves the earliest start that it could have


class Placer:
    """Fits stages into data that span `duration` seconds. In fresh mode, no two stages may share any.

    A stage's *settings* are its number of segments, their length in seconds, its mismatch and its coarse mismatch.
    A stretch's exposure is the sum of its SFTs' noise weights, to which a signal's SNR squared is proportional.
    """

    def __init__(self, sft_times: SFTTimes, duration: float, is_fresh: bool) -> None:
        self.t_sft = sft_times.t_sft
        self.duration = duration
        self.is_fresh = is_fresh
        self.longest = min(sft_times.coherence, duration)  # s, of a segment
        self._times = sft_times.time - sft_times.span[0]
        self._exposure_before = np.append(0, np.cumsum(sft_times.weight))

    def limits(self, stages: Sequence[Setup]) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest settings [stage, 4] that stages of these kinds may have."""
        n_stages = len(stages)
        least = np.tile([1, 2 * self.t_sft, FINE[0], COARSE[0]], (n_stages, 1))
        greatest = np.tile([MAX_SEGMENTS, max(self.longest, 2 * self.t_sft), FINE[1], COARSE[1]], (n_stages, 1))
        greatest[1:, 2:] = _LATER_MISMATCH
        is_rescored = np.array([stage.rescore for stage in stages], bool)  # and so has pairs of segments
        least[is_rescored, 0] = 2
        greatest[is_rescored, 1] = max(self.longest / 2, 2 * self.t_sft)
        return least, greatest

    def rounded(self, stages: Sequence[Setup], settings: np.ndarray) -> Stages:
        """Return the stages with the nearest settings [stage, 4] that fit the data, or none if nothing fits.

        Stages that outlast the data get shorter segments, and then fewer of them.
        """
        limits = self.limits(stages)
        counts, lengths, mismatches, coarse_mismatches = np.clip(settings, *limits).T
        spans = np.rint(counts) * lengths
        needed = spans.sum() if self.is_fresh else spans
        spans *= np.minimum(self.duration / needed, 1)
        counts = np.minimum(np.rint(counts), (spans + 1e-6) // (2 * self.t_sft))
        if (counts < limits[0][:, 0]).any():
            return ()
        lengths = (spans / counts + 1e-6) // self.t_sft * self.t_sft
        starts = self._abutting_starts(counts * lengths) if self.is_fresh else self._nested_starts(counts * lengths)
        return tuple(
            replace(
                stage,
                segments=int(counts[index]),
                segment_length=float(lengths[index]),
                mismatch=float(f"{mismatches[index]:.3g}"),
                coarse_mismatch=float(f"{coarse_mismatches[index]:.2g}"),
                start=float(starts[index]),
            )
            for index, stage in enumerate(stages)
        )

    def _exposure(self, starts: np.ndarray, span: float) -> np.ndarray:
        first, stop = np.searchsorted(self._times, [starts, starts + span])
        return self._exposure_before[stop] - self._exposure_before[first]

    def _best_start(self, span: float, earliest: float, latest: float, tries: int = 64) -> float:
        """Return the start that gives a span the most exposure. Near ties go to the earliest."""
        evenly_spaced = np.linspace(earliest, max(latest, earliest), tries)
        starts = np.floor(evenly_spaced / self.t_sft) * self.t_sft
        exposure = self._exposure(starts, span)
        if exposure.max() > _WORTH_MOVING * exposure[0]:
            return starts[exposure.argmax()]
        return starts[0]

    def _nested_starts(self, spans: np.ndarray) -> list[float]:
        """Return the best starts at which each stage holds the one before, or lies within it."""
        starts = [self._best_start(spans[0], 0, self.duration - spans[0])]
        for previous_span, span in itertools.pairwise(spans):
            starting_together = starts[-1]
            ending_together = starts[-1] + previous_span - span
            earliest, latest = np.clip(sorted([starting_together, ending_together]), 0, self.duration - span)
            starts.append(self._best_start(span, earliest, latest))
        return starts

    def _abutting_starts(self, spans: np.ndarray) -> np.ndarray:
        """Return the starts of stages in a row, forwards or backwards in time, whichever suits the first better."""
        spare = self.duration - spans.sum()
        later_spans = spans[1:].sum()
        if_forwards = self._best_start(spans[0], 0, spare)
        if_backwards = self._best_start(spans[0], later_spans, later_spans + spare)
        forwards_exposure, backwards_exposure = self._exposure(np.array([if_forwards, if_backwards]), spans[0])
        spans_before = np.cumsum(spans) - spans
        if backwards_exposure > _WORTH_MOVING * forwards_exposure:
            first_end = if_backwards + spans[0]
            return first_end - spans_before - spans
        return if_forwards + spans_before


def settings_of(stages: Sequence[Setup]) -> np.ndarray:
    """Return the settings [stage, 4] of some stages."""
    return np.array([[one.segments, one.segment_length, one.mismatch, one.coarse_mismatch] for one in stages])
