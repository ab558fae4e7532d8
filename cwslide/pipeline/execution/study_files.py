"""The files of a study: NAME.json, which it writes itself, and its report NAME.html."""

import json
from pathlib import Path

from cwslide.data.hdf5 import check_version
from cwslide.data.output import refuse_existing, write_text
from cwslide.pipeline.settings.display import Record

VERSION = 1  # of the format of a study's files: NAME.json, its tables, and each injection's record


def claim_outputs(folder: Path, name: str, overwrite: bool) -> None:
    """Raise an InputError if either of the study's files exists, unless it may `overwrite` them."""
    for suffix in (".json", ".html"):
        refuse_existing(folder / f"{name}{suffix}", overwrite)


def write_study(folder: Path, name: str, found: Record) -> Record:
    """Write NAME.json, and return what it holds."""
    text = json.dumps({"format_version": VERSION, **found}, indent=1, default=lambda array: array.tolist())
    write_text(folder / f"{name}.json", text)
    return json.loads(text)


def read_study(folder: Path, name: str) -> Record | None:
    """Return what NAME.json holds, or None if it is missing or damaged."""
    path = folder / f"{name}.json"
    try:
        found = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    check_version(path, found.get("format_version"), VERSION)
    return found
