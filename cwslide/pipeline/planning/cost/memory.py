"""The memory that a plan needs in one process."""

from collections.abc import Sequence

from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.forecast import Forecaster, StageForecast
from cwslide.pipeline.problem.budget import BAND_COPIES, BASE_BYTES, RECORD_BYTES, Budget, thread_bytes
from cwslide.pipeline.problem.problem import Problem


def held_bytes(problem: Problem) -> float:
    """Return the bytes that a process holds whatever its stages: the libraries, and the copies of its bands."""
    return BASE_BYTES + BAND_COPIES * problem.held_bands * problem.band_bytes


def rescored_rows_bytes(problem: Problem, n_stages: int) -> int:
    """Return the most bytes of 2F in a batch of a rescored stage, in a plan of that many stages with the follow-up's.

    It allows for full records, and so depends on no forecast.
    """
    record_bytes = RECORD_BYTES * n_stages * problem.record_limit
    return Budget(problem.config.search.memory).rescored_rows_bytes(held_bytes(problem) + record_bytes)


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
        if forecast.rescore_threshold is None:
            buffers = thread_bytes(bins)
        else:
            most_rows_bytes = rescored_rows_bytes(problem, len(forecasts))
            buffers = thread_bytes(bins, keeps_amplitudes=True, most_rows_bytes=most_rows_bytes)
        needs.append(held + threads * buffers)
    return needs
