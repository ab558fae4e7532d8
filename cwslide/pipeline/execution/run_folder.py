"""A run's folder: who may write it, what it was started with, and whether it can be resumed."""

import fcntl
import hashlib
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from cwslide import __version__
from cwslide.data.hdf5 import check_version
from cwslide.data.output import write_text
from cwslide.errors import InputError
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.settings.search_config import SearchConfig

VERSION = 1
MANIFEST, UNITS = "run.json", "units"
_RELEASE = "cwslide version"
_SAMPLE_BYTES, _SAMPLES = 1 << 16, 64


@contextmanager
def lock(folder: Path, job: str | None = None) -> Iterator[None]:
    """Hold a folder alone, or together with other jobs. The system lets go when the process ends."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            wanted = [(".lock", fcntl.LOCK_SH), (f".lock-{job}", fcntl.LOCK_EX)] if job else [(".lock", fcntl.LOCK_EX)]
            for name, mode in wanted:
                fcntl.flock(stack.enter_context((folder / name).open("a+")), mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing {folder}. Wait for it, or choose another folder.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from error
        for leftover in () if job else (folder / UNITS).glob(".*.partial"):  # of a run that was killed
            leftover.unlink()
        yield


def begin(folder: Path, inputs: dict[str, Any], outputs: list[str], overwrite: bool, make: Callable[[], Plan]) -> Plan:
    """The plan with which the run began, made now if the run is new. Changed `inputs` are refused."""
    inputs = json.loads(json.dumps(inputs))
    with (folder / ".lock-plan").open("a+") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)  # the first of several jobs plans for all
        if not overwrite and (folder / MANIFEST).exists():
            manifest = read_manifest(folder)
            manifest["inputs"].pop(_RELEASE, None)  # a later release goes on from the same units
            if changed := differences(manifest["inputs"], inputs):
                raise InputError(
                    f"{folder} holds a run with other inputs: {', '.join(changed[:5])} changed. Restore them to "
                    "resume it, choose another folder, or pass --overwrite to start again."
                )
            return Plan.from_json(manifest["made"])
        present = [folder / name for name in (*outputs, UNITS, MANIFEST) if (folder / name).exists()]
        if present and not overwrite:
            raise InputError(f"{present[0]} already exists. Choose another folder, or pass --overwrite.")
        made = make().to_json()  # first, so that a mistake in the settings costs no earlier results
        for path in present:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        manifest = {"format_version": VERSION, "inputs": {_RELEASE: __version__, **inputs}, "made": made}
        write_text(folder / MANIFEST, json.dumps(manifest, indent=1))
        return Plan.from_json(read_manifest(folder)["made"])  # exactly as a resumed run will see it


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version = manifest["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is missing or damaged. Check the folder, or start again with --overwrite.") from error
    check_version(path, version, VERSION)
    return manifest


def differences(old: Any, new: Any, name: str = "") -> list[str]:
    """The dotted names of the entries that differ."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [name]
    keys = dict.fromkeys([*old, *new])
    return [found for key in keys for found in differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))]


def inputs_of(config: SearchConfig) -> dict[str, Any]:
    """What a run depends on. Data files count by name and contents, so that their folder may move."""
    settings = config.model_dump(mode="json", exclude_none=True)
    lines = settings["data"].get("lines", {})
    names = [*settings["data"].pop("files"), *(lines.values() if isinstance(lines, dict) else [lines])]
    paths = list(map(Path, names))
    return {"settings": settings, "data": {f"{path.name} ({i + 1})": fingerprint(path) for i, path in enumerate(paths)}}


def fingerprint(path: Path) -> str:
    """Of a file's size and contents. A large file is sampled, and its modification time counts too."""
    status = path.stat()
    whole = status.st_size <= 16 * _SAMPLES * _SAMPLE_BYTES
    digest = hashlib.sha256(f"{status.st_size} {'' if whole else status.st_mtime_ns}".encode())
    with path.open("rb") as file:
        for start in range(0, status.st_size, _SAMPLE_BYTES if whole else status.st_size // _SAMPLES):
            file.seek(start)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:16]
