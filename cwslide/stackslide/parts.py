"""The numbered parts of a first stage's box of spins.

Each spin's range is cut evenly into `Stage.parts`. In a wedge, most of those parts would be empty. So there each
*column*, which is one part of the range of f1dot, cuts only the stretch of f2dot where it has templates, into as few
parts as will do. Its first and last parts reach on to the edges of the box, so that the parts still fill it.
"""

import bisect
import itertools
import math

import numpy as np

from cwslide.stackslide.bank.clipping import near_wedge
from cwslide.stackslide.stage import Stage

_MOST_STRIPS = 256  # runs of columns that are cut alike. It bounds their table, and adds under 1% to the parts.


class BoxParts:
    """The parts of a stage's box of spins, numbered with f3dot changing fastest and the frequency slowest."""

    def __init__(self, stage: Stage) -> None:
        self.bank = stage.bank
        self.whole = stage.space.spins
        self.counts = [int(count) for count in stage.parts]  # Python's integers, which cannot overflow
        self.follows_wedge = stage.bank.is_clipped and self.counts[2] > 1

        columns = self.counts[1]
        n_strips = min(columns, _MOST_STRIPS) if self.follows_wedge else 1
        self._first_columns = [columns * strip // n_strips for strip in range(n_strips + 1)]
        strips = list(itertools.pairwise(self._first_columns))
        self._heights = self._parts_in_columns(strips)
        sizes = [(stop - first) * height for (first, stop), height in zip(strips, self._heights, strict=True)]
        self._first_cells = [0, *itertools.accumulate(sizes)]  # a cell is one part of the plane of f1dot and f2dot
        self.count = self.counts[0] * self._first_cells[-1] * self.counts[3]

    def box(self, number: int) -> np.ndarray:
        """Return the ranges [4, (low, high)] of one part."""
        rest, in_f3dot = divmod(int(number), self.counts[3])
        in_freq, cell = divmod(rest, self._first_cells[-1])
        strip = bisect.bisect_right(self._first_cells, cell) - 1
        height = self._heights[strip]
        column, in_f2dot = divmod(cell - self._first_cells[strip], height)
        column += self._first_columns[strip]

        f2dot = even_part(self._f2dot_range(column), height, in_f2dot)
        if in_f2dot == 0:
            f2dot[0] = self.whole[2, 0]
        if in_f2dot == height - 1:
            f2dot[1] = self.whole[2, 1]
        freq = even_part(self.whole[0], self.counts[0], in_freq)
        f1dot = even_part(self.whole[1], self.counts[1], column)
        f3dot = even_part(self.whole[3], self.counts[3], in_f3dot)
        return np.array([freq, f1dot, f2dot, f3dot])

    def number_of(self, spins: np.ndarray) -> int:
        """Return the number of the part that holds some spins [4], or is nearest to them."""
        in_freq, column, _, in_f3dot = map(part_holding, self.whole, self.counts, spins)
        strip = bisect.bisect_right(self._first_columns, column) - 1
        height = self._heights[strip]
        in_f2dot = part_holding(self._f2dot_range(column), height, spins[2])
        cell = self._first_cells[strip] + (column - self._first_columns[strip]) * height + in_f2dot
        return (in_freq * self._first_cells[-1] + cell) * self.counts[3] + in_f3dot

    def _f2dot_range(self, column: int) -> np.ndarray:
        """Return the stretch of f2dot [2] that a column cuts evenly."""
        return self._f2dot_ranges([column])[0] if self.follows_wedge else self.whole[2]

    def _f2dot_ranges(self, columns: list[int]) -> np.ndarray:
        """Return the stretch of f2dot [column, 2] in which each column has templates, within the whole box."""
        limits = np.tile(self.whole, (len(columns), 1, 1))
        limits[:, 1] = [even_part(self.whole[1], self.counts[1], column) for column in columns]
        margin = np.zeros((4, 1))
        margin[self.bank.free, 0] = self.bank.sensitivities[0]
        low, high = near_wedge(self.bank.space, self.bank.free, limits, margin)[:, 2].T
        return np.column_stack([low, np.maximum(low, high)])

    def _parts_in_columns(self, strips: list[tuple[int, int]]) -> list[int]:
        """Return the parts in each column of each strip: enough that none is taller than a part of the whole box."""
        if not self.follows_wedge:
            return [self.counts[2]]
        ends = [column for first, stop in strips for column in (first, stop - 1)]
        tallest = np.ptp(self._f2dot_ranges(ends), axis=1).reshape(-1, 2).max(axis=1)
        shares = tallest / np.ptp(self.whole[2])
        return [max(math.ceil(share * self.counts[2]), 1) for share in shares.tolist()]


def even_part(ends: np.ndarray, count: int, number: int) -> list[float]:
    """Return the ends of one of `count` equal parts of a range. They are exactly those that `np.linspace` gives."""
    low, high = ends.tolist()
    step = (high - low) / count
    top = high if number == count - 1 else (number + 1) * step + low
    return [number * step + low, top]


def part_holding(ends: np.ndarray, count: int, value: float) -> int:
    """Return which of `count` equal parts of a range holds a value, or is nearest to it."""
    low, high = ends.tolist()
    if high == low:
        return 0
    return min(max(math.floor((value - low) / (high - low) * count), 0), count - 1)
