"""Connecting to a Dask cluster. Only the modules named for Dask need the extra `cluster`."""

import pickle
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, WorkerPlugin
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError
from distributed.scheduler import NoWorkerError

from cwslide.errors import InputError
from cwslide.pipeline.execution.dask_tasks import RESUME, Sender
from cwslide.pipeline.execution.dask_watch import Watch
from cwslide.pipeline.execution.tasks import POLL_SECONDS, SHARED, Workers
from cwslide.pipeline.settings.display import show_duration


class _Share(WorkerPlugin):
    """Puts a value in each worker's SHARED. As a plugin, it also reaches the workers that join later."""

    def __init__(self, key: str, value: Any) -> None:
        self.name = f"cwslide-{key}"
        self.key = key
        self.packed = pickle.dumps(value)

    def setup(self, worker: object) -> None:
        SHARED[self.key] = self.packed

    def teardown(self, worker: object) -> None:
        SHARED.pop(self.key, None)


@contextmanager
def connect(address: str, patience: float = 20) -> Iterator[Workers]:
    """Yield the workers of the Dask scheduler at that address.

    It waits `patience` seconds for the scheduler to answer, and as long again whenever every worker is paused.
    """
    try:
        client = Client(address, timeout=patience, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give the address it prints."
        ) from error
    sender = Sender(client.get_executor(pure=False))
    watch = Watch(client, patience, sender.withdraw)
    plugins: list[_Share] = []

    @lru_cache(maxsize=1)
    def count_threads(interval: float) -> int:
        return max(sum(client.nthreads().values()), 1)

    def slots() -> int:
        # Workers come and go, so they are counted again in each interval of POLL_SECONDS.
        return count_threads(time.monotonic() // POLL_SECONDS)

    def send(key: str, value: Any) -> None:
        plugins.append(_Share(key, value))
        _register(client, plugins[-1])

    with client:
        try:
            with _explaining_failures(address, client, watch):
                watch.check_versions()
                yield Workers(sender.submit, slots, send, watch, sender.resend, watch.expect_memory)
        finally:
            if client.status == "running":
                for plugin in plugins:
                    with suppress(OSError, ValueError):
                        client.unregister_worker_plugin(plugin.name)


def _register(client: Client, plugin: WorkerPlugin) -> None:
    """Send a plugin to every worker.

    Dask fails if one of them has just been evicted. So this tries again until the scheduler has surely noticed that.
    """
    noticing_seconds = parse_timedelta(dask.config.get("distributed.scheduler.worker-ttl") or "5 minutes")
    deadline = time.monotonic() + 2 * noticing_seconds
    while True:
        try:
            client.register_plugin(plugin)
            return
        except OSError as error:
            if client.status != "running":
                raise
            if time.monotonic() > deadline:
                raise InputError(
                    f"The Dask scheduler cannot reach one of its workers: {error}. Open the workers' ports to it, "
                    f"and {RESUME}."
                ) from error
        time.sleep(POLL_SECONDS)


@contextmanager
def _explaining_failures(address: str, client: Client, watch: Watch) -> Iterator[None]:
    """Turn the cluster's failures into InputErrors that name the cause and the cure."""
    scheduler_gone = f"The Dask scheduler at {address} has gone. Start one, and {RESUME}."
    try:
        yield
    except NoWorkerError as error:
        raise InputError(
            f"The Dask scheduler has had no worker for {show_duration(error.timeout)}. Check the queue and the "
            f"workers' logs, and {RESUME}."
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise InputError(scheduler_gone) from error
    except InputError:
        raise
    except Exception as error:
        if client.status != "running":
            raise InputError(scheduler_gone) from error
        watch.check_versions()  # a worker of an older version fails without saying why
        raise
