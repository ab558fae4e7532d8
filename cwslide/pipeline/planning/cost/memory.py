"""The memory that a plan needs in one process."""

from collections.abc import Sequence

from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.forecast import Forecaster, StageForecast
from cwslide.pipeline.problem.budget import BAND_COPIES, BASE_BYTES, RECORD_BYTES, thread_bytes
from cwslide.pipeline.problem.problem import Problem


def held_bytes(problem: Problem) -> float:
    """Return the bytes that a process holds whatever its stages: the libraries, and the copies of its bands."""
    return BASE_BYTES + BAND_COPIES * problem.held_bands * problem.band_bytes


def stage_bytes(forecaster: Forecaster, forecasts: Sequence[StageForecast], threads: int = 2) -> list[float]:
    """Return the most bytes that a process with that many threads holds, by each stage's needs.

    A unit takes the stages in turn, so of all the stages' needs only their records of candidates add up. A thread keeps
    its buffers while sources are followed up, which is when the most copies of the SFTs are held.
    """
    problem = forecaster.problem
    record_limit = problem.record_limit
    on_record = sum(min(forecast.candidates, record_limit) for forecast in forecasts)
    held = held_bytes(problem) + RECORD_BYTES * on_record

    needs = []
    for index, forecast in enumerate(forecasts):
        if index == 0:
            bins = forecast.work[counter.COARSE_BINS] / max(forecast.work[counter.BATCHES], 1)
        else:
            bins = forecast.candidate_work[counter.COARSE_BINS]
        needs.append(held + threads * thread_bytes(bins, keeps_amplitudes=forecast.rescore_threshold is not None))
    return needs
