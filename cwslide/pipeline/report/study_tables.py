"""The results of `campaign`, `validate` and `flops` as tables of text, for the terminal and the reports alike."""

from cwslide.pipeline.report.tables import Table, show, show_segments, steps
from cwslide.pipeline.report.tables.hierarchy import show_thresholds
from cwslide.pipeline.settings.display import Record, show_duration


def campaign(found: Record) -> list[Table]:
    """Return a campaign's tables: its efficiency, its sensitivity, its parameter errors, and its check of the box."""
    return [_efficiency(found), _sensitivity(found["sensitivity"]), _pulls(found["pulls"]), _agreement(found["check"])]


def _efficiency(found: Record) -> Table:
    places = list(found["levels"][0]["lost"])
    rows = [
        [
            f"{level['strength']:.4g}",
            f"{level['recovered']}/{level['injections']}",
            f"{level['efficiency']:.1%}",
            "{:.1%} to {:.1%}".format(*level["interval"]),
            *(str(level["lost"][place]) for place in places),
        ]
        for level in found["levels"]
    ]
    headings = [found["measure"], "recovered", "efficiency", "1 sigma", *places]
    return Table("Efficiency, and where signals were lost", headings, rows)


def _sensitivity(by_efficiency: Record) -> Table:
    measures = ["snr", "depth", "h0"]
    rows = []
    for efficiency, strengths in by_efficiency.items():
        rows.append([efficiency, *("{:.4g} +- {:.2g}".format(*strengths[measure]) for measure in measures)])
    return Table("Sensitivity (depth and h0 are for isotropic sources)", ["efficiency", *measures], rows)


def _pulls(by_parameter: Record) -> Table:
    rows = []
    for name, shares in by_parameter.items():
        rows.append([name, *(f"{shares[f'within_{sigmas}_sigma']:.0%}" for sigmas in (1, 2, 3))])
    headings = ["", "1 sigma (68%)", "2 sigma (95%)", "3 sigma (99.7%)"]
    return Table("Errors within their stated uncertainty", headings, rows)


def _agreement(counts: Record | None) -> Table:
    title = "Recovered by the box and by the full blind search"
    if not counts:
        return Table(title, [], [])
    return Table(title, [name.replace("_", " ") for name in counts], [[str(count) for count in counts.values()]])


def campaign_outlook(found: Record) -> str:
    """Return some sentences on how many signals were found, and what the plan promised."""
    recovered = sum(level["recovered"] for level in found["levels"])
    text = f"{recovered} of {len(found['injections'])} signals recovered."
    if found["planned_efficiency"]:
        measure = "snr" if found["target"]["snr"] else "depth"
        text += f" The plan promises {found['planned_efficiency']:.1%} at {measure} {found['target'][measure]:.4g}."
    if not found["sensitivity"]:
        text += " To fit the 90% and 95% strengths, inject more, at strengths that span them."
    return text


def validation(found: Record) -> list[Table]:
    """Return a validation's tables: dismissals, false alarms, distributions, and counts of noise at each stage."""
    return [_dismissals(found), _tails(found), _distributions(found), _noise_counts(found)]


def _dismissals(found: Record) -> Table:
    rows = []
    for name, stage in steps(found):
        rate = stage["dismissal"]
        rows.append(
            [
                name,
                show_segments(stage),
                show_thresholds(stage),
                f"{rate['asked']:.1%}",
                f"{rate['lost']}/{rate['signals']}",
                "{:.1%} to {:.1%}".format(*rate["interval"]),
                show_thresholds(stage, "corrected_"),
            ]
        )
    headings = ["stage", "segments", "threshold", "asked", "lost", "interval", "corrected"]
    return Table("Dismissal of signals at the target", headings, rows)


def tail_ratios(tail: Record) -> list[float]:
    """Return the measured crossings at one tail, and the two ends of their interval, each over the prediction."""
    return [count / tail["expected"] for count in (tail["crossings"], *tail["interval"])]


def _tails(found: Record) -> Table:
    rows = []
    for name, stage in steps(found):
        for tail in [*stage["tails"], *stage.get("rescoring", [])]:
            ratio, low, high = tail_ratios(tail)
            counts = [show(tail["expected"]), show(tail["crossings"])]
            interval = f"{low:.2f} to {high:.2f}" if high < 1e3 else f"over {low:.2f}"
            rows.append([name, tail.get("step") or f"{tail['tail']:.0e}", *counts, f"{ratio:.2f}", interval])
    headings = ["stage", "tail", "predicted", "measured", "ratio", "interval"]
    return Table("False alarms of single templates", headings, rows)


def _distributions(found: Record) -> Table:
    rows = []
    for name, stage in steps(found):
        distances = [f"{stage[kind][key]:.1%}" for kind in ("central", "noncentral") for key in ("distance", "allowed")]
        rows.append([name, str(stage["dof"]), *distances])
    headings = ["stage", "dof", "in noise", "allowed", "at signals", "allowed"]
    return Table("Largest distance from the chi-squared distribution", headings, rows)


def _noise_counts(found: Record) -> Table:
    keys = ("lower_bound", "crossings", "planned_crossings", "upper_bound", "candidates", "planned_candidates")
    rows = [[name, *(show(stage["candidates"][key]) for key in keys)] for name, stage in steps(found)]
    headings = ["stage", "lower bound", "crossings", "planned", "upper bound", "candidates", "planned"]
    title = f"Noise through the hierarchy, in {found['searches_of_noise']:.3g} whole searches, and the paper's bounds"
    return Table(title, headings, rows)


def validation_verdict(found: Record) -> str:
    """Return the verdict of a validation, and some sentences on what it rests on."""
    text = f"{found['verdict'].upper()}."
    if found["verdict"] not in ("passed", "failed"):
        text += f" Nothing failed, but {found['signals']} signals could miss a wrong threshold: use more."
    final = found["final"]
    if final:
        text += (
            f" The loudest noise outlier has 2F = {max(final['loudest_outliers']):.1f}, against a final threshold of "
            f"{final['threshold']:.1f}; {final['detections']} detections in noise."
        )
    return text + f" A correct plan fails with a chance under {found['false_failure_probability']:.1%}."


def flops(found: Record) -> list[Table]:
    """Return the table of a search's operations, and then those of any sweeps."""
    if not found["scalings"]:
        return [_operations(found)]
    return [_operations(found), *_scalings(found["scalings"])]


def _operations(found: Record) -> Table:
    rows = []
    for name, stage in steps(found):
        for part, label in (("demod", stage["method"]), ("stack", "track sums")):
            counted = stage[f"{part}_flop"]
            paper = stage[f"paper_{part}_flop"]
            seconds = stage[f"{part}_seconds"]
            ratio = counted / paper if paper else None
            speed = counted / seconds / 1e9 if seconds else None
            numbers = [show(value, ".3g") for value in (counted, paper, ratio)]
            rows.append([f"{name}: {label}", *numbers, show_duration(seconds), show(speed, ".3g")])
    return Table("Operations executed", ["stage", "counted flop", "paper's flop", "ratio", "CPU", "Gflop/s"], rows)


def _scalings(sweeps: Record) -> list[Table]:
    series = {
        "resample against T (T log T)": sweeps["length"]["resample"],
        "dirichlet against T (T squared)": sweeps["length"]["dirichlet"],
        "track sums against N - 1": sweeps["segments"],
    }
    costs = ("flop", "paper_flop", "seconds")
    slopes = [[name, *(f"{one[f'{cost}_slope']:.2f}" for cost in costs)] for name, one in series.items()]
    crossover = ["bins in a day's segment", *(show(sweeps["crossover_bins"][cost]) for cost in costs)]
    headings = ["", "counted", "paper", "time"]
    return [
        Table("Powers of the scalings", headings, slopes),
        Table("Where resampling overtakes the Dirichlet kernel", headings, [crossover]),
    ]
