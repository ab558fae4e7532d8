"""Handing out tasks."""

import operator
from concurrent.futures import Future

import pytest

from cwslide import InputError
from cwslide.pipeline.execution import tasks
from cwslide.pipeline.execution.tasks import SHARED, Workers
from cwslide.pipeline.execution.workers import start_workers, this_thread


@pytest.mark.parametrize("start", [lambda: start_workers(2), this_thread])
def test_each_result_has_its_key_and_shared_values_go_with_the_workers(start):
    with start() as workers:
        ten = workers.share(10)
        results = dict(workers.run((key, ten.task(operator.sub, key)) for key in range(9)))
    assert results == {key: 10 - key for key in range(9)} and ten.key not in SHARED


def test_two_tasks_wait_for_each_slot_and_a_failure_cancels_them(monkeypatch):
    futures = []

    def never_finishes(task):
        futures.append(Future())
        return futures[-1]

    def watch():
        raise InputError("stuck")

    monkeypatch.setattr(tasks, "POLL_SECONDS", 0)
    workers = Workers(never_finishes, lambda: 3, print, watch)
    with pytest.raises(InputError, match="stuck"):
        list(workers.run((key, print) for key in range(100)))
    assert len(futures) == 6 and all(future.cancelled() for future in futures)


def test_the_number_of_threads():
    with start_workers(3) as workers:
        assert workers.slots() == 3
    with pytest.raises(InputError, match="Give 1 or more"), start_workers(0):
        pass
