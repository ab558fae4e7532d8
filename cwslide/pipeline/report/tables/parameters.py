"""The sources that a search found, or that a simulation holds, as tables of text."""

import math

from cwslide.pipeline.report.tables.cells import Table, show, show_chance
from cwslide.pipeline.settings.display import Record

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


def _shown(rows: list[Record]) -> list[str]:
    """Return the parameters to show of some sources: the higher spin-downs and the orbit only if any has them."""
    absent = [name for name in _RARE if not any(row.get(name) or row.get(f"{name}_error") for row in rows)]
    return [name for name in _DIGITS if name not in absent]


def with_error(found: Record, name: str) -> str:
    """Return a parameter and its error, to the error's second figure. One that was not measured shows no value."""
    if name in found.get("held", ()):
        return "unresolved"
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
