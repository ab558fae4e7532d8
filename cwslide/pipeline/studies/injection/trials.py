"""What campaigns, limits and validation share: trial signals, and the data to put them in."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, TypeVar

import numpy as np

from cwslide.data.sfts import Header, SFTs
from cwslide.data.strips import STEP_BINS, stepped
from cwslide.demod.track import track
from cwslide.followup.residual import Cleaning
from cwslide.pipeline.datasets.coverage import SPARE_BINS
from cwslide.pipeline.datasets.observatory import column_noise
from cwslide.pipeline.execution.tasks import Workers
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.search import tasks
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.planned import Search
from cwslide.signals.injector import inject, snr_squared
from cwslide.signals.source import Source
from cwslide.stackslide.bank.regions import holding_mismatch
from cwslide.stackslide.candidates import Candidates

Measure = Literal["snr", "h0", "depth"]
Noise = Literal["gaussian", "data"]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Background:
    """One band of a search, into which signals are injected."""

    search: Search
    index: int
    cleaning: Cleaning = field(default_factory=Cleaning)  # what was found in its own data, if the signals go into those

    @property
    def raw(self) -> Band:
        """The band as it was read."""
        return self.search.band(self.index)

    @property
    def cleaned(self) -> Band:
        """The band as cleaning left it."""
        return self.search.band(self.index, self.cleaning)


@dataclass(frozen=True)
class Trial:
    """One injection. All that is random about it follows from these, so no worker's share can change it."""

    seed: int
    measure: Measure
    strength: float
    number: int
    noise: Noise = "gaussian"
    cosi: tuple[float, float] = (-1.0, 1.0)

    @property
    def name(self) -> str:
        """What its file is called."""
        return f"{self.measure}-{self.strength!r}-{self.number}"

    def rng(self, *purpose: int) -> np.random.Generator:
        """Return its random numbers for one purpose."""
        strength_bits = int(np.float64(self.strength).view(np.uint64))
        return np.random.default_rng([self.seed, self.number, strength_bits, *purpose])

    def band_index(self, problem: Problem) -> int:
        """Return the band that it falls in, with a chance in proportion to the band's share of the space."""
        return int(self.rng(0).choice(len(problem.bands), p=problem.band_shares))

    def source(self, band: Band) -> tuple[Source, float]:
        """Return a source of this strength anywhere in the band's space, and its SNR."""
        rng = self.rng(1)
        (place,), (spins,) = band.space.draw(1, rng)
        orientation = {
            "cosi": rng.uniform(*self.cosi),
            "psi": rng.uniform(-1, 1) * np.pi / 4,
            "phi0": rng.uniform(0, 2 * np.pi),
        }
        source = Source.at(place, spins, band.space.ref_time, **orientation)
        whitened = band.whitened
        if self.noise == "data":  # a real noise curve may change by tens of percent within a band
            whitened = whitened.coloured(track(whitened, source)[1])
        sft_times = whitened.sft_times
        unit_snr = np.sqrt(snr_squared(source, sft_times.geometry, sft_times.exposure))
        strengths = {"snr": self.strength / unit_snr, "h0": self.strength, "depth": sft_times.sqrt_sn / self.strength}
        h0 = strengths[self.measure]
        return replace(source, h0=float(h0)), float(h0 * unit_snr)

    def injected(self, raw: Band, source: Source | None, narrow: bool) -> Band:
        """Return a raw band with this trial's noise and source. If `narrow`, only the bins round the track are made."""
        seen = track(raw.whitened, source)[1] if source and narrow else None
        data = []
        for detector, timeline in enumerate(raw.data.timelines):
            header = raw.data.data[detector].header
            if seen is not None:
                header = round_track(header, seen, raw.whitened.sft_times.detector == detector)
            noise = self._noise(raw, detector, header)
            is_missing = ~noise.values.any(axis=1)  # an SFT of zeros stands for missing data
            with_signal = inject(noise, [source] if source else [], timeline)
            with_signal.values[is_missing] = 0
            data.append(with_signal)
        return raw.with_data(raw.data.of_other(data))

    def _noise(self, raw: Band, detector: int, header: Header) -> SFTs:
        """Return a header's bins of a detector's own data, or of white Gaussian noise at each SFT's own level."""
        if self.noise == "data":
            return raw.data.data[detector].within(header)
        sft_times = raw.whitened.sft_times
        exposure = sft_times.exposure[sft_times.detector == detector]
        psd = np.divide(header.t_sft, exposure, out=np.zeros_like(exposure), where=exposure > 0)
        return SFTs(header, column_noise(header, np.sqrt(psd)[:, None], partial(self.rng, 2, detector)))


def round_track(header: Header, seen: np.ndarray, is_own: np.ndarray) -> Header:
    """Return the header of those of a detector's bins that lie round a track.

    The track is in the bins `seen` [SFT] of all the detectors, and `is_own` picks this one's SFTs. The result is level
    if the header is, and otherwise follows the track.
    """
    if not header.is_slanted:
        first = max(int(seen.min()) - SPARE_BINS, header.first_bin)
        stop = min(int(seen.max()) + SPARE_BINS, header.end_bin)
        return replace(header, first_bin=first, n_bins=stop - first)
    n_bins = min(2 * SPARE_BINS + STEP_BINS, header.n_bins)
    highest = header.first_bins + header.n_bins - n_bins
    first_bins = np.clip(stepped(seen[is_own], n_bins), header.first_bins, highest)
    return header.starting_at(first_bins, n_bins)


def holding(band: Band, stage: int, candidates: Candidates, source: Source) -> Candidates:
    """Return those of a stage's candidates whose regions hold the source."""
    bank = band.stages[stage].bank
    mismatches = bank.distances(candidates.place, candidates.spins, source.place, source.spins)
    return candidates[mismatches <= holding_mismatch(bank.mismatch, stage == 0)]


def run_trials(
    search: Search, workers: Workers, trials: Sequence[Trial], run: Callable[[Background, Trial], Value]
) -> Iterator[tuple[Trial, Value]]:
    """Run each trial in its band, one band at a time, and yield each with its outcome."""
    shared = workers.share(search)
    placed = sorted(((trial.band_index(search.problem), trial) for trial in trials), key=lambda pair: pair[0])
    in_data = sorted({index for index, trial in placed if trial.noise == "data"})
    cleaned = dict(workers.run((index, shared.task(tasks.clean_band, index)) for index in in_data))

    def task(index: int, trial: Trial) -> Callable[[], Value]:
        cleaning = cleaned[index].recipe.cleaning if trial.noise == "data" else Cleaning()
        return shared.task(_run_in_band, index, cleaning, run, trial)

    return workers.run((trial, task(index, trial)) for index, trial in placed)


def _run_in_band(
    search: Search, index: int, cleaning: Cleaning, run: Callable[[Background, Trial], Value], trial: Trial
) -> Value:
    return run(Background(search, index, cleaning), trial)
