"""How many noise crossings survive to each stage, when the stages share data.

A crossing is a template whose sum exceeds its stage's threshold, and a candidate is the loudest of a cluster of them.

The paper bounds this count from both sides. Here it is estimated: of all the templates of a stage that would cross in
a search of the whole space, those are found that the stage before leads to. A crossing is noise that looks like a
signal, and in shared data it looks like one to the stage before as well. The estimate is good to a factor of about 1.9
in each stage, so a plan's final figures are corrected by a trial.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cwslide.stackslide.bank import lattice
from cwslide.stackslide.bank.regions import ball_volume, cluster_mismatch, region_mismatch
from cwslide.stackslide.prediction.rescored import passing_share
from cwslide.stackslide.prediction.statistics import Threshold, noncentral_cdf, unabsorbed
from cwslide.stackslide.stage import Stage


class Correlation(NamedTuple):
    """How alike the sums of noise are, within a stage and between two."""

    decay: float  # of the correlation of two sums, with the mismatch between them
    coarse: float  # the mismatch that the earlier stage's coarse grid adds, over its own
    reach: float  # the templates that lead to a crossing, over those in its region
    memory: float  # a candidate that has also passed an earlier stage gives memory x^memory_power crossings, and not x
    memory_power: float
    most: float  # candidates that one leads to, however loud it is: a source's side lobes
    rescored: float  # the degrees of freedom that a stage with rescoring seems to have, over those of its sum
    unpolarised: float  # the share of a plain stage's excess in noise that an earlier stage with rescoring sees


CORRELATION = Correlation(0.75, 0.43, 0.55, 1.8, 0.9, 30, 0.2, 0.36)  # fitted by benchmarks/fit_survivors.py
MOST_LEADS = 3  # candidates that one entry of a list passes on at each stage, which bounds the cost of following it
_QUANTILES = (np.arange(12) + 0.5) / 12  # over which averages are taken


@dataclass(frozen=True)
class ThresholdedStage:
    """A stage with its threshold, and the numbers of its templates."""

    stage: Stage
    threshold: float
    templates: float  # in the whole space
    per_candidate: float = 0.0  # templates searched round each candidate of the stage before
    rescore_threshold: float | None = None

    @cached_property
    def screen_tail(self) -> float:
        """The chance that one template's sum exceeds the threshold in noise."""
        return float(self.stage.segments.noise.tail(self.threshold))

    @cached_property
    def tail(self) -> float:
        """The chance that one template is a crossing in noise, and passes any rescoring."""
        if self.rescore_threshold is None:
            return self.screen_tail
        passing = passing_share(self.stage, Threshold(self.threshold, self.rescore_threshold))
        return self.screen_tail * passing

    @cached_property
    def plain(self) -> tuple[float, float]:
        """The degrees of freedom and the threshold of an unweighted sum with the same tail.

        Rescoring makes a stage as sensitive as one with fewer degrees of freedom, so it is taken for such a one.
        """
        _, dof, _ = self.stage.segments.noise.as_chi_squared
        if self.rescore_threshold is not None:
            dof = max(CORRELATION.rescored * dof, 4.0)
        threshold = 2 * float(special.gammainccinv(dof / 2, max(self.tail, 1e-300)))
        return dof, max(threshold, 1.0)

    @cached_property
    def typical(self) -> float:
        """The unweighted sum of a typical crossing, which exceeds the threshold by one scale length of the tail."""
        dof, threshold = self.plain
        return threshold + 2 / max(1 - dof / threshold, 0.1)


def survivors(stages: Sequence[ThresholdedStage]) -> list[tuple[float, float]]:
    """Return the expected numbers of crossings and of candidates at each stage of a hierarchy, in noise."""
    sizes = [cluster_size(stage) for stage in stages]
    crossings = stages[0].templates * stages[0].tail
    counts = [(crossings, crossings / sizes[0])]
    for i, current in enumerate(stages[1:], 1):
        _, candidates_before = counts[-1]
        each = _crossings_from(stages[i - 1], current, sizes[i - 1], is_first=i == 1)
        if i > 1 and current.stage.setup.overlap(stages[i - 2].stage.setup):
            each = CORRELATION.memory * each**CORRELATION.memory_power
        each = min(each, CORRELATION.most * sizes[i])
        in_fresh_data = current.per_candidate * current.tail  # the paper's lower bound
        in_whole_space = current.templates * current.tail  # and its upper one
        crossings = min(candidates_before * max(each, in_fresh_data), in_whole_space)
        counts.append((crossings, crossings / sizes[i]))
    return counts


def _crossings_from(earlier: ThresholdedStage, later: ThresholdedStage, size: float, is_first: bool) -> float:
    """Return the crossings that one candidate of a stage, whose `cluster_size` is `size`, leads to in the next.

    By Bayes's rule, that is all the later stage's crossings that some candidate leads to, over all the earlier stage's
    candidates. The number of candidates within reach of a crossing is taken as Poisson.
    """
    in_region = later.per_candidate * earlier.templates / later.templates  # of the earlier stage's templates
    within_reach = CORRELATION.reach * in_region * _crossing_chance(earlier, later, is_first) / size
    led_to = later.templates * later.tail * -np.expm1(-within_reach)
    candidates = earlier.templates * max(earlier.tail, 1e-300) / size
    return float(min(led_to / candidates, later.per_candidate))


def followed(
    stages: Sequence[ThresholdedStage],
    count: float,
    chosen_by: float | None,
    listed_sigmas: float = 6.0,
    near_templates: float = 30,
) -> list[tuple[float, float]]:
    """Return roughly the same as `survivors`, for a list of `count` noise candidates that are followed one by one.

    `chosen_by` is the length in seconds of the segments in which they were loud, if that was in the same data. They
    then stood `listed_sigmas` above the noise, as a top list's entries typically do. Part of that excess stays in
    longer segments, where it lifts about `near_templates`. A candidate is taken to be two crossings.
    """
    counts = []
    most = MOST_LEADS * count
    duration = stages[-1].stage.setup.end
    length = chosen_by or 0.0
    excess = listed_sigmas * np.sqrt(8 * duration / length) if length else 0  # each segment's 2F has a variance of 8
    for current in stages:
        setup = current.stage.setup
        dof, threshold = current.plain
        kept = excess * min(length / setup.segment_length, 1) * (setup.end - setup.start) / duration
        near_chance = 1 - float(noncentral_cdf(threshold, dof, np.array(kept)))
        from_noise = current.per_candidate * current.tail
        from_excess = near_chance * min(current.per_candidate, near_templates)
        count = min(count * (from_noise + from_excess) / 2, MOST_LEADS * count, most)
        counts.append((2 * count, count))
        excess = current.typical - dof
        length = setup.segment_length
    return counts


def cluster_size(current: ThresholdedStage) -> float:
    """Return the mean number of crossings in a cluster.

    It is 1, and half of the templates within `cluster_mismatch` of a typical crossing that cross with it.
    """
    bank = current.stage.bank
    dof, threshold = current.plain
    d = bank.dimensions
    reach = cluster_mismatch(bank.mismatch)
    basis = lattice.generator(bank.kind, d, bank.mismatch)
    nearest = basis[0, 0] ** 2
    if nearest > reach:
        return 1.0
    touching = 2 * (d + 1) if d > 1 else 2  # the nearest neighbours of a point of A_n*
    neighbours = max(ball_volume(d) * reach ** (d / 2) / np.linalg.det(basis), touching)
    mismatch = np.maximum(reach * _QUANTILES ** (2 / d), nearest)  # spread evenly through a ball
    overlap = _correlation(current.stage, mismatch)
    return 1 + 0.5 * neighbours * conditional_tail(threshold, dof, current.typical, dof, overlap).mean()


def _correlation(stage: Stage, mismatch: np.ndarray) -> np.ndarray:
    """Return the correlation in noise of sums that are that far apart. A sum of segments decorrelates more slowly."""
    if len(stage.segments) == 1:
        return np.exp(-mismatch)
    return 1 / (1 + CORRELATION.decay * mismatch)


def _crossing_chance(earlier: ThresholdedStage, later: ThresholdedStage, is_first: bool) -> float:
    """Return the chance that an earlier stage's template crosses, if a later crossing is within its region."""
    one = earlier.stage.setup
    other = later.stage.setup
    seen = one.overlap(other) / (other.end - other.start)  # of the later stage's data, and so of its excess
    if not seen:
        return earlier.tail
    reach = region_mismatch(one.mismatch, is_first) + other.mismatch
    within_region = reach * _QUANTILES ** (2 / earlier.stage.bank.dimensions)
    mismatch = unabsorbed(one) * within_region + CORRELATION.coarse * one.coarse_mismatch
    overlap = seen * _correlation(earlier.stage, mismatch)
    if one.rescore and not other.rescore:
        overlap *= CORRELATION.unpolarised
    dof, threshold = earlier.plain
    later_dof, _ = later.plain
    return float(conditional_tail(threshold, dof, later.typical, later_dof, overlap).mean())


def conditional_tail(
    threshold: float, dof: float, value: float | np.ndarray, known_dof: float, overlap: np.ndarray
) -> np.ndarray:
    """Return P(chi-squared(dof) > threshold), given the `value` of a chi-squared(known_dof) that is correlated with it.

    With r the `overlap`, the share of its power that they have in common, this is the tail of a gamma distribution with

        mean = dof + r (value - known_dof),
        variance = 2 known_dof (1 - r)^2 + 4 r (1 - r) value + 2 max(dof - known_dof, 0).
    """
    mean = dof + overlap * (value - known_dof)
    variance = 2 * known_dof * (1 - overlap) ** 2 + 4 * overlap * (1 - overlap) * value
    variance = variance + 2 * max(dof - known_dof, 0)
    mean = np.maximum(mean, 1.0)
    return special.gammaincc(mean**2 / variance, threshold * mean / variance)
