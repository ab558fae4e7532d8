"""Running independent tasks on this machine's threads or on a Dask cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from cwslide.errors import InputError

Key = TypeVar("Key")
Value = TypeVar("Value")
_CONNECT_SECONDS = 20


@dataclass(frozen=True)
class Workers:
    submit: Callable[[Callable[[], Any]], futures.Future]
    slots: Callable[[], int]  # how many tasks can run at once

    def run(self, tasks: Iterable[tuple[Key, Callable[[], Value]]]) -> Iterator[tuple[Key, Value]]:
        """Yield results as they come. Tasks are drawn only as there is room for them."""
        flying: dict[futures.Future, Key] = {}

        def landed() -> Iterator[tuple[Key, Value]]:
            for future in futures.wait(flying, return_when=futures.FIRST_COMPLETED).done:
                yield flying.pop(future), future.result()

        try:
            for key, task in tasks:
                flying[self.submit(task)] = key
                while len(flying) >= 2 * self.slots():
                    yield from landed()
            while flying:
                yield from landed()
        finally:
            for future in flying:
                future.cancel()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def start_workers(threads: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}. Give 1 or more, or leave it out to use every core.")
    # The matrices here are tiny: BLAS's own threads would only burn CPU time.
    with threadpool_limits(1):
        if scheduler:
            with _cluster(scheduler) as workers:
                yield workers
        else:
            count = threads or available_cores()
            with futures.ThreadPoolExecutor(count) as pool:
                yield Workers(pool.submit, lambda: count)


@contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('A scheduler needs Dask. Install it with: pip install ".[cluster]"') from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give the address it prints."
        ) from error
    with client:
        executor = client.get_executor(pure=False)
        yield Workers(
            lambda task: executor.submit(_on_one_thread, task), lambda: max(sum(client.nthreads().values()), 1)
        )


def _on_one_thread(task: Callable[[], Value]) -> Value:
    with threadpool_limits(1):
        return task()
