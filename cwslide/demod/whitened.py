"""A band of whitened SFTs from all detectors, in the layout that the demodulators read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cwslide.data.noise import NoiseLevel
from cwslide.data.sfts import NS, Header, SFTs
from cwslide.demod.preprocessing import Preprocessing, preprocess
from cwslide.errors import InputError
from cwslide.signals.geometry import Geometry, concatenate, locate_middles
from cwslide.signals.orbit import Timing, timing
from cwslide.simd import LANES

__all__ = ["Preprocessing", "SFTTimes", "Tables", "WhitenedSFTs", "prepare", "stretch_count"]

_HIDDEN = 0.3  # the share of a bin that is new noise, above which a track through it keeps under half of its 2F


@dataclass(frozen=True)
class SFTTimes:
    """When and where each SFT was taken, and how sensitive it is. The SFTs are in order of time."""

    epoch: int  # GPS second from which `time` counts, which keeps its precision
    t_sft: float
    detectors: tuple[str, ...]
    detector: np.ndarray  # [SFT], indices into `detectors`
    time: np.ndarray  # [SFT], the middle of each
    exposure: np.ndarray  # [SFT], t_sft / S: zero where an SFT is unusable
    geometry: Geometry  # at `time`
    coherence: float = np.inf  # s, the longest for which a source's phase is taken to hold

    @cached_property
    def weight(self) -> np.ndarray:
        """The noise weights [SFT], which are proportional to 1 / S and have a mean of 1."""
        return self.exposure / (self.exposure.mean() or 1)

    @property
    def span(self) -> tuple[float, float]:
        """The start and the end of the data, in seconds from the epoch."""
        return float(self.time[0] - self.t_sft / 2), float(self.time[-1] + self.t_sft / 2)

    @cached_property
    def stretches(self) -> np.ndarray:
        """The SFTs at which each coherent stretch opens, and then their count. Without a cap there is one stretch."""
        count = stretch_count(np.ptp(self.span), self.coherence)
        edges = np.linspace(*self.span, count + 1)
        return np.unique(np.searchsorted(self.time, edges))

    def dofs(self, runs: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom [run] of 2F in runs of SFTs [run, (first, stop)].

        They are 4, but 2 for a lone SFT, which cannot tell the polarisations apart, and 0 for none.
        """
        usable_before = np.append(0, np.cumsum(self.exposure > 0))
        usable = usable_before[runs[:, 1]] - usable_before[runs[:, 0]]
        return 2.0 * np.minimum(usable, 2)

    @property
    def extra_dof(self) -> float:
        """The degrees of freedom that a sum over the coherent stretches has beyond the 4 of one 2F."""
        runs = np.column_stack([self.stretches[:-1], self.stretches[1:]])
        return max(float(self.dofs(runs).sum()) - 4, 0.0)

    def timing(self, place: np.ndarray) -> Timing:
        """Return the delay and the Doppler shift [..., SFT] of sources with those directions and orbits."""
        return timing(self.geometry, self.epoch + self.time, place)

    @property
    def sqrt_sn(self) -> float:
        """The ASD of the harmonic mean of the SFTs' PSDs, in 1 / sqrt(Hz)."""
        return float(np.sqrt(self.t_sft / self.exposure[self.exposure > 0].mean()))

    def take(self, index: np.ndarray) -> "SFTTimes":
        """Return the same for only the SFTs that `index` selects."""
        return replace(
            self,
            detector=self.detector[index],
            time=self.time[index],
            exposure=self.exposure[index],
            geometry=self.geometry.take(index),
        )


def stretch_count(duration: float, coherence: float) -> int:
    """Return the fewest equal stretches of a duration that are each no longer than `coherence`, both in seconds."""
    return max(int(np.ceil(duration / coherence - 1e-6)), 1)


class Tables(NamedTuple):
    """The whitened SFTs and their geometry as plain arrays, which is how kernels take them."""

    epoch: float
    t_sft: float
    first_bins: np.ndarray  # int64 [SFT], the bin at which each SFT's row of `values` starts
    n_bins: int
    values: np.ndarray  # as in `WhitenedSFTs`
    time: np.ndarray
    root_weight: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    acceleration: np.ndarray
    from_sun: np.ndarray
    einstein: np.ndarray
    tensor: np.ndarray


@dataclass(frozen=True)
class WhitenedSFTs:
    """All the detectors' SFTs of one band, with unit noise power in each complex bin.

    Phases refer to the middle of each SFT, which makes the Dirichlet kernel a real sinc. LANES zeros stand at each
    end of a row of `values`, counted in `first_bin`, for reads that run off the data. The other arrays have no such
    padding. Their axis is either a "column", which is a bin counted from the first that its SFT holds, or a "bin",
    counted from the lowest that any SFT holds. The two differ only in a slanted strip.
    """

    sft_times: SFTTimes
    first_bin: int
    values: np.ndarray  # float32 [SFT, (real, imaginary), padded column]
    blanked: np.ndarray  # [detector, bin]: the share of the SFTs that hold a bin in which a line was removed from it
    colour: np.ndarray  # [detector, bin]: `relative_noise`, averaged over time
    hidden: np.ndarray | None = None  # bool [SFT, column]: where a line was removed, if any was
    noise: np.ndarray | None = None  # [SFT, column]: `relative_noise`, if any patch was down-weighted
    shifts: np.ndarray | None = None  # int64 [SFT]: in a slanted strip, how far each row starts above `first_bin`

    @property
    def is_slanted(self) -> bool:
        """Whether each SFT has its own first bin."""
        return self.shifts is not None

    @cached_property
    def first_bins(self) -> np.ndarray:
        """The absolute bin [SFT] of each SFT's first column."""
        shifts = np.zeros(len(self.values), np.int64) if self.shifts is None else self.shifts
        return self.first_bin + LANES + shifts

    @property
    def n_columns(self) -> int:
        """The number of bins that each SFT holds."""
        return self.values.shape[2] - 2 * LANES

    @cached_property
    def tables(self) -> Tables:
        """The same data as kernels take them."""
        times = self.sft_times
        geometry = times.geometry
        return Tables(
            epoch=float(times.epoch),
            t_sft=times.t_sft,
            first_bins=self.first_bins - LANES,
            n_bins=self.values.shape[2],
            values=self.values,
            time=times.time,
            root_weight=np.sqrt(times.weight),
            position=geometry.position,
            velocity=geometry.velocity,
            acceleration=geometry.acceleration,
            from_sun=geometry.from_sun,
            einstein=geometry.einstein,
            tensor=geometry.tensor,
        )

    def relative_noise(self, sfts: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Return the noise ASD in some SFTs and absolute bins, over the level that each SFT's weight stands for.

        The two arrays broadcast. A signal's whitened amplitude there is divided by this. It holds both the slope of
        the noise curve and the bumps that cleaning has down-weighted.
        """
        if self.noise is not None:
            return self.noise[sfts, self._column(sfts, bins)]
        from_lowest = np.rint(bins).astype(int) - (self.first_bin + LANES)
        return self.colour[self.sft_times.detector[sfts], np.clip(from_lowest, 0, self.colour.shape[1] - 1)]

    def is_hidden(self, sfts: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Return whether a line was removed from some absolute bins of some SFTs. The two arrays broadcast."""
        if self.hidden is None:
            return np.zeros(np.broadcast(sfts, bins).shape, bool)
        return self.hidden[sfts, self._column(sfts, bins)]

    def holds(self, bins: np.ndarray) -> np.ndarray:
        """Return which SFTs hold a track's bin [SFT]."""
        columns = np.rint(bins) - self.first_bins
        return (columns >= 0) & (columns < self.n_columns)

    def along(self, bins: np.ndarray) -> "WhitenedSFTs":
        """Return the data with no weight on the SFTs in which a track's bin [SFT] was removed with a line.

        Tracks cross a slanted strip, so there the SFTs that do not hold the bin have no weight either.
        """
        is_lost = self.is_hidden(np.arange(len(bins)), bins)
        if self.is_slanted:
            is_lost |= ~self.holds(bins)
        if not is_lost.any():
            return self
        return self._with_exposure(np.where(is_lost, 0.0, self.sft_times.exposure))

    def coloured(self, bins: np.ndarray) -> "WhitenedSFTs":
        """Return the data weighted by the noise in a track's own bin [SFT] of each SFT, and not by the band's mean."""
        noise = self.relative_noise(np.arange(len(self.values)), bins)
        return self._with_exposure(self.sft_times.exposure / noise**2)

    def only(self, detector: int) -> "WhitenedSFTs":
        """Return the data with no weight on the other detectors."""
        is_own = self.sft_times.detector == detector
        return self._with_exposure(np.where(is_own, self.sft_times.exposure, 0.0))

    def _column(self, sfts: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Return the columns of some SFTs that are nearest to some absolute bins."""
        return np.clip(np.rint(bins).astype(int) - self.first_bins[sfts], 0, self.n_columns - 1)

    def _with_exposure(self, exposure: np.ndarray) -> "WhitenedSFTs":
        return replace(self, sft_times=replace(self.sft_times, exposure=exposure))


def prepare(
    data: Sequence[SFTs],
    preprocessing: Preprocessing | NoiseLevel = None,
    like: SFTTimes | None = None,
    changed: Callable[[int], SFTs] | None = None,
) -> WhitenedSFTs:
    """Return the detectors' SFTs, which share a band, preprocessed and merged in order of time.

    `like` describes other SFTs at the same times, whose geometry is then not computed again. `changed` makes
    each detector's SFTs from its index, to stand for those of `data`. They are then whitened in their own memory.
    """
    if not isinstance(preprocessing, Preprocessing):
        preprocessing = Preprocessing(preprocessing)
    headers = [sfts.header for sfts in data]
    t_sft = headers[0].t_sft
    first_bin = min(header.first_bin for header in headers)
    n_bins = max(header.end_bin for header in headers) - first_bin
    n_columns = headers[0].n_bins
    start_ns = np.concatenate([header.start_ns for header in headers])
    order = np.argsort(start_ns, kind="stable")
    detector = np.repeat(np.arange(len(data)), [len(header.start_ns) for header in headers])[order]

    values = np.zeros((len(order), 2, n_columns + 2 * LANES), np.float32)
    exposure = np.empty(len(order))
    blanked = np.zeros((len(data), n_bins))
    colour = np.ones((len(data), n_bins), np.float32)
    hidden = None
    noise = np.empty((len(order), n_columns), np.float32) if preprocessing.patches else None
    for index, sfts in enumerate(data):
        header = sfts.header
        rows = np.flatnonzero(detector == index)
        bins = slice(header.first_bin - first_bin, header.end_bin - first_bin)
        own = preprocess(changed(index) if changed else sfts, preprocessing, overwrite=changed is not None)
        _store(own.values, header, values, rows)
        own = own._replace(values=np.zeros(0))  # frees them before the other arrays are filled
        exposure[rows] = t_sft * own.weight
        colour[index, bins] = own.colour
        if noise is not None:
            noise[rows] = header.in_columns(own.colour) if own.noise is None else own.noise
        if own.lost is not None:
            if hidden is None:
                hidden = np.zeros((len(order), n_columns), bool)
            hidden[rows] = own.lost > _HIDDEN
            blanked[index, bins] = header.mean_by_bin(own.lost)
        del own  # before the next detector's are made
    if not exposure.any():
        raise InputError(
            "Every SFT is empty or holds NaN in this band. Check the data; if they are free of noise on "
            "purpose, give a noise level as sqrt_sn."
        )

    epoch = int(start_ns.min() // NS)
    time = (start_ns[order] - epoch * NS) / NS + t_sft / 2
    if like is None:
        geometry = concatenate([locate_middles(header) for header in headers]).take(order)
    else:
        geometry = like.geometry
    names = tuple(header.detector for header in headers)
    sft_times = SFTTimes(epoch, t_sft, names, detector, time, exposure, geometry, preprocessing.coherence)
    shifts = None
    if headers[0].is_slanted:
        shifts = np.concatenate([header.first_bins for header in headers])[order] - first_bin
    return WhitenedSFTs(sft_times, first_bin - LANES, values, blanked, colour, hidden, noise, shifts)


def _store(white: np.ndarray, header: Header, values: np.ndarray, rows: np.ndarray) -> None:
    """Copy a detector's whitened SFTs to their `rows` of `values`, with phases that refer to each SFT's middle.

    That changes the sign of the odd bins. It does so in `white` itself, to save memory.
    """
    for own_rows, part in header.level_parts():
        first_odd = 1 - part.first_bin % 2
        odd = white[own_rows, first_odd::2]
        np.negative(odd, out=odd)
    values[rows, 0, LANES:-LANES] = white.real
    values[rows, 1, LANES:-LANES] = white.imag
