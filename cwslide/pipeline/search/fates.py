"""What became of each listed candidate, and the file that tells it."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cwslide import __version__
from cwslide.data.output import atomic
from cwslide.followup.maximise.frame import template_of
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.results import VERSION
from cwslide.pipeline.settings.display import Record
from cwslide.signals.geometry import angles
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import Source, spin_shift
from cwslide.stackslide.origins import squared_distances

# name: (unit, description)
COLUMNS = {
    "candidate": ("", "its row in the list, from 1"),
    "alpha": ("rad", ""),
    "delta": ("rad", ""),
    "freq": ("Hz", ""),
    "f1dot": ("Hz / s", ""),
    **dict.fromkeys(ORBIT[:3], ("s", "")),  # of binaries
    "fate": ("", "merged, lost, vetoed, outside or detection"),
    "merged_with": ("", "the louder candidate that was followed in its place, or 0"),
    "stage": ("", "the last that it reached; the highest is the coherent one"),
    "sum_two_f": ("", "the loudest in its region there"),
    "shortfall": ("", "by how much that is under the stage's threshold"),
    "detection": ("", "the number of the detection that it led to, or 0"),
    "reason": ("", "for a veto"),
}


class Fate(NamedTuple):
    """An outlier of the result, as the fate of the candidates that led to it."""

    name: str  # "detection", "outside" or "vetoed"
    detection: int  # its number among the detections, or 0
    outlier: Record


def fates_of(search: Search, rows: np.ndarray, summary: Record) -> dict[str, np.ndarray]:
    """Return the columns of fates.ecsv, with a row for each candidate in the list's order.

    `rows` hold (candidate, last stage, loudest sum there, share of its track blanked) for each that was followed.
    """
    problem = search.problem
    listed = problem.listed
    assert listed
    count = len(listed.candidates)
    followed = rows[:, 0].astype(int)
    stage = np.zeros(count, int)
    stage[followed] = rows[:, 1]
    loudest = np.full(count, np.nan)
    loudest[followed] = rows[:, 2]
    thresholds = np.array([forecast.threshold for forecast in search.plan_of(0).forecast])
    shortfall = np.maximum(thresholds[stage] - loudest, 0)

    fate = np.full(count, "lost", object)
    reason = np.full(count, "", object)
    detection = np.zeros(count, int)
    on_lines = followed[is_on_a_line(rows[:, 3])]
    fate[on_lines] = "vetoed"
    reason[on_lines] = "its bins were blanked as a line"
    fates = _fates_of_outliers(summary)
    shared = shared_fates(problem, followed, shortfall[followed] == 0, [one.outlier for one in fates])
    for index, one in enumerate(fates):
        sharing = followed[shared == index]
        fate[sharing] = one.name
        reason[sharing] = one.outlier.get("veto", "")
        detection[sharing] = one.detection
    is_merged = listed.led_by != np.arange(count)
    fate[is_merged] = "merged"

    alpha, delta = angles(listed.candidates.sky)
    return {
        "candidate": np.arange(count) + 1,
        "alpha": alpha,
        "delta": delta,
        "freq": listed.candidates.spins[:, 0],
        "f1dot": listed.candidates.spins[:, 1],
        **dict(zip(ORBIT[:3], listed.candidates.place.T[3:], strict=False)),
        "fate": fate,
        "merged_with": np.where(is_merged, listed.led_by + 1, 0),
        "stage": np.where(is_merged, 0, stage + 1),
        "sum_two_f": loudest,
        "shortfall": np.where(fate == "lost", shortfall, np.nan),
        "detection": detection[listed.led_by],
        "reason": reason,
    }


def is_on_a_line(share_blanked: np.ndarray, most: float = 0.5) -> np.ndarray:
    """Return which candidates were a line's, since over that share of their tracks was blanked."""
    return share_blanked > most


def _fates_of_outliers(summary: Record) -> list[Fate]:
    """Return the fate that each outlier gives, with the detections first."""
    fates = [Fate("detection", number, outlier) for number, outlier in enumerate(summary["detections"], 1)]
    fates += [Fate("outside", 0, outlier) for outlier in summary["outside"]]
    return fates + [Fate("vetoed", 0, outlier) for outlier in summary["vetoed"]]


def shared_fates(
    problem: Problem, followed: np.ndarray, has_passed: np.ndarray, outliers: list[Record], reach: float = 2.0
) -> np.ndarray:
    """Return the index of the outlier whose fate each followed candidate shares, or -1.

    That is the first which lies, or has a rival, within `reach` squared radii of the candidate's region. Failing
    that, a candidate that `has_passed` every threshold is a side lobe of the outlier nearest in frequency.
    """
    assert problem.listed
    shared = np.full(len(followed), -1)
    if not outliers:
        return shared
    candidates = problem.listed.candidates[followed]
    middle = float(np.mean(problem.catalog.span))
    for index, outlier in enumerate(outliers):
        for peak in (outlier, *outlier.get("rivals", ())):
            template = template_of(Source.of_record(outlier | peak))
            distances = squared_distances(problem.listed.origin, problem.space, candidates, template, middle)
            shared[(shared < 0) & (distances < reach)] = index
    to_middle = spin_shift(middle - problem.space.ref_time)[0]
    outlier_freq = np.array([Source.of_record(outlier).spins for outlier in outliers]) @ to_middle
    is_side_lobe = has_passed & (shared < 0)
    gaps = np.abs((candidates.spins[is_side_lobe] @ to_middle)[:, None] - outlier_freq)
    shared[is_side_lobe] = gaps.argmin(axis=1)
    return shared


def write_fates(path: Path, columns: Mapping[str, np.ndarray], at_once: int = 50_000) -> None:
    """Write the columns as ECSV, that many rows `at_once`, since astropy holds every cell as a string."""
    from astropy.table import Column, Table

    with atomic(path) as partial, partial.open("w", encoding="utf-8") as file:
        for first in range(0, len(columns["candidate"]), at_once):
            table = Table(meta={"format_version": VERSION, "cwslide_version": __version__})
            for name, column in columns.items():
                part = column[first : first + at_once]
                if part.dtype == object:
                    part = part.astype(str)
                unit, description = COLUMNS[name]
                table[name] = Column(part, unit=unit or None, description=description or None)
            text = io.StringIO()
            table.write(text, format="ascii.ecsv")
            lines = text.getvalue().splitlines(keepends=True)
            file.writelines(lines if first == 0 else lines[-len(table) :])  # the header only once
