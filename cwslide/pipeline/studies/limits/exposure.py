"""A band's population of sources as its search saw them: how loud each is, and what gets in its way."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Literal, NamedTuple

import numpy as np

from cwslide.demod.whitened import WhitenedSFTs
from cwslide.pipeline.studies.limits.stars import Gravitar
from cwslide.signals.geometry import polarisation_basis
from cwslide.signals.source import Source, spin_shift
from cwslide.stackslide.bank.lattice import even_points
from cwslide.stackslide.bank.space import Space

SOURCES = 1024  # in a band's population. They are evenly spread, and give the 5% quantile of its SNRs to 1%.
TOUCHED = 0.02  # a source that loses over this share of its 2F to cleaning is not like one in clean data

Polarisation = Literal["isotropic", "circular", "linear"]


class RaisedThreshold(NamedTuple):
    """A range of frequency in which the candidate limit bound, so that a stage had a higher threshold than planned."""

    low: float  # Hz
    high: float
    planned: float  # the threshold on the sum of 2F
    held: float
    dof: float  # the sum's mean in noise

    @property
    def factor(self) -> float:
        """What a source's SNR counts for there: sqrt((planned - dof) / (held - dof)).

        The sum's excess over its mean in noise goes as SNR^2. So the factor is right for the stage that decides the
        efficiency, and too small, which is safe, for the others.
        """
        if self.held <= self.planned:
            return 1.0
        if self.planned <= self.dof:
            return 0.0
        return float(np.sqrt((self.planned - self.dof) / (self.held - self.dof)))


@dataclass(frozen=True)
class Exposure:
    """Some sources in a band's cleaned data. Each array has one value for each source."""

    freq: np.ndarray  # Hz
    optimal_snr: np.ndarray  # at h0 = 1, if the noise everywhere were the band's mean
    gain: np.ndarray  # the factor on that from the noise along its own track, and from blanking
    is_blanked: np.ndarray  # whether lines have taken part of it
    is_touched: np.ndarray  # whether lines or down-weighted noise have
    threshold_factor: np.ndarray  # the further factor that stands for the candidate limit
    band: np.ndarray | None = None  # the band that holds it, where that is known

    @staticmethod
    def joined(parts: Sequence["Exposure"]) -> "Exposure":
        """Return the sources of several parts of a space, one part after another, without their bands."""
        names = [one.name for one in fields(Exposure) if one.name != "band"]
        return Exposure(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def snr(self) -> np.ndarray:
        """The SNR at h0 = 1 of a source in clean data that is as easily found."""
        return self.optimal_snr * self.gain * self.threshold_factor

    @property
    def obstacles(self) -> np.ndarray:
        """The name of what most gets in each source's way."""
        is_crowded_out = self.threshold_factor < np.minimum(self.gain, 1)
        is_down_weighted = self.is_touched | (self.gain < 0.5)
        return np.select(
            [is_crowded_out, self.is_blanked, is_down_weighted],
            ["the candidate limit", "lines", "down-weighted noise"],
            "the stages and vetoes, in clean bins",
        )

    def under(self, thresholds: Iterable[RaisedThreshold]) -> "Exposure":
        """Return the same sources, allowing for the candidate limit. Where ranges overlap, the worst counts."""
        factor = np.ones(len(self.freq))
        for raised in thresholds:
            is_inside = (raised.low <= self.freq) & (self.freq <= raised.high)
            factor[is_inside] = np.minimum(factor[is_inside], raised.factor)
        return replace(self, threshold_factor=factor)


@dataclass(frozen=True)
class Population:
    """The sources that a limit is about. They are uniform over a space, and in psi and phi0."""

    polarisation: Polarisation = "isotropic"
    star: Gravitar | None = None  # if given, each has the spin-down of this star in place of any of the space

    def cosi_at(self, shares: np.ndarray) -> np.ndarray:
        """Return the cosine of the inclination at quantiles from 0 to 1.

        Isotropic stars have it uniform from -1 to 1. Circular waves come from stars that are seen along their axis,
        from either end, and linear waves from stars that are seen edge-on.
        """
        if self.polarisation == "circular":
            return np.where(shares < 0.5, -1.0, 1.0)
        if self.polarisation == "linear":
            return np.zeros(len(shares))
        return 2 * shares - 1

    def spread(self, space: Space) -> list[Source]:
        """Return SOURCES evenly spread sources with h0 = 1."""
        return self._at(space, even_points(SOURCES, 10))

    def draw(self, space: Space, count: int, rng: np.random.Generator) -> list[Source]:
        """Return random sources with h0 = 1."""
        return self._at(space, rng.random((count, 10)))

    def _at(self, space: Space, points: np.ndarray) -> list[Source]:
        """Return the sources at points [source, 10] of the unit cube. The first axes are the most evenly covered."""
        inclination, freq, across, up, angle, f1dot, f2dot, f3dot, phase, tasc = points.T
        # A search of orbits has one direction, so its asini and period can take the sky's axes.
        places = space.places(space.sky_at(across, up), np.column_stack([across, up, tasc]))
        spins = space.spins_at(np.column_stack([freq, f1dot, f2dot, f3dot]))
        if self.star:
            spins = np.array([self.star.spins(own)[:4] for own in spins[:, 0]])
        cosi = self.cosi_at(inclination).tolist()
        psi = ((angle - 0.5) * np.pi / 2).tolist()
        phi0 = (2 * np.pi * phase).tolist()
        return [
            Source.at(places[i], spins[i], space.ref_time, cosi=cosi[i], psi=psi[i], phi0=phi0[i])
            for i in range(len(points))
        ]


def expose(whitened: WhitenedSFTs, sources: Sequence[Source], n_sfts: int = 600) -> Exposure:
    """Return how sources that share a reference time appear in the data. Their tracks are sampled in `n_sfts` SFTs.

    An SFT has one weight, however noisy a source's own bin is. So where the signal's whitened amplitude is multiplied
    by g, its SNR is multiplied by the mean of g, weighted by its power in each SFT. In a blanked bin g is 0, and
    elsewhere it is one over the relative noise.
    """
    times = whitened.sft_times
    places = np.array([source.place for source in sources])
    spins = np.array([source.spins for source in sources])
    amplitudes = np.array([source.amplitudes for source in sources])
    waves = np.einsum("sp,spk->sk", amplitudes, polarisation_basis(places[:, :3]))
    response = (times.geometry.tensor * times.exposure) @ times.geometry.tensor.T
    optimal_snr = np.sqrt(np.einsum("sk,kl,sl->s", waves.conj(), response, waves).real)

    # The sample of SFTs is drawn by their weights, so that a plain mean over it is a weighted mean over all.
    sfts = np.searchsorted(np.cumsum(times.weight), even_points(n_sfts, 1)[:, 0] * times.weight.sum())
    sample = times.take(sfts)
    elapsed = sample.time + (sample.epoch - sources[0].ref_time)
    emitted = spins @ spin_shift(elapsed)[:, 0].T  # Hz [source, SFT]
    bins = emitted * (1 + sample.timing(places).doppler) * sample.t_sft
    power = np.abs(waves @ sample.geometry.tensor) ** 2

    is_hidden = whitened.is_hidden(sfts, bins)
    gains = np.where(is_hidden, 0.0, 1 / whitened.relative_noise(sfts, bins))
    is_blanked = np.average(is_hidden, axis=1, weights=power) > TOUCHED
    is_touched = is_blanked
    if whitened.noise is not None:
        is_touched = is_blanked | (unevenness(gains, power) > TOUCHED)
    gain = np.average(gains, axis=1, weights=power)
    return Exposure(spins[:, 0], optimal_snr, gain, is_blanked, is_touched, np.ones(len(sources)))


def unevenness(gains: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the share of each source's power [source, SFT] that a steady signal cannot fit: 1 - <g>^2 / <g^2>."""
    mean = np.average(gains, axis=1, weights=power)
    mean_square = np.average(gains**2, axis=1, weights=power)
    return 1 - np.divide(mean**2, mean_square, out=np.zeros(len(mean)), where=mean_square > 0)
