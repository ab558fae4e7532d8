"""Running independent tasks, wherever their workers are."""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from threading import Lock
from typing import Any, Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")
Result = TypeVar("Result")
SHARED: dict[str, Any] = {}  # what the running drivers have shared with this process; as bytes until it is used
POLL_SECONDS = 2  # between looks at a cluster's workers, each of which is a round trip to its scheduler
_unpacking = Lock()


@dataclass(frozen=True)
class Shared(Generic[Value]):
    """The name of a value that every worker has been sent once, so that a task need not carry it."""

    key: str

    def get(self) -> Value:
        """Return the value, in whichever process calls this."""
        with _unpacking:
            if isinstance(SHARED[self.key], bytes):
                SHARED[self.key] = pickle.loads(SHARED[self.key])
            return SHARED[self.key]

    def task(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Return the task that calls `function(value, *arguments)`, wherever it runs."""
        return partial(_with_shared, self, function, *arguments)


def _with_shared(shared: Shared, function: Callable[..., Result], *arguments: Any) -> Result:
    return function(shared.get(), *arguments)


@dataclass(frozen=True)
class Workers:
    """Threads or a Dask cluster, behind one interface. A task is a function with no arguments."""

    submit: Callable[[Callable[[], Any]], Future]  # starts a task
    slots: Callable[[], int]  # how many tasks can run at once
    send: Callable[[str, Any], None]  # puts a value in every worker's SHARED, while they last
    watch: Callable[[], None] = lambda: None  # called while no task ends; raises if none ever will
    resend: Callable[[Future], Future | None] = lambda future: None  # starts a task again, if it ended by being lost
    expect_memory: Callable[[float], None] = lambda task_bytes: None  # warns if a worker may not hold that much

    def share(self, value: Value) -> Shared[Value]:
        """Send a value to every worker, and return the name by which tasks can get it."""
        key = uuid.uuid4().hex
        self.send(key, value)
        return Shared(key)

    def run(self, tasks: Iterable[tuple[Key, Callable[[], Value]]]) -> Iterator[tuple[Key, Value]]:
        """Yield each task's key and result, as it finishes.

        Tasks are drawn only as there is room: two for each slot, so that no worker waits for its next. If a task
        fails, or the caller stops early, the rest are cancelled.
        """
        pending: dict[Future, Key] = {}
        finished: SimpleQueue[Future] = SimpleQueue()

        def wait_for(future: Future, key: Key) -> None:
            pending[future] = key
            future.add_done_callback(finished.put)

        def next_result() -> tuple[Key, Value]:
            """Wait for a task to end. One that was lost is started again."""
            while True:
                try:
                    future = finished.get(timeout=POLL_SECONDS)
                except Empty:
                    self.watch()
                    continue
                key = pending.pop(future)
                again = self.resend(future)
                if again is None:
                    return key, future.result()
                wait_for(again, key)

        try:
            for key, task in tasks:
                wait_for(self.submit(task), key)
                while len(pending) >= 2 * self.slots() or not finished.empty():
                    yield next_result()
            while pending:
                yield next_result()
        finally:
            for future in pending:
                future.cancel()
