"""Running independent tasks: on the calling thread, on this machine's threads, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_limits

from cwslide.errors import InputError

if TYPE_CHECKING:
    from cwslide.pipeline.planning.problem import Problem

Key = TypeVar("Key")
Value = TypeVar("Value")
SHARED: dict[str, bytes] = {}  # in a cluster's worker, the pickles that the running drivers have sent it


@dataclass(frozen=True)
class Workers:
    submit: Callable[[Callable[[], Any]], Future]
    slots: Callable[[], int]  # how many tasks can run at once

    def run(self, tasks: Iterable[tuple[Key, Callable[[], Value] | Value]]) -> Iterator[tuple[Key, Value]]:
        """Yield results as they come. Tasks are drawn only as there is room, and one already done is its result."""
        flying: dict[Future, Key] = {}
        landed: SimpleQueue[Future] = SimpleQueue()

        def next_result() -> tuple[Key, Value]:
            future = landed.get()
            return flying.pop(future), future.result()

        try:
            for key, task in tasks:
                if not callable(task):
                    yield key, task
                    continue
                flying[future := self.submit(task)] = key
                future.add_done_callback(landed.put)
                while len(flying) >= 2 * self.slots() or not landed.empty():
                    yield next_result()
            while flying:
                yield next_result()
        finally:
            for future in flying:
                future.cancel()


def _run_now(task: Callable[[], Any]) -> Future:
    future: Future = Future()
    future.set_result(task())
    return future


INLINE = Workers(_run_now, lambda: 1)  # for the units within a task


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def start_workers(
    threads: int | None = None, scheduler: str | None = None, problem: "Problem | None" = None
) -> Iterator[Workers]:
    """A cluster's workers are sent the `problem` once, so that a task need only name it."""
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}. Give 1 or more, or leave it out to use every core.")
    # The matrices here are tiny: BLAS's own threads would only burn CPU time.
    with threadpool_limits(1):
        if scheduler:
            try:
                from cwslide.pipeline.execution.dask_workers import connect
            except ImportError as error:
                raise InputError('A scheduler needs Dask. Install it with: pip install ".[cluster]"') from error
            with connect(scheduler, {problem.identity: problem} if problem else {}) as workers:
                yield workers
        else:
            count = threads or available_cores()
            pool = ThreadPoolExecutor(count)
            try:
                yield Workers(pool.submit, lambda: count)
            finally:
                pool.shutdown(wait=False, cancel_futures=True)  # after Ctrl-C, a unit under way may have a minute to go
