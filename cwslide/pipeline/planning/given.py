"""The stages and thresholds that a user's settings give, checked against the data."""

from collections.abc import Sequence
from dataclasses import replace

from scipy.constants import day

from cwslide.errors import InputError
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.stackslide.prediction.statistics import Threshold
from cwslide.stackslide.stage import Method, Setup


def given_setups(problem: Problem) -> list[Setup]:
    """Return the setups of the stages in the settings, with their defaults filled in. Each must fit the data."""
    setups: list[Setup] = []
    for number, stage in enumerate(problem.config.stage, 1):
        sweeps = number == 1 and not problem.listed
        usual_method: Method = "resample" if sweeps else "dirichlet"  # resampling pays only over a wide band
        start = stage.start
        if start is None:
            start = usual_start(problem.config.search.mode, setups)
        coarse_mismatch = stage.coarse_mismatch or stage.mismatch
        setup = problem.setup(
            stage.segments, stage.segment_length, stage.mismatch, coarse_mismatch, stage.method or usual_method, start
        )
        setup = replace(setup, rescore=stage.is_rescored)
        check_fits(number, setup, problem.catalog.t_sft, problem.duration, problem.coherence)
        setups.append(setup)
    return setups


def usual_start(mode: str, before: Sequence[Setup]) -> float:
    """Return a stage's default start, in seconds after the data begin. In fresh mode it follows the stage before."""
    if mode == "fresh" and before:
        return before[-1].end
    return 0.0


def check_fits(number: int, setup: Setup, t_sft: float, duration: float, max_coherence: float) -> None:
    """Raise an InputError if a stage's segments are too short or too long, or outlast the data. Times are in s."""
    length = setup.segment_length
    if length < t_sft:
        raise InputError(
            f"Stage {number}'s segments of {length:g} s are shorter than one SFT, {t_sft:g} s. "
            'Lengthen them; a bare number is in seconds, so write days as "2 d".'
        )
    if length > max_coherence * (1 + 1e-9):
        raise InputError(
            f"Stage {number}'s segments of {show_duration(length)} are longer than max_coherence, "
            f"{show_duration(max_coherence)}. Shorten them, or raise that."
        )
    if setup.rescore and 2 * length > max_coherence * (1 + 1e-9):
        raise InputError(
            f"Rescoring adds stage {number}'s segments in pairs of {show_duration(2 * length)}, which are longer than "
            f"max_coherence, {show_duration(max_coherence)}. Shorten them, raise that, or remove rescore."
        )
    overhang = max(t_sft, 0.1 * length)  # of the last segment, since real data rarely end on time
    if setup.end > duration + overhang:
        delay = f", after the {show_duration(setup.start)} before its start," if setup.start else ""
        most_segments = max(int((duration - setup.start + t_sft) / length), 0)
        raise InputError(
            f"Stage {number} is longer than the data. Its {setup.segments} segments of "
            f"{show_duration(length)}{delay} need {setup.end / day:.4g} d, and the data "
            f"span {duration / day:.4g} d. Use at most {most_segments} such segments, shorter ones, or more data."
        )


def given_thresholds(config: SearchConfig, n_stages: int, n_setups: int) -> list[Threshold]:
    """Return the thresholds that the settings state for each stage, the follow-up's included.

    The ladder's thresholds were set for the stages before it. They are set again if any of those is.
    """
    given = [Threshold(stage.threshold, stage.rescore_threshold) for stage in config.stage] or [Threshold()] * n_stages
    if not config.search.followup:
        return given
    n_rungs = n_setups - n_stages - 1
    ladder: Sequence[float | None] = config.search.ladder_thresholds or []
    are_all_given = bool(config.stage) and all(stage.has_thresholds for stage in config.stage)
    if not are_all_given or len(ladder) != n_rungs:
        ladder = [None] * n_rungs
    return [*given, *map(Threshold, ladder), Threshold(config.search.final_threshold)]
