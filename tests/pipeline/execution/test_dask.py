"""The rules by which a search outlives a Dask cluster's evictions, and notices one that cannot work."""

import pickle
from concurrent.futures import CancelledError, Future
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace as Stub

import dask
import pytest
from distributed import KilledWorker, Reschedule
from distributed.core import Status
from distributed.scheduler import NoWorkerError

import cwslide
from cwslide import InputError
from cwslide.pipeline.execution import dask_tasks, dask_workers, tasks
from cwslide.pipeline.execution.dask_tasks import Sender
from cwslide.pipeline.execution.dask_watch import Watch, least_memory_limit
from cwslide.pipeline.execution.tasks import Workers

EVICTED = KilledWorker("task", None, allowed_failures=3)


def run_one(*outcomes):
    """Return the result of a task whose attempts end in those ways. At None, one waits until it is withdrawn."""
    left = list(outcomes)
    keys = []

    def submit(function, version, task, key):
        keys.append(key)
        future = Future()
        outcome = left.pop(0)
        if outcome is CancelledError:
            future.cancel()
        elif isinstance(outcome, Exception):
            future.set_exception(outcome)
        elif outcome is not None:
            future.set_result(outcome)
        return future

    sender = Sender(Stub(submit=submit))
    workers = Workers(sender.submit, lambda: 1, print, lambda: sender.withdraw(keys[-1:]), sender.resend)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tasks, "POLL_SECONDS", 0)
        return dict(workers.run([("unit", print)]))["unit"]


def test_a_task_outlives_36_workers_and_is_given_up_at_40():
    assert run_one(*[EVICTED] * 9, "done") == "done"
    with pytest.raises(InputError, match=r"40 workers in turn.*evicted.*memory"):
        run_one(*[EVICTED] * 10, "done")


def test_a_task_is_sent_again_if_it_was_withdrawn_but_not_if_it_failed():
    assert run_one(None, None, "done") == "done"
    with pytest.raises(KeyError):
        run_one(KeyError(), "done")
    with pytest.raises(CancelledError):
        run_one(CancelledError, "done")


@pytest.mark.parametrize(
    ("status", "version", "error"),
    [
        (Status.running, cwslide.__version__, KeyError),
        (Status.closing, cwslide.__version__, Reschedule),
        (Status.running, "0.0.1", InputError),
    ],
)
def test_a_failure_on_a_worker_that_is_closing_does_not_count(monkeypatch, status, version, error):
    monkeypatch.setattr(dask_tasks, "get_worker", lambda: Stub(name="one", status=status))
    with pytest.raises(error):
        dask_tasks.run_task(version, pickle.dumps(partial(dict.pop, {}, "what it was sent")))


def client(*states, version=cwslide.__version__, status="running", memory_limit=2e9):
    """A stand-in for Dask's client, with a worker in each of those states. A "busy" one is paused, with a task."""
    workers = {
        f"address{i}": {
            "name": f"name{i}",
            "status": "running" if state == "running" else "paused",
            "memory_limit": memory_limit,
            "metrics": {"task_counts": {"executing": 1} if state == "busy" else {}},
        }
        for i, state in enumerate(states)
    }
    return Stub(
        status=status,
        workers=workers,
        nthreads=lambda: dict.fromkeys(workers, 1),
        scheduler_info=lambda _: {"workers": workers},
        processing=lambda: {address: [f"task at {address}"] for address in workers},
        run=lambda _, workers, on_error: dict.fromkeys(workers, version),
    )


@pytest.mark.parametrize(
    ("cluster", "patience", "error", "warning"),
    [
        (client("running"), -1, None, None),
        (client(), -1, None, "no workers yet"),
        (client("running", "paused"), -1, None, "paused a worker"),
        (client("busy"), -1, None, None),
        (client("paused"), 1000, None, "paused a worker"),
        (client("paused"), -1, "paused every worker", "paused a worker"),
        (client("running", version="0.0.1"), -1, r"name0 \(address0\) has cwslide 0.0.1", None),
        (client("running", version=ImportError()), -1, "has no cwslide", None),
        (client("running", version=OSError()), -1, None, None),  # it has just gone
    ],
)
def test_a_cluster_that_cannot_work_is_named_once(cluster, patience, error, warning, caplog):
    watch = Watch(cluster, patience, len)
    with pytest.raises(InputError, match=error) if error else nullcontext():
        watch()
        watch()
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


def test_only_a_stuck_workers_tasks_are_withdrawn():
    withdrawn = []
    Watch(client("running", "paused", "busy"), 0, withdrawn.extend)()
    assert withdrawn == ["task at address1"]


def test_a_cluster_that_has_lost_its_workers_is_told_how_to_replace_them(caplog):
    cluster = client("running")
    watch = Watch(cluster, 0, len)
    watch()
    cluster.workers.clear()
    watch()
    assert "cluster.adapt()" in caplog.text


@pytest.mark.parametrize(("limit", "task_bytes", "warns"), [(2e9, 1.7e9, True), (2e9, 1.5e9, False), (0, 9e9, False)])
def test_a_worker_that_dask_would_stop_short_of_the_plans_memory(caplog, limit, task_bytes, warns):
    Watch(client("running", memory_limit=limit), 0, len).expect_memory(task_bytes)
    assert ["give each 2.12 GB" in message for message in caplog.messages] == [True] * warns


def test_the_memory_limit_follows_dasks_settings():
    with dask.config.set({"distributed.worker.memory.pause": False}):
        assert least_memory_limit(1.9e9) == pytest.approx(2e9)


def test_a_plugin_is_sent_again_until_an_evicted_worker_must_have_been_noticed(monkeypatch):
    def register(_):
        if failures:
            raise failures.pop()

    monkeypatch.setattr(dask_workers, "POLL_SECONDS", 0)
    failures = [OSError(), OSError()]
    dask_workers._register(Stub(status="running", register_plugin=register), None)
    assert failures == []
    failures = [OSError()] * 1000
    with pytest.raises(OSError):
        dask_workers._register(Stub(status="closed", register_plugin=register), None)
    with dask.config.set({"distributed.scheduler.worker-ttl": "0s"}), pytest.raises(InputError, match="cannot reach"):
        dask_workers._register(Stub(status="running", register_plugin=register), None)


@pytest.mark.parametrize(
    ("cluster", "failure", "kind", "message"),
    [
        (client(), NoWorkerError("task", 7200), InputError, "no worker for 2 h"),
        (client(), CancelledError(), InputError, "scheduler at here has gone"),
        (client(status="closed"), KeyError(), InputError, "scheduler at here has gone"),
        (client("running", version="0.0.1"), KeyError(), InputError, "has cwslide 0.0.1"),
        (client("running"), KeyError("a bug"), KeyError, "a bug"),
    ],
)
def test_a_clusters_failure_is_explained(cluster, failure, kind, message):
    explaining = dask_workers._explaining_failures("here", cluster, Watch(cluster, 0, len))
    with pytest.raises(kind, match=message), explaining:
        raise failure
