"""Sources from TEMPO .par and LAL .cff files, as the keys of a [[signal]]."""

import re
from pathlib import Path
from typing import Any

from cwslide.data.text import content_lines
from cwslide.errors import InputError
from cwslide.pipeline.settings.parsing import declination, gps_time, right_ascension
from cwslide.pipeline.settings.readers.par_files import PAR_HARMLESS, PAR_KEYS, from_par
from cwslide.pipeline.settings.readers.source_entries import SourceEntries, from_polarisations, is_nothing

_PAR_FREQUENCIES = ("F0", "F", "P0", "P")
_CFF_UNMODELLED = {
    r"F[4-9]DOT": "more than three spin-downs",
    r"TRANSIENTWINDOWTYPE": "a transient signal",
}
_CFF_KEYS = (
    r"ALPHA|DELTA|FREQ|F\dDOT|REFTIME|H0|COSI|APLUS|ACROSS|PSI|PHI0|ORBIT(ASINI|PERIOD|TP|ECC|ARGP)|TRANSIENT\w+|NAME"
)


def read_sources(path: Path) -> list[dict[str, Any]]:
    """Return the keys of each source in a file. Its format is told from its contents."""
    sources = [SourceEntries(path, entries) for entries in _read_sections(path) if entries]
    if not any(source.has(*_PAR_FREQUENCIES, "FREQ") for source in sources):
        raise InputError(f"{path} gives no frequency, as F0 or Freq. Give a TEMPO .par or a LAL .cff file.")
    return [from_par(source) if source.has(*_PAR_FREQUENCIES) else _from_cff(source) for source in sources]


def read_pulsar(path: Path) -> SourceEntries:
    """Return the entries of a .par file, which must describe one pulsar."""
    sources = [SourceEntries(path, entries) for entries in _read_sections(path) if entries]
    if len(sources) != 1 or not sources[0].has(*_PAR_FREQUENCIES):
        raise InputError(f"{path} does not give the F0 or P0 of just one pulsar. Give a TEMPO .par file.")
    return sources[0]


def _read_sections(path: Path) -> list[dict[str, str]]:
    """Return each source's entries, by their names in upper case. A bracket or a brace begins a new source."""
    sections: list[dict[str, str]] = [{}]
    for number, line in content_lines(path):
        for text in _split_entries(line):
            if text.startswith(("[", "{")):
                sections.append({})
                continue
            entry = _parse_entry(text)
            if entry is None:
                continue
            name, value = entry
            entries = sections[-1]
            if entries.get(name, value) != value and _must_be_unique(name):
                raise InputError(f"{path}, line {number}: {name} is given twice. Keep one.")
            if name not in entries or not is_nothing(value):  # so that a later zero hides nothing
                entries[name] = value
    return sections


def _split_entries(line: str) -> list[str]:
    """Return a line's parts. LAL ends an entry at a semicolon too, and on command lines puts a source in braces."""
    parting = r";|(?=\{)|(?<=[]{])|\}" if "=" in line else r"(?<=[]{])"
    return [part.strip(" \t,;") for part in re.split(parting, line)]


def _parse_entry(text: str) -> tuple[str, str] | None:
    """Return the name and the value of "NAME value" or "name = value", or None for other text."""
    match = re.match(r"(\w+)(\s*[=,;]\s*|\s+)(\S.*)", text)
    if not match:
        return None
    name = match[1].upper()
    separator = match[2]
    if "=" in separator:
        return name, match[3]
    # In a .par file, a flag and an error may follow the value. A term of timing noise has several values.
    cells = re.split(r"[\s,;]+" if "," in separator else r"[\s;]+", match[3])
    if re.fullmatch(r"(WAVE|IFUNC)\d+", name):
        return name, " ".join(cells)
    return name, cells[0]


def _must_be_unique(name: str) -> bool:
    if name.startswith("GLEP"):  # two glitches with one number would be taken for one
        return True
    return bool(re.fullmatch(f"{PAR_KEYS}|{_CFF_KEYS}", name)) and not re.fullmatch(PAR_HARMLESS, name)


def _from_cff(cff: SourceEntries) -> dict[str, Any]:
    """Return the keys of a source that a .cff file gives."""
    cff.refuse(_CFF_UNMODELLED)
    unknown = cff.unknown(_CFF_KEYS)
    if unknown:
        raise InputError(f"{cff.path} has the unknown key {unknown[0]}. Correct or remove it.")
    found = {
        "alpha": cff.get("ALPHA", parse=right_ascension),
        "delta": cff.get("DELTA", parse=declination),
        "freq": cff.get("FREQ"),
        "ref_time": cff.get("REFTIME", parse=gps_time),
        **{name: cff.get(name.upper(), default=0.0) for name in ("f1dot", "f2dot", "f3dot", "cosi", "psi", "phi0")},
    }
    asini = cff.get("ORBITASINI", default=0.0)
    if asini:
        found |= {"asini": asini, "period": cff.get("ORBITPERIOD"), "tp": cff.get("ORBITTP", parse=gps_time)}
        found |= {name: cff.get(f"ORBIT{name.upper()}", default=0.0) for name in ("ecc", "argp")}
    if cff.has("APLUS", "ACROSS"):
        if cff.has("H0", "COSI"):
            raise InputError(f"{cff.path}: give either h0 and cosi, or aPlus and aCross.")
        found |= from_polarisations(cff, cff.get("APLUS"), cff.get("ACROSS"))
    elif cff.has("H0"):
        found["h0"] = cff.get("H0")
    return found
