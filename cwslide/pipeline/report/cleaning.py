"""The part of a search's report that shows what cleaning removed from the data, or down-weighted in them."""

from functools import partial

from cwslide.pipeline.report.drawing import noise
from cwslide.pipeline.report.page import Part, plot
from cwslide.pipeline.report.run import MOST_ROWS, cleaning_entries
from cwslide.pipeline.report.tables import Table
from cwslide.pipeline.settings.display import Record


def cleaning_parts(summary: Record) -> list[Part]:
    """Return a table and a plot of what was taken out before the search, or nothing if the data were left alone.

    A summary from release 0.2.0 or earlier lists only the lines.
    """
    rows = _rows(summary)
    if not rows:
        return []
    title = "Removed or down-weighted"
    if len(rows) > MOST_ROWS:
        title += f": the first {MOST_ROWS} of {len(rows)}"
    table = Table(title, ["what", "detector", "from (Hz)", "to (Hz)", "how much"], rows[:MOST_ROWS])
    caption = (
        "The share of each detector's data that cleaning cost. For lines and glitches it is the share of the SFTs, "
        "and for bumps that of a source's SNR squared, beyond what the running median allows for. Frequencies are "
        "the detector's, but a source's is its own."
    )
    return [table, plot(caption, partial(noise.cleaning, summary), is_wide=True)]


def _rows(summary: Record) -> list[list[str]]:
    """Return the table's rows: the sources first, and then the bumps, the lines and the glitches."""
    rows = []
    for source in cleaning_entries(summary, "sources"):
        rows.append(["source", "all", f"{source['freq']:.4f}", "", f"subtracted, with h0 of {source['h0']:.2e}"])
    for bump in cleaning_entries(summary, "bumps"):
        amount = f"up to {bump['peak']:.3g} times the median's noise power, which costs {1 - bump['kept']:.0%}"
        rows.append(_row("bump", bump, amount))
    for line in summary["cleaned_lines"]:
        amount = "replaced with noise"
        if "share" in line:
            amount += f" in {line['share']:.1%} of the SFTs"
        rows.append(_row("line", line, amount))
    for glitches in cleaning_entries(summary, "glitches"):
        rows.append(_row("glitches", glitches, f"{glitches['count']} SFTs dropped, or {glitches['share']:.1%}"))
    return rows


def _row(kind: str, entry: Record, amount: str) -> list[str]:
    low, high = entry["freq"]
    return [kind, entry["detector"], f"{low:.4f}", f"{high:.4f}", amount]
