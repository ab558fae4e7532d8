"""Tasks on a Dask cluster. Only this module needs the extra `cluster`."""

import pickle
import time
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any

from distributed import Client, KilledWorker, WorkerPlugin
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError
from threadpoolctl import ThreadpoolController

from cwslide.errors import InputError
from cwslide.pipeline.execution.workers import SHARED, Workers

_CONNECT_SECONDS = 20
_CENSUS_SECONDS = 2  # between counts of the workers, which come and go
_RESUME = "run the same command again to go on from the finished work"


class _Share(WorkerPlugin):
    """A plugin also reaches the workers that join later."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.name, self.packed = f"cwslide-{uuid.uuid4().hex}", {key: pickle.dumps(v) for key, v in values.items()}

    def setup(self, worker: object) -> None:
        SHARED.update(self.packed)

    def teardown(self, worker: object) -> None:
        for key in self.packed:
            SHARED.pop(key, None)


@contextmanager
def connect(address: str, shared: Mapping[str, Any]) -> Iterator[Workers]:
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give the address it prints."
        ) from error

    @lru_cache(maxsize=1)
    def threads(census: float) -> int:
        return max(sum(client.nthreads().values()), 1)

    with client:
        executor, plugin = client.get_executor(pure=False), _Share(shared)
        client.register_plugin(plugin)
        try:
            # Tasks go as bytes, so that the scheduler need not look into them or load the kernels.
            yield Workers(
                lambda task: executor.submit(_on_one_thread, pickle.dumps(task)),
                lambda: threads(time.monotonic() // _CENSUS_SECONDS),
            )
        except KilledWorker as error:
            raise InputError(
                f"Several workers died on one unit, most likely for lack of memory. Give them more, and {_RESUME}."
            ) from error
        except (CancelledError, ClosedClientError, CommClosedError) as error:
            raise InputError(f"The Dask scheduler at {address} has gone. Start one, and {_RESUME}.") from error
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.unregister_worker_plugin(plugin.name)


_thread_pools = cache(ThreadpoolController)  # finding them takes milliseconds


def _on_one_thread(task: bytes) -> Any:
    with _thread_pools().limit(limits=1):
        return pickle.loads(task)()
