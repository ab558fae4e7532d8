"""A band of whitened SFTs from all detectors, in the layout that the demodulators read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cwslide.data.lines import blank, find_lines, listed
from cwslide.data.noise import NoiseLevel, inverse_psd, whiten
from cwslide.data.sfts import NS, Header, SFTs
from cwslide.errors import InputError
from cwslide.signals.geometry import Geometry, concatenate, locate
from cwslide.simd import LANES


@dataclass(frozen=True)
class Schedule:
    """When each SFT was taken, where, and how sensitive it is. SFTs are in order of time."""

    epoch: int  # GPS second from which `time` counts, which keeps its precision
    t_sft: float
    detectors: tuple[str, ...]
    detector: np.ndarray  # [SFT], indices into `detectors`
    time: np.ndarray  # [SFT], the middle of each
    exposure: np.ndarray  # [SFT], t_sft / S: zero where an SFT is unusable
    geometry: Geometry  # at `time`

    @cached_property
    def weight(self) -> np.ndarray:
        """Noise weights [SFT], with a mean of 1."""
        return self.exposure / (self.exposure.mean() or 1)

    @property
    def span(self) -> tuple[float, float]:
        """Start and end of the data, in seconds from the epoch."""
        return float(self.time[0] - self.t_sft / 2), float(self.time[-1] + self.t_sft / 2)

    @property
    def sqrt_sn(self) -> float:
        """The ASD of the harmonic mean of the SFTs' PSDs."""
        return float(np.sqrt(self.t_sft / self.exposure[self.exposure > 0].mean()))

    def take(self, index: np.ndarray) -> "Schedule":
        return replace(
            self,
            detector=self.detector[index],
            time=self.time[index],
            exposure=self.exposure[index],
            geometry=self.geometry.take(index),
        )


class Tables(NamedTuple):
    """A band as plain arrays, for kernels."""

    t_sft: float
    first_bin: int
    n_bins: int
    values: np.ndarray  # as in `Band`
    time: np.ndarray
    root_weight: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    acceleration: np.ndarray
    from_sun: np.ndarray
    einstein: np.ndarray
    tensor: np.ndarray


@dataclass(frozen=True)
class Band:
    """`values` is float32 [SFT, (real, imaginary), bin] with unit noise power in each complex bin.

    Phases refer to the middle of each SFT, which makes the Dirichlet kernel a real sinc. LANES zeros
    stand at each end of a row, counted in `first_bin`, for reads that run off the data.
    """

    schedule: Schedule
    first_bin: int
    values: np.ndarray
    blanked: np.ndarray  # [detector, bin without the zeros]: the share of the SFTs in which a line was removed
    colour: np.ndarray  # [detector, bin without the zeros]: the noise ASD over its mean in the band

    @cached_property
    def tables(self) -> Tables:
        s, g = self.schedule, self.schedule.geometry
        shape = (s.t_sft, self.first_bin, self.values.shape[2], self.values, s.time, np.sqrt(s.weight))
        return Tables(*shape, g.position, g.velocity, g.acceleration, g.from_sun, g.einstein, g.tensor)

    def schedule_along(self, bins: np.ndarray) -> Schedule:
        """With the noise level in one bin [SFT] of each SFT, and not the band's mean."""
        column = np.clip(np.rint(bins).astype(int) - (self.first_bin + LANES), 0, self.colour.shape[1] - 1)
        return replace(
            self.schedule, exposure=self.schedule.exposure / self.colour[self.schedule.detector, column] ** 2
        )

    def only(self, detector: int) -> "Band":
        """The same band, with no weight on the other detectors."""
        exposure = self.schedule.exposure * (self.schedule.detector == detector)
        return replace(self, schedule=replace(self.schedule, exposure=exposure))


@dataclass(frozen=True)
class Treatment:
    """How the noise is handled."""

    sqrt_sn: NoiseLevel = None
    known_lines: Mapping[str, np.ndarray] = field(default_factory=dict)  # each detector's bands [line, 2] in Hz
    finds_lines: bool = False

    def listed(self, header: Header) -> np.ndarray:
        """Which of a detector's bins [bin] hold a known line."""
        return listed(header, self.known_lines.get(header.detector, np.zeros((0, 2))))


def prepare(data: Sequence[SFTs], treatment: Treatment | NoiseLevel = None, like: Schedule | None = None) -> Band:
    """Whiten, clean, weight and merge the detectors' SFTs, which share a band.

    `like` is the schedule of other SFTs at the same times, whose geometry is then not computed again.
    """
    treatment = treatment if isinstance(treatment, Treatment) else Treatment(treatment)
    headers = [sfts.header for sfts in data]
    t_sft, first_bin, n_bins = headers[0].t_sft, headers[0].first_bin, headers[0].n_bins
    start_ns = np.concatenate([header.start_ns for header in headers])
    order = np.argsort(start_ns, kind="stable")
    detector = np.repeat(np.arange(len(data)), [len(header.start_ns) for header in headers])[order]

    values = np.zeros((len(order), 2, n_bins + 2 * LANES), np.float32)
    exposure = np.empty(len(order))
    to_middle = np.where(np.arange(first_bin, first_bin + n_bins) % 2, np.float32(-1), np.float32(1))
    whites, weights, colour = zip(*(_whitened(sfts, treatment.sqrt_sn) for sfts in data), strict=True)
    blanked = _blank_lines(headers, whites, weights, treatment)
    for index, white in enumerate(whites):
        rows = np.flatnonzero(detector == index)
        values[rows, 0, LANES:-LANES] = white.real * to_middle
        values[rows, 1, LANES:-LANES] = white.imag * to_middle
        exposure[rows] = t_sft * weights[index]
    if not exposure.any():
        raise InputError(
            "Every SFT is empty or holds NaN in this band. Check the data; if they are free of noise on "
            "purpose, give a noise level as sqrt_sn."
        )

    epoch = int(start_ns.min() // NS)
    time = (start_ns[order] - epoch * NS) / NS + t_sft / 2
    if like is None:
        geometry = concatenate([locate(h.detector, h.start + t_sft / 2) for h in headers]).take(order)
    else:
        geometry = like.geometry
    names = tuple(header.detector for header in headers)
    schedule = Schedule(epoch, t_sft, names, detector, time, exposure, geometry)
    return Band(schedule, first_bin - LANES, values, blanked, np.array(colour))


def _whitened(sfts: SFTs, sqrt_sn: NoiseLevel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whitened values, the inverse PSD [SFT], and the noise's colour [bin]."""
    white, asd = whiten(sfts, sqrt_sn)
    weight = inverse_psd(asd)
    asd[weight == 0] = 0
    shape = np.sqrt(weight).astype(np.float32) @ asd
    return white, weight, shape / shape.mean() if weight.any() else shape + 1


def _blank_lines(
    headers: Sequence[Header], whites: Sequence[np.ndarray], weights: Sequence[np.ndarray], treatment: Treatment
) -> np.ndarray:
    """Blank `whites` in place. Returns the share of the SFTs that were [detector, bin]."""
    blanked = []
    powers = [np.abs(white) ** 2 for white in whites] if treatment.finds_lines else []
    for index, header in enumerate(headers):
        found = find_lines(headers, powers, weights, index) if powers else False
        where = (treatment.listed(header) | found) & (weights[index] > 0)[:, None]
        blank(whites[index], header, where)
        blanked.append(where.mean(axis=0))
    return np.array(blanked)
