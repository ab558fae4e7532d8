"""Tasks on Dask's workers, which may be evicted at any moment. A task that is lost with its worker is sent again."""

import pickle
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from distributed import KilledWorker, Reschedule, get_worker
from distributed.core import Status
from threadpoolctl import ThreadpoolController

from cwslide import __version__
from cwslide.errors import InputError

# Workers that may die holding one task. Even if evictions end half of all tries, 40 in a row have a chance of 1e-12,
# so they stop no survey of 1e7 units. A task that kills its workers is still given up.
MOST_DEATHS = 40
RESUME = "run the same command again to go on from the finished work"


@dataclass(frozen=True)
class _Attempt:
    """One sending of a task to the scheduler."""

    task: bytes  # pickled, so that the scheduler need not look into it or load the kernels
    deaths: int = 0  # of workers that held this task, in its earlier attempts
    key: str = ""  # Dask's name for this attempt
    is_withdrawn: bool = False


class Sender:
    """Sends tasks to a Dask cluster, and sends again those that it loses."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._attempts: dict[Future, _Attempt] = {}  # that are under way

    def submit(self, task: Callable[[], Any]) -> Future:
        """Start a task, and return its future."""
        return self._send(pickle.dumps(task), deaths=0)

    def resend(self, future: Future) -> Future | None:
        """Return a new future for a task that ended through no fault of its own, or None if its outcome stands.

        Dask gives up on a task once a few workers have died holding it, and cannot tell an eviction from a crash.
        """
        attempt = self._attempts.pop(future)
        if future.cancelled():
            return self._send(attempt.task, attempt.deaths) if attempt.is_withdrawn else None
        error = future.exception()
        if not isinstance(error, KilledWorker):
            return None
        deaths = attempt.deaths + error.allowed_failures + 1
        if deaths >= MOST_DEATHS:
            raise InputError(
                f"{deaths} workers in turn ended while they held one unit. Their logs say why. If they were evicted "
                "or reached their wall time, give them longer jobs: a unit can last ten minutes. If they were killed "
                f"for their memory, give them more. Then {RESUME}."
            ) from error
        return self._send(attempt.task, deaths)

    def withdraw(self, keys: Collection[str]) -> None:
        """Take back those of our tasks that have these keys, so that they are sent to other workers."""
        for future, attempt in self._attempts.items():
            if attempt.key in keys:
                self._attempts[future] = replace(attempt, is_withdrawn=True)
                future.cancel()

    def _send(self, task: bytes, deaths: int) -> Future:
        key = f"cwslide-{uuid.uuid4().hex}"
        future = self._executor.submit(run_task, __version__, task, key=key)  # type: ignore[call-arg]
        self._attempts[future] = _Attempt(task, deaths, key)
        return future


def wrong_version(worker: str, has: str, wanted: str) -> InputError:
    """Return the error for a worker that `has` something other than the `wanted` version of cwslide."""
    return InputError(f"The Dask worker {worker} has {has}, and this is {wanted}. Install {wanted} there, or stop it.")


_thread_pools = cache(ThreadpoolController)  # finding them takes milliseconds


def run_task(version: str, task: bytes) -> Any:
    """Run a pickled task on a worker, with no further threads for BLAS. `version` is the driver's."""
    worker = get_worker()
    if version != __version__:
        raise wrong_version(str(worker.name), f"cwslide {__version__}", version)
    try:
        with _thread_pools().limit(limits=1):
            return pickle.loads(task)()
    except Exception as error:
        if worker.status in (Status.closing, Status.closed):  # it drops what it was sent, while its tasks still run
            raise Reschedule from error
        raise
