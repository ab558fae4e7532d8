"""2F for callers that want a few templates, and have no template bank."""

import numpy as np

from cwslide.demod.interface import Demodulator, Requests
from cwslide.demod.projection import QUANTITIES, project
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.demod.work import new_counters
from cwslide.signals.source import FACTORIALS, spin_shift
from cwslide.simd import LANES


def spectra(
    whitened: WhitenedSFTs,
    demodulator: Demodulator,
    place: np.ndarray,
    spins: np.ndarray,
    ref_time: float,
    n_bins: int = 1,
    sfts: np.ndarray | None = None,
    work: np.ndarray | None = None,
) -> np.ndarray:
    """Return 2F [template, bin] for places [template, 3 or 8] and spins [template, 4] at `ref_time` (GPS).

    Bin k is k `demodulator.df` above the template's frequency. `sfts` [template, 2] restricts each template to a run of
    SFTs, given by its first and one past its last. What was executed is added to the counters `work`.
    """
    requests = requests_for(whitened, place, spins, ref_time, n_bins, sfts)
    stride = n_bins + -n_bins % LANES
    out = np.zeros(len(place) * stride, np.float32)
    demodulator(whitened, requests, out, new_counters() if work is None else work)
    return out.reshape(-1, stride)[:, :n_bins]


def degrees_of_freedom(whitened: WhitenedSFTs, place: np.ndarray) -> int:
    """Return the degrees of freedom of 2F at a place: 4, or 2 where the data cannot tell the polarisations apart."""
    requests = requests_for(whitened, place[None], np.zeros((1, 4)), 0.0, 1, None)
    axes = project(whitened.tables, requests, 0, np.empty((QUANTITIES, len(whitened.values))))
    return 2 * int(np.reshape(axes, (2, 2)).any(axis=0).sum())


def requests_for(
    whitened: WhitenedSFTs, place: np.ndarray, spins: np.ndarray, ref_time: float, n_bins: int, sfts: np.ndarray | None
) -> Requests:
    """Return a request of one row for each template, with its phase expanded about the middle of its SFTs."""
    count = len(place)
    time = whitened.sft_times.time
    sfts = np.tile([0, len(time)], (count, 1)) if sfts is None else sfts
    origin = (time[sfts[:, 0]] + time[sfts[:, 1] - 1]) / 2
    to_origin = spin_shift(origin + (whitened.sft_times.epoch - ref_time))
    spins_at_origin = np.einsum("tij,tj->ti", to_origin, spins)
    stride = n_bins + -n_bins % LANES
    return Requests(
        sfts=np.ascontiguousarray(sfts),
        place=np.array(place, order="C"),
        origin=origin,
        weight=np.ones(count),
        n_bins=np.full(count, n_bins),
        first_row=np.arange(count + 1),
        phase=spins_at_origin / FACTORIALS,
        offset=np.arange(count) * stride,
    )
