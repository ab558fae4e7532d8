"""Two ways to write the same sentences and tables: as plain text, and as LaTeX that needs no package."""

import math
import re
import textwrap
import unicodedata

from cwslide.pipeline.report import symbols
from cwslide.pipeline.report.tables import Table

# Characters that TeX would act on, or that its default fonts print as something else.
_SPECIAL = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # after a line break, it would start an option
    "*": "{*}",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{DEGREE SIGN}": r"$^\circ$",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "ł": r"\l{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0327", "`'^~=u.\"rvc", strict=True))
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"  # the letters that TeX has names for


class Plain:
    """Plain text. Quantities have the names of their keys, and numbers are as Python writes them."""

    def text(self, given: str) -> str:
        """Return a user's text, on one line."""
        printable = "".join(character if character.isprintable() else " " for character in given)
        return " ".join(printable.split())

    def symbol(self, name: str) -> str:
        """Return the name of a quantity."""
        return {"two_f": "2F", "sum_two_f": "sum of 2F"}.get(name, name)

    def number(self, value: float, figures: int = 3) -> str:
        """Return a number to that many significant figures. A whole number under a million keeps all of its digits."""
        if value == round(value) and abs(value) < 1e6:
            return f"{value:.0f}"
        return f"{value:.{figures}g}"

    def unit(self, unit: str) -> str:
        """Return a unit that is given as in `symbols.SYMBOLS`, with the space that goes before it."""
        return " " + re.sub("[${}]", "", unit) if unit else ""

    def percent(self, share: float) -> str:
        """Return a share as a percentage."""
        return self.text(f"{100 * share:.3g}%")

    def quantity(self, value: float, unit: str, figures: int = 3) -> str:
        """Return a number with its unit."""
        return self.number(value, figures) + self.unit(unit)

    def between(self, low: float, high: float, unit: str) -> str:
        """Return "from LOW to HIGH", with enough figures to tell its width to 0.1%; or "at" a single value."""
        if low == high:
            return f"at {self.quantity(low, unit, 12)}"
        figures = 3 + math.ceil(math.log10(max(abs(low), abs(high)) / (high - low)) + 1)
        return f"from {self.number(low, figures)} to {self.quantity(high, unit, figures)}"

    def spread(self, values: list[float], figures: int = 3) -> str:
        """Return "LEAST to GREATEST" of some values, or one number if those print alike."""
        ends = [self.number(min(values), figures), self.number(max(values), figures)]
        return " to ".join(dict.fromkeys(ends))

    def paragraph(self, text: str) -> str:
        """Return a paragraph in lines of a readable length."""
        return textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False)

    def table(self, table: Table, name: str) -> str:
        """Return a table with its columns lined up. Its cells are in this markup already."""
        lines = [table.headings, *table.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        rows = ["  ".join(map(str.rjust, line, widths)) for line in lines]
        return "\n".join([self.paragraph(table.title), "", *rows])


class LaTeX(Plain):
    """LaTeX, for `\\input` in any class."""

    def text(self, given: str) -> str:
        """Return a user's text so that LaTeX prints it, and acts on none of it."""
        composed = unicodedata.normalize("NFC", super().text(given))
        pieces = re.split(r"(?<=[-`'!?,])(?=[-`',])", composed)  # between pairs that TeX would join, as -- into a dash
        return "{}".join("".join(map(_escaped, piece)) for piece in pieces)

    def symbol(self, name: str) -> str:
        """Return a quantity's symbol."""
        return symbols.symbol(name)

    def number(self, value: float, figures: int = 3) -> str:
        """Return a number as mathematics, with a power of ten where plain text has an exponent."""
        plain = super().number(value, figures)
        return f"${symbols.scientific(value, figures)}$" if "e" in plain else f"${plain}$"

    def unit(self, unit: str) -> str:
        """Return a unit, tied to the number before it."""
        return "~" + unit.replace(" ", "~") if unit else ""

    def table(self, table: Table, name: str, units: list[str] | None = None, rows_in_float: int = 45) -> str:
        """Return a table as wide as the page, with the label tab:NAME. A long one goes on in further floats.

        Its cells are in this markup already. `units` is a second row of headings.
        """
        size = r"\scriptsize" if len(table.headings) > 10 else r"\footnotesize"
        headings = [_row(line) for line in (table.headings, units) if line]
        floats = []
        for first in range(0, max(len(table.rows), 1), rows_in_float):
            caption = rf"\caption{{{table.title}}}\label{{tab:{name}}}"
            if first:
                caption = rf"\caption{{Table~\ref{{tab:{name}}}, continued.}}"
            lines = [
                r"\begin{table*}",
                caption,
                rf"\centering{size}\setlength{{\tabcolsep}}{{4pt}}\renewcommand{{\arraystretch}}{{1.2}}",
                rf"\begin{{tabular}}{{{'c' * len(table.headings)}}}",
                r"\hline\hline",
                *headings,
                r"\hline",
                *map(_row, table.rows[first : first + rows_in_float]),
                r"\hline\hline",
                r"\end{tabular}",
                r"\end{table*}",
            ]
            floats.append("\n".join(lines))
        return "\n\n".join(floats)


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(character: str) -> str:
    """Return one character for pdfLaTeX. One that its default fonts lack is shown by its code, as [U+661F]."""
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character.isascii():
        return character
    decomposed = unicodedata.normalize("NFKD", character)
    letter = decomposed[0]
    accent = decomposed[1:]
    if letter in _GREEK and not accent:
        name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.lower() if letter.islower() else name.title()}$"
    if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}]"
