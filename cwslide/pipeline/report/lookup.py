"""Finding what a figure needs in whatever was given to `cwslide.plots`: a result, a job's dict, or a folder."""

import os
import reprlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from cwslide.errors import InputError
from cwslide.pipeline.execution.study_files import read_study
from cwslide.pipeline.report.run import completed, has_evidence
from cwslide.pipeline.search.results import Result, read_result
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.studies.limits.files import read_limits

# For each study: the function that makes it, and a key that only its dict has.
_STUDIES = {"campaign": ("campaign", "levels"), "validation": ("validate", "verdict")}


def search_of(given: Any) -> Result:
    """Return a search's result, with every key of today's summary, from itself or from its folder."""
    if _is_path(given):
        if not (Path(given).is_file() or (Path(given) / "result.h5").exists()):
            raise InputError(f"{given} holds no finished search. Give the folder that was a search's `out`.")
        given = read_result(given)
    if not isinstance(given, Result):
        raise InputError(f"This figure needs a search, and got {_name(given)}. Give its Result, or its folder.")
    return replace(given, summary=completed(given.summary))


def bands_of(given: Any) -> list[Record]:
    """Return the tiers of a plan, or the bands of a search."""
    if isinstance(given, Mapping) and "tiers" in given:
        return given.get("bands") or given["tiers"]
    return required(search_of(given).summary["bands"], "Release 0.1.0 kept no bands. Run the search again.")


def limits_of(given: Any, polarisation: str | None) -> dict[str, Record]:
    """Return upper limits by their polarisation: all that there are, or that one.

    `given` is what `limits` returned, or a search whose folder holds some.
    """
    if isinstance(given, Mapping) and "confidence" in given:
        kinds = {given.get("polarisation", "isotropic"): dict(given)}
    elif _is_path(given) or isinstance(given, Result):
        folder = folder_of(search_of(given), "limits")
        kinds = required(read_limits(folder), f"{folder} holds no upper limits. Run `cwslide limits` on it first.")
    else:
        raise InputError(f"This figure needs limits, and got {_name(given)}. Give them, or their search or its folder.")
    if polarisation is None:
        return kinds
    check_choice("polarisation", polarisation, kinds, " `cwslide limits --polarisation` sets the other kinds.")
    return {polarisation: kinds[polarisation]}


def is_campaign(given: Any) -> bool:
    """Return whether something is what `campaign` returned, or its folder."""
    if _is_path(given):
        return (Path(given) / "campaign.json").exists()
    return isinstance(given, Mapping) and _STUDIES["campaign"][1] in given


def study_of(given: Any, name: str) -> Record:
    """Return a "campaign" or a "validation", from itself or from its folder."""
    function, key = _STUDIES[name]
    found = read_study(Path(given), name) if _is_path(given) else given
    if not (isinstance(found, Mapping) and key in found):
        raise InputError(
            f"This figure needs a {name}, and got {_name(given)}. Give what cwslide.{function} returned, or its folder."
        )
    return dict(found)


def outlier_of(result: Result, number: int, kind: str) -> Record:
    """Return the outlier of that number, from 1, among a search's "detections", "outside" or "vetoed"."""
    check_choice("kind", kind, ("detections", "outside", "vetoed"))
    outliers = required(result.summary[kind], f'The search has no outlier under "{kind}", so there is none to draw.')
    if not (isinstance(number, Integral) and 1 <= number <= len(outliers)):
        raise InputError(f'number is {number!r}. Give one from 1 to {len(outliers)}, the count under "{kind}".')
    outlier = outliers[number - 1]
    if not has_evidence(outlier):
        raise InputError("Release 0.1.0 kept no diagnostics. Run the search again.")
    return outlier


def folder_of(result: Result, command: str) -> Path:
    """Return the folder of a search, in which a later `command` leaves its files."""
    if result.folder is None:
        raise InputError(f"This search has no folder. Run it with `out`, and then run `cwslide {command}` on that.")
    return result.folder


def check_choice(name: str, value: Any, choices: Collection[str], advice: str = "") -> None:
    """Raise an InputError unless an argument is one of the `choices`."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} is {reprlib.repr(value)}. Here it can be {', '.join(choices)}.{advice}")


def required(value: Any, message: str) -> Any:
    """Return a value, or raise an InputError with that message if it is empty."""
    if not value:
        raise InputError(message)
    return value


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _name(given: Any) -> str:
    if isinstance(given, Mapping):
        return f"a dict with the keys {reprlib.repr(list(given))}"
    return str(given) if isinstance(given, Result | os.PathLike) else reprlib.repr(given)
