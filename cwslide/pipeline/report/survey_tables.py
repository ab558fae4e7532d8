"""A survey's plan, upper limits and posteriors as tables of text."""

import math

from cwslide.pipeline.report.tables import Table, show
from cwslide.pipeline.settings.display import Record, show_duration


def tiers(made: Record) -> Table:
    """Return the table of the tiers of a plan, or of a search's summary."""
    rows = []
    for tier in made["tiers"]:
        stages = [f"{stage['segments']} x {show_duration(stage['segment_length'])}" for stage in tier["stages"]]
        rows.append(
            [
                "{:g} to {:g}".format(*tier["freq"]),
                ", ".join(stages),
                show(tier["snr"], ".1f"),
                show(tier["expected_depth"], ".1f"),
                show(forecast_h0(tier), ".2e"),
                show_duration(tier["cpu_seconds"]),
            ]
        )
    headings = ["freq (Hz)", "stages", "snr", "depth", "h0", "CPU"]
    return Table("Tiers, with the forecast for 90% of sources", headings, rows)


def forecast_h0(row: Record) -> float | None:
    """Return the h0 that a tier or a band is forecast to reach, if it has a forecast: sqrt_sn / depth."""
    return row["sqrt_sn"] / row["expected_depth"] if row["expected_depth"] else None


def limits(found: Record, most_rows: int = 60) -> Table:
    """Return the table of upper limits. A long one shows only some evenly spaced bands."""
    stride = math.ceil(len(found["bands"]) / most_rows)
    bands = found["bands"][::stride]
    columns = {
        "freq (Hz)": [_frequencies(band) for band in bands],
        "h0": [show(band["h0"], ".3e") for band in bands],
        "error": [show(band["h0_error"] / band["h0"] if band["h0"] else None, ".1%") for band in bands],
        "depth (1/√Hz)": [show(band["depth"], ".1f") for band in bands],
    }
    for name, (heading, spec) in _star_columns(found).items():
        columns[heading] = [show(band[name], spec) for band in bands]
    columns["status"] = [band["status"] for band in bands]
    reasons = [_why_empty(found, band) for band in bands]
    if any(reasons):
        columns["why empty"] = reasons

    title = f"{100 * found['confidence']:g}% upper limits{_of_what(found)}"
    if stride > 1:
        title += f", in one band of every {stride}"
    return Table(title, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _frequencies(band: Record) -> str:
    if band["freq_low"] == band["freq_high"]:
        return f"{band['freq_low']:.6f}"
    return f"{band['freq_low']:.3f} to {band['freq_high']:.3f}"


def _of_what(found: Record) -> str:
    """Return the words that follow "limits" to say which kind they are, or nothing for the isotropic ones."""
    polarisation = found.get("polarisation", "isotropic")
    return "" if polarisation == "isotropic" else f" for {polarisation} polarisation"


def _star_columns(found: Record) -> dict[str, tuple[str, str]]:
    """Return the heading and the format of each column that is shown of what the limits say of a star."""
    distance = found.get("distance")
    if not distance:
        if found.get("pulsar"):
            return {}
        return {"ellipticity": ("ellipticity at 1 kpc", ".2e"), "distance": ("kpc at 1e-6", ".2g")}
    columns = {"ellipticity": (f"ellipticity at {distance:.3g} kpc", ".2e")}
    if found["pulsar"]:
        columns |= {"h0_spin_down": ("spin-down limit", ".3e"), "spin_down_ratio": ("h0 over that", ".3g")}
    else:
        columns["r_mode_amplitude"] = ("r-mode amplitude", ".2e")
    if found["age"]:
        columns["h0_age"] = ("age-based limit", ".3e")
    return columns


def _reasons(found: Record, band: Record) -> dict[str, str]:
    """Return the reason for each of a band's empty values. Without an h0, the others need none of their own."""
    names = list(_star_columns(found)) if band["h0"] else ["h0"]
    return {name: band[f"{name}_reason"] for name in names if band.get(f"{name}_reason")}


def _kind(reason: str) -> str:
    return reason.partition(":")[0]


def _why_empty(found: Record, band: Record) -> str:
    return "; ".join(dict.fromkeys(map(_kind, _reasons(found, band).values())))


def lost_sources(found: Record) -> Table:
    """Return the table of the bands that lose too many sources for a limit to hold."""
    rows = [
        [
            _frequencies(band),
            f"{band['lost']:.1%} +- {band['lost_error']:.1%}",
            band["lost_to"],
            f"{band['reachable_confidence']:.0%}",
            show(band["reachable_h0"], ".3e"),
        ]
        for band in found["bands"]
        if band.get("lost_to")
    ]
    headings = ["freq (Hz)", "lost however loud", "chiefly to", "confidence that can be reached", "h0 at that"]
    return Table(f"Bands where no limit{_of_what(found)} holds", headings, rows)


def limits_notes(found: Record) -> list[str]:
    """Return a sentence for each kind of reason why values are empty, with the particulars of its first band."""
    if "star" not in found:
        return [
            "Release 0.2.0 set these limits. It did not check that a star's own spin-down lies in the space, nor clean "
            "its injections, so they may exclude too much. Run `cwslide limits` again before using them."
        ]
    alike: dict[tuple[str, str], list[Record]] = {}
    for band in found["bands"]:
        for name, reason in _reasons(found, band).items():
            alike.setdefault((name, _kind(reason)), []).append(band)
    notes = []
    for (name, _), bands in alike.items():
        low = f"{bands[0]['freq_low']:g}"
        high = f"{bands[-1]['freq_high']:g}"
        where = f"at {low} Hz" if low == high else f"from {low} to {high} Hz"
        if len(bands) > 1:
            where = f"in {len(bands)} bands {where}; in the first"
        particulars = bands[0][f"{name}_reason"].partition(": ")[2]
        quantity = name.replace("r_mode_", "r-mode ")
        notes.append(f"No {quantity} {where}: {particulars}.")
    return notes + _pulsar_notes(found)


def _pulsar_notes(found: Record) -> list[str]:
    """Return a sentence that sets a known pulsar's limit beside its spin-down limit, or says why it cannot."""
    pulsar = found.get("pulsar")
    if not pulsar:
        return []
    name = pulsar["name"]
    if not found["distance"]:
        return [f"The .par file of {name} gives no distance. For its ellipticity and spin-down limit, pass --distance."]
    h0 = found["bands"][0]["h0_spin_down"]
    if not h0:
        return [f"{name} is not seen to slow down, so it has no spin-down limit."]
    text = f"The spin-down limit of {name}, at {found['distance']:.3g} kpc, is {h0:.3g}."
    ratios = [band["spin_down_ratio"] for band in found["bands"]]
    if None in ratios:
        return [text]
    ratio = max(ratios)
    if ratio >= 1:
        return [f"{text} The search's limit is {ratio:.3g} times that."]
    return [f"{text} The search beats it: the waves carry under {100 * ratio**2:.2g}% of the energy that it loses."]


def limits_outlook(found: Record) -> str:
    """Return a sentence on where limits hold and what they cost."""
    held = [band for band in found["bands"] if band["h0"]]
    text = f"Limits{_of_what(found)} hold in {len(held)} of {len(found['bands'])} bands"
    if held:
        best = min(held, key=lambda band: band["h0"])
        text += f"; the lowest is {best['h0']:.3g}, at {best['freq_low']:.2f} Hz"
    return f"{text}. {found['injections']} injections took {show_duration(found['cpu_seconds'])} of CPU time."


def intervals(detection: Record, number: int) -> Table:
    """Return the table of one detection's credible intervals, each with enough digits to show its width."""
    rows = []
    for name, interval in detection["intervals"].items():
        size = max(map(abs, interval.values()))
        width = interval["high"] - interval["low"]
        digits = math.ceil(math.log10(size / (width or 1) + 1)) + 2
        rows.append([name, *(f"{interval[key]:.{digits}g}" for key in ("median", "low", "high"))])
    return Table(f"Detection {number}: 90% credible intervals", ["", "median", "from", "to"], rows)


def sampling(posteriors: Record, detection: Record) -> str:
    """Return some sentences on the priors of a detection's posterior, and on how well it was sampled."""
    ranges = ["{} {:g} to {:g}".format(name, *posteriors[name]) for name in ("h0", "cosi", "psi") if posteriors[name]]
    best = max(detection["peaks"], key=lambda peak: peak["probability"])
    state = "Converged" if detection["converged"] else "Not converged"
    text = (
        f"Priors: isotropic, {posteriors['h0_prior']} in h0 and flat in the rest, with {', '.join(ranges)}. "
        f"{state}: {best['steps']} steps, an autocorrelation time of {best['autocorrelation']:.0f}, and "
        f"{best['effective_samples']:.0f} independent samples."
    )
    if len(detection["peaks"]) > 1:
        shares = ", ".join(f"{peak['probability']:.0%}" for peak in detection["peaks"])
        text += f" The peak and its rivals hold {shares}."
    return text
