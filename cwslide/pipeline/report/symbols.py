"""The symbol and the unit of each quantity, in the part of TeX's mathematics that matplotlib also knows."""

from typing import NamedTuple


class Symbol(NamedTuple):
    """How a quantity is printed."""

    tex: str  # without its dollar signs
    unit: str = ""  # as text, with any power in TeX


SYMBOLS = {
    "freq": Symbol("f", "Hz"),
    "f1dot": Symbol(r"\dot{f}", "Hz s$^{-1}$"),
    "f2dot": Symbol(r"\ddot{f}", "Hz s$^{-2}$"),
    "f3dot": Symbol("f^{(3)}", "Hz s$^{-3}$"),
    "alpha": Symbol(r"\alpha", "rad"),
    "delta": Symbol(r"\delta", "rad"),
    "asini": Symbol(r"a\,\sin i", "lt-s"),
    "period": Symbol("P", "s"),
    "tasc": Symbol(r"T_{\mathrm{asc}}", "s"),
    "ecc": Symbol("e"),
    "argp": Symbol(r"\omega", "rad"),
    "h0": Symbol("h_0"),
    "cosi": Symbol(r"\cos\iota"),
    "psi": Symbol(r"\psi", "rad"),
    "phi0": Symbol(r"\phi_0", "rad"),
    "two_f": Symbol(r"2\mathcal{F}"),
    "sum_two_f": Symbol(r"\Sigma\,2\mathcal{F}"),
    "snr": Symbol(r"\rho"),
    "depth": Symbol(r"\mathcal{D}", "Hz$^{-1/2}$"),
    "sqrt_sn": Symbol("S_n^{1/2}", "Hz$^{-1/2}$"),
    "ellipticity": Symbol(r"\epsilon"),
    "r_mode_amplitude": Symbol(r"\alpha_r"),
}


def symbol(name: str) -> str:
    """Return a quantity's symbol, between dollar signs."""
    return f"${SYMBOLS[name].tex}$"


def unit_of(name: str, power: int = 0) -> str:
    """Return a quantity's unit times 10^`power`, or "" if that is 1."""
    factor = f"$10^{{{power}}}$" if power else ""
    return f"{factor} {SYMBOLS[name].unit}".strip()


def label(name: str, words: str = "", power: int = 0) -> str:
    """Return the label of an axis: any `words`, the symbol, and the unit times 10^`power`."""
    unit = unit_of(name, power)
    text = f"{words} {symbol(name)}".strip()
    return f"{text} ({unit})" if unit else text


def offset_label(name: str, power: int) -> str:
    """Return the heading of an axis that shows a change in a quantity, in its unit times 10^`power`."""
    return label(name, power=power).replace("$", r"$\Delta ", 1)


def scientific(value: float, figures: int = 3) -> str:
    r"""Return a number as a power of ten in TeX, without dollar signs: 2\times10^{-25}, or 10^{3} for a thousand."""
    mantissa, power = f"{value:.{figures - 1}e}".split("e")
    factor = f"{float(mantissa):.{figures}g}"
    if factor in ("1", "-1"):
        return f"{factor[:-1]}10^{{{int(power)}}}"
    return rf"{factor}\times10^{{{int(power)}}}"
