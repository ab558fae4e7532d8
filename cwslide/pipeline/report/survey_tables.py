"""A survey's plan, upper limits and posteriors as tables of text."""

import math
from collections import Counter

from cwslide.pipeline.report.tables import Table, show
from cwslide.pipeline.settings.display import Record, show_duration

_MOST_ROWS = 60


def tiers(made: Record) -> Table:
    """Of a plan, or of a search's summary."""
    rows = [
        [
            "{:g} to {:g}".format(*tier["freq"]),
            ", ".join(f"{step['segments']} x {show_duration(step['segment_length'])}" for step in tier["stages"]),
            show(tier["snr"], ".1f"),
            show(tier["expected_depth"], ".1f"),
            show(tier["expected_depth"] and tier["sqrt_sn"] / tier["expected_depth"], ".2e"),
            show_duration(tier["cpu_seconds"]),
        ]
        for tier in made["tiers"]
    ]
    return Table(
        "Tiers, with the forecast for 90% of sources", ["freq (Hz)", "stages", "snr", "depth", "h0", "CPU"], rows
    )


def limits(found: Record) -> Table:
    step = -(-len(found["bands"]) // _MOST_ROWS)
    rows = [
        [
            f"{band['freq_low']:.3f} to {band['freq_high']:.3f}",
            show(band["h0"], ".3e"),
            show(band["h0"] and band["h0_error"] / band["h0"], ".1%"),
            *(show(band[name], spec) for name, spec in [("depth", ".1f"), ("ellipticity", ".2e"), ("distance", ".2g")]),
            band["status"],
        ]
        for band in found["bands"][::step]
    ]
    title = f"{found['confidence']:.0%} upper limits" + f", in one band of every {step}" * (step > 1)
    return Table(title, ["freq (Hz)", "h0", "error", "depth", "ellipticity at 1 kpc", "kpc at 1e-6", "status"], rows)


def limits_outlook(found: Record) -> str:
    held = [band for band in found["bands"] if band["h0"]]
    text = f"Limits hold in {len(held)} of {len(found['bands'])} bands"
    if without := Counter(band["status"] for band in found["bands"] if not band["h0"]):
        text += " (the rest: " + ", ".join(f"{count} {status}" for status, count in without.items()) + ")"
    if held:
        best = min(held, key=lambda band: band["h0"])
        text += f"; the lowest is {best['h0']:.3g}, at {best['freq_low']:.2f} Hz"
    return f"{text}. {found['injections']} injections took {show_duration(found['cpu_seconds'])} of CPU time."


def intervals(found: Record, number: int) -> Table:
    rows = []
    for name, ends in found["intervals"].items():
        digits = (
            max(math.ceil(math.log10(max(map(abs, ends.values())) / ((ends["high"] - ends["low"]) or 1) + 1)), 0) + 2
        )
        rows.append([name, *(f"{ends[key]:.{digits}g}" for key in ("median", "low", "high"))])
    return Table(f"Detection {number}: 90% credible intervals", ["", "median", "from", "to"], rows)


def sampling(asked: Record, found: Record) -> str:
    ranges = [f"{name} {ends[0]:g} to {ends[1]:g}" for name in ("h0", "cosi", "psi") if (ends := asked[name])]
    best = max(found["peaks"], key=lambda peak: peak["probability"])
    text = f"Priors: isotropic, {asked['h0_prior']} in h0 and flat in the rest, with {', '.join(ranges)}. "
    text += (
        f"{'Converged' if found['converged'] else 'Not converged'}: {best['steps']} steps, an autocorrelation time of "
    )
    text += f"{best['autocorrelation']:.0f}, and {best['effective_samples']:.0f} independent samples."
    shares = ", ".join(f"{peak['probability']:.0%}" for peak in found["peaks"])
    return text + f" The peak and its rivals hold {shares}." * (len(found["peaks"]) > 1)
