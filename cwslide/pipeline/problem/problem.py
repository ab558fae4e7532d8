"""What a search is asked: its settings, the catalog of its data, and its space, cut into bands of frequency."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.line_lists import read_lines
from cwslide.data.sfts import tukey_parameter, window_name
from cwslide.demod.whitened import Preprocessing
from cwslide.errors import InputError
from cwslide.pipeline.datasets.coverage import SPARE_BINS, Doppler
from cwslide.pipeline.datasets.on_demand import simulation_files
from cwslide.pipeline.problem.bands import band_edges
from cwslide.pipeline.problem.candidate_list import CandidateList
from cwslide.pipeline.problem.spin_downs import spin_box
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.signals.ephemeris import is_file
from cwslide.signals.geometry import MAX_DOPPLER
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.stage import Method, Setup


@dataclass(frozen=True)
class Problem:
    """A description only: it holds no SFTs. A `Reader` reads them."""

    config: SearchConfig
    catalog: Catalog
    space: Space
    cuts: tuple[float, ...] = ()  # the frequencies at which one tier of a survey gives way to the next
    listed: CandidateList | None = None  # candidates, whose regions alone are searched

    def __reduce__(self) -> tuple[Any, ...]:
        """Send it to another process without what it has worked out."""
        return Problem, (self.config, self.catalog, self.space, self.cuts, self.listed)

    def part(self, config: SearchConfig) -> "Problem":
        """Return the problem of one tier: the same data and sky, with the band and other settings of `config`."""
        spins = spin_box(config.space, config.space.freq, self.duration)
        config = config.model_copy(update={"data": self.config.data})
        return Problem(config, self.catalog, replace(self.space, spins=spins))

    def with_cuts(self, cuts: tuple[float, ...]) -> "Problem":
        """Return the problem whose bands end at a survey's cuts between tiers."""
        return self if cuts == self.cuts else replace(self, cuts=cuts)

    @property
    def files(self) -> list[Path]:
        """Every file that the result depends on."""
        data = self.config.data
        files = []
        if data.simulation:
            files += simulation_files(Path(data.simulation))
        if self.config.candidates:
            files += self.config.candidates.paths
        if data.ephemeris and is_file(data.ephemeris):
            files.append(Path(data.ephemeris))
        line_lists = itertools.chain(*data.line_lists(["any"]).values())
        return [*files, *map(Path, data.files), *map(Path, line_lists)]

    @property
    def settings(self) -> Record:
        """The settings as they were given, without the names of the data files, which may move."""
        names = {"data": {"files", "simulation"}, "candidates": {"file"}}
        if is_file(self.config.data.ephemeris):
            names["data"].add("ephemeris")
        return self.config.model_dump(mode="json", exclude_none=True, exclude=names)

    @cached_property
    def preprocessing(self) -> Preprocessing:
        """How the SFTs are whitened, and the lines that the user listed."""
        names = [header.detector for header in self.catalog.headers]
        files = self.config.data.line_lists(names)
        absent = sorted(set(files) - set(names))
        if absent:
            raise InputError(
                f"There is a line list for {absent[0]}, but the data are from {', '.join(names)}. Remove it."
            )
        known = {name: np.vstack([read_lines(Path(path)) for path in paths]) for name, paths in files.items() if paths}
        return Preprocessing(self.config.data.sqrt_sn, known, drops_outliers=True, coherence=self.coherence)

    @property
    def coherence(self) -> float:
        """The longest that any segment may be, in seconds."""
        return self.config.search.max_coherence or np.inf

    @property
    def duration(self) -> float:
        """The span of the data in seconds, gaps included."""
        start, end = self.catalog.span
        return end - start

    @cached_property
    def doppler(self) -> Doppler:
        """The shifts that tell which bins a band needs."""
        return Doppler.of(self.catalog, self.space)

    def setup(
        self, segments: int, length: float, mismatch: float, coarse: float, method: Method, start: float = 0.0
    ) -> Setup:
        """Return a stage's setup, with the settings that all the stages share."""
        search = self.config.search
        lattice = "cubic" if self.space.is_binary else search.lattice
        return Setup(
            segments, length, mismatch, coarse, method, start, lattice, search.dirichlet_terms, search.segment_weights
        )

    @cached_property
    def bands(self) -> list[Space]:
        """The bands of the search, each narrow enough to have one sky lattice and for its SFTs to be held."""
        if self.listed:
            boxes = [np.vstack([self._holding(some), self.space.spins[1:]]) for some in self.listed_by_band]
        else:
            boxes = [spin_box(self.config.space, ends, self.duration) for ends in itertools.pairwise(self._edges)]
        return [replace(self.space, spins=box) for box in boxes]

    def band_at(self, freq: float | np.ndarray) -> Any:
        """Return the index of the band that holds each frequency, or of the nearest."""
        return np.searchsorted(self._band_starts[1:], freq)

    def neighbours(self, band: int) -> range:
        """Return the bands, itself included, whose sources can cross the tracks of a band's templates."""
        low, high = self.bands[band].spins[0]
        elapsed = np.abs(np.array(self.catalog.span) - self.space.ref_time).max()
        doppler = 2 * (MAX_DOPPLER + self.space.speed) * high
        spin_down = self.space.widths[1:] @ [elapsed, elapsed**2 / 2, elapsed**3 / 6]
        first, last = self.band_at(np.array([low - doppler - spin_down, high + doppler + spin_down]))
        return range(first, last + 1)

    @cached_property
    def _band_starts(self) -> np.ndarray:
        return np.array([band.spins[0, 0] for band in self.bands])

    @cached_property
    def listed_by_band(self) -> list[np.ndarray]:
        """The listed candidates that each band follows. A range of frequency with none has no band."""
        assert self.listed
        freq = self.listed.candidates.spins[self.listed.followed, 0]
        groups = np.split(self.listed.followed, np.searchsorted(freq, self._edges[1:-1]))
        return [some for some in groups if len(some)]

    def _holding(self, listed: np.ndarray) -> tuple[float, float]:
        """Return the range of frequency that holds the regions of those listed candidates."""
        assert self.listed
        freq = self.listed.candidates.spins[listed, 0]
        margin = self.listed.margins[0]
        return freq.min() - margin, freq.max() + margin

    @cached_property
    def _edges(self) -> list[float]:
        n_sfts = sum(len(header.start_ns) for header in self.catalog.headers)
        # One copy of a band's SFTs, at 8 bytes a bin, gets a twentieth of the memory.
        bins = max(self._spare_memory / 20 / (8 * n_sfts), 100)
        low, high = self.space.spins[0]
        return band_edges([low, *self.cuts, high], bins / self.catalog.t_sft, self.config.search.band_width)

    @property
    def _spare_memory(self) -> float:
        """The bytes for SFTs and candidates, beyond those of Python, the libraries and the threads' buffers."""
        return max(self.config.search.memory - 5e8, 2e7)

    @property
    def record_limit(self) -> int:
        """The most candidates of a stage that are kept on record."""
        search = self.config.search
        return search.toplist or search.max_candidates or int(self._spare_memory / 1500)

    @cached_property
    def typical_index(self) -> int:
        """The band that stands for all in planning. Costs rise about as the cube of the frequency."""
        tops = np.array([band.spins[0, 1] for band in self.bands])
        wanted = np.mean(tops**3) ** (1 / 3)
        return int(np.argmin(np.abs(tops - wanted)))

    @property
    def typical(self) -> Space:
        """The space of the typical band."""
        return self.bands[self.typical_index]

    @cached_property
    def typical_bins(self) -> int:
        """The number of bins of each SFT that the typical band reads."""
        return int(np.ptp(self.doppler.wings(self.typical)) * self.catalog.t_sft) + 2 * SPARE_BINS

    @cached_property
    def band_scales(self) -> np.ndarray:
        """Each band's width, and the linear size of its sky or orbits [band, 2], over those of the typical band."""
        low, high = np.array([band.spins[0] for band in self.bands]).T
        scales = np.ones((len(low), 2))
        if len(low) > 1:
            scales[:, 0] = (high - low) / self.typical.widths[0]
        if self.space.place_ranges:
            scales[:, 1] = high / self.typical.spins[0, 1]
        return scales

    @cached_property
    def band_work(self) -> np.ndarray:
        """Each band's templates over those of the typical band; or for a list, over those of one candidate there."""
        if self.listed:
            return np.array([len(some) for some in self.listed_by_band], float)
        width, size = self.band_scales.T
        return width * size**self.space.place_ranges

    @property
    def scale(self) -> float:
        """The whole search's work, in the same units as `band_work`."""
        return float(self.band_work.sum())

    @property
    def window_yield(self) -> float:
        """The share of a signal's power that a Tukey window of parameter p leaves: (1 - p/2)^2 / (1 - 5p/8)."""
        taper = max(tukey_parameter(header.window) for header in self.catalog.headers)
        return (1 - taper / 2) ** 2 / (1 - 5 * taper / 8)

    @property
    def warnings(self) -> list[str]:
        """What a user should know of these data before searching them."""
        if self.window_yield > 0.98:
            return self.catalog.warnings
        name = window_name(max((header.window for header in self.catalog.headers), key=tukey_parameter))
        return [
            f"The SFTs' {name} window costs {1 - self.window_yield:.0%} of a signal's power, and correlates "
            "their bins, so noise may cross thresholds more often than predicted. Prefer a narrow Tukey window."
        ]
