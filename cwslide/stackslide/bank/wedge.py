"""The spins of stars that brake by a power law, f1dot = -K f^n, where n is the braking index.

Differentiating the law gives each higher spin-down:

    f2dot = n f1dot^2 / f,    f3dot = n (2n - 1) f1dot^3 / f^2,    f4dot = n (2n - 1) (3n - 2) f1dot^4 / f^3.

So a range of n is a wedge in (f1dot, f2dot) between two parabolas, and f3dot follows from the other spins.
A *box* here is an array [..., (freq, f1dot, f2dot, f3dot), (low, high)].
"""

from dataclasses import dataclass

import numpy as np

_TINY = np.finfo(float).tiny ** 0.5  # keeps a division by f1dot^2 finite


def third_factor(index: np.ndarray | float) -> np.ndarray:
    """Return n (2n - 1), which is f3dot in units of f1dot^3 / f^2."""
    return np.asarray(index * (2 * index - 1))


def braked_spins(freq: np.ndarray, f1dot: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the spins [..., 4] of stars with those frequencies, first spin-downs and braking indices."""
    f2dot = index * f1dot**2 / freq
    f3dot = third_factor(index) * f1dot**3 / freq**2
    return np.stack(np.broadcast_arrays(freq, f1dot, f2dot, f3dot), axis=-1)


def is_empty(box: np.ndarray) -> np.ndarray:
    """Return which boxes have a range whose low end is above its high end."""
    return np.asarray((box[..., 0] > box[..., 1]).any(axis=-1))


@dataclass(frozen=True)
class Wedge:
    """The stars whose braking index is in a range, and whose spin-down age -f / f1dot is at least `tau_min`."""

    index: tuple[float, float]  # neither is negative
    tau_min: float = np.inf  # s; if infinite, f1dot has no bound but that of a box

    def hug(self, box: np.ndarray) -> np.ndarray:
        """Return the boxes with their spin-downs cut down to those that the wedge has within them.

        A box that misses the wedge comes back empty (see `is_empty`). The ranges may be infinite in f2dot and f3dot.
        """
        hugged = np.array(box, float)
        freq, f1dot, f2dot, f3dot = np.moveaxis(hugged, (-2, -1), (0, 1))  # views, each [(low, high), ...]
        f1dot[0] = np.maximum(f1dot[0], self.fastest(freq[1]))

        gentlest = np.clip(0, f1dot[0], f1dot[1])
        least_unit = gentlest**2 / freq[1]  # f2dot at an index of 1
        most_unit = np.max(f1dot**2, axis=0) / freq[0]
        f2dot[0] = np.maximum(f2dot[0], self.index[0] * least_unit)
        f2dot[1] = np.minimum(f2dot[1], self.index[1] * most_unit)

        least_index = np.clip(f2dot[0] / (most_unit + _TINY), *self.index)
        most_index = np.clip((f2dot[1] + _TINY * self.index[1]) / (least_unit + _TINY), *self.index)
        turning_index = np.clip(1 / 4, least_index, most_index)  # where n (2n - 1) is least
        factors = third_factor(np.array([least_index, turning_index, most_index]))
        units = (f1dot * f1dot * f1dot)[:, None] / freq**2
        corners = factors[:, None, None] * units
        f3dot[0] = np.maximum(f3dot[0], corners.min(axis=(0, 1, 2)))
        f3dot[1] = np.minimum(f3dot[1], corners.max(axis=(0, 1, 2)))
        return hugged

    def holds(self, box: np.ndarray, spins: np.ndarray) -> np.ndarray:
        """Return which of some spins [star, 4] have their f1dot in a box [4, 2], and their age and index in range."""
        freq, f1dot, f2dot, _ = spins.T
        in_box = (np.maximum(box[1, 0], self.fastest(freq)) <= f1dot) & (f1dot <= box[1, 1])
        unit = f1dot * f1dot / freq
        return in_box & (self.index[0] * unit <= f2dot) & (f2dot <= self.index[1] * unit)

    def box(self, freq: tuple[float, float], f1dot: tuple[float, float]) -> np.ndarray:
        """Return the least box [4, 2] that holds all of the wedge's stars with those ranges of freq and f1dot."""
        return self.hug(np.array([freq, f1dot, (-np.inf, np.inf), (-np.inf, np.inf)]))

    def fastest(self, freq: np.ndarray | float) -> np.ndarray | float:
        """Return the lowest f1dot that the age allows at a frequency, -f / tau_min."""
        return -freq / self.tau_min if self.tau_min < np.inf else -np.inf

    def spins_at(self, box: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the spins [star, 4] at `shares` [star, 3] of the ranges of freq, f1dot and the index, in a box."""
        lowest_freq = box[0, 0]
        if self.tau_min < np.inf:  # at lower frequencies, even the box's gentlest f1dot is too fast
            lowest_freq = np.clip(-box[1, 1] * self.tau_min, *box[0])
        freq = lowest_freq + (box[0, 1] - lowest_freq) * shares[:, 0]
        fastest = np.clip(self.fastest(freq), *box[1])
        f1dot = fastest + (box[1, 1] - fastest) * shares[:, 1]
        index = self.index[0] + np.ptp(self.index) * shares[:, 2]
        return braked_spins(freq, f1dot, index)

    def mean_height(self, box: np.ndarray, margin: float = 0.0) -> float:
        """Return the wedge's range of f2dot at the box's middle frequency, averaged over its range of f1dot.

        The f2dot of any star within `margin` in f1dot counts too. To first order, that adds the slopes of the edges:

            height = ((n_high - n_low) <f1dot^2> + 2 (n_high + n_low) <|f1dot|> margin) / f
        """
        (low_freq, high_freq), (low, high) = box[:2].tolist()
        mean_square = (low * low + low * high + high * high) / 3
        mean_size = abs(low + high) / 2
        if low < 0 < high:
            mean_size = (low * low + high * high) / (2 * (high - low))
        between = (self.index[1] - self.index[0]) * mean_square
        beyond = 2 * (self.index[1] + self.index[0]) * mean_size * margin
        return (between + beyond) / ((low_freq + high_freq) / 2)

    def mean_thickness(self, box: np.ndarray, in_f1dot: float, in_f2dot: float) -> float:
        """Return about how far `hug` lets f3dot stray from the law's, in boxes with those half-widths.

        The index is uncertain through both spins, and f3dot = n (2n - 1) f1dot^3 / f^2 through it and through f1dot.
        """
        (low_freq, high_freq), (low, high) = box[:2].tolist()
        freq = (low_freq + high_freq) / 2
        rate = max(((low * low + low * high + high * high) / 3) ** 0.5 / freq, _TINY)
        index = (self.index[0] + self.index[1]) / 2
        in_index = min((in_f2dot / rate + 2 * index * in_f1dot) / (rate * freq), (self.index[1] - self.index[0]) / 2)
        through_index = abs(4 * index - 1) * in_index * rate**3 * freq
        return through_index + 3 * abs(index * (2 * index - 1)) * rate**2 * in_f1dot
