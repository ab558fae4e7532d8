"""A survey's plan and its upper limits as tables of text."""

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
