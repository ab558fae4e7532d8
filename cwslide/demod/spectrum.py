"""2F over all of a band's SFTs, for callers that want a few templates and no lattice."""

import numpy as np

from cwslide.demod.band import Band
from cwslide.demod.interface import Demodulator, Requests
from cwslide.demod.projection import project
from cwslide.demod.simd import LANES
from cwslide.demod.work import new_counters
from cwslide.signals.geometry import polarisation_basis
from cwslide.signals.source import FACTORIALS, spin_shift


def spectra(
    band: Band,
    demodulator: Demodulator,
    sky: np.ndarray,
    spins: np.ndarray,
    ref_time: float,
    n_bins: int = 1,
    sfts: np.ndarray | None = None,
    work: np.ndarray | None = None,
) -> np.ndarray:
    """2F [template, bin] for directions [template, 3] and spins [template, 4], upwards in frequency.

    `sfts` [template, 2] restricts each to a run of SFTs.
    """
    count, time = len(sky), band.schedule.time
    sfts = np.tile([0, len(time)], (count, 1)) if sfts is None else sfts
    origin = (time[sfts[:, 0]] + time[sfts[:, 1] - 1]) / 2
    local = np.einsum("tij,tj->ti", spin_shift(origin + (band.schedule.epoch - ref_time)), spins)
    stride = n_bins + -n_bins % LANES
    requests = Requests(
        np.ascontiguousarray(sfts),
        np.array(sky, order="C"),
        polarisation_basis(sky),
        origin,
        np.full(count, n_bins),
        np.arange(count + 1),
        local / FACTORIALS,
        np.arange(count) * stride,
    )
    out = np.zeros(count * stride, np.float32)
    demodulator(band, requests, out, new_counters() if work is None else work)
    return out.reshape(count, stride)[:, :n_bins]


def degrees_of_freedom(band: Band, sky: np.ndarray) -> int:
    """4, or 2 where the data cannot tell the polarisations apart."""
    count = len(band.schedule.time)
    return project(band.tables, 0, count, sky, polarisation_basis(sky), 0.0, np.empty((5, count)))
