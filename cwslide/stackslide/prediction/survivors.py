"""How many noise crossings survive to each stage, when the stages share data.

A crossing is a template whose sum exceeds its stage's threshold, and a candidate is the loudest of a cluster of them.

The paper bounds this count from both sides. Here it is estimated: of all the templates of a stage that
would cross in a search of the whole space, those are found that the earlier stages lead to. A crossing
is noise that looks like a signal, and in shared data it looks like one to the earlier stages as well.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cwslide.stackslide.bank import lattice
from cwslide.stackslide.bank.regions import ball_volume, cluster_mismatch, region_mismatch
from cwslide.stackslide.prediction.statistics import noncentral_cdf, unabsorbed
from cwslide.stackslide.stage import Stage


class Correlation(NamedTuple):
    """How alike the sums of noise are, within a stage and between two."""

    decay: float  # of the correlation of two sums, with the mismatch between them
    coarse: float  # the mismatch that the earlier stage's coarse grid adds, over its own
    agreement: float  # the power to which all but the least likely earlier stage count
    reach: float  # the templates that lead to a crossing, over those in its region


CORRELATION = Correlation(1.1, 0.29, 0.62, 0.85)  # fitted by benchmarks/fit_survivors.py
MOST_LEADS = 3  # candidates that one entry of a list passes on at each stage, which bounds the cost of following it
_QUANTILES = (np.arange(12) + 0.5) / 12  # over which averages are taken


@dataclass(frozen=True)
class ThresholdedStage:
    """A stage with its threshold, and the numbers of its templates."""

    stage: Stage
    threshold: float
    templates: float  # in the whole space
    per_candidate: float = 0.0  # templates searched round each candidate of the stage before

    @cached_property
    def tail(self) -> float:
        """The chance that one template crosses the threshold in noise."""
        return float(self.stage.segments.noise.tail(self.threshold))

    @cached_property
    def plain(self) -> tuple[float, float]:
        """The degrees of freedom and the threshold of an unweighted sum with the same tail."""
        _, dof, _ = self.stage.segments.noise.as_chi_squared
        threshold = 2 * float(special.gammainccinv(dof / 2, max(self.tail, 1e-300)))
        return dof, max(threshold, 1.0)

    @cached_property
    def typical(self) -> float:
        """The unweighted sum of a typical crossing, which exceeds the threshold by one scale length of the tail."""
        dof, threshold = self.plain
        return threshold + 2 / max(1 - dof / threshold, 0.1)


def survivors(stages: Sequence[ThresholdedStage]) -> list[tuple[float, float]]:
    """Return the expected numbers of crossings and of candidates at each stage of a hierarchy, in noise.

    crossings = templates x tail x product over the earlier stages of P(that stage leads to the crossing)
    """
    counts: list[tuple[float, float]] = []
    sizes = [cluster_size(stage) for stage in stages]
    chances: list[float] = []  # that a template of each earlier stage crosses, given the crossings that follow it
    for i, current in enumerate(stages):
        crossings = current.templates * current.tail
        chances = [max(chance, _crossing_chance(stages[j], current, j == 0)) for j, chance in enumerate(chances)]
        leads = [_lead_chance(stages[j], stages[j + 1], chance / sizes[j]) for j, chance in enumerate(chances)]
        chances.append(0.0)
        shares_data = current.stage.setup.overlap(stages[0].stage.setup) > 0
        for rank, chance in enumerate(sorted(leads)):
            # Stages that share data tend to agree, so the least likely counts in full and the others in part.
            crossings *= chance**CORRELATION.agreement if rank > 0 and shares_data else chance
        if i > 0:
            # Never fewer than independent data would give: the paper's lower bound.
            _, candidates_before = counts[-1]
            searched = min(candidates_before * current.per_candidate, current.templates)
            crossings = max(crossings, searched * current.tail)
        counts.append((float(crossings), float(crossings / sizes[i])))
    return counts


def _lead_chance(earlier: ThresholdedStage, following: ThresholdedStage, candidate_chance: float) -> float:
    """Return the chance that a stage has a candidate within reach of a later crossing. Their number is Poisson."""
    in_region = following.per_candidate * earlier.templates / following.templates  # of the earlier stage's templates
    return -np.expm1(-CORRELATION.reach * in_region * candidate_chance)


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
