"""Reading and whitening the SFTs round any template, and keeping them for the next.

Each template belongs to one of a fixed family of strips, which depends on its spins and on nothing that was asked
before. A strip holds every direction, so a whole map needs only one or two.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from threading import RLock
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from cwslide.data.catalog import Catalog
from cwslide.data.sfts import BATCH_BYTES, SFTs
from cwslide.data.strips import STEP_BINS, Strip
from cwslide.demod.whitened import Preprocessing, SFTTimes, WhitenedSFTs, prepare
from cwslide.errors import InputError
from cwslide.pipeline.datasets.coverage import Doppler, check_band, detector_motion, read_band, read_strip
from cwslide.pipeline.datasets.plausibility import check_noise_level, is_noise_free
from cwslide.pipeline.datasets.templates import Templates
from cwslide.signals.geometry import MAX_DOPPLER, direction
from cwslide.signals.source import Source, spin_shift
from cwslide.simd import LANES


class StripKey(NamedTuple):
    """One strip of the family."""

    spins: tuple[float, ...]  # of its central track, at the middle of the data
    doppler: float  # the greatest Doppler shift that it allows for, as a fraction of the frequency


class StripReader:
    """Gives the SFTs of a catalog along any strip of the family, and keeps the latest few."""

    def __init__(self, catalog: Catalog, preprocessing: Preprocessing) -> None:
        self.catalog = catalog
        self.preprocessing = preprocessing
        self.span = catalog.span
        self.middle = sum(self.span) / 2
        self.n_sfts = sum(len(header.start_ns) for header in catalog.headers)
        self.steps = spin_steps(self.span[1] - self.middle, catalog.t_sft)
        self._like: SFTTimes | None = None  # the geometry, once it has been computed
        self._kept: dict[tuple, WhitenedSFTs] = {}  # the most recently used comes last
        self._lock = RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Send it to another process without its data."""
        return StripReader, (self.catalog, self.preprocessing)

    @cached_property
    def is_noise_free(self) -> bool:
        """Whether the data were made without noise, so that an SFT of zeros is not a missing one."""
        return is_noise_free(self.catalog, self.preprocessing.sqrt_sn)

    @cached_property
    def _motion(self) -> tuple[np.ndarray, np.ndarray]:
        return detector_motion(self.catalog)

    def check(self, templates: Templates) -> None:
        """Refuse templates whose tracks the data do not hold, or for which their SFTs are too long."""
        gps, velocity = self._motion
        sky = direction(templates.values["alpha"], templates.values["delta"]).reshape(-1, 3)
        extremes = []
        for batch in batches(len(sky), len(gps)):
            shifts = sky[batch] @ velocity
            extremes += [shifts.min(axis=0), shifts.max(axis=0)]
        doppler = Doppler.of_shifts(gps, np.array(extremes), templates.speed)
        try:
            check_band(self.catalog, templates.bounding_space(self.middle), doppler)  # the box is tightest there
        except InputError:
            # The message is clearer at the user's own reference time.
            check_band(self.catalog, templates.bounding_space(templates.values["ref_time"].max()), doppler)
            raise

    def grouped(self, templates: Templates) -> Iterator[tuple[StripKey, np.ndarray]]:
        """Yield each strip that some flat templates need, with the indices of those templates in their own order.

        The strip also holds the frequencies up to half of `steps[0]` on each side of them.
        """
        centres = np.rint(templates.spins_at(self.middle) / self.steps) * self.steps
        doppler = MAX_DOPPLER * (1 + np.ceil(templates.speed / MAX_DOPPLER))
        order = np.lexsort(centres.T)
        is_change = np.diff(centres[order], axis=0).any(axis=1)
        for members in np.split(order, np.flatnonzero(is_change) + 1):
            yield StripKey(tuple(centres[members[0]].tolist()), float(doppler)), members

    def strip(self, key: StripKey) -> Strip:
        """Return the frequencies at which a detector can see the templates of a key, at each time."""
        gps, _ = self._motion
        growth = spin_shift(gps - self.middle)[:, 0]
        centre = growth @ key.spins
        rounding = np.abs(growth) @ self.steps / 2
        half_width = rounding + self.steps[0] / 2 + key.doppler * np.abs(centre)
        return Strip(gps, centre - half_width, centre + half_width)

    def holds(self, key: StripKey, source: Source) -> bool:
        """Return whether a source's frequency is within a strip for most of the time."""
        strip = self.strip(key)
        freq = spin_shift(strip.gps - source.ref_time)[:, 0] @ source.spins
        return bool(np.mean((strip.low <= freq) & (freq <= strip.high)) > 1 / 2)

    def read(self, key: StripKey) -> list[SFTs]:
        """Return each detector's SFTs along a strip. They are level unless slanting them would halve their bins."""
        strip = self.strip(key)
        low, high = strip.wings
        data = read_strip(self.catalog, strip) if high - low > 2 * strip.width else read_band(self.catalog, low, high)
        if self.is_noise_free:
            for sfts in data:  # whitening would take an SFT of zeros for a missing one
                sfts.values[~sfts.values.any(axis=1), 0] = np.finfo(np.float32).tiny
        return data

    def prepared(self, data: list[SFTs]) -> WhitenedSFTs:
        """Return some of the catalog's SFTs whitened."""
        whitened = prepare(data, self.preprocessing, self._like)
        self._like = whitened.sft_times
        return whitened

    def whitened(self, key: StripKey) -> WhitenedSFTs:
        """Return a strip's whitened SFTs."""
        return self.kept(StripReader._whiten, key)

    def _whiten(self, key: StripKey) -> WhitenedSFTs:
        check_noise_level(self.catalog, self.preprocessing.sqrt_sn, key.spins[0])
        return self.prepared(self.read(key))

    def kept(self, make: Callable[..., WhitenedSFTs], *arguments: Any) -> WhitenedSFTs:
        """Return `make(self, *arguments)`, which is some form of a strip, and keep it for the next such call.

        The least recently used are let go once there are more than two, and they take more than eight batches' bytes.
        """
        name = (make, *arguments)
        with self._lock:
            whitened = self._kept.pop(name, None) or make(self, *arguments)
            self._kept[name] = whitened
            while len(self._kept) > 2 and sum(each.values.nbytes for each in self._kept.values()) > 8 * BATCH_BYTES:
                del self._kept[next(iter(self._kept))]
            return whitened


def spin_steps(half_span: float, t_sft: float) -> np.ndarray:
    """Return the steps [4] between the central spins of neighbouring strips, for data of `half_span` seconds each way.

    A step in frequency is four of a slanted strip's stairs, and a step in a spin-down moves the track by one stair at
    the data's ends. A step in f1dot also changes the drift within an SFT by at most a quarter of a bin.
    """
    steps = STEP_BINS / t_sft / spin_shift(half_span)[0]
    steps[0] *= 4
    steps[1] = min(steps[1], 1 / (4 * t_sft**2))
    return steps


def batch_size(values_each: float) -> int:
    """Return how many items make a batch, if each takes that many values to compute.

    A batch has as many values as BATCH_BYTES of SFTs do. That bounds the memory, and the wait for an interrupt.
    """
    return max(int(BATCH_BYTES / np.dtype(np.complex64).itemsize / values_each), 1)


def batches(count: int, values_each: float) -> list[slice]:
    """Return slices that cut `count` items into batches of `batch_size`."""
    size = batch_size(values_each)
    return [slice(first, first + size) for first in range(0, count, size)]


def without_drift(whitened: WhitenedSFTs, drift_bins: np.ndarray) -> WhitenedSFTs:
    """Return SFTs in which a signal that drifted `drift_bins` [SFT] within each is a steady tone.

    The Dirichlet kernel matches a steady tone, and loses (pi d)^2 / 180 of the power of one that drifts d bins. So each
    SFT's time series, with x from -1/2 to 1/2, is multiplied by exp(-i pi d (x^2 - 1/12)). That keeps the signal's mean
    phase, and leaves white noise white.
    """
    x = fft.fftfreq(whitened.n_columns)
    bend = (x**2 - 1 / 12).astype(np.float32)
    values = np.zeros_like(whitened.values)
    for rows in batches(len(values), len(x)):
        real, imag = whitened.values[rows, :, LANES:-LANES].transpose(1, 0, 2)
        angle = np.outer(-np.pi * drift_bins[rows].astype(np.float32), bend)
        steady = fft.fft(fft.ifft(real + 1j * imag) * np.exp(1j * angle))
        values[rows, 0, LANES:-LANES] = steady.real
        values[rows, 1, LANES:-LANES] = steady.imag
    return replace(whitened, values=values)
