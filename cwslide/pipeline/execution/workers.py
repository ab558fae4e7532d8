"""Starting the workers of a run: this machine's threads, or a Dask cluster's."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from cwslide.errors import InputError
from cwslide.pipeline.execution.cores import available_cores
from cwslide.pipeline.execution.tasks import SHARED, Workers


@contextmanager
def start_workers(threads: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}. Give 1 or more, or leave it out to use every core.")
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # the matrices are tiny: BLAS's own threads would only burn CPU time
        if scheduler:
            try:
                from cwslide.pipeline.execution.dask_workers import connect
            except ImportError as error:
                raise InputError('A scheduler needs Dask. Install it with: pip install ".[cluster]"') from error
            yield stack.enter_context(connect(scheduler))
            return

        def send(key: str, value: Any) -> None:
            SHARED[key] = value
            stack.callback(SHARED.pop, key)

        count = threads or available_cores()
        pool = ThreadPoolExecutor(count)
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)  # after Ctrl-C, a unit may have minutes to go
        yield Workers(pool.submit, lambda: count, send)
