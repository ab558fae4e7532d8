"""The table of a search's outliers with their fates, as ECSV and as LaTeX."""

import math
from typing import TYPE_CHECKING

import numpy as np

from cwslide import __version__
from cwslide.pipeline.report.publication.markup import LaTeX
from cwslide.pipeline.report.run import MOST_ROWS, is_binary, outliers_by_fate, pulsar_name, statistic_of
from cwslide.pipeline.report.symbols import SYMBOLS, symbol, unit_of
from cwslide.pipeline.report.tables import Table
from cwslide.pipeline.search.results import VERSION, source_columns
from cwslide.pipeline.settings.display import Record

if TYPE_CHECKING:
    import astropy.table

_PRINTED = ("freq", "f1dot", "f2dot", "f3dot", "alpha", "delta", "asini", "period", "tasc", "ecc", "h0")
_SCALED = ("f1dot", "f2dot", "f3dot", "h0")  # whose columns have a power of ten in the heading


def rows_of(summary: Record) -> list[Record]:
    """Return each outlier with its "fate", and its "number" among those of that fate, as the report counts them."""
    rows = []
    for fate, outliers in outliers_by_fate(summary).items():
        rows += [outlier | {"fate": fate, "number": number} for number, outlier in enumerate(outliers, 1)]
    return rows


def as_astropy(summary: Record) -> "astropy.table.Table":
    """Return all of the outliers, with units. What was not fitted or recorded is NaN."""
    from astropy.table import Column, Table  # slow to import

    rows = rows_of(summary)
    fates = "detection, outside the space, vetoed, or under the threshold for the loudest peak that is none of those"
    columns = [
        Column([row["fate"] for row in rows], "fate", str, description=fates),
        Column([row["number"] for row in rows], "number", int, description="among those of its fate, from 1"),
        *source_columns(rows, is_binary(summary)),
    ]
    for name in sorted({name for row in rows for name in row.get("two_f_by_detector", ())}):
        alone = [row.get("two_f_by_detector", {}).get(name, np.nan) for row in rows]
        columns.append(Column(alone, f"two_f_{name}", float, description=f"2F in {name} alone"))
    rivals = [len(row.get("rivals", ())) for row in rows]
    columns.append(Column(rivals, "rivals", int, description="how many other peaks the data cannot tell from it"))
    columns.append(Column([row.get("veto", "") for row in rows], "reason", str, description="for a veto"))

    meta = {"format_version": VERSION, "cwslide_version": __version__}
    name = pulsar_name(summary["config"]["space"])
    if name:
        meta["pulsar"] = name
    return Table(columns, meta=meta)


def as_latex(summary: Record) -> str:
    """Return the outliers as a journal prints them: the parameters that were fitted, 2F, the p-value and the fate."""
    latex = LaTeX()
    all_rows = rows_of(summary)
    rows = all_rows[:MOST_ROWS]
    powers = {name: column_power(rows, name) for name in printed_parameters(rows)}
    lines = []
    for row in rows:
        values = [with_error(measured(row, name), row.get(f"{name}_error"), power) for name, power in powers.items()]
        lines.append([*values, f"${row['two_f']:.1f}$", _chance(row.get("p_value")), latex.text(fate_words(row))])
    headings = [*map(symbol, powers), symbol(statistic_of(summary)), "$p$-value", "Fate"]
    units = [f"({unit_of(name, power)})" if SYMBOLS[name].unit or power else "" for name, power in powers.items()]
    table = Table(_caption(summary, len(all_rows), latex), headings, lines)
    return latex.table(table, "outliers", [*units, "", "", ""])


def printed_parameters(rows: list[Record]) -> list[str]:
    """Return the frequency, and each parameter that was fitted for some outlier or that differs among them."""
    names = ["freq"]
    for name in _PRINTED[1:]:
        having = [row for row in rows if measured(row, name) is not None]
        values = {row[name] for row in having}
        if len(values) > 1 or any(row.get(f"{name}_error") for row in having):
            names.append(name)
    return names


def measured(row: Record, name: str) -> float | None:
    """Return an outlier's parameter, or None if it was held at the middle of a range that the data do not resolve."""
    return None if name in row.get("held", ()) else row.get(name)


def column_power(rows: list[Record], name: str) -> int:
    """Return the power of ten that a column's heading takes out: that of its largest value or error."""
    sizes = np.abs([row.get(key) or 0 for row in rows for key in (name, f"{name}_error")])
    largest = sizes[np.isfinite(sizes)].max(initial=0)
    return math.floor(math.log10(largest)) if name in _SCALED and largest else 0


def with_error(value: float | None, error: float | None, power: int = 0) -> str:
    """Return a value over 10^`power`, with its error in units of the last digit: 38.400051(44) has one of 0.000044."""
    if value is None:
        return r"$\cdots$"
    value /= 10.0**power
    if not (error and math.isfinite(error)):
        return LaTeX().number(value, 12 if power == 0 else 6)
    error /= 10.0**power
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"${value:z.{decimals}f}({error * 10**decimals:.0f})$"


def fate_words(row: Record) -> str:
    """Return an outlier's fate in a few words. A veto's reason is given up to its colon, which the numbers follow."""
    if row["fate"] == "vetoed":
        return f"vetoed: {row['veto'].partition(':')[0]}"
    words = f"detection {row['number']}" if row["fate"] == "detection" else row["fate"]
    return f"{words}, ambiguous" if row.get("rivals") else words


def _chance(p_value: float | None) -> str:
    if p_value is None:
        return r"$\cdots$"
    return LaTeX().number(p_value, 2) if p_value > 1e-300 else "$<10^{-300}$"


def _caption(summary: Record, count: int, latex: LaTeX) -> str:
    name = pulsar_name(summary["config"]["space"])
    search = f"the search for {latex.text(name)}" if name else "the search"
    if not summary["followup"]:
        return f"The candidates of {search} were not followed up, so it has no outliers."
    if not count:
        return f"No candidate of {search} gave a peak in the follow-up."
    sentences = [
        f"The outliers of {search}, with their spins at GPS {summary['ref_time']:.12g}.",
        "Parentheses hold the one-sigma error in the last digits.",
        "Parameters that were fixed, or whose ranges the data do not resolve, are left out.",
        "The $p$-value allows for the whole search, in Gaussian noise.",
    ]
    if summary["loudest_peak"]:
        sentences.append("Of the peaks under the threshold, only the most significant is given.")
    if any(row.get("rivals") for row in rows_of(summary)):
        sentences.append("An ambiguous outlier has other peaks that the data cannot tell from it.")
    if count > MOST_ROWS:
        sentences.append(f"These are the first {MOST_ROWS} of {count}.")
    return " ".join(sentences)
