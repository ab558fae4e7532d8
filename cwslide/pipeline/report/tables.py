"""Results as tables of text, for the terminal and the reports alike."""

import math
from dataclasses import dataclass

from cwslide.pipeline.settings.display import Record, show_duration

# How each parameter is shown when it has no error.
_DIGITS = {
    "alpha": ".5f",
    "delta": ".5f",
    "freq": ".8f",
    "f1dot": ".4e",
    "f2dot": ".3e",
    "f3dot": ".3e",
    "asini": ".5f",
    "period": ".3f",
    "tasc": ".1f",
    "ecc": ".5f",
    "argp": ".2f",
    "h0": ".3e",
    "cosi": ".2f",
    "psi": ".2f",
    "phi0": ".2f",
}
# Parameters that are shown only if some source has them.
_RARE = ("f2dot", "f3dot", "asini", "period", "tasc", "ecc", "argp")


@dataclass(frozen=True)
class Table:
    """Rows of text under a title. One with no rows is not shown."""

    title: str
    headings: list[str]
    rows: list[list[str]]


def show(value: float | None, spec: str = "") -> str:
    """Return a number in the format `spec`, or a dash for None.

    With no format it is taken for a count: whole up to five digits, and otherwise to two figures.
    """
    if value is None:
        return "-"
    if spec:
        return format(value, spec)
    is_whole = value < 1e5 and (value >= 10 or isinstance(value, int))
    return format(value, ".0f" if is_whole else ".2g")


def steps(summary: Record) -> list[tuple[str, Record]]:
    """Return each stage with its name: the numbered ones, any of the ladder, and the last, which is "follow-up"."""
    named = [(str(number), stage) for number, stage in enumerate(summary["stages"], 1)]
    named += [("ladder", stage) for stage in summary["followup"][:-1]]
    return named + [("follow-up", stage) for stage in summary["followup"][-1:]]


def show_segments(stage: Record) -> str:
    """Return a stage's segments, as in "10 x 2 d from 5 d"."""
    start = f" from {show_duration(stage['start'])}" if stage.get("start") else ""
    return f"{stage['segments']} x {show_duration(stage['segment_length'])}{start}"


def stages(summary: Record) -> Table:
    """Return what each stage of a search did, beside the crossings that noise should give."""
    headings = ["stage", "segments", "templates", "threshold", "crossings", "in noise", "candidates", "loudest", "CPU"]
    rows = [
        [
            name,
            show_segments(stage),
            show(stage["templates"]),
            show(stage["threshold"], ".1f"),
            *(show(stage[key]) for key in ("crossings", "expected_crossings", "candidates")),
            show(stage["loudest"] and stage["loudest"]["sum_two_f"], ".1f"),
            show_duration(stage["cpu_seconds"]),
        ]
        for name, stage in steps(summary)
    ]
    return Table("Stages", headings, rows)


def _shown(rows: list[Record]) -> list[str]:
    """Return the parameters to show of some sources: the higher spin-downs and the orbit only if any has them."""
    absent = [name for name in _RARE if not any(row.get(name) or row.get(f"{name}_error") for row in rows)]
    return [name for name in _DIGITS if name not in absent]


def with_error(found: Record, name: str) -> str:
    """Return a parameter and its error, to the error's second figure."""
    value = found[name]
    error = found.get(f"{name}_error")
    if not error:
        return show(value, _DIGITS[name])
    last_place = math.floor(math.log10(error)) - 1
    if _DIGITS[name].endswith("f"):
        decimals = max(-last_place, 0)
        return f"{value:.{decimals}f} +- {error:.{decimals}f}"
    power = math.floor(math.log10(max(abs(value), error)))
    decimals = power - last_place
    return f"({value / 10**power:.{decimals}f} +- {error / 10**power:.{decimals}f})e{power}"


def show_chance(p_value: float) -> str:
    """Return a p-value to two figures, or a bound if it underflows."""
    return f"{p_value:.2g}" if p_value > 1e-300 else "< 1e-300"


def sources(title: str, rows: list[Record]) -> Table:
    """Return a row for each source, and one below it for each of its rivals."""
    names = [name for name in _shown(rows) if name not in ("psi", "phi0", "argp") and all(name in row for row in rows)]
    if "asini" in names:  # there is no room for what a directed search was given
        fixed = [name for name in ("alpha", "delta", "f1dot") if not any(row[f"{name}_error"] for row in rows)]
        names = [name for name in names if name not in fixed]
    lines = []
    for number, found in enumerate(rows, 1):
        rivals = [("or", rival) for rival in found.get("rivals", ())]
        for label, peak in [(str(number), found), *rivals]:
            chance = show_chance(peak["p_value"]) if "p_value" in peak else ""
            values = (with_error(peak, name) if name in peak else "" for name in names)
            lines.append([label, *values, show(peak["two_f"], ".1f"), chance])
    return Table(title, ["", *names, "2F", "p-value"], lines)


def outliers(summary: Record) -> list[Table]:
    """Return the detections, the sources outside the space, and the loudest peak if there is no detection."""
    when = f"at GPS {summary['ref_time']:.0f}"
    top = summary["loudest_peak"]
    return [
        sources(f"Detections {when}", summary["detections"]),
        sources(f"Sources outside the space, {when}", summary["outside"]),
        sources(f"The loudest peak, {when}", [top] if top and not summary["detections"] else []),
    ]


def detection(found: Record) -> Table:
    """Return one detection's parameters, and its checks beside what a true source would give."""
    rows = [[name, with_error(found, name), ""] for name in _shown([found])]
    for name, value in found["two_f_by_detector"].items():
        expected = found["expected_two_f_by_detector"][name]
        spread = 2 * math.sqrt(max(expected - 2, 0))  # of a chi-squared with 4 degrees of freedom and that mean
        rows.append([f"2F in {name}", f"{value:.1f}", f"{expected:.1f} +- {spread:.1f}"])
    count = found["number_count"]
    line = max(found["at_rest"], key=lambda fit: fit["two_f"] / fit["limit"], default=None)
    expected = f"{count['expected']:.1f} +- {count['error']:.1f}; {count['in_noise']:.1f} in noise"
    rows.append([f"segments of {count['segments']} with 2F over {count['level']:g}", str(count["count"]), expected])
    if line:
        rows.append(["2F with no Doppler shift", f"{line['two_f']:.1f}", f"under {line['limit']:.1f}"])
    rows.append(["log10 odds against a line or noise", f"{found['log10_line_robust']:.1f}", "over 0"])
    rows.append(["p-value for the whole search", show_chance(found["p_value"]), ""])
    title = f"2F = {found['two_f']:.1f}, with the spins at GPS {found['ref_time']:.0f}"
    return Table(title, ["", "found", "expected of a source"], rows)


def vetoed(summary: Record) -> Table:
    """Return the outliers that were vetoed, with the reasons."""
    rows = [
        [found["veto"], *(show(found[name], _DIGITS[name]) for name in ("alpha", "delta", "freq"))]
        for found in summary["vetoed"]
    ]
    return Table("Vetoed", ["reason", "alpha", "delta", "freq"], rows)


def disturbed(summary: Record) -> Table:
    """Return the parts of the space that were searched only down to a higher threshold than planned."""
    rows = [
        [
            part["cause"],
            "{:.4f} to {:.4f}".format(*part["freq"]),
            *("{:.2f} to {:.2f}".format(*part[name]) for name in ("alpha", "delta")),
            str(part["stage"]),
            f"{part['threshold']:.1f}",
            f"{part['planned_threshold']:.1f}",
        ]
        for part in summary["disturbed"]
    ]
    headings = ["cause", "freq", "alpha", "delta", "stage", "threshold", "planned"]
    return Table("Disturbed: searched only down to a higher threshold", headings, rows)


def fates(summary: Record) -> Table:
    """Return how many of a list's candidates had each fate."""
    counts = summary.get("listed", {}).get("fates", {})
    return Table("The candidates (see fates.ecsv)", ["fate", "count"], [[name, str(n)] for name, n in counts.items()])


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


def verdict(summary: Record) -> str:
    """Return a search's outcome in a sentence or two."""
    if not summary["followup"]:
        return f"{summary['stages'][-1]['candidates']} candidates, not followed up."
    count = len(summary["detections"])
    parts = ["1 detection" if count == 1 else f"{count or 'No'} detections"]
    if summary["outside"]:
        parts.append(f"{len(summary['outside'])} outside the space")
    if summary["vetoed"]:
        parts.append(f"{len(summary['vetoed'])} vetoed")
    text = ", ".join(parts) + "."
    top = summary["loudest_peak"]
    if top and not count:
        text += f" The loudest peak has 2F = {top['two_f']:.1f}, and a p-value of {show_chance(top['p_value'])}."
    return text


def recovery(truth: Record, found: Record) -> Table:
    """Return a simulated source's true parameters beside those that were recovered."""
    rows = [
        [name, *(show(one[name], _DIGITS[name]) for one in (truth, found)), show(found.get(f"{name}_error"), ".1e")]
        for name in _shown([truth, found])
        if name != "phi0"  # the least error in direction moves it by many turns
    ]
    rows.append(["2F", show(4 + truth["snr"] ** 2, ".1f"), show(found["two_f"], ".1f"), show(2 * truth["snr"], ".0f")])
    return Table("The source", ["", "true", "recovered", "error"], rows)


def signals(sources: list[Record]) -> Table:
    """Return the sources of a simulation."""
    rows = [
        [str(i), *(show(source.get(name), _DIGITS[name]) for name in _shown(sources)), show(source["snr"], ".1f")]
        for i, source in enumerate(sources, 1)
    ]
    return Table("Signals", ["", *_shown(sources), "snr"], rows)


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


def plan(made: Record) -> Table:
    """Return each stage of a plan, with its forecast."""
    headings = ["stage", "segments", "fine/coarse", "method", "templates", "threshold", "candidates"]
    headings += ["flop", "CPU", "memory"]
    rows = [
        [
            name,
            show_segments(stage),
            _mismatches(name, stage),
            stage["method"],
            show(stage["templates"]),
            show(stage["threshold"], ".1f"),
            show(stage["expected_candidates"]),
            show(stage["flop"], ".2g"),
            show_duration(round(stage["cpu_seconds"], 2)),
            f"{stage['memory_bytes'] / 1e9:.2f} GB",
        ]
        for name, stage in steps(made)
    ]
    return Table("Plan", headings, rows)


def _mismatches(name: str, stage: Record) -> str:
    """Return a stage's fine and coarse mismatch. A coherent follow-up has no coarse grid."""
    if name == "follow-up" and stage["segments"] == 1:
        return f"{stage['mismatch']:g}"
    return f"{stage['mismatch']:g}/{stage['coarse_mismatch']:g}"


def plan_outlook(made: Record) -> str:
    """Return a plan's cost, sensitivity and false-alarm probability, a line for each."""
    lines = [f"CPU time: {show_duration(made['cpu_seconds'])} in noise, in {made['mode']} mode."]
    pilot = made.get("pilot")
    if pilot:
        cost = f"{show_duration(pilot['cpu_seconds'])} +- {pilot['error'] / pilot['cpu_seconds']:.0%}"
        lines.append(f"Pilot: {cost}, measured on {pilot['units']} units.")
    if made["detection_probability"] is not None:
        target = f"depth {made['depth']:.3g}" if made["depth"] else f"snr {made['snr'] or 0:.3g}"
        if len(made["tiers"]) > 1:
            target = "each tier's target"
        lines.append(f"Detection probability: {made['detection_probability']:.0%} at {target}.")
    if made["expected_depth"]:
        lines.append(f"Depth: {made['expected_depth']:.3g}, for 90% of isotropic sources.")
    if made.get("braking_note"):
        lines.append(made["braking_note"])
    if made["false_alarm_probability"] is not None:
        lines.append(f"False-alarm probability: at most {made['false_alarm_probability']:.2g}.")
    return "\n".join(lines)
