"""Sources from TEMPO .par and LAL .cff files, as the keys of a [[signal]]."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cwslide.data.text import read_text
from cwslide.errors import InputError
from cwslide.pipeline.settings.values import declination, gps_time, mjd_to_gps, right_ascension

Entries = dict[str, str]  # by upper-case name

_PAR_UNMODELLED = {
    r"BINARY|PB|A1|FB0": "a binary orbit",
    r"GL(PH|F0|F1|F2|F0D)_?\d*": "a glitch",
    r"F([4-9]|\d\d+)": "more than three spin-downs",
    r"PM(RA|DEC|ELONG|ELAT)": "a proper motion",
    r"WAVE\d+": "timing noise",
    r"C21|C22|Q22|H0_F|HPLUS|HCROSS|HSCALAR.*|HVECTOR.*": "an amplitude other than H0",
    r"TRANSIENTWINDOWTYPE": "a transient signal",
}
_CFF_UNMODELLED = {
    r"ORBITASINI": "a binary orbit",
    r"F[4-9]DOT": "more than three spin-downs",
    r"TRANSIENTWINDOWTYPE": "a transient signal",
}
_CFF_KEYS = r"ALPHA|DELTA|FREQ|F\dDOT|REFTIME|H0|COSI|APLUS|ACROSS|PSI|PHI0|ORBIT\w+|TRANSIENT\w+|NAME"


def read_sources(path: Path) -> list[dict[str, Any]]:
    """The format is told from the contents."""
    sections: list[Entries] = [{}]
    for number, line in enumerate(read_text(path).split("\n"), 1):
        text = re.split("[#%]", line.replace('"', ""))[0].strip(" \t,;")
        if text.startswith("["):
            sections.append({})
        elif match := re.match(r"(\w+)(\s*[=,;]\s*|\s+)(\S.*)", text):
            name, value = match[1].upper(), match[3]
            if name in sections[-1] and name not in ("C", "JUMP", "T2EFAC", "T2EQUAD", "ECORR"):
                raise InputError(f"{path}, line {number}: {match[1]} is given twice. Keep one.")
            # In a .par file, a flag and an error may follow the value.
            sections[-1][name] = (
                value if "=" in match[2] else re.split(r"[\s,;]" if "," in match[2] else r"[\s;]", value)[0]
            )
    sections = [entries for entries in sections if entries]
    if not any("F0" in entries or "FREQ" in entries for entries in sections):
        raise InputError(f"{path} gives no frequency, as F0 or Freq. Give a TEMPO .par or a LAL .cff file.")
    return [(_from_par if "F0" in entries else _from_cff)(_Reader(path, entries)) for entries in sections]


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e").replace("\u2212", "-"))


class _Reader:
    def __init__(self, path: Path, entries: Entries) -> None:
        self.path, self.entries = path, entries

    def get(self, *names: str, parse: Callable[[str], float] = _number, default: float | None = None) -> float:
        for name in names:
            if name in self.entries:
                try:
                    if math.isfinite(value := parse(self.entries[name])):
                        return value
                except (ValueError, ArithmeticError):
                    pass
                raise InputError(
                    f"{self.path}: cannot read {name} '{self.entries[name]}'. Write a number with a decimal point."
                )
        if default is None:
            raise InputError(f"{self.path} does not give {' or '.join(names)}. Add it.")
        return default

    def refuse(self, unmodelled: dict[str, str]) -> None:
        for pattern, what in unmodelled.items():
            for name, value in self.entries.items():
                if re.fullmatch(pattern, name) and not re.fullmatch(r"none|[-+]?[0.]+([ed][-+]?\d+)?", value.lower()):
                    label = next((self.entries[k] for k in ("PSRJ", "PSR", "NAME") if k in self.entries), "the source")
                    raise InputError(
                        f"{self.path}: {label} has {what} ({name} {value}), which cwslide does not model. "
                        "Make its SFTs with LALSuite, or remove that entry to simulate the source without it."
                    )


def _from_par(par: _Reader) -> dict[str, Any]:
    """A .par file gives the star's rotation. The wave is at twice its frequency and phase."""
    par.refuse(_PAR_UNMODELLED)
    if par.entries.get("UNITS", "TCB" if par.entries.get("EPHVER") == "5" else "TDB").upper() != "TDB":
        raise InputError(f"{par.path} is not in TDB units. Convert it with `tempo2 -gr transform IN OUT tdb`.")

    def sexagesimal(parse: Callable[[str], float]) -> Callable[[str], float]:
        return lambda text: parse(text if ":" in text else f"{text}:00")

    found = {
        "alpha": par.get("RAJ", "RA", parse=sexagesimal(right_ascension)),
        "delta": par.get("DECJ", "DEC", parse=sexagesimal(declination)),
        "freq": 2 * par.get("F0"),
        **{f"f{k}dot": 2 * par.get(f"F{k}", default=0.0) for k in (1, 2, 3)},
        "ref_time": par.get("PEPOCH", parse=lambda text: mjd_to_gps(text.lower().replace("d", "e"))),
        "cosi": par.get("COSIOTA", default=math.cos(par.get("IOTA", default=math.pi / 2))),
        "psi": par.get("PSI", default=0.0),
        "phi0": 2 * par.get("PHI0", default=0.0),
    }
    return found | ({"h0": par.get("H0")} if "H0" in par.entries else {})


def _from_cff(cff: _Reader) -> dict[str, Any]:
    cff.refuse(_CFF_UNMODELLED)
    if unknown := [name for name in cff.entries if not re.fullmatch(_CFF_KEYS, name)]:
        raise InputError(f"{cff.path} has the unknown key {unknown[0]}. Correct or remove it.")
    found = {
        "alpha": cff.get("ALPHA", parse=right_ascension),
        "delta": cff.get("DELTA", parse=declination),
        "freq": cff.get("FREQ"),
        "ref_time": cff.get("REFTIME", parse=gps_time),
        **{name: cff.get(name.upper(), default=0.0) for name in ("f1dot", "f2dot", "f3dot", "cosi", "psi", "phi0")},
    }
    if not {"APLUS", "ACROSS"} & set(cff.entries):
        return found | ({"h0": cff.get("H0")} if "H0" in cff.entries else {})
    plus, cross = cff.get("APLUS"), cff.get("ACROSS")
    if {"H0", "COSI"} & set(cff.entries) or not abs(cross) <= plus:
        raise InputError(f"{cff.path}: give either h0 and cosi, or aPlus and aCross with aPlus >= |aCross|.")
    h0 = plus + plus * math.sqrt(1 - (cross / plus) ** 2) if plus else 0.0
    return found | {"h0": h0, "cosi": cross / h0 if h0 else 0.0}
