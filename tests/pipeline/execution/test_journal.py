"""Records survive whatever happens to their neighbours."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide import InputError
from cwslide.pipeline.execution import journal


def written(path, *numbers):
    """Append a record for each number, and return the file's bytes."""
    with journal.appending(path) as append:
        for number in numbers:
            append({"unit": number})
    return path.read_bytes()


def numbers(path, reader=None):
    return [record["unit"] for record in (reader or journal.Reader()).records(path)]


def test_arrays_come_back_exactly(tmp_path):
    arrays = [np.random.default_rng(0).normal(size=shape) for shape in [(3, 2), (0, 4), (5,)]]
    with journal.appending(tmp_path / "units" / "a.journal") as append:
        append({"name": "x", "inner": {"arrays": arrays}})
    (record,) = journal.Reader().records(tmp_path / "units" / "a.journal")
    assert record["name"] == "x"
    assert all(np.array_equal(read, array) for read, array in zip(record["inner"]["arrays"], arrays, strict=True))


def test_damage_to_any_byte_loses_only_its_own_record(tmp_path):
    path = tmp_path / "a.journal"
    start = len(written(path, 0))
    end = len(written(path, 1))
    whole = written(path, 2)
    for index in range(start, end):
        damaged = bytearray(whole)
        damaged[index] ^= 0x10
        path.write_bytes(damaged)
        assert numbers(path) == [0, 2]


def test_a_run_appends_after_a_record_that_was_torn_anywhere(tmp_path):
    path = tmp_path / "a.journal"
    start = len(written(path, 0))
    whole = written(path, 1)
    for end in range(start, len(whole)):
        path.write_bytes(whole[:end])
        assert numbers(path) == [0]
        written(path, 2)
        assert numbers(path) == [0, 2]


def test_a_reader_sees_each_record_of_a_growing_file_once(tmp_path):
    whole = written(tmp_path / "whole.journal", 0, 1, 2)
    reader = journal.Reader()
    seen = []
    for end in range(len(whole) + 1):
        (tmp_path / "a.journal").write_bytes(whole[:end])
        seen += numbers(tmp_path / "a.journal", reader)
    assert seen == [0, 1, 2]


@given(st.integers(1, 25).flatmap(lambda count: st.permutations(range(count))))
def test_a_reader_sees_each_record_once_in_whatever_order_the_pages_of_its_file_appear(tmp_path_factory, order):
    path = tmp_path_factory.mktemp("late") / "a.journal"
    pages = np.array_split(np.frombuffer(written(path, *range(8)), np.uint8), len(order))
    reader = journal.Reader()
    seen = []
    for count in range(1, len(order) + 1):
        shown = order[:count]
        path.write_bytes(b"".join((pages[i] * (i in shown)).tobytes() for i in range(max(shown) + 1)))
        seen += numbers(path, reader)
    assert sorted(seen) == list(range(8))


def test_a_mark_before_bytes_that_have_not_appeared_is_no_record(tmp_path):
    whole = written(tmp_path / "a.journal", 0)
    (tmp_path / "a.journal").write_bytes(whole[:4] + bytes(len(whole) - 4) + whole)
    assert numbers(tmp_path / "a.journal") == [0]


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(journal, "VERSION", journal.VERSION + 1)
        written(tmp_path / "a.journal", 0)
    with pytest.raises(InputError, match=r"a\.journal"):
        numbers(tmp_path / "a.journal")


@pytest.mark.parametrize(("sync_seconds", "syncs"), [(-1, 3), (1000, 1)])
def test_records_are_forced_to_the_disk_only_now_and_then_and_at_the_end(tmp_path, monkeypatch, sync_seconds, syncs):
    calls = []
    monkeypatch.setattr(journal.os, "fsync", calls.append)
    with journal.appending(tmp_path / "a.journal", sync_seconds) as append:
        append({})
        append({})
    assert len(calls) == syncs
