"""The paragraph of the statement of a set-up that is on its upper limits."""

import statistics

from scipy.constants import Julian_year

from cwslide.pipeline.report.publication.markup import Plain
from cwslide.pipeline.report.publication.statement import counted
from cwslide.pipeline.report.symbols import SYMBOLS
from cwslide.pipeline.settings.display import Record

_POPULATIONS = {
    "isotropic": "sources of isotropic orientation",
    "circular": "circularly polarised sources",
    "linear": "linearly polarised sources",
}


def paragraph(found: Record, m: Plain) -> str:
    """Return a paragraph on one kind of limits, from what `cwslide.limits` returned, in the markup `m`."""
    rows = found["bands"]
    held = [row for row in rows if row["h0"]]
    population = _POPULATIONS[found.get("polarisation", "isotropic")]
    sentences = [
        f"The upper limit for {population} is the {m.symbol('h0')} at which {m.percent(found['confidence'])} of them "
        f"would have been detected, from {counted(found['injections'], 'injection')} into the data.",
        "The sources are spread over all the parameters that were searched in each band.",
    ]
    if len(rows) > 1 or not held:
        sentences.append(f"A limit holds in {len(held)} of {counted(len(rows), 'band')}.")
    if held:
        best = min(held, key=lambda row: row["h0"])
        sentences += _on_strain(held, best, m)
        sentences += _on_star(found, held, m)
        sentences += _on_indirect(found, best, m)
    if "star" not in found:
        sentences.append("Release 0.2.0 set these limits, which may exclude too much: set them again before use.")
    return " ".join(sentences)


def _where(row: Record, m: Plain) -> str:
    frequencies = m.between(row["freq_low"], row["freq_high"], "Hz")
    return f"in the band {frequencies}" if row["freq_low"] < row["freq_high"] else frequencies


def _on_strain(held: list[Record], best: Record, m: Plain) -> list[str]:
    where = _where(best, m)
    depth = m.quantity(statistics.median(row["depth"] for row in held), SYMBOLS["depth"].unit)
    error = m.percent(float(f"{max(row['h0_error'] / row['h0'] for row in held):.2g}"))
    calibration = "and the detectors' calibration error is not included."
    if len(held) == 1:
        return [
            f"It is {m.number(best['h0'])}, {where}. The depth, the noise ASD over the limit, is {depth}.",
            f"Its one-sigma error is {error}, {calibration}",
        ]
    return [
        f"The lowest is {m.number(best['h0'])}, {where}.",
        f"The median depth, the noise ASD over the limit, is {depth}.",
        f"Their one-sigma errors are at most {error}, {calibration}",
    ]


def _on_star(found: Record, held: list[Record], m: Plain) -> list[str]:
    """Return the sentences on the least ellipticity and r-mode amplitude that are excluded."""
    if "star" not in found:
        return []
    distance = m.quantity(found["star"]["distance"], "kpc", 4)
    lowest = "lowest " if len(held) > 1 else ""
    sentences = []
    for name, words in (("ellipticity", "the ellipticity"), ("r_mode_amplitude", "the r-mode amplitude")):
        rows = [row for row in held if row.get(name)]
        if not rows:
            continue
        best = min(rows, key=lambda row: row[name])
        where = _where(best, m)
        sentences.append(f"At {distance}, the {lowest}limit on {words} is {m.number(best[name])}, {where}.")
        if name == "ellipticity":
            sentences.append(f"That is for a moment of inertia of {m.quantity(found['star']['inertia'], 'kg m$^2$')}.")
    return sentences


def _on_indirect(found: Record, best: Record, m: Plain) -> list[str]:
    """Return the sentences that set the lowest limit beside the spin-down limit or the age-based one."""
    indirect = {"h0_spin_down": "the spin-down limit"}
    if found.get("age"):
        indirect["h0_age"] = f"the age-based limit for {m.quantity(found['age'] / Julian_year, 'yr', 4)}"
    sentences = []
    for name, words in indirect.items():
        if best.get(name):
            distance = m.quantity(found["star"]["distance"], "kpc", 4)
            sentences.append(
                f"At {distance}, {words} on {m.symbol('h0')} is {m.number(best[name])}, "
                f"and the upper limit in that band is {m.number(best['h0'] / best[name])} times that."
            )
    return sentences
