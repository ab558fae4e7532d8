"""Columns of numbers in text files: segment lists, timestamps, noise curves and line lists."""

import re
from pathlib import Path

import numpy as np

from cwslide.data.text import read_text
from cwslide.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
_COMMENT = r"%|#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)"  # a spreadsheet's error is not one
_LATEST_GPS = 3.8e9
_MAX_HARMONICS = 1_000_000


def read_rows(path: Path, expected: str, widths: range, notes: bool = False) -> tuple[np.ndarray, list[int]]:
    """The numbers [row, column] and each row's line number.

    Columns are parted by spaces, tabs, commas or semicolons. Comments, blank rows and any titles above the
    first row are passed over, and with `notes`, so is text after a row's numbers.
    """
    rows: list[list[float]] = []
    lines = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        text = re.split(_COMMENT, line.replace('"', "").replace("\u2212", "-"))[0].strip(" \t,;")
        cells = re.split(r"\s*[,;]\s*|\s+", text)
        is_number = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        count = [*is_number, False].index(False)
        is_title = not re.match(r"[-+.']*\d|nan|inf\b", text, re.IGNORECASE) and 2 * sum(is_number) < len(cells)
        if not text or (is_title and not rows):
            continue
        where = f"{path}, line {number}: '{line.strip()[:60]}'"
        numeric = re.match(r"[-+\d.,;eEdD\s]*", text)[0]  # type: ignore[index]
        if re.search(r"\d,\d", numeric) and re.search(r"\d(\s*;\s*|\s+)[-+\d]", numeric):
            raise InputError(f"{where} has a comma inside a number. Write decimal points, and no thousands marks.")
        if notes:
            count = min(count, widths[-1])
        if count not in widths or (count < len(cells) and not notes) or (rows and count != len(rows[0])):
            raise InputError(f"{where} does not fit. Every row must give {expected}, or start with #.")
        rows.append([float(cell.lower().replace("d", "e")) for cell in cells[:count]])
        lines.append(number)
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Every row must give {expected}.")
    _require(path, lines, np.isfinite(rows).all(axis=1), "a number is too large")
    return np.array(rows), lines


def _require(path: Path, lines: list[int], holds: np.ndarray | np.bool_, problem: str) -> None:
    if not holds.all():
        raise InputError(f"{path}, line {lines[int(np.argmin(holds))]}: {problem}. Correct that row.")


def read_segments(path: Path) -> np.ndarray:
    """GPS [segment, (start, end)], in order and merged where they touch.

    A third column is a duration in GWOSC's lists and a count of SFTs in LAL's, so it is not used. Four columns
    are (index, start, end, duration), or LAL's older (start, end, hours, SFTs).
    """
    rows, lines = read_rows(path, "a GPS start and end", range(2, 5))
    indexed = rows.shape[1] == 4 and np.allclose(rows[:, 2] - rows[:, 1], rows[:, 3], rtol=0, atol=1)
    spans = rows[:, 1:3] if indexed else rows[:, :2]
    _require(
        path, lines, spans[:, 1] >= spans[:, 0], "the segment ends before it starts; the columns are start and end"
    )
    _require(path, lines, (spans[:, 0] >= 1e8) & (spans[:, 1] < _LATEST_GPS), "these are not GPS seconds")
    spans = spans[np.argsort(spans[:, 0])]
    reached = np.maximum.accumulate(spans[:, 1])
    opens = np.concatenate([[True], spans[1:, 0] > reached[:-1]])
    return np.column_stack([spans[opens, 0], reached[np.roll(opens, -1)]])


def read_timestamps(path: Path) -> np.ndarray:
    """GPS start times, from rows of seconds, or of seconds and nanoseconds."""
    rows, lines = read_rows(path, "GPS seconds, and perhaps nanoseconds", range(1, 3))
    _require(path, lines, (rows[:, 0] >= 1e8) & (rows[:, 0] < _LATEST_GPS), "these are not GPS seconds")
    if rows.shape[1] == 2:
        problem = "the second column is not nanoseconds; a list of starts and ends goes under `segments`"
        _require(path, lines, (rows[:, 1] >= 0) & (rows[:, 1] < 1e9) & (rows[:, 1] % 1 == 0), problem)
    return np.sort(rows @ [1, 1e-9][: rows.shape[1]])


def read_asd(path: Path) -> np.ndarray:
    """[(frequency in Hz, ASD), point], in order of frequency."""
    rows, lines = read_rows(path, "a frequency and an ASD, with decimal points", range(2, 3))
    _require(path, lines, (rows >= 0).all(axis=1), "a value is negative")
    if np.median(rows[:, 0]) < np.median(rows[:, 1]) * 1e-6:
        raise InputError(f"{path} seems to give the ASD before the frequency. Swap its columns.")
    if 0 < np.median(rows[:, 1]) < 1e-32:
        raise InputError(f"{path} holds values near {np.median(rows[:, 1]):.0e}: a PSD. Give its square root.")
    return rows[np.argsort(rows[:, 0], kind="stable")].T


def read_lines(path: Path) -> np.ndarray:
    """The bands [line, (low, high)] in Hz of known lines.

    A row is a frequency; a frequency and a half width; a low and a high frequency; or LIGO's seven columns:
    frequency or spacing, type (0 a line, 1 a comb, 2 a comb whose widths grow with the harmonic), offset,
    first and last harmonic, left and right width.
    """
    rows, lines = read_rows(path, "the same 1, 2 or 7 columns of a line list", range(1, 8), notes=True)
    _require(path, lines, np.full(len(rows), rows.shape[1] in (1, 2, 7)), "a line list has 1, 2 or 7 columns")
    _require(path, lines, rows[:, 0] > 0, "the frequency is not positive")
    if rows.shape[1] < 7:
        freq, other = rows[:, 0], rows[:, -1] * (rows.shape[1] - 1)
        if (other >= freq).all():
            return rows
        _require(
            path,
            lines,
            (other >= 0) & (other < 0.1 * freq),
            "the second column is neither a half width nor an upper edge; a decimal comma must be a point",
        )
        return np.column_stack([freq - other, freq + other])
    spacing, kind, offset, first, last, left, right = rows.T
    _require(path, lines, np.isin(kind, (0, 1, 2)), "the type is not 0, 1 or 2")
    _require(path, lines, (left >= 0) & (right >= 0), "a width is negative")
    counts = np.where(kind == 0, 1, last - first + 1)
    _require(
        path, lines, (counts >= 1) & (np.cumsum(counts) < _MAX_HARMONICS), "the harmonics are reversed or too many"
    )
    row = np.repeat(np.arange(len(rows)), counts.astype(int))
    harmonic = np.where(kind[row] == 0, 1, first[row] + np.arange(len(row)) - np.searchsorted(row, row))
    centre, growth = offset[row] + harmonic * spacing[row], np.where(kind[row] == 2, harmonic, 1)
    return np.column_stack([centre - left[row] * growth, centre + right[row] * growth])
