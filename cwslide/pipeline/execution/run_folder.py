"""A run's folder: who may write it, what it was started with, and whether it can be resumed."""

import fcntl
import hashlib
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from cwslide import __version__
from cwslide.data.hdf5 import check_version
from cwslide.data.output import write_text
from cwslide.errors import InputError
from cwslide.pipeline.execution.fingerprints import changes, fingerprints
from cwslide.pipeline.settings.display import Record

VERSION = 4  # of the folder's format, which includes how a space is cut into bands, and a band into units
MANIFEST = "run.json"
UNITS = "units"
_RELEASE = "cwslide version"


@dataclass(frozen=True)
class Manifest:
    """What a run was started with. It is written once, to run.json."""

    format_version: int
    inputs: Record  # the settings, and under "data" the fingerprints of the files
    made: Record  # what was settled as the run began, such as its plan

    @property
    def digest(self) -> str:
        """A digest of everything that the run's results depend on."""
        text = json.dumps([self.inputs, self.made], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


@contextmanager
def lock(folder: Path, job: str | None = None) -> Iterator[None]:
    """Hold a folder alone, or together with other jobs. The system lets go when the process ends.

    This only catches mistakes early. Nothing relies on it, since machines need not share their locks.
    """
    modes = {".lock": fcntl.LOCK_EX}
    if job:
        modes = {".lock": fcntl.LOCK_SH, f".lock-{job}": fcntl.LOCK_EX}
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name, mode in modes.items():
                file = stack.enter_context((folder / name).open("a+"))
                _flock(file, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing {folder}. Wait for it, or choose another folder.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from error
        if not job:  # with the folder to itself, any half-written file is that of a run that was killed
            for leftover in (folder / UNITS).glob(".*.partial"):
                leftover.unlink()
        yield


def _flock(file: IO[str], mode: int) -> None:
    try:
        fcntl.flock(file, mode)
    except BlockingIOError:
        raise
    except OSError:  # a file system with no locks
        pass


def begin(
    folder: Path, inputs: Record, files: list[Path], outputs: list[str], overwrite: bool, make: Callable[[], Record]
) -> Manifest:
    """Return the manifest with which the folder's run began, and write it now if the run is new.

    A new run calls `make` for its plan. It is refused if any of its `outputs` exist, unless it may `overwrite` them.
    A run that is resumed is refused if its `inputs`, or the contents of its `files`, have changed.
    """
    inputs = json.loads(json.dumps(inputs))  # as they will be read back: tuples become lists
    with (folder / ".lock-plan").open("a+") as turn:
        _flock(turn, fcntl.LOCK_EX)  # so that several jobs need not all plan
        if overwrite or not (folder / MANIFEST).exists():
            earlier = [folder / name for name in (*outputs, UNITS, MANIFEST) if (folder / name).exists()]
            if earlier and not overwrite:
                raise InputError(f"{earlier[0]} already exists. Choose another folder, or pass --overwrite.")
            made = make()  # first, so that a mistake in the settings costs no earlier results
            for path in earlier:
                _remove(path)
            with suppress(FileExistsError):  # another job was first, and its plan stands
                _write_manifest(folder, inputs, files, made)
                return read_manifest(folder)

    manifest = read_manifest(folder)
    changed = changes(manifest.inputs, inputs | {"data": fingerprints(files, manifest.format_version)})
    if changed:
        raise InputError(
            f"{folder} holds a run with other inputs: {', '.join(changed[:5])} changed. Restore them to "
            "resume it, choose another folder, or pass --overwrite to start again."
        )
    return manifest


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


def _write_manifest(folder: Path, inputs: Record, files: list[Path], made: Record) -> None:
    """Write run.json, or raise FileExistsError if it is there."""
    all_inputs = {_RELEASE: __version__, **inputs, "data": fingerprints(files, VERSION)}
    text = json.dumps({"format_version": VERSION, "inputs": all_inputs, "made": made}, indent=1)
    write_text(folder / MANIFEST, text, exclusive=True)


def read_manifest(folder: Path) -> Manifest:
    """Return the manifest of the run in a folder, which this or any earlier release wrote."""
    path = folder / MANIFEST
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        check_version(path, stored["format_version"], VERSION)
        stored["inputs"].pop(_RELEASE, None)  # a later release goes on from the same work
        return Manifest(stored["format_version"], stored["inputs"], stored["made"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is missing or damaged. Check the folder, or start again with --overwrite.") from error
