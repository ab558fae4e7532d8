"""A simulation as a data set, whose SFTs are made when they are read.

A value depends only on the settings and on its own SFT and bin, so any worker may ask for any band.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cwslide.data.catalog import Catalog, join, open_catalog
from cwslide.data.paths import find_files
from cwslide.data.sfts import Header, StoredSFTs
from cwslide.errors import InputError
from cwslide.pipeline.datasets.artefacts import gains_of, lines_of
from cwslide.pipeline.datasets.background import background_of
from cwslide.pipeline.datasets.injections import injections_of
from cwslide.pipeline.settings.loading import load
from cwslide.pipeline.settings.sim_config import SimConfig
from cwslide.signals.ephemeris import is_file
from cwslide.signals.fourier import Envelopes, add_exactly
from cwslide.signals.injector import Timeline, signal_envelopes
from cwslide.signals.source import Source, spin_shift

_LEAKAGE_BINS = 128  # beyond a track, past which a signal or a line has under 0.2% of its power, and is left out


class Simulator:
    """The maker of any part of a simulation's SFTs. It travels to a worker as its settings."""

    def __init__(self, settings: SimConfig, folder: Path) -> None:
        self.settings = settings
        self.folder = folder
        self.seed = settings.seed or 0
        self.background = background_of(settings, folder, self.seed)
        self.headers = self.background.headers
        self._sources = [injection.source for injection in injections_of(settings, folder, self.background)]
        self._gains = gains_of(settings, self.headers, self.seed)
        self._timelines: dict[int, Timeline] = {}
        lines_of(settings, self.headers, self.background.asd_at, self.seed, (0, 0))  # so that a mistake shows now

    def __reduce__(self) -> tuple[type, tuple[SimConfig, Path]]:
        return Simulator, (self.settings, self.folder)

    def read(self, index: int, rows: slice, columns: slice) -> np.ndarray:
        """Return the values [SFT, bin] in some rows and columns, of the detector that has that index."""
        header = self.headers[index]
        bins = range(header.first_bin, header.end_bin)[columns]
        return self.read_strip(index, rows, replace(header.take(rows), first_bin=bins.start, n_bins=len(bins)))

    def read_strip(self, index: int, rows: slice, wanted: Header) -> np.ndarray:
        """Return the values [SFT, column] in some rows of a detector, and in the bins of those rows' header."""
        header = self.headers[index]
        wanted = replace(wanted, window=header.window)
        values = self.background.read(index, rows, wanted)
        is_empty = ~values.any(axis=1)
        for own, envelopes in self._tones(index, range(wanted.first_bin, wanted.end_bin)):
            if max(own.start, wanted.first_bin) < min(own.stop, wanted.end_bin):
                add_exactly(envelopes(), own, rows, wanted, values)
        if header.detector in self._gains:
            values *= self._gains[header.detector][rows, None]
        if self.background.has_missing_sfts:
            values[is_empty] = 0
        return values

    def _tones(self, index: int, bins: range) -> Iterator[tuple[range, Callable[[], Envelopes]]]:
        """Yield, for each signal and for each line near `bins`, its own bins and a function that makes it."""
        header = self.headers[index]
        times = np.linspace(header.start[0], header.start[-1], 17)
        for source in self._sources:
            emitted = spin_shift(times - source.ref_time)[:, 0] @ source.spins
            seen = np.outer(emitted, [1 - source.top_doppler, 1 + source.top_doppler])
            yield _bins_round(seen, header.t_sft), partial(self._signal_envelopes, index, source)
        low = (bins.start - _LEAKAGE_BINS - 1) / header.t_sft
        high = (bins.stop + _LEAKAGE_BINS + 1) / header.t_sft
        lines = lines_of(self.settings, self.headers, self.background.asd_at, self.seed, (low, high))
        for line in lines[header.detector]:
            yield _bins_round(line.freq, header.t_sft), partial(line.envelopes, header.t_sft, slice(None))

    def _signal_envelopes(self, index: int, source: Source) -> Envelopes:
        if index not in self._timelines:
            self._timelines[index] = Timeline.of(self.headers[index])
        return signal_envelopes(source, self.headers[index], self._timelines[index])


def _bins_round(freq: np.ndarray, t_sft: float) -> range:
    """Return the bins that hold a track's frequencies and their leakage."""
    low = int(freq.min() * t_sft)
    high = int(freq.max() * t_sft)
    return range(max(low - _LEAKAGE_BINS, 0), high + _LEAKAGE_BINS)


def open_simulation(path: Path, ephemeris: str | None = None) -> Catalog:
    """Return the data set of a simulation's TOML file.

    `ephemeris` is the one with which the data will be analysed. If only one of it and the simulation's own is given,
    that serves for both.
    """
    settings, folder = load(path.resolve(), SimConfig)
    if settings.ephemeris is None:
        settings = settings.model_copy(update={"ephemeris": ephemeris})
    simulator = Simulator(settings, folder)
    pieces = [
        StoredSFTs(str(path), header, partial(simulator.read, index), partial(simulator.read_strip, index))
        for index, header in enumerate(simulator.headers)
    ]
    return join(pieces).with_ephemeris(ephemeris)


def open_any(paths: Sequence[Path], ephemeris: str | None = None) -> Catalog:
    """Return the data set of some SFT files and databases, or of one simulation's TOML file."""
    if not any(path.suffix == ".toml" for path in paths):
        return open_catalog(paths).with_ephemeris(ephemeris)
    if len(paths) > 1:
        raise InputError("A simulation's settings are a whole data set. Give them alone, without other files.")
    return open_simulation(paths[0], ephemeris)


def simulation_files(path: Path) -> list[Path]:
    """Return the path of a simulation's settings, and those of all the files that they name."""
    settings, folder = load(path, SimConfig)
    names = [signal.file for signal in settings.signal if signal.file]
    for given in (settings.asd, settings.segments, settings.timestamps):
        if isinstance(given, dict):
            names += [given[name] for name in settings.detectors if name in given]
        elif given:
            names.append(given)
    if settings.ephemeris and is_file(settings.ephemeris):
        names.append(settings.ephemeris)
    sft_files = find_files(settings.files, folder) if settings.files else []
    return [path, *(folder / name for name in names), *sft_files]
