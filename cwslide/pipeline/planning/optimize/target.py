"""Planning one tier: choosing its stages and its target, and checking their forecast by measurement.

A target is handled as a `strength`, which is an SNR, or one over a depth. A weaker target always costs more.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cwslide.errors import InputError
from cwslide.pipeline.planning.completion import complete
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.cost.memory import held_bytes
from cwslide.pipeline.planning.cost.sampling import TRIAL_SECONDS, measure
from cwslide.pipeline.planning.cost.timings import Timings
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.ladder import with_followup
from cwslide.pipeline.planning.optimize.objective import IN_NOISE, START_SECONDS, Objective, noise_seconds
from cwslide.pipeline.planning.optimize.optimizer import LOUDEST_TARGET, Budget, Choice, Optimizer
from cwslide.pipeline.planning.optimize.placement import Stages
from cwslide.pipeline.planning.thresholds import ALLOWANCE, with_lowest_thresholds
from cwslide.pipeline.problem.budget import thread_bytes
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.rescored import StageResponse
from cwslide.stackslide.prediction.statistics import Threshold

# Stages that cost less than this are no longer felt beside reading the data. So all louder targets get the same search,
# the most sensitive of this cost.
FREE_SECONDS = 0.1
_ROUNDINGS = 40  # first stages that are priced exactly, among which a few suit the FFT's sizes
_MOST_CORRECTIONS = 2  # of the estimates by measurements, after each of which the stages are chosen again
_TRIAL_REACH = 0.04  # in the log of the target, over which the candidates change tenfold and a trial must be run again
_MISJUDGED = 0.3  # the share of the cost that estimates may have misplaced, before the stages are chosen again


class Planner:
    """Plans one tier. `effort` is the share of the usual measuring that it does, which is less in a long survey."""

    def __init__(self, forecaster: Forecaster, timings: Timings, effort: float = 1.0) -> None:
        self.forecaster = forecaster
        self.search = forecaster.search
        self.timings = timings
        self.effort = effort
        self.objective = Objective(forecaster, timings)
        self.optimizer = Optimizer(self.objective)
        self.weakest = weakest_target(forecaster)
        self.asked = 1 / self.search.depth if self.search.depth else self.search.snr  # None with a budget
        self.budget = None
        if self.search.budget:
            # Even where the final threshold limits the target, more computing lets the stages dismiss fewer signals.
            # That is of use down to the signals that the final threshold passes half of the time.
            faintest = min(passed_at_last(forecaster, dismissal=0.5), self.weakest)
            self.budget = self._budget_of(self.search.budget - timings.overhead(forecaster.overhead), faintest)

    def plan(self, near: Choice | None = None) -> Plan:
        """Return the plan with the best stages. Those `near` suited a similar search."""
        budget = self.budget
        choice = self.estimated_best(budget, near)
        if not budget and self._is_free(choice):
            budget = self._budget_of(FREE_SECONDS, self.weakest)
            choice = self.estimated_best(budget)

        choice = self._rounded(choice)
        first, misjudged = self._measure(choice)
        for _ in range(_MOST_CORRECTIONS):
            if misjudged < _MISJUDGED:
                break
            choice = self._rounded(self.optimizer.minimised(choice, budget))
            first, misjudged = self._measure(choice)

        return self._completed(choice, first, budget)

    def plan_of_given(self, stages: Stages) -> Plan:
        """Return the plan of given stages, with the weakest target that the budget allows."""
        choice = Choice(stages, 2 * self.weakest)
        first, _ = self._measure(choice)
        return self._completed(choice, first, self.budget)

    def estimated_best(self, budget: Budget | None, near: Choice | None = None) -> Choice:
        """Return the best stages for the target, or the best stages and target for a budget, by the estimates alone."""
        optimizer = self.optimizer
        check_data_fit(self.forecaster.problem)
        if budget and not near:
            choice = optimizer.first_guess_within(budget)
        else:
            strength = near.strength if budget and near else self.asked
            assert strength
            weakest = budget.weakest if budget else self.weakest
            choice = optimizer.first_guess(max(strength, weakest), near.stages if near else ())
        if not budget and self._is_free(choice):
            return choice
        choice = optimizer.minimised(choice, budget)
        best = choice if near else optimizer.with_best_span(choice)
        if not self.search.stages:
            best = optimizer.with_best_count(best)
        if budget and best is not choice:
            return optimizer.minimised(best, budget)
        return best

    def _budget_of(self, seconds: float, weakest: float) -> Budget:
        """Return the budget of the stages before their thresholds are lowered, given all that they may take."""
        return Budget(max(seconds, 1e-9) / (1 + ALLOWANCE), weakest)

    def _rounded(self, choice: Choice) -> Choice:
        return self.optimizer.rounded(choice, trials=round(_ROUNDINGS * self.effort))

    def _is_free(self, choice: Choice) -> bool:
        return (1 + ALLOWANCE) * self.objective.seconds(*choice) < FREE_SECONDS

    def _completed(self, choice: Choice, first: StageResponse, budget: Budget | None) -> Plan:
        """Return the plan of measured stages. A budget decides their thresholds, unless the target needs lower ones."""
        stages, strength = choice
        if budget:
            strength = self._affordable(stages, first, budget)
            for_thresholds = min(strength, max(self.asked or strength, self.weakest))
            if abs(np.log(for_thresholds / choice.strength)) > _TRIAL_REACH:
                self._run_trial(Choice(stages, for_thresholds), first, seconds=budget.seconds)
                strength = self._affordable(stages, first, budget)
        target = max(self.asked or strength, self.weakest)
        config = self._with_target(self.forecaster.problem.config, min(strength, target))
        plan = complete(self.forecaster, config, stages, first, self.timings)
        if target > strength:  # keep those thresholds, and forecast what they detect at the target
            plan = complete(self.forecaster, self._with_target(plan.config, target), stages, first)
        if not self.forecaster.problem.config.stage:
            check_memory(max(plan.memory), self.search.memory)
        return replace(plan, warnings=(*self._notes(plan, target), *plan.warnings))

    def _with_target(self, config: SearchConfig, strength: float) -> SearchConfig:
        """Return the settings with that target, and without the keys that planning has answered."""
        target = {"snr": strength}
        if self.search.depth:
            target = {"depth": self.search.depth if strength == self.asked else 1 / strength}
        answered = {"budget": None, "sharing": None, "stages": None}
        return config.model_copy(update={"search": config.search.model_copy(update=target | answered)})

    def _measure(self, choice: Choice) -> tuple[StageResponse, float]:
        """Run a sample of each stage's work, and the first stage round simulated signals, and correct the objective.

        Return the first stage's response, and the share of the cost that the estimates had misplaced.
        """
        stages, strength = choice
        estimated = self.objective.terms(stages, strength, is_exact=True)
        if estimated is None:
            raise InputError("A stage lies where there are no data. Move its start, or give it more segments.")
        count = int(SAMPLES * worth_of(noise_seconds(estimated)) * self.effort**0.5)
        first = self.forecaster.monte_carlo_response(stages[0], self.forecaster.power_at(strength), count)
        self._run_trial(choice, first, noise_seconds(estimated))
        measured = self.objective.measured_terms(stages, strength, first)
        self.objective.correct(stages, strength, measured)
        misplaced = np.abs(measured - estimated)[:, IN_NOISE].sum()
        if self.budget:  # thresholds can take back an excess only from the later stages, a third of the cost
            misplaced = max(misplaced, 3 * (noise_seconds(measured) - self.budget.seconds))
        return first, misplaced / (START_SECONDS + noise_seconds(measured))

    def _run_trial(self, choice: Choice, first: StageResponse, seconds: float) -> None:
        """Count a sample of the work and the candidates, at the thresholds of a search that takes about so long."""
        stages, strength = choice
        forecaster = self.forecaster
        setups = with_followup(forecaster, stages, self.search.ladder)
        open_thresholds = [None] * len(setups)
        power = forecaster.power_at(strength)
        forecasts = with_lowest_thresholds(forecaster, setups, len(stages), power, open_thresholds, first)
        measure(
            forecaster, setups, [one.thresholds for one in forecasts], worth_of(seconds) * self.effort * TRIAL_SECONDS
        )

    def _affordable(self, stages: Stages, first: StageResponse, budget: Budget) -> float:
        """Return the weakest target whose thresholds keep some measured stages within the budget."""

        def is_too_costly(strength: float) -> bool:
            return noise_seconds(self.objective.measured_terms(stages, strength, first)) > budget.seconds

        return boundary(is_too_costly, budget.weakest, LOUDEST_TARGET)

    def _notes(self, plan: Plan, strength: float) -> list[str]:
        """Return a warning if the false-alarm probability puts the target out of reach, or leaves a budget unspent."""
        search = self.search
        limit = f"at a false-alarm probability of {search.false_alarm:.2g}"
        seconds = plan.seconds(self.timings)
        if self.asked and self.asked < strength:
            return [
                f"The target, {self._show(self.asked)}, is out of reach: no search of these data can detect it "
                f"{limit}. The plan is for the nearest that is not, {self._show(strength)}."
            ]
        if search.budget and strength < 1.01 * self.weakest and seconds < 0.9 * search.budget:
            return [
                f"The plan needs only {show_duration(seconds)} of the budget. More computing cannot help: {limit}, "
                "the data allow no weaker target."
            ]
        return []

    def _show(self, strength: float) -> str:
        return f"depth {1 / strength:.3g}" if self.search.depth else f"snr {strength:.3g}"


def worth_of(seconds: float) -> float:
    """Return the share of the usual measuring that a search of so many seconds gets. A cheap one gets less."""
    return float(np.clip(seconds / TRIAL_SECONDS, 0.25, 1))


def weakest_target(forecaster: Forecaster) -> float:
    """Return the weakest target that the false-alarm probability leaves within reach, at any cost.

    The final threshold may dismiss twice as many signals as a later stage. For a depth, whose signals differ widely in
    SNR, it may dismiss half as many as the first.
    """
    search = forecaster.search
    return passed_at_last(forecaster, search.first_dismissal / 2 if search.depth else 2 * search.later_dismissal)


def passed_at_last(forecaster: Forecaster, dismissal: float) -> float:
    """Return the target at which the final threshold of a coherent search would dismiss that share of the signals."""
    coherent = forecaster.coherent
    threshold = forecaster.least_final_threshold(replace(coherent, mismatch=0.5))

    def is_too_weak(strength: float) -> bool:
        power = forecaster.power_at(strength)
        response = forecaster.response(coherent, False, power)
        return response.chance(Threshold(threshold), power).mean() < 1 - dismissal

    return boundary(is_too_weak, 1e-5, 1e5)


def check_data_fit(problem: Problem) -> None:
    """Refuse a problem whose bands do not fit in its `memory`, whatever its stages."""
    check_memory(held_bytes(problem) + 2 * thread_bytes(0), problem.config.search.memory)


def check_memory(needed_bytes: float, allowed_bytes: float) -> None:
    """Refuse a plan that needs more memory than is allowed. The message names a `memory` that would do.

    The record of candidates grows with any more memory, so the message adds twice the shortfall.
    """
    if needed_bytes <= allowed_bytes:
        return
    enough = allowed_bytes + 2 * (needed_bytes - allowed_bytes)
    raise InputError(
        f"This search needs {needed_bytes / 1e9:.2f} GB with two threads, and memory is {allowed_bytes / 1e9:.3g} GB. "
        f'Give [search] memory = "{np.ceil(enough / 1e8) / 10:g} GB", or search less of the data.'
    )


def boundary(is_below: Callable[[float], bool], low: float, high: float) -> float:
    """Return the least value at which `is_below` is false, to 0.1%, by bisection in the logarithm."""
    while high > 1.001 * low:
        middle = float(np.sqrt(low * high))
        if is_below(middle):
            low = middle
        else:
            high = middle
    return high
