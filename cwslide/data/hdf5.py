"""HDF5 files that state their format and its version."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from cwslide import __version__
from cwslide.data.output import atomic
from cwslide.errors import InputError


def check_version(path: Path, found: object, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {found}, but cwslide {__version__} reads up to {newest}. Upgrade cwslide."
        )


class _QuietFile(io.FileIO):
    """Keeps a failure to write for later. HDF5 crashes when it cannot close a file, as on a full disk."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


@contextmanager
def create(path: Path, kind: str, version: int) -> Iterator[h5py.File]:
    with atomic(path) as partial, _QuietFile(partial, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                file.attrs.update(format=kind, format_version=version, cwslide_version=__version__)
                yield file
        finally:
            if raw.failure:
                raise raw.failure


@contextmanager
def open_checked(path: Path, kind: str, newest: int) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != kind:
                raise InputError(
                    f"{path} is an HDF5 file, but not of the format '{kind}'. Check the path; "
                    "for GWOSC strain, make SFTs with `cwslide convert` first."
                )
            check_version(path, file.attrs["format_version"], newest)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Restore it or make it again.") from error
