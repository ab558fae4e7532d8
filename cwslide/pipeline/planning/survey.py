"""The plans of a whole search. Planning starts here, at `make_survey`.

The cost of a search rises steeply with frequency, so a wide one is cut into tiers. A tier is a range of frequency whose
bands share one plan. A narrow search has one tier.
"""

import gc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cwslide.errors import InputError
from cwslide.pipeline.planning.completion import complete
from cwslide.pipeline.planning.cost.calibration import timings_for
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.cost.sampling import TRIAL_SECONDS, measure
from cwslide.pipeline.planning.cost.timings import NOMINAL, Timings
from cwslide.pipeline.planning.given import given_setups
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.ladder import with_followup
from cwslide.pipeline.planning.optimize.optimizer import LOUDEST_TARGET, Choice
from cwslide.pipeline.planning.optimize.sharing import budget_shares
from cwslide.pipeline.planning.optimize.target import Planner, check_data_fit
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.problem.reader import Reader
from cwslide.pipeline.settings.display import Record, show_duration
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.pipeline.settings.stage_config import TierSection


@dataclass(frozen=True)
class Survey:
    """A search's settings, and the plan of each of its tiers."""

    config: SearchConfig  # which gives these plans again
    plans: tuple[Plan, ...]  # in order of frequency

    @staticmethod
    def of(plan: Plan) -> "Survey":
        """Return the survey that has only one tier."""
        return Survey(plan.config, (plan,))

    @property
    def cuts(self) -> tuple[float, ...]:
        """The frequencies in Hz at which one tier gives way to the next."""
        return tuple(plan.config.space.freq[0] for plan in self.plans[1:])

    def seconds(self, timings: Timings = NOMINAL) -> float:
        """Return the forecast CPU seconds of all the tiers in noise, by default on the reference machine."""
        return sum(plan.seconds(timings) for plan in self.plans)

    def mean(self, value: Callable[[Plan], float | None]) -> float | None:
        """Return the mean over frequency of a value that each plan has, or None if any plan lacks it."""
        values = [value(plan) for plan in self.plans]
        if None in values:
            return None
        if len(values) == 1:  # whose width may be zero
            return values[0]
        widths = [np.ptp(plan.config.space.freq) for plan in self.plans]
        return float(np.average(np.array(values), weights=widths))

    @property
    def false_alarm(self) -> float | None:
        """The chance of a false alarm in any tier, 1 - prod(1 - p). It is None without a follow-up."""
        chances = [plan.false_alarm for plan in self.plans]
        if None in chances:
            return None
        if len(chances) == 1:
            return chances[0]
        below_one = np.minimum(np.array(chances), 1 - 1e-16)
        log_chance_of_none = np.log1p(-below_one).sum()
        return float(-np.expm1(log_chance_of_none))

    @property
    def warnings(self) -> list[str]:
        """The plans' warnings, each given once. One that holds in only some tiers says in which."""
        tiers_by_warning: dict[str, list[tuple[float, float]]] = {}
        for plan in self.plans:
            for warning in plan.warnings:
                tiers_by_warning.setdefault(warning, []).append(plan.config.space.freq)
        warnings = []
        for warning, tiers in tiers_by_warning.items():
            if len(tiers) == len(self.plans):
                warnings.append(warning)
            else:
                where = ", ".join(f"{low:g} to {high:g}" for low, high in tiers)
                warnings.append(f"{where} Hz: {warning}")
        return warnings

    @property
    def settings(self) -> Record:
        """The settings as plain values, for JSON or TOML."""
        return self.config.model_dump(mode="json", exclude_none=True)

    def with_data_of(self, problem: Problem) -> "Survey":
        """Return the survey with the problem's data files, which may have moved since it was planned."""
        moved = {"data": problem.config.data}
        plans = (replace(plan, config=plan.config.model_copy(update=moved)) for plan in self.plans)
        return Survey(self.config.model_copy(update=moved), tuple(plans))

    def to_json(self) -> Record:
        """Return the survey as a run's folder stores it. The data files may be many, so no tier repeats them all."""
        if len(self.plans) == 1:
            return self.plans[0].to_json()
        data = self.config.data
        one_file = {"data": data.model_copy(update={"files": data.files[:1]})}
        plans = [replace(plan, config=plan.config.model_copy(update=one_file)) for plan in self.plans]
        return {"config": self.settings, "plans": [plan.to_json() for plan in plans]}

    @staticmethod
    def from_json(stored: Record) -> "Survey":
        """Read a survey that any release has stored."""
        if "plans" not in stored:
            return Survey.of(Plan.from_json(stored))
        plans = tuple(Plan.from_json(plan) for plan in stored["plans"])
        return Survey(SearchConfig.model_validate(stored["config"]), plans)


def make_survey(problem: Problem, thorough: bool = False, reader: Reader | None = None) -> Survey:
    """Return the plans of all the problem's tiers, or refuse a budget that is too small for any.

    `thorough` is as in `make_plan`. A `reader` keeps the data that planning reads, for the search.
    """
    survey = _planned(problem, thorough, reader)
    search = problem.config.search
    timings = timings_for(problem) if search.budget else NOMINAL
    if not search.budget or survey.seconds(timings) <= search.budget:
        return survey

    loudest = search.model_copy(update={"budget": None, "snr": LOUDEST_TARGET})
    cheapest = _planned(replace(problem, config=problem.config.model_copy(update={"search": loudest})), True)
    least = cheapest.seconds(timings)
    if least <= search.budget:
        return cheapest
    raise InputError(
        f"The budget, {show_duration(search.budget)}, is too small: a search for only the loudest signals takes "
        f"{show_duration(1.01 * least)}. Give at least that, or narrow the space."  # 1% allows for the rounding
    )


def _planned(problem: Problem, thorough: bool, reader: Reader | None = None) -> Survey:
    tiers = tiers_of(problem.config)
    are_tiers_given = bool(problem.config.tier)
    if len(tiers) == 1 and are_tiers_given:
        return Survey.of(make_plan(problem.part(tiers[0]), thorough))
    if len(tiers) == 1:
        return Survey.of(make_plan(problem, thorough, reader))

    each_plan: Iterator[Plan]
    if are_tiers_given:
        each_plan = (make_plan(problem.part(tier), thorough) for tier in tiers)
    else:
        each_plan = _optimize_tiers(problem, tiers)
    plans = []
    for plan in each_plan:
        plans.append(plan)
        gc.collect()  # a forecaster's caches refer back to it, and would keep its tier's data in memory
    return Survey(_with_tiers(problem, plans), tuple(plans))


def make_plan(problem: Problem, thorough: bool = False, reader: Reader | None = None) -> Plan:
    """Return one plan for the problem's whole range of frequency.

    `thorough` measures the work and the response even of stages that are given. That sharpens the forecast, and
    changes no threshold.
    """
    forecaster = Forecaster(problem, reader)
    config = problem.config
    search = config.search
    stages = tuple(given_setups(problem))
    if not stages:
        return Planner(forecaster, timings_for(problem)).plan()
    if search.budget:
        return Planner(forecaster, timings_for(problem)).plan_of_given(stages)
    if not thorough or problem.listed:
        return complete(forecaster, config, stages)

    # Set the thresholds just as a search would, before any work is measured. Then forecast again with them fixed.
    power = forecaster.power(search.snr, search.depth)
    response = None if power is None else forecaster.monte_carlo_response(stages[0], power)
    as_searched = complete(forecaster, config, stages, None if config.stage[0].has_thresholds else response)
    setups = with_followup(forecaster, stages, len(as_searched.setups) > len(stages) + 1)
    measure(forecaster, setups, [forecast.thresholds for forecast in as_searched.forecast], TRIAL_SECONDS)
    return complete(forecaster, as_searched.config, stages, response)


def tiers_of(config: SearchConfig) -> list[SearchConfig]:
    """Return the settings of each tier, with its share of the false-alarm probability, in order of frequency.

    Given stages, a top list and a list of candidates each have one plan for the whole range.
    """
    if config.tier:
        return [config.of_tier(tier) for tier in config.tier]
    edges = tier_edges(*config.space.freq)
    if config.stage or config.search.toplist or config.candidates or len(edges) == 2:
        return [config]
    return [config.between(low, high) for low, high in pairwise(edges)]


def tier_edges(low: float, high: float, ratio: float = 1.25, least_width: float = 2.0) -> list[float]:
    """Return the edges in Hz of the tiers between two frequencies.

    A tier's top is about `ratio` times its bottom, across which the best target differs by only 5%. On average, tiers
    are at least `least_width` Hz wide, since each takes time to plan.
    """
    by_ratio = round(np.log(high / low) / np.log(ratio) + 0.3)
    by_width = int((high - low) / least_width)
    count = max(min(by_ratio, by_width), 1)
    cuts = np.geomspace(low, high, count + 1)[1:-1]
    return [low, *np.round(cuts, 1).tolist(), high]


def _optimize_tiers(problem: Problem, tiers: list[SearchConfig]) -> Iterator[Plan]:
    """Yield each tier's plan, from the bottom up. Each starts from the stages of the one below.

    A tier that reaches the false-alarm limit cannot spend its share of a budget, and leaves it to those above.
    """
    check_data_fit(problem.part(tiers[-1]))  # its bands are the widest, and its turn can be many minutes away
    timings = timings_for(problem)
    seconds_left = problem.config.search.budget
    near = None
    if seconds_left:
        shares, near = budget_shares(problem, tiers, timings)
    corrections = None
    for index, tier in enumerate(tiers):
        if seconds_left is not None:
            own_budget = max(seconds_left, 1e-9) * shares[index] / shares[index:].sum()
            tier = tier.model_copy(update={"search": tier.search.model_copy(update={"budget": own_budget})})
        planner = Planner(Forecaster(problem.part(tier)), timings, effort=len(tiers) ** -0.5)
        if corrections is not None:
            planner.objective.corrections = corrections
        plan = planner.plan(near)
        corrections = planner.objective.corrections
        del planner  # so that only one tier's data are held at a time

        stages = tuple(replace(setup, weights=tier.search.segment_weights) for setup in plan.setups[: plan.n_stages])
        near = Choice(stages, plan.config.search.snr or 0.0)
        if seconds_left is not None:
            seconds_left -= plan.seconds(timings)
        yield plan


def _with_tiers(problem: Problem, plans: Sequence[Plan]) -> SearchConfig:
    """Return the problem's settings, with a [[tier]] section for each plan."""
    config = problem.config
    tier_keys = {"snr", "depth", "false_alarm", "final_threshold", "ladder_thresholds"}
    sections = []
    for plan in plans:
        own = plan.config.search.model_dump(include=tier_keys)
        sections.append(TierSection(freq=plan.config.space.freq, stage=plan.config.stage, **own))
    # Planning has answered these keys, and so has cleared them.
    answered = plans[0].config.search.model_dump(include={"budget", "sharing", "stages"})
    search = config.search.model_copy(update=answered)
    space = config.space.model_copy(update={"ref_time": problem.space.ref_time})
    return config.model_copy(update={"space": space, "search": search, "tier": sections})
