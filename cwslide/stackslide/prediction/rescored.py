"""What rescoring does to signals and to noise, in quick models for the planner.

A rescored stage has two hurdles. Its *gate* is the screen together with the polarisation's threshold, which follows
from the screen. Then the pairs must reach the stage's `rescore_threshold`, in sigmas.

At a signal, all the statistics depend on its strength only through its matched filter, whose power is a chi-squared
with 2 degrees of freedom. The rest of the noise adds to each an offset of its own. So the two hurdles are two
`Response`s that rise and fall together, and a signal's chance of passing both is the lesser of its two chances.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cwslide.stackslide.bank import lattice
from cwslide.stackslide.bank.finer import slots_of
from cwslide.stackslide.noise_sum import NoiseSum, excess_at
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.statistics import Response, Threshold, mismatches
from cwslide.stackslide.segments import Segments
from cwslide.stackslide.stage import Stage
from cwslide.stackslide.summing.rescoring import POLARISED_SHARE

# The share of a stage's dismissal rate that its gate would take by itself. The cost is within 5% of its least from 0.5
# to 0.8, by `python -m benchmarks gate_share`.
GATE_SHARE = 0.65


class RescoringFit(NamedTuple):
    """The constants of `rescored_response`, `polarised_share` and `passing_share`."""

    gate_loss: float  # of 2F, to the polarisation's threshold
    fine: float  # the share of the fine mismatch that the finer templates do not win back
    coarse: float  # the same for the coarse mismatch
    pair_mismatch: float  # what the pairs lose even in a very fine bank
    from_noise: float  # the 2F that a signal gains from the choice of its polarisation and template
    short: float  # s, the length of segments that are so short that each sees mostly one polarisation
    tries: float  # that a crossing has at the threshold, if it has one finer template
    finer_power: float  # of the number of finer templates, by which those tries grow
    inherited: float  # the pairs' sigmas for each sigma of the sum
    spread: float  # of the pairs' sigmas, among crossings
    few_segments: float  # what the skewness of the sum adds to `inherited`, and takes from `spread`


# Fitted by benchmarks/fit_rescoring.py.
RESCORING = RescoringFit(3.16, 0.556, 0.177, 0.117, 7.15, 22700, 114, 0.361, 0.398, 1.12, 0.384)


def pair_law(segments: Segments) -> NoiseSum:
    """Return the distribution in noise of the pairs' power Q, in the units in which a signal adds its SNR squared.

    With m a segment's share of the stage's data, and n its next neighbour's, a signal adds SNR^2 sum (m^2 + m n) to Q.
    Q's cumulants are those of `summing.pairs`. The law is the chi-squared that has the same second and third.
    """
    m = segments.share / segments.share.sum()
    has_neighbour = np.diff(slots_of(segments)) == 1
    n = np.append(np.where(has_neighbour, m[1:], 0), 0)
    unit = m @ (m + n)
    variance = m @ (4 * m + 2 * n) / unit**2
    third = 2 * m @ (8 * m**2 + 6 * n * (m + n)) / unit**3
    scale = third / (4 * variance)
    return NoiseSum(np.array([scale]), np.array([variance / (2 * scale**2)]))


@dataclass(frozen=True)
class RescoredResponse:
    """The distributions at a signal of the highest screen whose gate it passes, and of its pairs' power."""

    gate: Response
    pairs: Response
    law: NoiseSum  # of the pairs' power in noise

    def chance(self, threshold: Threshold, power: np.ndarray) -> np.ndarray:
        """Return the chance [SAMPLES] that each signal passes the stage."""
        paired = self.pairs.survival(self.law.at_sigmas(threshold.rescored), power)
        return np.minimum(self.gate.survival(threshold.sum, power), paired)

    def completed(self, given: Threshold, dismissal: float, power: np.ndarray, alive: np.ndarray) -> Threshold:
        """Return the thresholds that dismiss that share of the signals, keeping any that is `given`."""
        screen = given.sum or self.gate.threshold(GATE_SHARE * dismissal, power, alive)
        if given.rescored:
            return Threshold(screen, given.rescored)
        through_gate = self.gate.survival(screen, power)
        lost_at_gate = 1 - np.average(through_gate, weights=alive)
        dismissal = min(max(dismissal, lost_at_gate / GATE_SHARE), (1 + lost_at_gate) / 2)  # a given screen may be high
        paired = self.pairs.threshold(dismissal, power, alive, at_most=through_gate)
        return Threshold(screen, max(float(self.law.sigmas(paired)), 1.0))


StageResponse = Response | RescoredResponse


def matched_response(exact: Response, segments: Segments) -> Response:
    """Return the response of a signal's matched filter in all of a stage's data, given that of the `exact` sum."""
    unweighted = segments.share.sum() / (segments.noise.weights @ segments.share)
    return Response(2, exact.kept * exact.scale * unweighted)


def rescored_response(
    plain: Response, matched: Response, stage: Stage, is_cautious: bool, fit: RescoringFit = RESCORING
) -> RescoredResponse:
    """Return the response of a stage with rescoring, given its `plain` response and its `matched_response`.

    The pairs keep 1 / (1 + m) of the power, where m is what the finer templates leave of the mismatch. A cautious
    response gives no credit for noise.
    """
    segments = stage.segments
    law = pair_law(segments)
    first, second = special.ndtri(lattice.even_points(SAMPLES, 12)[:, 10:]).clip(-3, 3).T

    other_dof = max(plain.dof - 2, 0.1)
    others = plain.scale * (other_dof + excess_at(first, 2 * other_dof, 8 * other_dof))
    gate_loss = fit.gate_loss * np.sqrt(POLARISED_SHARE / polarised_share(stage, fit))
    gate = replace(plain, dof=2, offset=plain.offset + others - gate_loss)

    fine, coarse = mismatches(stage.setup, stage.bank.dimensions)
    if stage.bank.dimensions == 1:  # there is nothing to round
        coarse = 0 * coarse
    mismatch = fit.fine * fine + fit.coarse * coarse + fit.pair_mismatch
    correlation = np.sqrt(1 / 3)  # in noise, of the sum and the pairs
    sigmas = correlation * first + np.sqrt(1 - correlation**2) * second
    others = law.mean - 2 + sigmas * np.sqrt(max(law.variance - 4, 0))
    if not is_cautious:
        others += fit.from_noise
    return RescoredResponse(gate, Response(2, matched.kept / (1 + mismatch), others), law)


def polarised_share(stage: Stage, fit: RescoringFit = RESCORING) -> float:
    """Return the share of a screen's crossings in noise that pass its gate.

    In a segment of a few hours the sum of 2F counts a polarisation that is hardly seen, and rescoring does not. Then
    fewer pass, down to a quarter as many.
    """
    longness = (stage.setup.segment_length / fit.short) ** 2
    return POLARISED_SHARE * (1 / 4 + longness) / (1 + longness)


def passing_share(stage: Stage, threshold: Threshold, fit: RescoringFit = RESCORING) -> float:
    """Return the share of a screen's crossings in noise that pass its gate and then its pairs.

    A crossing whose sum has z sigmas gets n independent tries, at each of which its pairs' sigmas are normal. So

        1 - exp(-n Phi((inherited z - threshold) / spread))

    of those through the gate pass. The fewer the segments, the more the pairs are like the sum.
    """
    noise = stage.segments.noise
    likeness = fit.few_segments * min(noise.third / noise.variance**1.5, 1)
    sigmas = max(float(noise.sigmas(noise.typical_above(threshold.sum))), 0.0)
    margin = ((fit.inherited + likeness) * sigmas - threshold.rescored) / (fit.spread - likeness)
    tries = fit.tries * len(stage.finer) ** fit.finer_power
    return polarised_share(stage, fit) * float(-np.expm1(-tries * special.ndtr(margin)))
