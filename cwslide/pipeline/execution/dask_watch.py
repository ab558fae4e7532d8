"""Noticing why a Dask cluster's tasks would wait for ever."""

import logging
import time
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import dask
from distributed import Client

from cwslide import __version__
from cwslide.errors import InputError
from cwslide.pipeline.execution.dask_tasks import RESUME, wrong_version

Worker = dict[str, Any]  # as the scheduler describes one
# A worker is asked for its version in text, since another version need not have any function of this one.
_ASK_VERSION = partial(eval, "__import__('cwslide').__version__", {})


def is_stuck(worker: Worker) -> bool:
    """Return whether a worker is paused for its memory, with no task running whose end could free some."""
    return worker["status"] == "paused" and not worker["metrics"]["task_counts"].get("executing")


def least_memory_limit(task_bytes: float) -> float:
    """Return the bytes of the least memory limit under which Dask lets a worker hold `task_bytes`.

    Dask pauses a worker at a share of its limit, by default 80%, and kills it at 95%.
    """
    shares = [dask.config.get(f"distributed.worker.memory.{action}") for action in ("pause", "terminate")]
    return task_bytes / min((share for share in shares if share), default=1)


class Watch:
    """Looks at a cluster whenever no task has ended for a while. It gives up if all are stuck for `patience` s."""

    def __init__(self, client: Client, patience: float, withdraw: Callable[[Collection[str]], None]) -> None:
        """`withdraw` takes back the tasks that have some keys."""
        self.client = client
        self.patience = patience
        self._withdraw = withdraw
        self._task_bytes = 0.0
        self._checked = set[str]()  # the addresses of the workers whose version is known
        self._told = set[str]()
        self._last_able = time.monotonic()  # when the cluster was last seen with a worker that was not stuck

    def expect_memory(self, task_bytes: float) -> None:
        """Note the bytes that a worker may come to hold, and warn if any would be stopped short of that."""
        self._task_bytes = task_bytes
        self._check_memory(self._workers())

    def check_versions(self) -> None:
        """Raise an InputError if a worker that has joined since the last check has another version of cwslide."""
        new = sorted(set(self.client.nthreads()) - self._checked)
        if not new:
            return
        for address, answer in self.client.run(_ASK_VERSION, workers=new, on_error="return").items():
            if isinstance(answer, ImportError | AttributeError):
                raise wrong_version(self._name(address), "no cwslide that it can import", __version__)
            if isinstance(answer, str) and answer != __version__:  # any other error is that of a worker that has gone
                raise wrong_version(self._name(address), f"cwslide {answer}", __version__)
        self._checked.update(new)

    def __call__(self) -> None:
        """Warn of a cluster with no workers or too little memory, and raise an InputError if it cannot go on."""
        self.check_versions()
        workers = self._workers()
        self._check_memory(workers)
        if not workers:
            self._tell_of_no_workers()

        stuck = [address for address, worker in workers.items() if is_stuck(worker)]
        if stuck:
            self._tell("Dask has paused a worker, as it is near its memory limit.")
        if stuck and len(stuck) == len(workers):
            self._give_up_in_time()
            return
        self._last_able = time.monotonic()
        if stuck:  # Dask would leave its next task with it
            held = self.client.processing()
            self._withdraw({key for address in stuck for key in held.get(address, ())})

    def _give_up_in_time(self) -> None:
        if time.monotonic() > self._last_able + self.patience:
            raise InputError(
                "Dask has paused every worker, as each is near its memory limit. Start them with a higher "
                f"--memory-limit, or lower [search] memory, and {RESUME}."
            )

    def _check_memory(self, workers: dict[str, Worker]) -> None:
        needed = least_memory_limit(self._task_bytes)
        limits = [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]  # 0 means none
        if limits and min(limits) < needed:
            self._tell(
                f"A Dask worker has a memory limit of {min(limits) / 1e9:.2f} GB, and Dask stops it short of that. "
                f"This search may need {self._task_bytes / 1e9:.2f} GB, so give each {needed / 1e9:.2f} GB or more."
            )

    def _tell_of_no_workers(self) -> None:
        if not self._checked:
            self._tell("The Dask scheduler has no workers yet. Waiting for one.")
            return
        self._tell(
            "The Dask scheduler has lost all its workers. Waiting for another. With dask-jobqueue, cluster.adapt() "
            "replaces the jobs that end, and cluster.scale() does not."
        )

    def _workers(self) -> dict[str, Worker]:
        return self.client.scheduler_info(-1)["workers"]  # -1 asks for all of them

    def _name(self, address: str) -> str:
        name = self._workers().get(address, {}).get("name", address)
        return address if name == address else f"{name} ({address})"

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            logging.getLogger("cwslide").warning(message)
