"""The entries that a .par or .cff file gives for one source."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cwslide.data.tables import NUMBER, to_number
from cwslide.errors import InputError


def is_nothing(value: str) -> bool:
    """Return whether an entry's value is all zeros or "none", so that it changes nothing."""
    cells = value.lower().split()
    return all(cell == "none" or (re.fullmatch(NUMBER, cell) and to_number(cell) == 0) for cell in cells)


@dataclass(frozen=True)
class SourceEntries:
    """One source's entries as text, by their names in upper case, and the file that gave them."""

    path: Path
    entries: dict[str, str]

    def has(self, *names: str) -> bool:
        """Return whether any of the names is given."""
        return any(name in self.entries for name in names)

    def unknown(self, *patterns: str) -> list[str]:
        """Return the names that match none of the regular expressions."""
        return [name for name in self.entries if not any(re.fullmatch(pattern, name) for pattern in patterns)]

    def get(self, *names: str, parse: Callable[[str], float] = to_number, default: float | None = None) -> float:
        """Return the value of the first of the names that is given. Without a `default`, one of them must be."""
        name = next((name for name in names if name in self.entries), None)
        if name is None:
            if default is None:
                raise InputError(f"{self.path} does not give {' or '.join(names)}. Add it.")
            return default
        try:
            value = parse(self.entries[name])
        except (ValueError, ArithmeticError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError(
                f"{self.path}: cannot read {name} '{self.entries[name]}'. Write a number with a decimal point; "
                "an angle needs its usual unit."
            )
        return value

    def cell(self, name: str, column: int) -> float:
        """Return one of the numbers of an entry that has several, such as WAVE1."""
        return self.get(name, parse=lambda text: to_number([*text.split(), "", ""][column]))

    def check_agreement(self, what: str, one: float, other: float, tolerance: float) -> None:
        """Refuse two entries that give the same quantity, if their values differ by more than `tolerance`."""
        if not abs(one - other) <= abs(tolerance):
            raise InputError(f"{self.path}: {what} disagree, giving {one:.9g} and {other:.9g}. Keep one of them.")

    def refuse(self, unmodelled: dict[str, str]) -> None:
        """Refuse an entry that is not zero, if it matches a pattern of `unmodelled`, which says what each means."""
        label = next((self.entries[key] for key in ("PSRJ", "PSR", "NAME") if key in self.entries), "the source")
        for pattern, meaning in unmodelled.items():
            for name, value in self.entries.items():
                if re.fullmatch(pattern, name) and not is_nothing(value):
                    raise InputError(
                        f"{self.path}: {label} has {meaning} ({name} {value}), which cwslide does not model. "
                        "Make its SFTs with LALSuite, or remove that entry to simulate the source without it."
                    )


def from_polarisations(source: SourceEntries, plus: float, cross: float) -> dict[str, float]:
    """Return the h0 and cosi for which plus = h0 (1 + cosi^2) / 2 and cross = h0 cosi."""
    if not abs(cross) <= plus:
        raise InputError(f"{source.path}: no star's cross amplitude exceeds its plus amplitude. Correct them.")
    if plus == 0:
        return {"h0": 0.0, "cosi": 0.0}
    h0 = plus + plus * math.sqrt(1 - (cross / plus) ** 2)
    return {"h0": h0, "cosi": cross / h0}
