"""What the reports are made from: a search's result, in the form that this release gives it."""

import numpy as np

from cwslide.pipeline.settings.display import Record

MOST_ROWS = 200  # of a list in a report, which then still opens at once; the summary has them all
MOST_PLOTTED = 12  # outliers of each kind that get plots, which take a second each to draw


def completed(summary: Record) -> Record:
    """Return a summary with empty values for the keys that release 0.1.0 did not write."""
    lacking: Record = {"outside": [], "disturbed": [], "tiers": [], "bands": [], "loudest_peak": None, "spectra": None}
    return lacking | summary


def outliers_by_fate(summary: Record) -> dict[str, list[Record]]:
    """Return a completed summary's outliers under their fates, with the loudest peak that is none of them."""
    loudest = summary["loudest_peak"]
    return {
        "detection": summary["detections"],
        "outside the space": summary["outside"],
        "vetoed": summary["vetoed"],
        "under the threshold": [loudest] if loudest else [],
    }


def has_evidence(outlier: Record) -> bool:
    """Return whether an outlier's diagnostics can be drawn. Release 0.1.0 did not keep them."""
    return "number_count" in outlier


def is_binary(summary: Record) -> bool:
    """Return whether a search was of stars in an orbit."""
    return "asini" in summary["config"]["space"]


def is_one_direction(space: Record) -> bool:
    """Return whether a search's [space] fixes the direction."""
    return all(name in space and np.ptp(space[name]) == 0 for name in ("alpha", "delta"))


def is_whole_sky(space: Record) -> bool:
    """Return whether a search's [space] leaves the direction free."""
    alpha_width = np.ptp(space.get("alpha", (0, 2 * np.pi)))
    delta_width = np.ptp(space.get("delta", (-np.pi / 2, np.pi / 2)))
    return bool(np.allclose([alpha_width, delta_width], [2 * np.pi, np.pi], rtol=1e-3))


def statistic_of(summary: Record) -> str:
    """Return "two_f" if a search ends coherently, or "sum_two_f" if its last statistic is a sum over segments."""
    last_stage = (summary["followup"] or summary["stages"])[-1]
    return "two_f" if last_stage["segments"] == 1 else "sum_two_f"


def pulsar_name(record: Record) -> str:
    """Return the name of the known pulsar in a [space] section or in some limits, or "". It is the user's text."""
    return (record.get("pulsar") or {}).get("name") or ""


def title_of(words: str, space: Record) -> str:
    """Return `words` followed by what a [space] section covers: any known pulsar, and the frequencies."""
    low, high = space["freq"]
    digits = 6 if high - low > 1e-4 * high else 10
    covered = f"{low:.{digits}g} to {high:.{digits}g} Hz" if low < high else f"{low:.{digits}g} Hz"
    name = pulsar_name(space)
    return f"{words} {name}, at {covered}" if name else f"{words} {covered}"


def cleaning_entries(summary: Record, kind: str) -> list[Record]:
    """Return what cleaning did of one kind in all the bands. An entry with no frequency of its own has its band's."""
    return [{"freq": band["freq"]} | entry for band in summary.get("cleaning", []) for entry in band[kind]]


def was_cleaned(summary: Record) -> bool:
    """Return whether cleaning removed or down-weighted anything."""
    others = (cleaning_entries(summary, kind) for kind in ("sources", "bumps", "glitches"))
    return bool(summary["cleaned_lines"]) or any(others)
