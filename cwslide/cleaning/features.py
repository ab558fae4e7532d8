"""Features: the narrow, straight tracks of excess power along which lines and loud sources show."""

from typing import NamedTuple

import erfa
import numpy as np

from cwslide.cleaning.power_map import CELL, LEAKAGE, SIGMAS, PowerMap, durations, noise_excess
from cwslide.compiling import kernel
from cwslide.demod.dirichlet import DEFAULT_TERMS
from cwslide.signals.geometry import DAY, EARTH_SPIN
from cwslide.stackslide.bank.space import Space

_EQUATOR_RADIUS, _ = erfa.eform(erfa.WGS84)  # m
SITE_SPEED = EARTH_SPIN * _EQUATOR_RADIUS / erfa.CMPS  # over c, of a point on the equator


class Feature(NamedTuple):
    """A track from cell `first` up to `stop`, through `column` at its middle, that rises by `rise` bins."""

    sigmas: float  # its excess over the noise's standard deviation
    excess: float  # its power above the noise's, summed over its SFTs
    first: int
    stop: int
    rise: int
    column: int

    @property
    def track(self) -> tuple[int, int, int, int]:
        """Where it lies, without its strength."""
        return self.first, self.stop, self.rise, self.column

    def bins(self, power: PowerMap, time: np.ndarray) -> np.ndarray:
        """Return its absolute bin at some times, which are in seconds from the epoch."""
        start, end = power.edges[[self.first, self.stop]]
        return power.bins(self.column + self.rise * ((time - start) / (end - start) - 0.5), time)

    def along(self, excess: np.ndarray, offset: int = 0) -> np.ndarray:
        """Return the entries [..., cell] of a map [..., cell, column] on the track, or `offset` bins beside it."""
        cells = np.arange(self.first, self.stop)
        shifts = np.rint(self.rise * ((cells - self.first + 0.5) / len(cells) - 0.5)).astype(int)
        return excess[..., cells, np.clip(self.column + offset + shifts, 0, excess.shape[-1] - 1)]

    def gap(self, other: "Feature") -> float:
        """Return the number of bins between the ranges of frequency that two features cover."""
        return abs(self.column - other.column) - (abs(self.rise) + abs(other.rise)) / 2


def track_bins(space: Space, freq: float, t_sft: float) -> int:
    """Return the number of bins within which a source of the space, at `freq` Hz, has its power during one cell.

    That is 1.5 bins of sinc, and half the drift from the Earth's turning, the spin-down and any orbit.
    """
    drift = freq * SITE_SPEED * EARTH_SPIN * CELL + np.abs(space.spins[1]).max() * CELL
    if space.orbit is not None:
        phase = 2 * np.pi * CELL / space.orbit[1, 0]
        drift += freq * space.speed * min(phase, 2)
    return int(np.ceil(1.5 + drift * t_sft / 2))


def find_features(power: PowerMap, searched: range, width: int, known: list[Feature]) -> list[Feature]:
    """Return the features that could each be a line or a source, the loudest first.

    They reach the `searched` bins, and are narrower than the `width` that `track_bins` gives. None could be made by a
    louder one, or by one that is `known` already.
    """
    views = power.views()
    chosen: list[Feature] = []
    for feature in significant_tracks(power):
        if not reaches(feature, power.first_bin, searched):
            continue
        if any(could_make(other, feature) for other in chosen + known):
            continue
        if any(stands_out(feature, excess, counts, width) for excess, counts in views):
            chosen.append(feature)
    return chosen


def significant_tracks(power: PowerMap, steepest: int = 25, straight: float = 16 * DAY) -> list[Feature]:
    """Return the most significant track through each column that has one, the loudest first.

    Level tracks are tried in each detector and in all together. In all together, tracks may also rise or fall by
    two bins a cell, up to `steepest` bins in all, for up to the `straight` seconds after which a source's track bends.
    """
    best = np.zeros((power.excess.shape[2], 5))
    for number, (excess, counts) in enumerate(power.views()):
        least = noise_excess(np.arange(counts.sum() + 1), SIGMAS)
        for cells in durations(len(counts)):
            most_rise = 0
            if number == 0 and cells * power.cell_length <= straight:
                most_rise = min(2 * (cells - 1), steepest)
            _scan(excess, counts, least, cells, most_rise, best)
    features = []
    for column in np.flatnonzero(best[:, 0]).tolist():
        sigmas, excess, first, stop, rise = best[column].tolist()
        features.append(Feature(sigmas, excess, int(first), int(stop), int(rise), column))
    return sorted(features, key=lambda feature: -feature.sigmas)


def reaches(feature: Feature, first_bin: int, searched: range) -> bool:
    """Return whether the demodulators read a feature's bins, or its leakage is significant in those that they read."""
    middle = first_bin + feature.column
    gap = max(searched.start - middle, middle - searched.stop) - abs(feature.rise) / 2 - DEFAULT_TERMS / 2
    return gap <= 1 or LEAKAGE * feature.sigmas / gap**2 > SIGMAS / 2


def could_make(loud: Feature, other: Feature) -> bool:
    """Return whether one feature could be the cause of another, by sharing its bins or by leakage."""
    if other.sigmas >= 1.5 * loud.sigmas:  # clearly louder
        return False
    gap = loud.gap(other)
    if gap <= 2:
        return True
    leaked = LEAKAGE * loud.sigmas / gap**2
    return other.sigmas < leaked + 4  # noise may add 4 sigmas


def stands_out(feature: Feature, excess: np.ndarray, counts: np.ndarray, width: int) -> bool:
    """Return whether a feature is a narrow ridge in a map [cell, column], and not part of a bump.

    Its sides are the tracks that run from `width` bins away. It must have three times their excess, and be
    significant in noise as loud as theirs. Loud cells count for more, since a wandering line is on the track only then.
    """
    counts = counts[feature.first : feature.stop]
    if not counts.any():
        return False
    ridge = feature.along(excess)
    sides = np.array([feature.along(excess, sign * offset) for offset in range(width, width + 4) for sign in (-1, 1)])
    emphasis = np.maximum(ridge / np.maximum(counts, 1), 1)
    ridge_excess = ridge @ emphasis / (counts @ emphasis)  # in one SFT
    side_excess = max(np.median(sides @ emphasis) / (counts @ emphasis), 0)
    count = counts.sum()
    above_sides = (ridge.sum() + count) / (1 + side_excess) - count
    return bool(ridge_excess > 3 * side_excess and above_sides > noise_excess(count, SIGMAS))


@kernel
def _scan(
    excess: np.ndarray, counts: np.ndarray, least: np.ndarray, width: int, most_rise: int, best: np.ndarray
) -> None:
    """Raise `best` [column, field of a `Feature`] by the tracks in windows of `width` cells, which overlap by half.

    `least` [count] is the excess that is significant in that many SFTs.
    """
    n_cells, n_bins = excess.shape
    total = np.empty(n_bins, np.float32)
    step = max(width // 2, 1)
    for opening in range(0, n_cells - width + step, step):
        first = min(opening, n_cells - width)
        count = counts[first : first + width].sum()
        if count == 0:
            continue
        needed = least[int(count)]
        for turn in range(2 * most_rise + 1):
            rise = (turn + 1) // 2 * (1 if turn % 2 else -1)  # 0, 1, -1, 2, ...: the least wins a tie
            total[:] = 0
            for cell in range(width):
                shift = int(np.rint(rise * ((cell + 0.5) / width - 0.5)))
                row = excess[first + cell, max(shift, 0) :]
                to = total[max(-shift, 0) :]
                for k in range(n_bins - abs(shift)):
                    to[k] += row[k]
            significant = 0
            for k in range(n_bins):  # a loop with no branch is far quicker, and in noise it is the only one
                significant += total[k] > needed
            if not significant:
                continue
            for k in range(n_bins):
                if total[k] > needed and total[k] / np.sqrt(count) > best[k, 0]:
                    best[k, 0] = total[k] / np.sqrt(count)
                    best[k, 1] = total[k]
                    best[k, 2] = first
                    best[k, 3] = first + width
                    best[k, 4] = rise
