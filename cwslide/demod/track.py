"""A source's path through a band."""

import numpy as np

from cwslide.demod.band import Band
from cwslide.signals.geometry import delay
from cwslide.signals.source import Source, cycles, spin_shift


def track(band: Band, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """The phase in cycles, and the frequency in SFT bins, at the middle of each SFT."""
    schedule = band.schedule
    elapsed = schedule.time + (schedule.epoch - source.ref_time) + delay(schedule.geometry, source.sky)
    freq = spin_shift(elapsed)[:, 0] @ source.spins * (1 + source.sky @ schedule.geometry.velocity)
    return cycles(source.spins, elapsed), freq * schedule.t_sft
