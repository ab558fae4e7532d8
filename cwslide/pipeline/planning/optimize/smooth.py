"""The smooth model of the cost, and its minimum.

Gaps, FFT sizes and whole numbers make the true cost rough. But each of its terms is nearly a power of the settings:

    ln term = ln term_0 + sum_k (slope_k x_k + bend |slope_k| x_k^2 / 2).

Here x_k is the logarithm of a setting over its value in some stages, the model's centre. The slopes are measured over
steps that are wide enough to see past the roughness. A true term bends away from its power law by about its slope, so
a `bend` near 1 keeps the minimum where the model holds. The logarithm of a sum of such terms is convex in x.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from cwslide.pipeline.planning.optimize.objective import Objective, log_objective
from cwslide.pipeline.planning.optimize.placement import Placer, Stages, settings_of

_PROBE = 0.3  # the step in x over which a slope is measured, which is twice the roughness of a sweep's cost


@dataclass(frozen=True)
class SmoothModel:
    """The power laws that fit an objective's terms round some stages and a target."""

    placer: Placer
    centre: Stages
    strength: float
    log_terms: np.ndarray  # [row, column]
    slopes: np.ndarray  # [row, column, coordinate], with four coordinates for each stage
    strength_slopes: np.ndarray  # [row, column]

    @staticmethod
    def fitted(objective: Objective, placer: Placer, centre: Stages, strength: float) -> "SmoothModel":
        """Return the model from probes on both sides of each setting, as far as the data and the limits allow."""
        terms = objective.terms(centre, strength)
        assert terms is not None
        moves = [np.zeros(4 * len(centre))]
        changes = [np.zeros(terms.size)]
        for probe in _probes(placer, centre):
            probed = objective.terms(probe, strength)
            if probed is not None:
                moves.append(coordinates(probe, centre))
                changes.append(np.log(probed / terms).ravel())
        slopes = np.linalg.lstsq(np.array(moves), np.array(changes), rcond=0.05)[0].T.reshape(*terms.shape, -1)
        louder = 1.02  # the target leaves no roughness to see past
        strength_slopes = np.log(objective.terms(centre, louder * strength) / terms) / np.log(louder)
        return SmoothModel(placer, centre, strength, np.log(terms), slopes, strength_slopes)

    @property
    def _log_shares(self) -> np.ndarray:
        """The logarithm of the share of the data that each stage of the centre spans."""
        return np.log([(stage.end - stage.start) / self.placer.duration for stage in self.centre])

    def terms(self, x: np.ndarray, strength: float, bend: float) -> np.ndarray:
        """Return the terms at the coordinates `x`, for a target."""
        log_terms = self.log_terms + self.strength_slopes * np.log(strength / self.strength)
        log_terms += self.slopes @ x + bend / 2 * np.abs(self.slopes) @ x**2
        return np.exp(np.clip(log_terms, -200, 200))

    def minimum(self, strength: float, bend: float, counts: np.ndarray | None = None) -> np.ndarray:
        """Return the coordinates of the least objective, within the data. `counts` fixes the numbers of segments."""
        settings = settings_of(self.centre)
        least, greatest = self.placer.limits(self.centre)
        if counts is not None:
            least[:, 0] = greatest[:, 0] = counts
        bounds = optimize.Bounds(np.log(least / settings).ravel(), np.log(greatest / settings).ravel())
        log_shares = self._log_shares

        def value(x: np.ndarray) -> float:
            return log_objective(self.terms(x, strength, bend))

        def room_in_data(x: np.ndarray) -> np.ndarray:
            used = log_shares + x[0::4] + x[1::4]
            return -(np.logaddexp.reduce(used, keepdims=True) if self.placer.is_fresh else used)

        start = np.clip(0, bounds.lb, bounds.ub)
        constraint = {"type": "ineq", "fun": room_in_data}
        return optimize.minimize(value, start, method="SLSQP", bounds=bounds, constraints=constraint, tol=2e-4).x

    def best(self, strength: float, bend: float) -> Stages:
        """Return the stages at the minimum. The segments are rounded first, so that the rest can make up for that."""
        counts = np.rint(settings_of(self.centre)[:, 0] * np.exp(self.minimum(strength, bend)[0::4]))
        return self.stages_at(self.minimum(strength, bend, counts))

    def stages_at(self, x: np.ndarray) -> Stages:
        """Return the stages that fit the data and lie nearest to some coordinates."""
        return self.placer.rounded(self.centre, settings_of(self.centre) * np.exp(x).reshape(-1, 4))

    def nearly_as_good(self, count: int) -> list[Stages]:
        """Return the centre with `count` other first stages, which are the model's best of ten times as many."""
        rng = np.random.default_rng(0)
        moves = np.zeros((10 * count, 4 * len(self.centre)))
        moves[:, :4] = rng.normal(0, _PROBE / 2, (len(moves), 4))
        moves[:, 0] = np.minimum(moves[:, 0], -self._log_shares[0] - moves[:, 1])  # within the data
        best = sorted(moves, key=lambda x: log_objective(self.terms(x, self.strength, bend=0)))
        return [self.stages_at(x) for x in best[:count]]


def coordinates(stages: Stages, centre: Stages) -> np.ndarray:
    """Return the logarithms of some stages' settings over those of the centre."""
    return np.log(settings_of(stages) / settings_of(centre)).ravel()


def _probes(placer: Placer, centre: Stages) -> Iterator[Stages]:
    """Yield the stages with each setting raised and lowered in turn, by at least a whole segment or SFT."""
    settings = settings_of(centre)
    least_steps = [1, placer.t_sft, 0, 0]
    for stage, column in np.ndindex(settings.shape):
        for sign in (1, -1):
            step = settings[stage, column] * abs(np.expm1(sign * _PROBE))
            probe = settings.copy()
            probe[stage, column] += sign * max(step, least_steps[column])
            yield placer.rounded(centre, probe)
