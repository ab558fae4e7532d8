"""The files that paths, globs and lists name."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

from cwslide.data.text import read_text
from cwslide.errors import InputError

_LONGEST_PATH = 4096


def find_files(patterns: Iterable[str | Path], folder: Path = Path()) -> list[Path]:
    """Expand paths, globs, `;`-separated lists and `list:FILE`, relative to `folder`."""
    paths: list[Path] = []
    for pattern in (part for entry in patterns for part in _parts(str(entry), folder)):
        if pattern.startswith("list:"):
            paths += _listed(folder / pattern.removeprefix("list:"), folder)
        else:
            paths += _required(pattern, folder)
    if not paths:
        raise InputError("No data files were given. Name at least one SFT file or HDF5 database.")
    return list(dict.fromkeys(path.resolve() for path in paths))


def _parts(entry: str, folder: Path) -> list[str]:
    """LAL parts patterns by semicolons, but a name may hold one too."""
    return [entry] if ";" not in entry or _matches(entry.removeprefix("list:"), folder) else entry.split(";")


def _listed(listing: Path, folder: Path) -> list[Path]:
    paths = []
    seen = {""}
    for number, line in enumerate(read_text(listing).split("\n"), 1):
        entry = line.strip().strip('"')
        if entry in seen or entry[0] in "#%":
            continue
        seen.add(entry)
        if len(entry) > _LONGEST_PATH:
            raise InputError(f"{listing}, line {number} is too long for a path. Is it the right file?")
        name = re.sub(r"^file://(localhost(?=/))?", "", entry)
        try:
            # LAL reads a list's entries from the working folder; the list's own folder comes first here.
            is_escaped = name != entry and "%" in name and not _matches(name, listing.parent) + _matches(name, folder)
            name = unquote(name) if is_escaped else name
            paths += _matches(name, listing.parent) or _required(name, folder)
        except InputError as error:
            advice = "" if paths else " If the line is a title, put # before it."
            raise InputError(f"{listing}, line {number}: {error}{advice}") from error
    if not paths:
        raise InputError(f"The list {listing} names no files. Put a path or a glob on each line.")
    return paths


def _matches(pattern: str, folder: Path) -> list[Path]:
    literal = folder / Path(pattern).expanduser()
    if os.path.isfile(literal):  # noqa: PTH113 (it does not raise on a name that is too long)
        return [literal]
    found = glob.glob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
    return sorted(folder / name for name in found if (folder / name).is_file())


def _required(pattern: str, folder: Path) -> list[Path]:
    if found := _matches(pattern, folder):
        return found
    if (folder / pattern).is_dir():
        raise InputError(f"{folder / pattern} is a folder. Name its files, as in '{pattern}/*.sft'.")
    raise InputError(f"No file matches {folder / pattern}. Check the path.")
