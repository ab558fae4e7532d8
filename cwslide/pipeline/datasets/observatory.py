"""One simulated detector's times and noise, from a simulation's settings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from cwslide.data.noise_curves import interpolate_asd
from cwslide.data.runs import true_runs
from cwslide.data.sfts import Header, SFTs, batch_rows, bins_of, to_ns
from cwslide.data.tables import read_segments, read_timestamps
from cwslide.data.times import LATEST_GPS
from cwslide.errors import InputError
from cwslide.pipeline.datasets.plausibility import doubt_stretches, looks_like_unix
from cwslide.pipeline.settings.sim_config import SimConfig
from cwslide.signals.conditions import fill_segments, random_locks, wander
from cwslide.signals.detectors import detector
from cwslide.signals.injector import gaussian_noise

DEFAULT_START = 1238166018.0  # the GPS time at which LIGO's third observing run began
MAX_SFTS = 2_000_000  # of one detector, whose geometry then takes about 1 GB
MAX_BINS = 50_000_000  # in one SFT or one spectrum, which then takes 0.4 GB
_COLUMN_BINS = 32  # that share one stream of noise; a change would change the data of every seed
Value = TypeVar("Value")


class Purpose(IntEnum):
    """What a stream of random numbers is for. A change of these values would change the data of every seed."""

    NOISE = 0
    LOCKS = 1
    DRIFT = 2
    LINES = 3
    GLITCHES = 4
    COLUMNS = 5


def stream(seed: int, name: str, purpose: Purpose, *keys: int) -> np.random.Generator:
    """Return a detector's own random numbers for a purpose. They do not depend on what else is simulated."""
    return np.random.default_rng([seed, *name.encode(), int(purpose), *keys])


@dataclass(frozen=True)
class Observatory:
    """A simulated detector, whose noise has the ASD `asd[bin] * level[SFT]`."""

    header: Header
    asd: np.ndarray  # [bin], in Hz^-1/2
    level: np.ndarray  # [SFT]

    def asd_at(self, freq: float) -> np.ndarray:
        """Return the ASD [SFT] at a frequency in Hz."""
        return np.interp(freq, self._freq, self.asd) * self.level

    @cached_property
    def _freq(self) -> np.ndarray:
        return self.header.freq

    def noise(self, seed: int | None, rows: slice, wanted: Header) -> np.ndarray:
        """Return its noise [SFT, column] in some `rows`, and in the bins of their header. It is zero without a seed."""
        if seed is None:
            return np.zeros((len(wanted.start_ns), wanted.n_bins), np.complex64)
        column_stream = partial(stream, seed, self.header.detector, Purpose.COLUMNS)
        first_row = range(len(self.level))[rows].start
        values = column_noise(wanted, self.level[rows, None], column_stream, first_row)
        for part_rows, part in wanted.level_parts():
            first = part.first_bin - self.header.first_bin
            values[part_rows] *= self.asd[first : first + part.n_bins].astype(np.float32)
        return values

    def batches(self, seed: int | None) -> Iterator[SFTs]:
        """Yield its noise, or zeros without a seed, a bounded number of SFTs at a time."""
        rng = None if seed is None else stream(seed, self.header.detector, Purpose.NOISE)
        for rows in batch_rows(len(self.level), self.header.n_bins):
            header = replace(self.header, start_ns=self.header.start_ns[rows])
            if rng is None:
                yield SFTs(header, np.zeros((len(header.start_ns), header.n_bins), np.complex64))
            else:
                asd = np.outer(self.level[rows].astype(np.float32), self.asd.astype(np.float32))
                yield gaussian_noise(header, asd, rng)


def column_noise(
    header: Header, asd: np.ndarray, rng: Callable[[int], np.random.Generator], first_row: int = 0
) -> np.ndarray:
    """Return white noise [SFT, column], of the ASD [SFT, 1], in which no value depends on which others are asked for.

    It is drawn in fixed groups of bins, and `rng` gives the generator of each group from its number. A group's
    generator yields one number for each bin of each SFT in turn, and skips the SFTs that are not wanted. The header's
    first SFT is `first_row` in that order.
    """
    values = np.empty((len(header.start_ns), header.n_bins), np.complex64)
    parts = list(header.level_parts())
    part_bins = np.array([part.first_bin for _, part in parts])
    for group in range(header.first_bin // _COLUMN_BINS, (header.end_bin - 1) // _COLUMN_BINS + 1):
        start = group * _COLUMN_BINS
        holds_group = (part_bins < start + _COLUMN_BINS) & (start < part_bins + header.n_bins)
        for first_part, stop_part in true_runs(holds_group).tolist():
            first = parts[first_part][0].start
            stop = parts[stop_part - 1][0].stop
            generator = rng(group)
            generator.bit_generator.advance((first_row + first) * _COLUMN_BINS)  # type: ignore[attr-defined]
            of_group = replace(header.take(slice(first, stop)), n_bins=_COLUMN_BINS)
            noise = gaussian_noise(of_group, asd[first:stop], generator).values
            for rows, part in parts[first_part:stop_part]:
                column = start - part.first_bin
                low = max(column, 0)
                high = min(column + _COLUMN_BINS, header.n_bins)
                values[rows, low:high] = noise[rows.start - first : rows.stop - first, low - column : high - column]
    return values


def observatories(config: SimConfig, folder: Path, seed: int) -> list[Observatory]:
    """Return a simulation's detectors. `duration` runs from one start for them all."""
    segments = {name: _segments(config, folder, name) for name in config.detectors}
    start = config.start
    if start is None:
        start = min(own[0, 0] for own in segments.values())
    end = start + (config.duration or np.inf)
    doubt_stretches("gaps", config.gaps, (start, min(end, max(own[-1, 1] for own in segments.values()))))
    sites = []
    for name in config.detectors:
        starts = _sft_starts(config, name, segments[name], (start, end), seed)
        sites.append(_observatory(config, folder, name, starts, seed))
    return sites


def _observatory(config: SimConfig, folder: Path, name: str, starts: np.ndarray, seed: int) -> Observatory:
    assert config.freq
    bins = bins_of(config.freq, config.t_sft)
    n_bins = bins.stop - bins.start
    if n_bins > MAX_BINS or bins.stop > np.iinfo(np.int32).max:  # the SFT format counts bins in 32 bits
        raise InputError(
            f"Each SFT would have {n_bins} bins, and the limit is {MAX_BINS}. Narrow freq, or shorten t_sft."
        )
    header = Header(name, config.t_sft, bins.start, n_bins, to_ns(starts))
    level = config.drift ** (wander(starts, stream(seed, name, Purpose.DRIFT)) / 2)
    if config.sqrt_sn:
        return Observatory(header, np.full(n_bins, for_detector(config.sqrt_sn, name, "sqrt_sn")), level)
    assert config.asd
    path = folder / for_detector(config.asd, name, "asd")
    column = config.asd_column.get(name) if isinstance(config.asd_column, dict) else config.asd_column
    return Observatory(header, interpolate_asd(path, header.freq, column), level)


def for_detector(setting: Value | dict[str, Value], name: str, key: str) -> Value:
    """Return a detector's value of the setting `key`, which is given for all the detectors or for each."""
    if not isinstance(setting, dict):
        return setting
    if name not in setting:
        raise InputError(f"'{key}' has no entry for {name}. Add one, or give one value for all the detectors.")
    return setting[name]


def _segments(config: SimConfig, folder: Path, name: str) -> np.ndarray:
    """Return the GPS times [segment, (start, end)] in which a detector may have SFTs."""
    detector(name)  # refuses an unknown one
    t_sft = config.t_sft
    if config.timestamps:
        path = folder / for_detector(config.timestamps, name, "timestamps")
        times = read_timestamps(path)
        overlaps = np.diff(times) < t_sft - 1e-6
        if overlaps.any():
            raise InputError(
                f"{path}: the SFT at {times[:-1][overlaps][0]:.0f} overlaps the next. Space them {t_sft:g} s apart."
            )
        return np.column_stack([times, times + t_sft * (1 + 1e-9)])
    if config.segments:
        return read_segments(folder / for_detector(config.segments, name, "segments"))
    start = DEFAULT_START if config.start is None else config.start
    return np.array([[start, np.inf]])


def _sft_starts(config: SimConfig, name: str, segments: np.ndarray, span: tuple[float, float], seed: int) -> np.ndarray:
    """Return the GPS start times of the SFTs that fit in a detector's segments within `span`, less the gaps."""
    t_sft = config.t_sft
    kept = np.clip(segments, *span)
    if np.sum(np.diff(kept)) / t_sft > MAX_SFTS:
        raise InputError(f"{name} would have over {MAX_SFTS} SFTs. Shorten the duration, or lengthen t_sft.")
    if kept.max() > LATEST_GPS:
        raise InputError("The data would run past 2100, where the ephemeris ends. Check start and duration.")
    starts = fill_segments(kept, t_sft)
    if config.duty_cycle < 1:
        starts = starts[random_locks(len(starts), config.duty_cycle, t_sft, stream(seed, name, Purpose.LOCKS))]
    for gap_start, gap_end in config.gaps:
        starts = starts[(starts + t_sft <= gap_start) | (starts >= gap_end)]
    if len(starts):
        return starts
    if looks_like_unix(span[0], (segments[0, 0], segments[-1, 1])):
        raise InputError(f"start is {span[0]:.0f}, after all of {name}'s times, and looks like Unix time. Give GPS.")
    raise InputError(
        f"No SFT of {t_sft:g} s fits in {name}'s times. Check t_sft, start, duration, gaps and segments; "
        'a bare duration is in seconds, so write days as "60 d".'
    )
