"""The stages of a plan or of a search, as tables of text."""

from cwslide.pipeline.report.tables.cells import Table, show
from cwslide.pipeline.settings.display import Record, show_duration


def steps(summary: Record) -> list[tuple[str, Record]]:
    """Return each stage with its name: the numbered ones, any of the ladder, and the last, which is "follow-up"."""
    named = [(str(number), stage) for number, stage in enumerate(summary["stages"], 1)]
    named += [("ladder", stage) for stage in summary["followup"][:-1]]
    return named + [("follow-up", stage) for stage in summary["followup"][-1:]]


def show_segments(stage: Record) -> str:
    """Return a stage's segments, as in "10 x 2 d from 5 d"."""
    start = f" from {show_duration(stage['start'])}" if stage.get("start") else ""
    return f"{stage['segments']} x {show_duration(stage['segment_length'])}{start}"


def show_thresholds(stage: Record, prefix: str = "") -> str:
    """Return a stage's threshold on its sum, and any on its rescoring, as in "245.3, 6.1 sigma"."""
    on_sum = show(stage[f"{prefix}threshold"], ".1f")
    rescored = stage.get(f"{prefix}rescore_threshold")
    return on_sum if rescored is None else f"{on_sum}, {rescored:.1f} sigma"


def stages(summary: Record) -> Table:
    """Return what each stage of a search did, beside the crossings that noise should give."""
    headings = ["stage", "segments", "templates", "threshold", "crossings", "in noise", "candidates", "loudest", "CPU"]
    rows = [
        [
            name,
            show_segments(stage),
            show(stage["templates"]),
            show_thresholds(stage),
            *(show(stage[key]) for key in ("crossings", "expected_crossings", "candidates")),
            show(stage["loudest"] and stage["loudest"]["sum_two_f"], ".1f"),
            show_duration(stage["cpu_seconds"]),
        ]
        for name, stage in steps(summary)
    ]
    return Table("Stages", headings, rows)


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
            show_thresholds(stage),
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
