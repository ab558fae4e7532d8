"""The spin-downs of a search, from its ranges, its shortest age and its braking indices."""

import math

import numpy as np
from scipy import optimize, special

from cwslide.errors import warn
from cwslide.pipeline.settings.display import Record, show_duration
from cwslide.pipeline.settings.parsing import YEAR
from cwslide.pipeline.settings.search_config import SpaceSection
from cwslide.signals.source import SPINS
from cwslide.stackslide.bank.space import Space, ranged_spins

NEGLIGIBLE_PHASE = 0.1  # radians, which cost under 1% of 2F. Saved runs depend on it.


def spin_box(section: SpaceSection, freq: tuple[float, float], duration: float) -> np.ndarray:
    """Return the ranges [spin, (low, high)] of the frequency and its derivatives, for the band `freq`.

    With a braking index, they are the least that hold the wedge. An age tau alone gives the paper's bounds,
    |f_k| <= k! f / tau^k, with the signs of a star that slows ever more gently. A higher order is then left out if it
    is negligible over `duration`.
    """
    if section.wedge:
        return section.wedge_box(freq)
    spin_downs = (section.f1dot, section.f2dot, section.f3dot)
    box = np.array([freq, *(given or (0, 0) for given in spin_downs)], float)
    if not section.tau_min:
        return box
    for order, given in enumerate(spin_downs, 1):
        bound = math.factorial(order) * freq[1] / (-section.tau_min) ** order
        matters = order == 1 or abs(bound) > negligible(order, duration)
        if given is None and matters:
            box[order] = sorted([bound, 0.0])
    return box


def negligible(order: int, duration: float) -> float:
    """Return the size of the spin-down of that order that moves the phase by `NEGLIGIBLE_PHASE` over `duration`.

    The lower orders take up all but 1 / 2^k of its phase, 2 pi f_k (T / 2)^(k + 1) / (k + 1)! (Chebyshev).
    """
    cycles = (duration / 2) ** (order + 1) / math.factorial(order + 1)
    return NEGLIGIBLE_PHASE * 2**order / (2 * np.pi * cycles)


def unfitted_phase(phase: np.ndarray, elapsed: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return what is left of a phase [time], in radians, after the best fit by a constant and by changes in the spins.

    A change df_k in spin k adds 2 pi df_k t^(k+1) / (k+1)!, at t = `elapsed` seconds from the reference time. Each
    stays within its range of `offsets` [spin, (low, high)], and one whose range has no width is held at that value.
    """
    powers = np.arange(1, len(offsets) + 1)
    slopes = 2 * np.pi * elapsed[:, None] ** powers / special.factorial(powers)  # [time, spin]
    slopes -= slopes.mean(axis=0)
    radians = slopes.std(axis=0)  # the solver needs unknowns of like size
    bounds = offsets * radians[:, None]
    is_open = bounds[:, 0] < bounds[:, 1]
    left = phase - phase.mean() - slopes[:, ~is_open] @ offsets[~is_open, 0]
    if not is_open.any():
        return left
    return -optimize.lsq_linear(slopes[:, is_open] / radians[is_open], left, tuple(bounds[is_open].T), "bvls").fun


def covered_indices(section: SpaceSection, duration: float) -> tuple[float, float] | None:
    """Return the range of braking indices for which the space holds even its youngest star.

    It is None if the space gives neither an age nor an index, or if its f2dot and f3dot suit no index. An index counts
    as covered if it lies beyond the space by a negligible amount.
    """
    if section.braking_index or not section.tau_min:
        return section.braking_index
    freq = section.freq[1]
    box = spin_box(section, section.freq, duration)
    f2dot = box[2] + negligible(2, duration) * np.array([-1, 1])
    f3dot = box[3] + negligible(3, duration) * np.array([-1, 1])
    low, high = f2dot * section.tau_min**2 / freq
    most_factor, least_factor = -f3dot * section.tau_min**3 / freq  # of n (2n - 1), which is -1/8 at its least
    if most_factor < -1 / 8:
        return None
    high = min(high, _index_with_factor(most_factor))
    low = max(low, 0.0)
    if least_factor > -1 / 8:
        low = max(low, _index_with_factor(least_factor))
    return (float(low), float(high)) if low <= high else None


def _index_with_factor(factor: float) -> float:
    """Return the greater root n of n (2n - 1) = factor."""
    return (1 + math.sqrt(1 + 8 * factor)) / 4


def describe_braking(section: SpaceSection, duration: float) -> Record:
    """Return a plan's entries on braking indices: the range that it covers, and a sentence that says so."""
    covered = covered_indices(section, duration)
    if covered is None:
        return {"braking_index": None, "braking_note": None}
    low, high = covered
    indices = f"braking indices from {low:.3g} to {high:.3g}" if low < high else f"a braking index of {low:.3g}"
    note = f"The space covers {indices}."
    if not section.braking_index:
        note = (
            f"At the age tau_min, the space covers {indices}; older stars may have higher ones. "
            "Give braking_index to choose the range."
        )
    return {"braking_index": [low, high], "braking_note": note}


def check_fixed_spin_downs(space: Space, span: tuple[float, float]) -> None:
    """Warn of a spin-down that has one value while a higher one has a range, at a time away from the data's middle.

    The higher one then moves it during the data, which a bank allows for only if it has a range of its own. A tenth of
    the span from the middle, that adds a third to the greatest mismatch.
    """
    start, end = span
    if abs(space.ref_time - (start + end) / 2) < (end - start) / 10:
        return
    ranged = ranged_spins(space)
    fixed = [SPINS[order] for order in range(ranged[-1]) if order not in ranged]
    if fixed:
        warn(
            f"{fixed[0]} has one value and {SPINS[ranged[-1]]} a range, at a ref_time far from the middle of the data, "
            f"so the templates may miss sources. Give {fixed[0]} a range too, however narrow."
        )


def fourth_spin_down(section: SpaceSection, space: Space) -> float:
    """Return the largest fourth spin-down in Hz / s^4 that the space's age or braking indices imply, or else 0.

    It is |n (2n - 1) (3n - 2)| f1dot^4 / f^3. The bounds of an age alone are those of n = 2.
    """
    if not (section.tau_min or section.braking_index):
        return 0.0
    index = np.linspace(*(section.braking_index or (2, 2)))
    factor = np.abs(index * (2 * index - 1) * (3 * index - 2)).max()
    freq = space.spins[0, 1] if section.tau_min else space.spins[0, 0]
    return float(factor * np.abs(space.spins[1]).max() ** 4 / freq**3)


def longest_coherence(f4dot: float, duration: float, is_directed: bool, mismatch: float = 0.1) -> float:
    """Return the longest segments in seconds for which a fourth spin-down that is left out costs at most `mismatch`.

    It adds 2 pi f4dot t^5 / 5! to the phase, and f4dot t^4 / 4! to the frequency. What the other parameters cannot
    mimic is lost. A coherent search loses that phase's variance, and is safe at any length if this is small. Segments
    of length T lose (pi T df)^2 / 3, where df is the rms error in frequency.
    """
    half = duration / 2
    phase_error = 2 * np.pi * f4dot * half**5 / math.factorial(5) * _left_of_power(5, duration, is_directed)
    if phase_error**2 <= mismatch:
        return np.inf
    frequency_error = f4dot * half**4 / math.factorial(4) * _left_of_power(4, duration, is_directed)
    return math.sqrt(3 * mismatch) / (np.pi * frequency_error)


def _left_of_power(power: int, duration: float, is_directed: bool) -> float:
    """Return the rms of x^power, for x from -1 to 1 across the data, after the best fit of the lower powers.

    If the direction is free, a yearly wave is fitted too, since that is what a change of direction adds.
    """
    x = np.linspace(-1, 1, 2001)
    columns = [x**lower for lower in range(power)]
    if not is_directed:
        angle = np.pi * x * duration / YEAR
        columns += [np.cos(angle), np.sin(angle)]
    basis = np.column_stack(columns)
    fit = basis @ np.linalg.lstsq(basis, x**power)[0]
    return float(np.std(x**power - fit))


def check_fourth_spin_down(section: SpaceSection, space: Space, duration: float, coherence: float | None) -> None:
    """Warn if the youngest stars of the space need a fourth spin-down, with segments of up to `coherence` seconds."""
    f4dot = fourth_spin_down(section, space)
    longest = longest_coherence(f4dot, duration, space.is_directed)
    if (coherence or duration) <= longest:
        return
    two_digits = 10 ** (math.floor(math.log10(longest)) - 1)
    advised = math.floor(longest / two_digits) * two_digits
    warn(
        f"The youngest stars of this space have a fourth spin-down of {f4dot:.1e} Hz/s^4, which no template has, so "
        f"they lose power in segments longer than about {show_duration(longest)}. To keep them, set max_coherence = "
        f"{advised:.0f} in [search], or use a shorter stretch of data."
    )
