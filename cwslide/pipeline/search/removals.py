"""What cleaning took out of all the bands, as a summary lists it.

Level bands each report their own frequencies. Slanted strips cross the same bins at different times, so what they
report is joined.
"""

from collections.abc import Callable, Iterable, Sequence

from cwslide.pipeline.search.records import BandResult
from cwslide.pipeline.settings.display import Record

# How the entries that several strips have for the same bins are joined: the worst of each quantity stands.
_WORST: dict[str, Callable[[float, float], float]] = {"share": max, "count": max, "peak": max, "kept": min}


def removals(results: Sequence[BandResult], is_slanted: Iterable[bool]) -> tuple[list[Record], list[Record]]:
    """Return a summary's `cleaned_lines` and its `cleaning`, in which all the slanted bands have one entry."""
    level: list[BandResult] = []
    slanted: list[BandResult] = []
    for result, is_strip in zip(results, is_slanted, strict=True):
        (slanted if is_strip else level).append(result)
    lines = [line for result in level for line in result.blanked]
    cleaning = [result.removed for result in level if result.removed]
    if not slanted:
        return lines, cleaning

    def entries(kind: str) -> list[Record]:
        return [entry for result in slanted for entry in result.removed[kind]]

    ends = [freq for result in slanted for freq in result.removed["freq"]]
    whole = [min(ends), max(ends)]
    glitches = joined({"freq": whole} | entry for entry in entries("glitches"))
    record = {"freq": whole, "bumps": joined(entries("bumps")), "glitches": glitches, "sources": entries("sources")}
    return lines + joined(line for result in slanted for line in result.blanked), [*cleaning, record]


def joined(entries: Iterable[Record]) -> list[Record]:
    """Return the entries in order of detector and frequency, with those of one detector that overlap made one."""
    result: list[Record] = []
    for entry in sorted(entries, key=lambda entry: (entry["detector"], entry["freq"])):
        last = result[-1] if result else None
        if last is None or last["detector"] != entry["detector"] or last["freq"][1] < entry["freq"][0]:
            result.append(dict(entry))
            continue
        last["freq"] = [last["freq"][0], max(last["freq"][1], entry["freq"][1])]
        for key in _WORST.keys() & entry.keys():
            last[key] = _WORST[key](last[key], entry[key])
    return result
