"""Signals and Gaussian noise as narrow-band SFTs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from cwslide.data.sfts import NS, Header, SFTs
from cwslide.signals.fourier import transform
from cwslide.signals.geometry import Geometry, antenna, delay, locate
from cwslide.signals.source import Source, cycles

# Delay and antenna pattern are smooth: a quartic through these points of an SFT holds them to 1 ns.
_KNOTS = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
_FROM_KNOTS = np.linalg.inv(polynomial.polyvander(_KNOTS, 4))


@dataclass(frozen=True)
class Timeline:
    """A detector's geometry through each of its SFTs, tabulated once for any number of signals."""

    knots: Geometry  # [SFT * knot]

    @staticmethod
    def of(header: Header) -> "Timeline":
        return Timeline(locate(header.detector, (header.start[:, None] + _KNOTS * header.t_sft).ravel()))

    @property
    def middle(self) -> Geometry:
        return self.knots.take(slice(len(_KNOTS) // 2, None, len(_KNOTS)))


def signal_values(source: Source, header: Header, timeline: Timeline) -> np.ndarray:
    """The noise-free SFTs of a source, complex64 [SFT, bin], under the header's window."""
    delays = delay(timeline.knots, source.sky).reshape(-1, len(_KNOTS))
    response = (source.amplitudes @ antenna(timeline.knots, source.sky)).reshape(delays.shape)
    # Whole seconds first: float64 holds a GPS time only to 0.2 us.
    start = (header.start_ns // NS - source.ref_time) + header.start_ns % NS / NS

    def wave(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        interpolate = (polynomial.polyvander(x, 4) @ _FROM_KNOTS).T
        elapsed = start[:, None] + (x * header.t_sft + delays @ interpolate)
        return response @ interpolate, cycles(source.spins, elapsed)

    return transform(wave, header)


def inject(sfts: SFTs, sources: Sequence[Source], timeline: Timeline | None = None) -> SFTs:
    """A copy of `sfts` with the sources' signals added."""
    if not sources:
        return sfts
    timeline = timeline or Timeline.of(sfts.header)
    return SFTs(sfts.header, sfts.values + sum(signal_values(s, sfts.header, timeline) for s in sources))


def gaussian_noise(header: Header, asd: float | np.ndarray, rng: np.random.Generator) -> SFTs:
    """Noise with a one-sided ASD that broadcasts to [SFT, bin]. Its bins are independent."""
    values = rng.standard_normal((len(header.start_ns), 2 * header.n_bins), np.float32).view(np.complex64)
    values *= np.asarray(asd * np.sqrt(header.t_sft) / 2, np.float32)
    return SFTs(header, values)


def snr_squared(source: Source, middle: Geometry, exposure: np.ndarray) -> float:
    """The optimal SNR squared, the non-centrality of 2F. `exposure` [SFT] is t_sft / S."""
    return float(np.abs(source.amplitudes @ antenna(middle, source.sky)) ** 2 @ exposure)
