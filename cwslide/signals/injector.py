"""Signals and Gaussian noise as narrow-band SFTs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from cwslide.data.sfts import NS, Header, SFTs
from cwslide.signals.fourier import Envelopes, envelopes_of, values_of
from cwslide.signals.geometry import Geometry, antenna, delay, locate
from cwslide.signals.orbit import orbit_timing, swing_time
from cwslide.signals.source import Source, cycles


def _knots(t_sft: float) -> np.ndarray:
    """Return the fractions of an SFT at which the geometry is tabulated.

    A polynomial through them holds the delay to 10 ns, and the antenna pattern to 1e-5.
    """
    count = 5 + int(t_sft / 3600)
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


@dataclass(frozen=True)
class Timeline:
    """A detector's geometry through each of its SFTs, tabulated once for any number of signals."""

    knots: Geometry  # [SFT * knot]

    @staticmethod
    def of(header: Header) -> "Timeline":
        """Return the timeline of a header's SFTs, by its ephemeris."""
        gps = header.start[:, None] + _knots(header.t_sft) * header.t_sft
        return Timeline(locate(header.detector, gps.ravel(), header.ephemeris))


def signal_values(source: Source, header: Header, timeline: Timeline) -> np.ndarray:
    """Return the noise-free SFT values of a source, complex64 [SFT, column], under the header's window."""
    return values_of(signal_envelopes(source, header, timeline), header)


def signal_envelopes(source: Source, header: Header, timeline: Timeline) -> Envelopes:
    """Return a source's signal in each of a header's SFTs, from which its values in any bins follow."""
    knots = _knots(header.t_sft)
    degree = len(knots) - 1
    from_knots = np.linalg.inv(legvander(2 * knots - 1, degree))
    delays = delay(timeline.knots, source.sky).reshape(-1, len(knots))
    response = (source.amplitudes @ antenna(timeline.knots, source.sky)).reshape(delays.shape)
    if source.gains:
        response *= source.gain_at(header.middle)[:, None]
    # Whole seconds first: float64 holds a GPS time only to 0.2 us.
    start = (header.start_ns // NS - source.ref_time) + header.start_ns % NS / NS

    def wave(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        interpolate = (legvander(2 * x - 1, degree) @ from_knots).T
        elapsed = start[:, None] + (x * header.t_sft + delays @ interpolate)
        if source.asini:
            elapsed += orbit_timing(source.place[3:], source.ref_time + elapsed).delay
        return response @ interpolate, cycles(source.spins, elapsed)

    swings = header.t_sft / swing_time(source.period, source.ecc) if source.asini else 0.0
    return envelopes_of(wave, header.t_sft, swings)


def inject(sfts: SFTs, sources: Sequence[Source], timeline: Timeline | None = None) -> SFTs:
    """Return `sfts` with the sources' signals added. The SFTs that are given do not change."""
    if not sources:
        return sfts
    timeline = timeline or Timeline.of(sfts.header)
    values = sfts.values
    for source in sources:
        signal = signal_values(source, sfts.header, timeline)
        values = np.add(signal, values, out=signal)
    return SFTs(sfts.header, values)


def gaussian_noise(header: Header, asd: float | np.ndarray, rng: np.random.Generator, *, batch: int = 20_000) -> SFTs:
    """Return Gaussian noise with independent bins, whose one-sided ASD in Hz^-1/2 broadcasts to [SFT, bin].

    About `batch` values are made at once, so that they stay in the CPU's cache. The result does not depend on it.
    """
    values = np.empty((len(header.start_ns), header.n_bins), np.complex64)
    rms = np.broadcast_to(np.asarray(asd * np.sqrt(header.t_sft / 2), np.float32), values.shape)
    size = batch // header.n_bins + 1
    for first in range(0, len(values), size):
        rows = slice(first, first + size)
        # Box and Muller's method, which is three times as fast as drawing Gaussians. One number serves twice: its
        # leading bits give the power, and its last 20 the phase.
        uniform = rng.random(values[rows].shape)
        radius = np.sqrt(-np.log((1 - uniform).astype(np.float32))) * rms[rows]
        uniform *= 2.0**33
        angle = (uniform - np.floor(uniform)).astype(np.float32) * np.float32(2 * np.pi)
        values[rows].real = radius * np.cos(angle)
        values[rows].imag = radius * np.sin(angle)
    return SFTs(header, values)


def snr_squared(source: Source, middle: Geometry, exposure: np.ndarray) -> float:
    """Return a source's optimal SNR squared, which is the non-centrality of 2F.

        SNR^2 = sum over SFTs of |A a + B b|^2 t_sft / S

    `middle` is the geometry at the middle of each SFT, and `exposure` [SFT] is t_sft / S.
    """
    response = source.amplitudes @ antenna(middle, source.sky)
    return float(np.abs(response) ** 2 @ exposure)
