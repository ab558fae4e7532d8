"""Finished work units on disk.

A unit's name stands for its templates. A change to how stages are cut into units needs a new VERSION.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from cwslide.data.output import atomic
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome

VERSION = 1


@dataclass(frozen=True)
class Store:
    """Finished units by name. With no folder it forgets them."""

    folder: Path | None = None

    def get(self, name: str) -> Outcome | None:
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{name}.npz") as unit:
                if unit["format_version"] != VERSION:
                    return None
                found = Candidates(unit["kept"]), Candidates(unit["loudest"])
                return Outcome(*found, int(unit["templates"]), int(unit["crossings"]), unit["work"], unit["seconds"])
        except (OSError, ValueError, KeyError, EOFError, BadZipFile):  # missing or damaged: do it again
            return None

    def put(self, name: str, outcome: Outcome) -> None:
        if self.folder is not None:
            fields: dict[str, Any] = vars(outcome) | {"kept": outcome.kept.rows, "loudest": outcome.loudest.rows}
            with atomic(self.folder / f"{name}.npz") as partial_path, partial_path.open("wb") as file:
                np.savez(file, format_version=VERSION, **fields)
