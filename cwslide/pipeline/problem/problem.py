"""What a search is asked: its settings, the catalog of its data, and its space, cut into bands."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.sfts import tukey_parameter, window_name
from cwslide.demod.whitened import Preprocessing
from cwslide.pipeline.datasets.coverage import SPARE_BINS, Doppler
from cwslide.pipeline.datasets.on_demand import simulation_files
from cwslide.pipeline.datasets.opening import listed_lines
from cwslide.pipeline.problem.bands import Bands, band_edges, bands_of, bands_of_list
from cwslide.pipeline.problem.budget import Budget
from cwslide.pipeline.problem.candidate_list import CandidateList
from cwslide.pipeline.problem.slicing import LEAST_BINS, Slicer, frequency_ranges, spin_down_steps
from cwslide.pipeline.problem.spin_downs import spin_box
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.signals.ephemeris import is_file
from cwslide.signals.geometry import MAX_DOPPLER
from cwslide.signals.source import Source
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
    is_level_only: bool = False  # true for a run that was begun before bands were sliced, which keeps its own

    def __reduce__(self) -> tuple[Any, ...]:
        """Send it to another process without what it has worked out."""
        return Problem, (self.config, self.catalog, self.space, self.cuts, self.listed, self.is_level_only)

    def part(self, config: SearchConfig) -> "Problem":
        """Return the problem of one tier: the same data and sky, with the band and other settings of `config`."""
        spins = spin_box(config.space, config.space.freq, self.duration)
        config = config.model_copy(update={"data": self.config.data})
        return Problem(config, self.catalog, replace(self.space, spins=spins), is_level_only=self.is_level_only)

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
        names: Record = {"data": {"files", "simulation"}, "candidates": {"file"}}
        names["space"] = {"pulsar": {"unmodelled"}}  # a later release may word these otherwise
        if is_file(self.config.data.ephemeris):
            names["data"].add("ephemeris")
        return self.config.model_dump(mode="json", exclude_none=True, exclude=names)

    @cached_property
    def preprocessing(self) -> Preprocessing:
        """How the SFTs are whitened, and the lines that the user listed."""
        lines = listed_lines(self.config.data, self.catalog)
        return Preprocessing(self.config.data.sqrt_sn, lines, drops_outliers=True, coherence=self.coherence)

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
    def bands(self) -> Bands:
        """The bands of the search, each narrow enough to have one sky lattice and for its SFTs to be held."""
        if self.listed:
            return self._list_bands[0]
        ranges = [spin_box(self.config.space, ends, self.duration) for ends in itertools.pairwise(self._edges)]
        return bands_of(self.space, np.array(ranges), self._slicer)

    @property
    def listed_by_band(self) -> list[np.ndarray]:
        """The listed candidates that each band follows."""
        return self._list_bands[1]

    @cached_property
    def _list_bands(self) -> tuple[Bands, list[np.ndarray]]:
        assert self.listed
        return bands_of_list(self.space, self.listed, self._edges, self._slicer)

    def band_of(self, source: Source) -> int:
        """Return the band that holds a source, or the nearest. Its spins are at the space's reference time."""
        return int(self.bands.holding(source.spins[None])[0])

    def neighbours(self, band: int) -> Sequence[int]:
        """Return the bands, itself included, whose sources can leave side lobes among a band's templates.

        For a level band, those are all whose tracks can cross its own. Most tracks that cross a strip are soon out of
        it, so there they must be able to stay in its SFTs for half of the time, so that they can be fitted.
        """
        bands = self.bands
        low, high = bands.boxes[band, 0]
        doppler = 2 * (MAX_DOPPLER + self.space.speed) * high
        spin_down = self.space.widths[1:] @ bands.levers[1:]
        first, last = bands.range_at(np.array([low - doppler - spin_down, high + doppler + spin_down]))
        crossing = range(bands.in_range(first).start, bands.in_range(last).stop)
        if not bands.is_slanted[band]:
            return crossing
        elapsed = np.linspace(*self.catalog.span, 5) - self.space.ref_time
        lowest, highest = frequency_ranges(bands.boxes[crossing.start : crossing.stop], elapsed)
        own = band - crossing.start
        reach = doppler + SPARE_BINS / self.catalog.t_sft
        is_near = (lowest <= highest[own] + reach) & (lowest[own] - reach <= highest)
        return (crossing.start + np.flatnonzero(is_near.mean(axis=1) > 1 / 2)).tolist()

    @cached_property
    def _edges(self) -> list[float]:
        bins = max(self._budget.spare_bytes / 20 / self._bin_bytes, LEAST_BINS)  # one copy gets a twentieth
        low, high = self.space.spins[0]
        return band_edges([low, *self.cuts, high], bins / self.catalog.t_sft, self.config.search.band_width)

    @property
    def _slicer(self) -> Slicer:
        slice_bins = self._budget.slice_bytes / self._bin_bytes
        whole_bins = np.inf if self.is_level_only else slice_bins
        return Slicer(self.doppler, self.space.ref_time, self.catalog.t_sft, whole_bins, slice_bins)

    @property
    def _budget(self) -> Budget:
        return Budget(self.config.search.memory)

    @property
    def _bin_bytes(self) -> int:
        """The bytes of one bin of all the SFTs, which are complex64."""
        return 8 * sum(len(header.start_ns) for header in self.catalog.headers)

    @cached_property
    def band_bytes(self) -> int:
        """The bytes of one copy of a large band's SFTs: those of the typical band or of the last, which is the top."""
        return self._bin_bytes * max(self.typical_bins, self._bins_of(len(self.bands) - 1))

    @cached_property
    def held_bands(self) -> int:
        """The number of bands that a process works on at once."""
        return min(self._budget.held_bands(self.band_bytes), len(self.bands))

    @cached_property
    def record_limit(self) -> int:
        """The most candidates of a stage that are kept on record."""
        search = self.config.search
        held_bytes = -np.inf if self.is_level_only else self.held_bands * self.band_bytes  # an old run keeps its record
        return search.toplist or search.max_candidates or self._budget.record_limit(held_bytes)

    @cached_property
    def _typical_range(self) -> int:
        """The range of frequency that stands for all in planning. Costs rise about as the cube of the frequency."""
        tops = self.bands.ranges[:, 0, 1]
        wanted = np.mean(tops**3) ** (1 / 3)
        return int(np.argmin(np.abs(tops - wanted)))

    @property
    def typical(self) -> Space:
        """The space of the typical range of frequency, with all of its spin-downs."""
        return self.bands.whole_range(self._typical_range)

    @property
    def typical_index(self) -> int:
        """The typical band: the typical range of frequency, or the middle one of its slices."""
        slices = self.bands.in_range(self._typical_range)
        return slices[len(slices) // 2]

    @cached_property
    def typical_bins(self) -> int:
        """The number of bins of each SFT that the typical band reads."""
        return self._bins_of(self.typical_index)

    def _bins_of(self, band: int) -> int:
        strip = self.doppler.strip(self.bands[band])
        if self.bands.is_slanted[band]:
            return strip.n_bins(self.catalog.t_sft, SPARE_BINS)
        return int(np.ptp(strip.wings) * self.catalog.t_sft) + 2 * SPARE_BINS

    @cached_property
    def band_scales(self) -> np.ndarray:
        """Each range's width, and the linear size of its sky or orbits [range, 2], over those of the typical one."""
        low, high = self.bands.ranges[:, 0].T
        scales = np.ones((len(low), 2))
        if len(low) > 1:
            scales[:, 0] = (high - low) / self.typical.widths[0]
        if self.space.place_ranges:
            scales[:, 1] = high / self.typical.spins[0, 1]
        return scales

    @cached_property
    def band_shares(self) -> np.ndarray:
        """The share of a population's sources that each band holds, if they are even in frequency and in the slices."""
        range_of = self.bands.range_of
        widths = self.band_scales[:, 0]
        return (widths / widths.sum() / np.bincount(range_of))[range_of]

    @cached_property
    def band_work(self) -> np.ndarray:
        """Each band's templates over those of the typical range; or for a list, over those of one candidate there."""
        if self.listed:
            return np.array([len(some) for some in self.listed_by_band], float)
        bands = self.bands
        width, size = self.band_scales.T
        by_range = width * size**self.space.place_ranges
        if self.is_level_only:  # its jobs go on with the shares that they were dealt
            return by_range
        spin_downs = spin_down_steps(bands.ranges, self.duration)
        by_range *= spin_downs / spin_downs[self._typical_range]
        by_slice = spin_down_steps(bands.boxes, self.duration)
        return by_slice * (by_range / np.bincount(bands.range_of, by_slice))[bands.range_of]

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
        """What a user should know of these data, and of any pulsar's timing solution, before searching."""
        pulsar = self.config.space.pulsar
        return [*self._data_warnings, *(pulsar.unmodelled if pulsar else [])]

    @property
    def _data_warnings(self) -> list[str]:
        if self.window_yield > 0.98:
            return self.catalog.warnings
        name = window_name(max((header.window for header in self.catalog.headers), key=tukey_parameter))
        return [
            f"The SFTs' {name} window costs {1 - self.window_yield:.0%} of a signal's power, and correlates "
            "their bins, so noise may cross thresholds more often than predicted. Prefer a narrow Tukey window."
        ]
