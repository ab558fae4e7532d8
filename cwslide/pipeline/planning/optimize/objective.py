"""What the optimizer minimises: the forecast CPU time of some stages, with the follow-up that they will get."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from cwslide.errors import InputError
from cwslide.pipeline.planning.cost.forecast import Forecaster, StageForecast, cost_terms
from cwslide.pipeline.planning.cost.memory import stage_bytes
from cwslide.pipeline.planning.cost.timings import Timings
from cwslide.pipeline.planning.ladder import with_followup
from cwslide.pipeline.planning.optimize.placement import Stages
from cwslide.stackslide.prediction.rescored import StageResponse
from cwslide.stackslide.stage import Setup

_SOURCE_CANDIDATES = 12  # that one source near the target adds at each stage
START_SECONDS = 1.0  # that any search takes to start, beside which a slight saving is not worth seeking
_PATIENCE_SECONDS = 60.0  # for one source, at which a plan counts as twice as costly, since limits inject thousands
_MOST_LEFT = 1000  # candidates that a search with no follow-up should leave
_WALL = 0.97  # of the memory that is allowed, at which the cost counts double
_NEGLIGIBLE = 1e-9  # is added to each term, so that all have logarithms

# Terms [stage and then the follow-up, column] have these columns. The first are the CPU seconds in noise.
IN_NOISE = slice(0, 5)
# The rest are the CPU seconds for a source, the memory over that allowed, and the candidates that nothing follows over
# those allowed.
FOR_SOURCE, MEMORY, LEFT = range(5, 8)


class Objective:
    """Breaks the forecast of any stages into terms, each of which is nearly a power of the stages' settings.

    The terms come from quick estimates. `correct` scales them to agree with what was measured for some stages.
    """

    def __init__(self, forecaster: Forecaster, timings: Timings) -> None:
        self.forecaster = forecaster
        self.timings = timings
        self.corrections = np.ones((2, LEFT + 1))
        self._estimated = cache(self._estimate)

    def terms(self, stages: Stages, strength: float, is_exact: bool = False) -> np.ndarray | None:
        """Return the terms for a target, or None for stages that cannot be run. The metrics are quick or exact."""
        terms = self._estimated(stages, strength, is_exact)
        if terms is None:
            return None
        rows = np.minimum(np.arange(len(terms)), len(self.corrections) - 2)  # further stages are like the last
        rows[-1] = -1
        return terms * self.corrections[rows]

    def value(self, stages: Stages, strength: float, is_exact: bool = False) -> float:
        """Return `log_objective` for some stages. It is infinite if they cannot be run."""
        terms = self.terms(stages, strength, is_exact)
        return np.inf if terms is None else log_objective(terms)

    def seconds(self, stages: Stages, strength: float) -> float:
        """Return the CPU seconds of some stages in noise. They are infinite if the stages cannot be run."""
        terms = self.terms(stages, strength)
        return np.inf if terms is None else noise_seconds(terms)

    def measured_terms(self, stages: Stages, strength: float, first: StageResponse) -> np.ndarray:
        """Return the terms with the work that has been measured, and with the `first` stage's Monte Carlo response."""
        return self._terms_by(self.forecaster, stages, strength, first)

    def correct(self, stages: Stages, strength: float, measured: np.ndarray) -> None:
        """Scale the terms of all stages, so that these stages have those that were `measured`."""
        self.corrections = measured / self._estimated(stages, strength, True)

    def _estimate(self, stages: Stages, strength: float, is_exact: bool) -> np.ndarray | None:
        if not stages:
            return None
        forecaster = self.forecaster.without_samples() if is_exact else self.forecaster.rough
        try:
            return self._terms_by(forecaster, stages, strength)
        except InputError:  # a stage falls in a gap
            return None

    def _terms_by(
        self, forecaster: Forecaster, stages: Stages, strength: float, first: StageResponse | None = None
    ) -> np.ndarray:
        search = forecaster.search
        setups = with_followup(forecaster, stages, search.ladder)
        forecasts = forecaster.forecast(setups, len(stages), forecaster.power_at(strength), first=first)
        rows = np.minimum(np.arange(len(setups)), len(stages))  # the follow-up's stages share the last
        terms = np.full((len(stages) + 1, LEFT + 1), _NEGLIGIBLE)
        np.add.at(terms[:, :MEMORY], rows, self._seconds(setups, forecasts))
        np.maximum.at(terms[:, MEMORY], rows, np.array(stage_bytes(forecaster, forecasts)) / (_WALL * search.memory))
        if not search.followup:
            terms[-1, LEFT] += forecasts[-1].candidates / _MOST_LEFT
        return terms

    def _seconds(self, setups: Sequence[Setup], forecasts: Sequence[StageForecast]) -> list[np.ndarray]:
        rows = []
        for setup, forecast in zip(setups, forecasts, strict=True):
            for_source = _SOURCE_CANDIDATES * self.timings.seconds(forecast.candidate_work, setup.method)
            rows.append(np.append(cost_terms(self.timings, setup, forecast), for_source))
        return rows


def noise_seconds(terms: np.ndarray) -> float:
    """Return the CPU seconds of all the stages in noise."""
    return float(terms[:, IN_NOISE].sum())


def log_objective(terms: np.ndarray, steepness: float = 100.0) -> float:
    """Return the logarithm of what is minimised,

        (start + noise + source) (1 + source / patience) (1 + left^2) (1 + sum memory^steepness).

    `noise` and `source` are the CPU seconds for the noise and for one source. The last factor is a wall at the memory
    that is allowed.
    """
    source = terms[:, FOR_SOURCE].sum()
    log_seconds = np.log(START_SECONDS + noise_seconds(terms) + source) + np.log1p(source / _PATIENCE_SECONDS)
    log_left = np.logaddexp(0, 2 * np.log(terms[-1, LEFT]))
    log_wall = np.logaddexp.reduce(steepness * np.log(terms[:, MEMORY]), initial=0)
    return float(log_seconds + log_left + log_wall)
