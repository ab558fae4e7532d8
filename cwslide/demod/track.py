"""A source's track, which is its frequency at the detector in each SFT, and the data along it."""

import numpy as np

from cwslide.demod.dirichlet import Dirichlet
from cwslide.demod.spectrum import requests_for
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.demod.work import new_counters
from cwslide.signals.source import Source, cycles
from cwslide.simd import LANES

TERMS = 64  # of the Dirichlet kernel along one track: truncation then takes 0.3% of its 2F


def track(whitened: WhitenedSFTs, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Return a source's mean phase in cycles over each SFT, and its frequency in SFT bins at the SFT's middle.

    A frequency that drifts by fdot within an SFT adds fdot t_sft^2 / 24 to the phase at its middle.
    """
    sft_times = whitened.sft_times
    timing = whitened.sft_times.timing(source.place)
    elapsed = sft_times.time + (sft_times.epoch - source.ref_time) + timing.delay
    f0, f1, f2, f3 = source.spins
    freq = f0 + elapsed * (f1 + elapsed * (f2 / 2 + elapsed * f3 / 6))
    slope = f1 + elapsed * (f2 + elapsed * f3 / 2)
    bend = (slope + freq * timing.drift) * sft_times.t_sft**2 / 24
    return cycles(source.spins, elapsed) + bend, freq * (1 + timing.doppler) * sft_times.t_sft


def demodulate(whitened: WhitenedSFTs, source: Source, sfts: slice | None = None) -> np.ndarray:
    """Return each SFT at the source's frequency, less its phase: complex [SFT], with unit power in noise."""
    sfts = sfts or slice(0, len(whitened.values))
    run = np.array([[sfts.start, sfts.stop]])
    requests = requests_for(whitened, source.place[None], source.spins[None], source.ref_time, 1, run)
    demodulator = Dirichlet(df=1.0, terms=TERMS, reuse_bins=0.0)
    real, imag = demodulator.matched(whitened, requests, np.zeros(LANES, np.float32), new_counters())
    phase = track(whitened, source)[0]
    return (real + 1j * imag)[sfts] * np.exp(-2j * np.pi * (phase[sfts] % 1))


def blanked_share(whitened: WhitenedSFTs, source: Source) -> float:
    """Return the share of the data's weight in which the source's bin was removed with a line."""
    if whitened.hidden is None:
        return 0.0
    _, bins = track(whitened, source)
    is_hidden = whitened.is_hidden(np.arange(len(bins)), bins)
    return float(np.average(is_hidden, weights=whitened.sft_times.exposure))


def along(whitened: WhitenedSFTs, source: Source) -> WhitenedSFTs:
    """Return the data with no weight on the SFTs in which the source's bin was removed with a line, or is off a strip.

    If that would leave fewer than two SFTs, the data are returned as they are.
    """
    if whitened.hidden is None and not whitened.is_slanted:
        return whitened
    rest = whitened.along(track(whitened, source)[1])
    return rest if np.count_nonzero(rest.sft_times.exposure) > 1 else whitened
