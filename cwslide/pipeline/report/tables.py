"""Results as tables of text, for the terminal and the reports alike."""

from dataclasses import dataclass

from cwslide.pipeline.settings.display import Record, show_duration

_DIGITS = {
    "alpha": ".5f",
    "delta": ".5f",
    "freq": ".8f",
    "f1dot": ".4e",
    "h0": ".3e",
    "cosi": ".2f",
    "psi": ".2f",
    "phi0": ".2f",
}


@dataclass(frozen=True)
class Table:
    title: str
    headings: list[str]
    rows: list[list[str]]


def show(value: float | None, spec: str = "") -> str:
    """By default a count: whole up to five digits, and to two or three figures outside that."""
    if value is None:
        return "-"
    return format(value, spec or (".0f" if 10 <= value < 1e5 or (isinstance(value, int) and value < 10) else ".2g"))


def steps(summary: Record) -> list[tuple[str, Record]]:
    """The stages and the follow-up's steps, with their names."""
    names = [str(i + 1) for i in range(len(summary["stages"]))]
    names += ["ladder"] * (len(summary["followup"]) - 1) + ["follow-up"] * bool(summary["followup"])
    return list(zip(names, summary["stages"] + summary["followup"], strict=True))


def show_segments(step: Record) -> str:
    return f"{step['segments']} x {show_duration(step['segment_length'])}"


def stages(summary: Record) -> Table:
    headings = ["stage", "segments", "templates", "threshold", "crossings", "in noise", "candidates", "loudest", "CPU"]
    rows = [
        [
            name,
            show_segments(step),
            show(step["templates"]),
            show(step["threshold"], ".1f"),
            *(show(step[key]) for key in ("crossings", "expected_crossings", "candidates")),
            show(step["loudest"] and step["loudest"]["sum_two_f"], ".1f"),
            show_duration(step["cpu_seconds"]),
        ]
        for name, step in steps(summary)
    ]
    return Table("Stages", headings, rows)


def detections(summary: Record) -> Table:
    names = ["alpha", "delta", "freq", "f1dot", "h0", "cosi"]
    rows = [
        [str(i), *(show(found[name], _DIGITS[name]) for name in names), show(found["two_f"], ".1f")]
        for i, found in enumerate(summary["detections"], 1)
    ]
    return Table(f"Detections at GPS {summary['ref_time']:.0f}", ["", *names, "2F"], rows)


def detection(found: Record) -> Table:
    names = [*_DIGITS, *(name for name in ("f2dot", "f3dot") if found[name])]
    rows = [
        [name, show(found[name], _DIGITS.get(name, ".4e")), show(found.get(f"{name}_error"), ".1e")] for name in names
    ]
    rows += [[f"2F in {name}", f"{value:.1f}", "-"] for name, value in found["two_f_by_detector"].items()]
    rows.append(["log10 odds against a line or noise", f"{found['log10_line_robust']:.1f}", "-"])
    return Table(
        f"2F = {found['two_f']:.1f}, with the spins at GPS {found['ref_time']:.0f}", ["", "estimate", "error"], rows
    )


def vetoed(summary: Record) -> Table:
    rows = [
        [found["veto"], *(show(found[name], _DIGITS[name]) for name in ("alpha", "delta", "freq"))]
        for found in summary["vetoed"]
    ]
    return Table("Vetoed", ["reason", "alpha", "delta", "freq"], rows)


def verdict(summary: Record) -> str:
    if not summary["followup"]:
        return f"{summary['stages'][-1]['candidates']} candidates, not followed up."
    count, vetoed = len(summary["detections"]), len(summary["vetoed"])
    return f"{count or 'No'} detection{'s' * (count != 1)}{f', and {vetoed} vetoed' if vetoed else ''}."


def recovery(truth: Record, found: Record) -> Table:
    rows = [
        [name, show(truth[name], spec), show(found[name], spec), show(found.get(f"{name}_error"), ".1e")]
        for name, spec in _DIGITS.items()
        if name != "phi0"  # the least error in direction moves it by many turns
    ]
    rows.append(["2F", show(4 + truth["snr"] ** 2, ".1f"), show(found["two_f"], ".1f"), show(2 * truth["snr"], ".0f")])
    return Table("The source", ["", "true", "recovered", "error"], rows)


def signals(sources: list[Record]) -> Table:
    rows = [
        [str(i), *(show(source[name], spec) for name, spec in _DIGITS.items()), show(source["snr"], ".1f")]
        for i, source in enumerate(sources, 1)
    ]
    return Table("Signals", ["", *_DIGITS, "snr"], rows)


def data_set(found: Record) -> Table:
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
    headings = [
        "stage",
        "segments",
        "fine/coarse",
        "method",
        "templates",
        "threshold",
        "candidates",
        "flop",
        "CPU",
        "memory",
    ]
    rows = [
        [
            name,
            show_segments(step),
            f"{step['mismatch']:g}" + f"/{step['coarse_mismatch']:g}" * (name != "follow-up"),
            step["method"],
            show(step["templates"]),
            show(step["threshold"], ".1f"),
            show(step["expected_candidates"]),
            show(step["flop"], ".2g"),
            show_duration(round(step["cpu_seconds"], 2)),
            f"{step['memory_bytes'] / 1e9:.2f} GB",
        ]
        for name, step in steps(made)
    ]
    return Table("Plan", headings, rows)


def plan_outlook(made: Record) -> str:
    lines = [f"CPU time: {show_duration(made['cpu_seconds'])} in noise, in {made['mode']} mode."]
    if made["detection_probability"] is not None:
        target = f"depth {made['depth']:.3g}" if made["depth"] else f"snr {made['snr']:.3g}"
        lines.append(f"Detection probability: {made['detection_probability']:.0%} at {target}.")
    if made["false_alarm_probability"] is not None:
        lines.append(f"False-alarm probability: at most {made['false_alarm_probability']:.2g}.")
    return "\n".join(lines)
