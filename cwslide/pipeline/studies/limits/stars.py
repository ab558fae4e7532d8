"""What a limit on h0 says of a star, and whether a search covers that star at all.

The waves that a star emits also slow it down. A limit excludes the star only if that spin-down lies in the
space that was searched. The stars here are gravitars: the waves are their only torque. They emit by a mountain
(`Star`) or by an r-mode (`RModeStar`).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import constants

from cwslide.pipeline.problem.spin_downs import unfitted_phase
from cwslide.stackslide.bank.space import Space

# A star just outside the space may lose this share of its 2F, and still count as inside. Up to an SNR of 80 it is
# then within the 4 sigma of the edge that a detection is allowed: 4^2 / 80^2.
NEGLIGIBLE_LOSS = 0.0025
_DERIVATIVES = (("f1dot", "Hz/s"), ("f2dot", "Hz/s^2"), ("f3dot", "Hz/s^3"), ("f4dot", "Hz/s^4"))


@dataclass(frozen=True)
class Star:
    """A neutron star with a mountain. The defaults are those by which searches are usually compared."""

    ellipticity: float = 1e-6
    distance: float = 1.0  # kpc
    inertia: float = 1e38  # kg m^2

    @property
    def label(self) -> str:
        """How a message names it."""
        return f"a star of ellipticity {self.ellipticity:.3g}"

    def h0(self, freq: float) -> float:
        """Return the amplitude of its waves, if their frequency is `freq` Hz: 4 pi^2 G I eps f^2 / (c^4 d)."""
        metres = self.distance * constants.kilo * constants.parsec
        return 4 * np.pi**2 * constants.G * self.inertia * self.ellipticity * freq**2 / (constants.c**4 * metres)

    def spins(self, freq: float) -> np.ndarray:
        """Return the waves' frequency and its first four derivatives, in Hz and seconds.

        f1dot = -32 pi^4 G I eps^2 f^5 / (5 c^5)
        """
        f1dot = -32 * np.pi**4 * constants.G * self.inertia * self.ellipticity**2 * freq**5 / (5 * constants.c**5)
        return braking_spins(freq, f1dot, index=5)

    def stronger(self, factor: float) -> "Star":
        """Return the star whose ellipticity is that many times greater."""
        return replace(self, ellipticity=factor * self.ellipticity)

    def with_ellipticity_for(self, h0: float, freq: float) -> "Star":
        """Return the star at this distance whose waves have that amplitude."""
        return self.stronger(h0 / self.h0(freq))

    def with_distance_for(self, h0: float, freq: float) -> "Star":
        """Return the star of this ellipticity whose waves have that amplitude."""
        return replace(self, distance=self.distance * self.h0(freq) / h0)


@dataclass(frozen=True)
class RModeStar:
    """A neutron star with an r-mode, whose waves have 4/3 of its frequency of rotation."""

    amplitude: float  # the mode's alpha, which has no unit
    distance: float  # kpc
    inertia: float  # kg m^2

    @staticmethod
    def emitting(h0: float, freq: float, like: Star) -> "RModeStar":
        """Return the star, with the distance and inertia of `like`, whose waves at `freq` Hz have the amplitude h0."""
        unit = RModeStar(1.0, like.distance, like.inertia)
        return unit.stronger(h0 / unit.h0(freq))

    @property
    def label(self) -> str:
        """How a message names it."""
        return f"a star with an r-mode amplitude of {self.amplitude:.3g}"

    def h0(self, freq: float) -> float:
        """Return the amplitude of its waves, if their frequency is `freq` Hz.

        alpha = 0.028 (h0 / 1e-24) (d / 1 kpc) (100 Hz / f)^3, for a typical star (Owen 2010).
        """
        return 1e-24 * (self.amplitude / 0.028) * (freq / 100) ** 3 / self.distance

    def spins(self, freq: float) -> np.ndarray:
        """Return the waves' frequency and its first four derivatives, in Hz and seconds.

        The waves carry as much power as a mountain's of equal h0, but the star turns 3/2 as fast. So it has 4/9 of
        that star's f1dot, which goes as f^7 at a fixed amplitude of the mode.
        """
        mountain = Star(distance=self.distance, inertia=self.inertia).with_ellipticity_for(self.h0(freq), freq)
        return braking_spins(freq, 4 / 9 * mountain.spins(freq)[1], index=7)

    def stronger(self, factor: float) -> "RModeStar":
        """Return the star whose mode's amplitude is that many times greater."""
        return replace(self, amplitude=factor * self.amplitude)


Gravitar = Star | RModeStar


def braking_spins(freq: float, f1dot: float, index: float) -> np.ndarray:
    """Return a frequency and its first four derivatives, for a star that brakes as f1dot = -K f^n with n = `index`.

    f2dot = n f1dot^2 / f,   f3dot = (2n - 1) f2dot f1dot / f,   f4dot = (3n - 2) f3dot f1dot / f
    """
    rate = f1dot / freq
    f2dot = index * f1dot * rate
    f3dot = (2 * index - 1) * f2dot * rate
    f4dot = (3 * index - 2) * f3dot * rate
    return np.array([freq, f1dot, f2dot, f3dot, f4dot])


def spin_down_limit(freq: float, f1dot: float, like: Star) -> float:
    """Return the h0 at which the waves would carry off all the energy that a star loses by slowing down.

        h0 = sqrt(5 G I |f1dot| / (2 c^3 f)) / d

    The spins are those of the waves, in Hz and seconds. The distance d and the inertia I are those of `like`.
    """
    metres = like.distance * constants.kilo * constants.parsec
    return float(np.sqrt(5 * constants.G * like.inertia * abs(f1dot) / (2 * constants.c**3 * freq)) / metres)


def age_limit(age: float, like: Star) -> float:
    """Return the greatest h0 of a star that has slowed by its waves alone for `age` seconds, at any frequency.

        h0 = sqrt(5 G I / (8 c^3 age)) / d

    This is the spin-down limit for |f1dot| / f = 1 / (4 age), which holds for a braking index of 5.
    """
    return spin_down_limit(1.0, 1 / (4 * age), like)


@dataclass(frozen=True)
class Coverage:
    """The stars that the search of one band covers."""

    space: Space
    span: tuple[float, float]  # the start and the end of the data, in GPS seconds

    def why_outside(self, star: Gravitar) -> str | None:
        """Return why the search misses the star at some frequency of the band, or None if it covers it at all."""
        for freq in self.space.spins[0, ::-1]:
            spins = star.spins(freq)
            if self.mismatch(spins) > NEGLIGIBLE_LOSS:
                return self._reason(star, spins)
        return None

    def headroom(self, star: Gravitar) -> float:
        """Return the factor by which a star that is covered may be stronger, before it spins down too fast to be."""
        inside = 1.0
        outside = 1e9
        while outside > 1.001 * inside:
            middle = float(np.sqrt(inside * outside))
            if self.why_outside(star.stronger(middle)):
                outside = middle
            else:
                inside = middle
        return inside

    def largest_ellipticity(self, star: Star) -> float:
        """Return the ellipticity above which a star that is covered would spin down too fast to be."""
        return star.ellipticity * self.headroom(star)

    def mismatch(self, spins: np.ndarray) -> float:
        """Return the share of its coherent 2F that a star of the band loses at the nearest spins of the space.

        That is the variance over the data of the difference in phase, 2 pi sum_k offset_k t^(k+1) / (k+1)!. Each spin
        that the space leaves open makes up for the others as far as its range allows. The sky and the orbit could make
        up for a little more, so this errs on the safe side.
        """
        offsets = self._ranges(spins) - spins[:, None]  # [spin, (low, high)], from the star to the templates
        if np.all((offsets[:, 0] <= 0) & (offsets[:, 1] >= 0)):
            return 0.0
        edges = np.linspace(*self.span, 65) - self.space.ref_time
        elapsed = (edges[1:] + edges[:-1]) / 2
        difference = unfitted_phase(np.zeros(len(elapsed)), elapsed, offsets)
        return float(np.mean(difference**2))

    def _ranges(self, spins: np.ndarray) -> np.ndarray:
        """Return the ranges [5, (low, high)] of the templates for a star with those spins.

        Their frequency may be off by so little that a negligible share of the stars is carried out of the band. In a
        wedge, the higher spin-downs are those that it has at the star's own f1dot, or at the nearest.
        """
        freq, f1dot = spins[:2]
        slack = NEGLIGIBLE_LOSS * self.space.widths[0]
        ranges = np.vstack([[freq - slack, freq + slack], self.space.spins[1:], [0, 0]])
        wedge = self.space.wedge
        if wedge:
            ranges[1, 0] = np.clip(wedge.fastest(freq), *ranges[1])
            nearest = np.clip(f1dot, *ranges[1])
            ranges[2:4] = wedge.box((freq, freq), (nearest, nearest))[2:]
        return ranges

    def _reason(self, star: Gravitar, spins: np.ndarray) -> str:
        """Return a sentence on the lowest derivative that is enough to put the star outside the space."""
        ranges = self._ranges(spins)
        nearest = np.clip(spins, *ranges.T)
        for order in range(1, len(spins)):
            up_to_order = np.append(spins[: order + 1], nearest[order + 1 :])
            if self.mismatch(up_to_order) > NEGLIGIBLE_LOSS:
                break
        name, unit = _DERIVATIVES[order - 1]
        low, high = ranges[order]
        searched = f"covers {low:.3g} to {high:.3g}" if low < high else f"holds it at {low:.3g}"
        reason = (
            f"{name} outside the space: at {spins[0]:g} Hz, {star.label} spins down "
            f"with {name} = {spins[order]:.3g} {unit}, and the search {searched}"
        )
        if self.space.is_binary:
            reason += ". If accretion holds its spin steady, the limit on h0 still applies"
        return reason
