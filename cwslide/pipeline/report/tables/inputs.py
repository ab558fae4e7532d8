"""What a search was given, as tables of text: its data, and any list of candidates."""

from cwslide.pipeline.report.tables.cells import Table, show
from cwslide.pipeline.settings.display import Record, show_duration


def data_set(found: Record) -> Table:
    """Return each detector's SFTs, times and noise."""
    title = (
        f"{found['sfts']} SFTs of {found['t_sft']:g} s over {show_duration(found['end'] - found['start'])}, "
        f"{found['freq'][0]:.4f} to {found['freq'][1]:.4f} Hz"
    )
    specs = {"sfts": "d", "unusable_sfts": "d", "start": ".0f", "end": ".0f", "duty_cycle": ".0%", "sqrt_sn": ".3g"}
    rows = [
        [name, *(show(one[key], spec) for key, spec in specs.items()), one["window"]]
        for name, one in found["detectors"].items()
    ]
    return Table(title, ["detector", "SFTs", "unusable", "start", "end", "duty", "sqrt_sn", "window"], rows)


def list_columns(summary: Record) -> Table:
    """Return what each column of a list was taken for. Those that were not used share a row."""
    listed = summary.get("listed", {})
    titles: dict[str, list[str]] = {}
    for title, meaning in listed.get("taken_for", {}).items():
        titles.setdefault(meaning, []).append(title)
    formats = dict.fromkeys(part["format"] for part in listed.get("files", ()))
    rows = [[meaning, ", ".join(names)] for meaning, names in titles.items()]
    return Table(f"The list, read as {' and '.join(formats)}", ["taken for", "column"], rows)


def list_assumptions(summary: Record) -> str:
    """Return which of a list's parameters were refined, and what had to be assumed."""
    listed = summary["listed"]
    if "refined" not in listed:  # which release 0.2.0 did not record
        return listed["assumes"]
    return f"Refined round each candidate: {', '.join(listed['refined'])}. {listed['assumes']}"


def fates(summary: Record) -> Table:
    """Return how many of a list's candidates had each fate."""
    counts = summary.get("listed", {}).get("fates", {})
    return Table("The candidates (see fates.ecsv)", ["fate", "count"], [[name, str(n)] for name, n in counts.items()])
