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
_WATCH_SECONDS = 2
_unpacking = Lock()


@dataclass(frozen=True)
class Shared(Generic[Value]):
    """The name of a value that every worker has been sent once, so that a task need not carry it."""

    key: str

    def get(self) -> Value:
        with _unpacking:
            if isinstance(SHARED[self.key], bytes):
                SHARED[self.key] = pickle.loads(SHARED[self.key])
            return SHARED[self.key]

    def task(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """That calls a function with this value and those arguments, wherever it runs."""
        return partial(_with_shared, self, function, *arguments)


def _with_shared(shared: Shared, function: Callable[..., Result], *arguments: Any) -> Result:
    return function(shared.get(), *arguments)


@dataclass(frozen=True)
class Workers:
    submit: Callable[[Callable[[], Any]], Future]
    slots: Callable[[], int]  # how many tasks can run at once
    send: Callable[[str, Any], None]  # puts a value in every worker's SHARED, while they last
    watch: Callable[[], None] = lambda: None  # called while no task ends; raises if none ever will

    def share(self, value: Value) -> Shared[Value]:
        self.send(key := uuid.uuid4().hex, value)
        return Shared(key)

    def run(self, tasks: Iterable[tuple[Key, Callable[[], Value]]]) -> Iterator[tuple[Key, Value]]:
        """Yield results as they come. Tasks are drawn only as there is room."""
        flying: dict[Future, Key] = {}
        landed: SimpleQueue[Future] = SimpleQueue()

        def next_result() -> tuple[Key, Value]:
            while True:
                try:
                    future = landed.get(timeout=_WATCH_SECONDS)
                    return flying.pop(future), future.result()
                except Empty:
                    self.watch()

        try:
            for key, task in tasks:
                flying[future := self.submit(task)] = key
                future.add_done_callback(landed.put)
                while len(flying) >= 2 * self.slots() or not landed.empty():
                    yield next_result()
            while flying:
                yield next_result()
        finally:
            for future in flying:
                future.cancel()
