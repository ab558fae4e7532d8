"""Completing a plan once its stages are known: its follow-up, its thresholds, its forecast and its warnings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.constants import hour

from cwslide.errors import InputError
from cwslide.pipeline.planning.cost.detection import Sensitivity
from cwslide.pipeline.planning.cost.false_alarms import false_alarms
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.cost.memory import stage_bytes
from cwslide.pipeline.planning.cost.timings import NOMINAL, Timings
from cwslide.pipeline.planning.given import given_thresholds, usual_start
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.ladder import with_followup
from cwslide.pipeline.planning.thresholds import with_lowest_thresholds
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.pipeline.settings.stage_config import StageSection
from cwslide.stackslide.prediction.rescored import StageResponse
from cwslide.stackslide.prediction.statistics import Threshold
from cwslide.stackslide.stage import Setup

_MAX_TEMPLATES = 1e24  # in a first stage; at a nanosecond each, they would take 30 million CPU years


def complete(
    forecaster: Forecaster,
    config: SearchConfig,
    stages: Sequence[Setup],
    first: StageResponse | None = None,
    timings: Timings = NOMINAL,
) -> Plan:
    """Return the plan with those stages, and with every threshold that `config` leaves open set.

    `first` is the first stage's Monte Carlo response, if the caller has measured it. The `timings` decide how far
    thresholds are lowered. They are the reference machine's for given stages, so that those give one search everywhere.
    """
    problem = forecaster.problem
    search = config.search
    power = forecaster.power(search.snr, search.depth)
    can_set_thresholds = power is not None or bool(search.toplist)
    setups = with_followup(forecaster, stages, search.ladder and can_set_thresholds)
    _check_searchable(forecaster.workload(setups, 0).templates * problem.scale)

    given = given_thresholds(config, len(stages), len(setups))
    is_first_open = not (config.stage and config.stage[0].has_thresholds)
    if first is None and power is not None and is_first_open and not search.toplist:
        first = forecaster.monte_carlo_response(setups[0], power)
    forecasts = with_lowest_thresholds(forecaster, setups, len(stages), power, given, first, timings)
    thresholds = [forecast.thresholds for forecast in forecasts]
    law = false_alarms(forecaster, setups, thresholds) if search.followup else None
    if law and search.final_threshold is None:  # so far it is that of a coherent search, which has more false alarms
        thresholds[-1] = Threshold(law.threshold(search.false_alarm))
        forecasts = forecaster.forecast(setups, len(stages), power, thresholds, first)
    final_threshold = forecasts[-1].threshold
    # A top list's thresholds are only expectations, so they are not written into the settings.
    stated = given if search.toplist else thresholds
    baseline = forecaster.without_samples().forecast(setups, len(stages), None, [*stated[:-1], thresholds[-1]])

    sensitivity = Sensitivity(forecaster, setups, thresholds, first)
    line_loss = 0.0
    listed_line_loss = 0.0
    if power is not None:
        in_clean_bins = forecasts[-1].detection or 0.0
        cleaned = forecaster.sample.cleaned
        line_loss = sensitivity.line_loss(power, cleaned.blanked, in_clean_bins)
        listed_line_loss = sensitivity.line_loss(power, forecaster.whitened.blanked, in_clean_bins)

    plan = Plan(
        config=filled_in(config, problem.space.ref_time, stages, stated, final_threshold),
        setups=tuple(_with_fixed_weights(forecaster, setup, i == 0) for i, setup in enumerate(setups)),
        forecast=tuple(forecasts),
        false_alarm=law.probability(final_threshold) if law else None,
        warnings=(),
        line_loss=line_loss,
        listed_line_loss=listed_line_loss,
        depth=None if search.toplist else sensitivity.depth(),
        sqrt_sn=forecaster.sft_times.sqrt_sn,
        memory=tuple(stage_bytes(forecaster, forecasts)),
        baseline=tuple(baseline),
        overhead=forecaster.overhead,
    )
    return replace(plan, warnings=(*problem.warnings, *plan_warnings(plan)))


def _check_searchable(templates: float) -> None:
    if templates > _MAX_TEMPLATES:
        raise InputError(
            f"The first stage would need over {_MAX_TEMPLATES:.0e} templates, which no computer can search. "
            "Shorten its segments or narrow the space, or leave the stages out and give a budget."
        )


def filled_in(
    config: SearchConfig, ref_time: float, stages: Sequence[Setup], thresholds: Sequence[Threshold], final: float
) -> SearchConfig:
    """Return the settings with all that planning chose written into them."""
    search = config.search
    sections = []
    for index, setup in enumerate(stages):
        keys = setup.settings
        if setup.start == usual_start(search.mode, stages[:index]):
            keys["start"] = None
        keys["rescore"] = setup.rescore or None
        sections.append(
            StageSection(**keys, threshold=thresholds[index].sum, rescore_threshold=thresholds[index].rescored)
        )
    ladder = [threshold.sum for threshold in thresholds[len(stages) : -1] if threshold.sum is not None]
    chosen = {"ladder_thresholds": ladder or None, "final_threshold": final if search.followup else None}
    space = config.space.model_copy(update={"ref_time": ref_time})
    return config.model_copy(update={"space": space, "search": search.model_copy(update=chosen), "stage": sections})


def _with_fixed_weights(forecaster: Forecaster, setup: Setup, is_first: bool) -> Setup:
    """Return the setup with the typical band's segment weights. Every band takes those, so one threshold suits all."""
    segments = forecaster.stage(setup, is_first).segments
    weights = np.ones(setup.segments)  # a segment with no data keeps 1
    weights[segments.number] = segments.noise.weights
    if (weights == 1).all():
        return replace(setup, weights="equal")
    return replace(setup, weights=tuple(weights.tolist()))


def plan_warnings(plan: Plan, notable_line_loss: float = 0.05) -> list[str]:
    """Return a warning for each way in which a plan falls short of what its settings ask."""
    search = plan.config.search
    warnings = []
    if plan.false_alarm and plan.false_alarm > 1.01 * search.false_alarm:
        warnings.append(
            f"final_threshold allows a false-alarm probability of {plan.false_alarm:.2g}. Raise or remove it."
        )
    if max(plan.memory) > search.memory:
        warnings.append(
            f"Even in narrow bands, these stages need {max(plan.memory) / 1e9:.2f} GB with two threads. Raise memory, "
            "or lower max_candidates."
        )
    if plan.line_loss > notable_line_loss:
        warnings.append(
            f"Lines are blanked in enough of the band to lose {plan.line_loss:.0%} of the signals at the target, "
            "which the plan's detection probability includes. Near them only stronger signals are found."
        )
    stages = zip(plan.setups, plan.forecast, strict=True)
    longest = max(NOMINAL.seconds(forecast.candidate_work, setup.method) for setup, forecast in stages)
    if longest > hour:
        warnings.append(
            f"One candidate takes {show_duration(longest)} in one of these stages, and a source makes a dozen. Add a "
            "stage before the longest leap in the segments' length or span, or leave the stages to the optimizer."
        )
    if _misses_its_target(plan):
        cause = "the thresholds given are too high for it"
        if plan.false_alarm and np.isclose(plan.false_alarm, search.false_alarm, rtol=0.05):
            cause = f"a false-alarm probability of {search.false_alarm:g} takes 2F > {search.final_threshold:.1f}"
        warnings.append(
            f"A signal at the target is detected only {plan.detection:.0%} of the time, since {cause}. "
            "Aim at a stronger signal, or narrow the space."
        )
    return warnings


def _misses_its_target(plan: Plan, shortfall: float = 0.1) -> bool:
    """Return whether, even in clean bins, the detection probability is well under what the dismissal rates promise."""
    search = plan.config.search
    in_clean_bins = plan.forecast[-1].detection
    if in_clean_bins is None or search.toplist:
        return False
    promised = (1 - search.first_dismissal) * (1 - search.later_dismissal) ** plan.n_stages
    return in_clean_bins < promised - shortfall
