import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide.pipeline.report.publication.markup import LaTeX, Plain
from cwslide.pipeline.report.tables import Table


@pytest.mark.parametrize(
    ("typed", "escaped"),
    [
        ("50% of a_b & $c$ #1", r"50\% of a\_b \& \$c\$ \#1"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("a--b ?`c''", "a-{}-b ?{}`c'{}'"),
        ("[x] <y>", r"{[}x] \textless{}y\textgreater{}"),
        ("one\n\ntwo\x00three", "one two three"),
        (
            "J0835\N{MINUS SIGN}4510 Ge\u0301minga λ Ω \N{MICRO SIGN}",
            r"J0835$-$4510 G\'{e}minga $\lambda$ $\Omega$ $\mu$",
        ),
        ("星", "{[}U+661F]"),
    ],
)
def test_a_users_text_is_escaped(typed, escaped):
    assert LaTeX().text(typed) == escaped


@given(st.lists(st.integers(0, 0x2300).map(chr) | st.sampled_from("\\{}$%&#_^~ aé\n")).map("".join))
def test_no_text_leaves_a_character_that_tex_acts_on(typed):
    escaped = LaTeX().text(typed)
    ours = r"\\[#$%&_{}]|\\text[a-z]+\{(\\char34)?\}|\$(-|\^?\\[A-Za-z]+)\$|\\(ss|.)\{[A-Za-z]?\}|\{[\[*]?\}"
    assert escaped.isascii() and not re.search(r"[\\{}$%&#_^~\n]", re.sub(ours, "", escaped))


def test_numbers_keep_the_figures_that_matter():
    plain = Plain()
    assert [plain.number(x) for x in (750641, 6.713e8, 0.58333, 2.0)] == ["750641", "6.71e+08", "0.583", "2"]
    assert plain.between(100.0051234567, 100.0151234567, "Hz") == "from 100.005123 to 100.015123 Hz"
    assert plain.between(-1e-9, 0, "Hz s$^{-1}$") == "from -1e-09 to 0 Hz s^-1"
    assert plain.between(59.2345678912, 59.2345678912, "") == "at 59.2345678912"
    assert plain.spread([11.6, 11.1, 11.3]) == "11.1 to 11.6" and plain.spread([11.11, 11.12]) == "11.1"
    assert LaTeX().quantity(-2.5e-9, "Hz s$^{-1}$") == r"$-2.5\times10^{-9}$~Hz~s$^{-1}$"
    assert LaTeX().percent(0.95) == r"95\%"


def test_a_long_table_goes_on_in_further_floats_with_every_row_once():
    table = Table("Stages.", ["n", "word"], [[str(n), "x"] for n in range(5)])
    floats = LaTeX().table(table, "stages", rows_in_float=2).split("\n\n")
    assert [re.findall(r"^(\d) & x", one, re.MULTILINE) for one in floats] == [["0", "1"], ["2", "3"], ["4"]]
    assert [one.count(r"\label") for one in floats] == [1, 0, 0] and all("n & word" in one for one in floats)
    assert Plain().table(table, "stages").splitlines()[2:4] == ["n  word", "0     x"]
