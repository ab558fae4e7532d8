"""Append-only files of records, which survive a torn write.

A record is a mark, its length, its checksum, and then compressed JSON followed by its arrays of float64. A reader skips
anything that fails its checksum, and goes on at the next mark.
"""

import json
import mmap
import os
import struct
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cwslide.data.hdf5 import check_version
from cwslide.data.output import writing
from cwslide.pipeline.settings.display import Record

VERSION = 3  # of the format of a record
SUFFIX = ".journal"
_MARK = b"\x89CWJ"
_HEAD = struct.Struct("<4sHII")  # the mark, the format version, the length, and the checksum of the version and body
Span = tuple[int, int]  # the first byte of a stretch of a file, and the one after its last


@contextmanager
def appending(path: Path, sync_seconds: float = 5) -> Iterator[Callable[[Record], None]]:
    """Yield the function that adds a record to a journal.

    Once that returns, killing the process cannot lose the record. A failure of the machine itself can lose about the
    last `sync_seconds` of work, and nothing once the context has ended.
    """
    synced = time.monotonic()

    def append(record: Record) -> None:
        nonlocal synced
        with writing(path), path.open("ab") as file:
            file.write(_encode(record))
            if time.monotonic() > synced + sync_seconds:
                file.flush()
                os.fsync(file.fileno())
                synced = time.monotonic()

    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    yield append
    if path.exists():  # a batch system never runs a job again that has ended well
        with writing(path), path.open("ab") as file:
            os.fsync(file.fileno())


class Reader:
    """Reads each record once, however often it comes back to a file that is growing.

    A shared file system may show a file's later bytes before its earlier ones, which read as zeros until they come.
    So whatever lies between whole records is looked at again each time, as is the end of the file.
    """

    def __init__(self) -> None:
        self._unread: dict[Path, list[Span]] = {}  # the stretches of each file that have not yet held a whole record

    def records(self, path: Path) -> Iterator[Record]:
        """Yield the whole records of a journal that this reader has not yet seen."""
        unread = self._unread.setdefault(path, [(0, sys.maxsize)])
        with path.open("rb") as file:  # NFS learns the size of a file as it is opened
            if not os.fstat(file.fileno()).st_size:  # an empty file cannot be mapped
                return
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents:
                index = 0
                while index < len(unread):
                    found = _first_record(contents, unread[index])
                    if found is None:
                        index += 1
                        continue
                    span, version, body = found
                    check_version(path, version, VERSION)
                    unread[index : index + 1] = _without(unread[index], span)
                    yield _decode(body)


def _first_record(contents: mmap.mmap, within: Span) -> tuple[Span, int, bytes] | None:
    """Return the span, the format version and the body of the first whole record in a stretch of a journal."""
    limit = min(within[1], len(contents))
    start = contents.find(_MARK, within[0], limit)
    while 0 <= start <= limit - _HEAD.size:
        _, version, length, checksum = _HEAD.unpack_from(contents, start)
        end = start + _HEAD.size + length
        if length and end <= limit:  # a head of zeros would pass for an empty record, whose checksum is zero
            body = contents[start + _HEAD.size : end]
            if zlib.crc32(body, version) == checksum:
                return (start, end), version, body
        start = contents.find(_MARK, start + 1, limit)  # that one is torn, damaged, or not all there yet
    return None


def _without(whole: Span, part: Span) -> list[Span]:
    """Return what is left of a span before and after a part of it."""
    sides = [(whole[0], part[0]), (part[1], whole[1])]
    return [(start, end) for start, end in sides if start < end]


def _encode(record: Record) -> bytes:
    """Return a record's bytes. In its JSON, each array is replaced by {"@": its shape}."""
    arrays: list[bytes] = []

    def set_aside(array: np.ndarray) -> Any:
        arrays.append(np.asarray(array, "<f8").tobytes())
        return {"@": np.shape(array)}

    text = json.dumps(record, separators=(",", ":"), default=set_aside).encode()
    body = zlib.compress(b"".join([text, b"\0", *arrays]), 1)
    return _HEAD.pack(_MARK, VERSION, len(body), zlib.crc32(body, VERSION)) + body


def _decode(body: bytes) -> Record:
    text, _, rest = zlib.decompress(body).partition(b"\0")
    values = np.frombuffer(rest, "<f8")

    def restore(entry: Record) -> Any:
        nonlocal values
        if "@" not in entry:
            return entry
        shape = entry["@"]
        size = int(np.prod(shape))
        array = values[:size].reshape(shape).copy()
        values = values[size:]
        return array

    return json.loads(text, object_hook=restore)
