"""The F-statistic written out plainly, as in the paper. It is slow, and it checks the kernels."""

import numpy as np

from cwslide.demod.track import track
from cwslide.signals.geometry import antenna, delay
from cwslide.signals.source import cycles


def two_f(band, source):
    """2F from every bin of every SFT, neglecting the drift of the frequency within an SFT."""
    schedule, bins = band.schedule, track(band, source)[1]
    phase = cycles(
        source.spins, schedule.time + (schedule.epoch - source.ref_time) + delay(schedule.geometry, source.sky)
    )
    values = band.values[:, 0] + 1j * band.values[:, 1]
    kernel = np.sinc(band.first_bin + np.arange(values.shape[1]) - bins[:, None])
    matched = np.sum(values * kernel, axis=1) * np.exp(-2j * np.pi * (phase % 1))
    ab = antenna(band.schedule.geometry, source.sky) * np.sqrt(band.schedule.weight)
    f_ab = ab @ matched
    return float(2 * np.real(f_ab.conj() @ np.linalg.pinv(ab @ ab.T, rcond=1e-10) @ f_ab))
