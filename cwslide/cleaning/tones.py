"""Taking out the narrow features, loudest first: a source is subtracted, and a line is notched."""

import math
from dataclasses import dataclass, field

import numpy as np

from cwslide.cleaning.bumps import Bumps
from cwslide.cleaning.course import Course
from cwslide.cleaning.features import Feature, find_features
from cwslide.cleaning.lines import (
    excess_round,
    is_brief,
    is_left_over,
    is_plainly_a_line,
    may_escape_tracing,
    notches_for,
)
from cwslide.cleaning.power_map import AMPLE_EXCESS, LOUD_EXCESS, PowerMap
from cwslide.cleaning.tracing import trace
from cwslide.data.noise import MEDIAN_BINS
from cwslide.followup.classifier import Classifier, Outlier
from cwslide.followup.residual import Cleaning, Residual
from cwslide.signals.notch import Notch
from cwslide.stackslide.bank.space import Space


def remove_tones(
    data: Residual,
    space: Space,
    searched: range,
    width: int,
    notch_lines: bool,
    course: Course | None = None,
    passes: int = 30,
    failed_traces: int = 5,
) -> tuple[Residual, list[Outlier], float]:
    """Return the data without their loud sources and, if `notch_lines`, their lines.

    It also returns those sources, and the excess power over which what is left in a patch is to count as noise.

    Each of at most `passes` passes divides out the bumps, maps the power, and takes out what it can from the loudest
    feature down. The costly step is to trace a feature to a source. That stops after `failed_traces` failures for each
    1000 of the `searched` bins. The features that it has not reached stay in, and are down-weighted like any other
    excess; the result lists those patches. `width` is what `track_bins` gives. The data that are returned still have
    their bumps.

    A slanted strip has a `course`. If that is steep, its lines count as bumps, and only its sources are taken out.
    """
    steep = course if course and course.is_steep else None
    bumps = Bumps(width, steep)
    if steep:
        searched = steep.searched
        width = steep.moving_width
    sft_times = data.whitened.sft_times
    threshold = LOUD_EXCESS + 8 * np.sqrt(2 * sft_times.extra_dof)  # on 2F: half of a loud feature's, far above noise
    remover = _Remover(
        Classifier(space, sft_times, threshold, notch_lines),
        notch_lines and not steep,
        has_straight_tracks=width <= 3 and not space.is_binary,
        failures_left=failed_traces * math.ceil(len(searched) / 1000),
        traced_space=course.space if course else space,
    )
    for _ in range(passes):
        levelled, power = bumps.update_and_level(data)
        features = find_features(power, searched, width, remover.left_in)
        if not features:
            break
        if levelled is not data:
            data.release()
        chosen = remover.choose(levelled, power, features)
        del levelled, power  # each holds a copy of the SFTs
        data = data.followed_by(chosen)
    return data, remover.sources, remover.source_excess


def is_too_loud_to_miss(feature: Feature, sigmas: float = 7.0) -> bool:
    """Return whether tracing would have found a source that made this feature, so that if it did not, it is a line."""
    return feature.sigmas > sigmas and feature.excess > LOUD_EXCESS


@dataclass
class _Remover:
    """Decides what becomes of each feature, and remembers that from one pass to the next."""

    classifier: Classifier
    notch_lines: bool
    has_straight_tracks: bool  # whether every source of the space has one, over a few days
    failures_left: int
    traced_space: Space  # whose spin-downs and orbits tracing starts from
    source_excess: float = LOUD_EXCESS  # over which what is left in a patch is to count as noise
    sources: list[Outlier] = field(default_factory=list)
    notched: list[Feature] = field(default_factory=list)
    left_in: list[Feature] = field(default_factory=list)
    notches: set[Notch] = field(default_factory=set)

    def choose(self, data: Residual, power: PowerMap, features: list[Feature]) -> Cleaning:
        """Return what one pass takes out. It ends at the first source, whose track may account for quieter features."""
        lines: list[Feature] = []
        for feature in features:
            if self._is_known_line(power, feature):
                lines.append(feature)
                continue
            if excess_round(power, feature) <= LOUD_EXCESS or self.failures_left == 0:
                self.left_in.append(feature)
                continue
            if any(line.gap(feature) < MEDIAN_BINS / 2 for line in lines):
                break  # a louder line nearby would mislead the tracing, so it must go first

            traced = self._trace(data, power, feature)
            if traced is None:  # it may be a source all the same
                self.left_in.append(feature)
                continue
            outlier, fitted = traced
            if outlier and not outlier.veto:
                self.sources.append(outlier)
                return Cleaning(fitted.sources, fitted.notches + self._notches(power, lines))
            self.failures_left -= 1
            if may_escape_tracing(power, feature):
                self.left_in.append(feature)
                self.source_excess = AMPLE_EXCESS
            elif outlier or is_too_loud_to_miss(feature):
                lines.append(feature)
            else:
                self.left_in.append(feature)  # it may be a weak source, which is the search's to find
        return Cleaning(notches=self._notches(power, lines))

    def _is_known_line(self, power: PowerMap, feature: Feature) -> bool:
        """Return whether a feature is known for a line without tracing it."""
        if any(is_left_over(feature, line) for line in self.notched):
            return True
        if self.has_straight_tracks and is_brief(power, feature) and is_too_loud_to_miss(feature):
            return True
        return power.strip is None and is_plainly_a_line(power, feature)

    def _trace(self, data: Residual, power: PowerMap, feature: Feature) -> tuple[Outlier | None, Cleaning] | None:
        """Return the outlier that a feature leads to, if any, and what is taken out for it; or None if untraceable."""
        peaks = trace(power, feature, self.traced_space, self.classifier.any_source)
        if peaks is None:
            return None
        if not len(peaks):
            return None, Cleaning()
        verdict = self.classifier.judge_maxima(data, peaks, self.sources)
        after = verdict.residual
        return verdict.outlier, Cleaning(after.sources[len(data.sources) :], after.preprocessing.notches)

    def _notches(self, power: PowerMap, lines: list[Feature]) -> tuple[Notch, ...]:
        """Return the notches for some lines. A line that has had the same ones before is left in."""
        new: list[Notch] = []
        for line in lines:
            notches = notches_for(power, line) if self.notch_lines else []
            if self.notches.issuperset(notches):
                self.left_in.append(line)
            else:
                self.notched.append(line)
                new += notches
        self.notches.update(new)
        return tuple(new)
