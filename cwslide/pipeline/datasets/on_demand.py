"""A simulation as a data set, whose SFTs are made when they are read.

A value depends only on the settings and on its own SFT and bin, so any worker may ask for any band.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cwslide.data.catalog import Catalog, join
from cwslide.data.paths import find_files
from cwslide.data.sfts import Header
from cwslide.pipeline.datasets.added_signals import LEAKAGE_BINS, Signals, add_tone, pieces_made_by
from cwslide.pipeline.datasets.artefacts import gains_of, lines_of
from cwslide.pipeline.datasets.background import background_of
from cwslide.pipeline.datasets.injections import injections_of
from cwslide.pipeline.settings.loading import load
from cwslide.pipeline.settings.sim_config import SimConfig
from cwslide.signals.ephemeris import is_file


class Simulator:
    """The maker of any part of a simulation's SFTs. It travels to a worker as its settings."""

    def __init__(self, settings: SimConfig, folder: Path) -> None:
        self.settings = settings
        self.folder = folder
        self.seed = settings.seed or 0
        self.background = background_of(settings, folder, self.seed)
        self.headers = self.background.headers
        sources = [injection.source for injection in injections_of(settings, folder, self.background)]
        self._signals = Signals(sources, self.headers)
        self._gains = gains_of(settings, self.headers, self.seed)
        lines_of(settings, self.headers, self.background.asd_at, self.seed, (0, 0))  # so that a mistake shows now

    def __reduce__(self) -> tuple[type, tuple[SimConfig, Path]]:
        return Simulator, (self.settings, self.folder)

    def read(self, index: int, rows: slice, wanted: Header) -> np.ndarray:
        """Return the values [SFT, column] in some rows of a detector, and in the bins of those rows' header."""
        header = self.headers[index]
        wanted = replace(wanted, window=header.window)
        values = self.background.read(index, rows, wanted)
        is_empty = ~values.any(axis=1)
        self._signals.add(index, rows, wanted, values)
        self._add_lines(rows, wanted, values)
        if header.detector in self._gains:
            values *= self._gains[header.detector][rows, None]
        if self.background.has_missing_sfts:
            values[is_empty] = 0
        return values

    def _add_lines(self, rows: slice, wanted: Header, values: np.ndarray) -> None:
        low = (wanted.first_bin - LEAKAGE_BINS - 1) / wanted.t_sft
        high = (wanted.end_bin + LEAKAGE_BINS + 1) / wanted.t_sft
        lines = lines_of(self.settings, self.headers, self.background.asd_at, self.seed, (low, high))
        for line in lines[wanted.detector]:
            add_tone(partial(line.envelopes, wanted.t_sft, slice(None)), line.freq, rows, wanted, values)


def open_simulation(path: Path, ephemeris: str | None = None) -> Catalog:
    """Return the data set of a simulation's TOML file.

    `ephemeris` is the one with which the data will be analysed. If only one of it and the simulation's own is given,
    that serves for both.
    """
    settings, folder = load(path.resolve(), SimConfig)
    if settings.ephemeris is None:
        settings = settings.model_copy(update={"ephemeris": ephemeris})
    simulator = Simulator(settings, folder)
    pieces = pieces_made_by(simulator.read, simulator.headers, str(path))
    return join(pieces).with_ephemeris(ephemeris)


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
