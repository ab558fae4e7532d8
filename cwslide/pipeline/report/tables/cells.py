"""A table of text, and how numbers are shown in its cells."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Rows of text under a title. One with no rows is not shown."""

    title: str
    headings: list[str]
    rows: list[list[str]]


def show(value: float | None, spec: str = "") -> str:
    """Return a number in the format `spec`, or a dash for None.

    With no format it is taken for a count: whole up to five digits, and otherwise to two figures.
    """
    if value is None:
        return "-"
    if spec:
        return format(value, spec)
    is_whole = value < 1e5 and (value >= 10 or isinstance(value, int))
    return format(value, ".0f" if is_whole else ".2g")


def show_chance(p_value: float) -> str:
    """Return a p-value to two figures, or a bound if it underflows."""
    return f"{p_value:.2g}" if p_value > 1e-300 else "< 1e-300"
