"""What one stage does on a problem: its templates, its work, and its response to a signal.

All of it is worked out on one typical band. A signal's `power` is its SNR squared over all the data, and an array of
powers has one entry for each of the `SAMPLES` signals that stand for the population.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from cwslide.demod import work as counter
from cwslide.demod.whitened import SFTTimes, WhitenedSFTs, stretch_count
from cwslide.pipeline.planning.cost.noise_sample import NoiseSample
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.problem.reader import Reader
from cwslide.stackslide.bank.metric import Metric
from cwslide.stackslide.bank.regions import Region, region_between, region_mismatch
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.prediction import statistics, workload
from cwslide.stackslide.prediction.monte_carlo import monte_carlo_response, rescored_monte_carlo
from cwslide.stackslide.prediction.population import SAMPLES, Population
from cwslide.stackslide.prediction.rescored import StageResponse, matched_response, rescored_response
from cwslide.stackslide.prediction.statistics import Response
from cwslide.stackslide.prediction.workload import Workload
from cwslide.stackslide.segments import Segments
from cwslide.stackslide.stage import COHERENT_MISMATCH, Setup, Stage, build_stage, segment_metric

MONTE_CARLO_SEED = 20050516  # any fixed number, so that the same settings always give the same first threshold


class Measurement(NamedTuple):
    """What a trial counted of one stage."""

    workload: Workload  # as `StageModel.workload` gives it, with no work that depends on the thresholds
    crossings: float  # over the estimate, for as many candidates of the stage before
    candidates: float  # likewise
    polarised: float = 1.0  # the same for the crossings whose polarisation was fitted
    paired: float = 1.0  # and for those that went on to the pairs


class StageModel:
    """Builds a problem's stages from their setups. It caches them, since an optimizer asks for each many times.

    A rough model has quicker and less exact metrics. A model that is `like` another borrows that one's SFT times,
    noise weights and metrics, and so reads no data.
    """

    def __init__(
        self, problem: Problem, reader: Reader | None = None, like: "StageModel | None" = None, is_rough: bool = False
    ) -> None:
        self.problem = problem
        self.reader = reader or Reader(problem)
        self.sample = NoiseSample(self.reader)
        self.search = problem.config.search
        self.sft_times: SFTTimes = like.sft_times if like else self.whitened.sft_times
        self.population = Population.of(self.sft_times, problem.typical)
        # What trials have counted, by (the stage before, the stage). It is preferred to estimates.
        self.measured: dict[tuple[Setup | None, Setup], Measurement] = {}

        cached = lru_cache(maxsize=512)
        self._metric: Callable[..., tuple[Segments, Metric]]
        self._relative_power: Callable[..., np.ndarray]
        if like:
            self._metric = like._metric
            self._relative_power = like._relative_power
        else:
            self._metric = cached(partial(segment_metric, self.sft_times, problem.space, is_rough=is_rough))
            self._relative_power = cached(self._find_relative_power)
        self.stage = cached(self._stage)
        self.region = cached(self._region)
        self.estimate = cached(self._estimate)
        self.templates = cached(self._templates)

    @property
    def whitened(self) -> WhitenedSFTs:
        """The whitened SFTs of the sample of the noise, before any cleaning."""
        return self.sample.raw.whitened

    @cached_property
    def coherent(self) -> Setup:
        """The setup of the follow-up's last stage: one segment, or as few as `max_coherence` allows."""
        duration = self.problem.duration
        count = stretch_count(duration, self.problem.coherence)
        coarse_mismatch = 1e-4 if count == 1 else 0.1  # one segment shares no spectra, so needs no coarse grid
        setup = self.problem.setup(count, duration / count, COHERENT_MISMATCH, coarse_mismatch, "dirichlet")
        return replace(setup, weights="equal")

    def _stage(self, setup: Setup, is_first: bool) -> Stage:
        """Return the stage on the typical band. The first sweeps the whole space, unless a list is followed."""
        return self.stage_in(self.problem.typical, setup, is_first)

    def stage_in(self, space: Space, setup: Setup, is_first: bool) -> Stage:
        """Return the stage on any part of the problem's space."""
        sweeps = is_first and not self.problem.listed
        return build_stage(self.sft_times, space, setup, sweeps, self._metric(*setup.cut))

    def _templates(self, setup: Setup) -> float:
        """Return the number of templates that a later stage would need to cover the whole typical band."""
        return workload.count_templates(self.stage(setup, False))

    def _region(self, previous: Setup, setup: Setup, follows_first: bool) -> Region:
        """Return the region that a stage searches round each candidate of the `previous` one."""
        follows_sweep = follows_first and not self.problem.listed
        return region_after(self.stage(previous, follows_first), self.stage(setup, False), follows_sweep)

    def _estimate(self, previous: Setup | None, setup: Setup, follows_first: bool) -> Workload:
        """Return the estimated work of a sweep of the typical band, or else of following one candidate."""
        listed = self.problem.listed
        t_sft = self.sft_times.t_sft
        if previous is not None:
            region = self.region(previous, setup, follows_first)
        elif listed:
            region = listed.region(self.stage(setup, False).bank)
        else:
            return workload.of_sweep(self.stage(setup, follows_first), t_sft)
        load = workload.of_region(self.stage(setup, False), region, t_sft)
        if listed:  # a listed candidate shares its batches with no other
            load.work[counter.BATCHES] += 2
        return load

    def workload(self, setups: Sequence[Setup], index: int) -> Workload:
        """Return the work of a stage: for the typical band if it is the first, and else for one candidate."""
        return self.measurement(setups, index).workload

    def measurement(self, setups: Sequence[Setup], index: int) -> Measurement:
        """Return what a trial counted of a stage, or else its estimated work with factors of 1."""
        previous = setups[index - 1] if index else None
        setup = setups[index]
        return self.measured.get((previous, setup)) or Measurement(self.estimate(previous, setup, index <= 1), 1, 1)

    @cached_property
    def power_at_unit_depth(self) -> np.ndarray:
        """The powers of an isotropic population whose h0 is sqrt(Sn) Hz^(1/2)."""
        return self.population.snr_squared_at_unit_depth

    def power(self, snr: float | None, depth: float | None) -> np.ndarray | None:
        """Return the powers of the signals at a target, or None if there is no target. A `depth` takes precedence."""
        if depth:
            return self.power_at_unit_depth / depth**2
        if snr:
            return np.full(SAMPLES, snr**2)
        return None

    def power_at(self, strength: float) -> np.ndarray:
        """Return the powers of the signals at a target's `strength`: an SNR, or one over a depth if that is set."""
        return strength**2 * (self.power_at_unit_depth if self.search.depth else np.ones(SAMPLES))

    def efficiency(self, setup: Setup) -> float:
        """Return the share of a signal's power that is left by the SFTs' window and by the stage's demodulator."""
        is_noise_estimated = self.problem.config.data.sqrt_sn is None
        kept = statistics.demodulator_yield(setup, is_noise_estimated)
        space = self.problem.typical
        if space.orbit is not None and setup.method == "dirichlet":
            asini, period = space.orbit[:2].mean(axis=1)
            kept *= orbital_drift_yield(space.centre[0], asini, period, self.sft_times.t_sft)
        return kept * self.problem.window_yield

    def response(self, setup: Setup, is_first: bool, power: np.ndarray, cautious: bool = True) -> StageResponse:
        """Return the distribution of a stage's statistic at signals of that power, from a quick model.

        A later stage's threshold is set from a `cautious` model, which gives no credit for noise at the neighbouring
        templates. A sweep's always comes from a fit to Monte Carlo runs, since caution there is too expensive.
        """
        stage = self.stage(setup, is_first)
        bank = stage.bank
        exact = self._exact_response(setup)
        if setup is self.coherent:  # its peaks are maximised, so nothing is lost to the lattice
            return exact
        sweeps = is_first and not self.problem.listed
        is_cautious = cautious and not sweeps
        if is_cautious:
            plain = statistics.modelled_response(exact, setup, bank.dimensions)
        else:
            is_one_place = not bank.grid.dimensions
            plain = statistics.fitted_response(exact, setup, bank.dimensions, is_one_place, self._weak_power(power))
        if setup.rescore:
            return rescored_response(plain, matched_response(exact, stage.segments), stage, is_cautious)
        return plain

    def monte_carlo_response(self, setup: Setup, power: np.ndarray, count: int = SAMPLES) -> StageResponse:
        """Return the first stage's response, measured by running it round `count` simulated signals."""
        if self.problem.listed:  # there is no sweep to simulate
            return self.response(setup, True, power)
        stage = self.stage(setup, True)
        exact = self._exact_response(setup)
        power_in_stage = self.efficiency(setup) * stage.segments.share.sum() * self._weak_power(power)
        rng = np.random.default_rng(MONTE_CARLO_SEED)
        if setup.rescore:
            matched = matched_response(exact, stage.segments)
            dismissal = self.search.first_dismissal
            return rescored_monte_carlo(self.whitened, stage, matched, power_in_stage, dismissal, count, rng)
        return monte_carlo_response(self.whitened, stage, exact, power_in_stage, count, rng)

    def _weak_power(self, power: np.ndarray) -> float:
        """Return the power of the signals that decide the first threshold: the weakest that it should pass."""
        return float(np.quantile(power, self.search.first_dismissal))

    def _exact_response(self, setup: Setup) -> Response:
        """Return the response of a template that lies at the signal itself."""
        segments, _ = self._metric(*setup.cut)
        return statistics.exact_response(segments, self.efficiency(setup) * self._relative_power(*setup.cut))

    def _find_relative_power(self, *cut: object) -> np.ndarray:
        segments, _ = self._metric(*cut)
        return self.population.relative_power(segments)


def orbital_drift_yield(freq: float, asini: float, period: float, t_sft: float) -> float:
    """Return the share of the power that is kept if a binary's frequency is taken as constant within each SFT.

        kept = exp(-(pi d)^2 / 360),    d = freq asini (2 pi t_sft / period)^2

    d is the greatest drift within one SFT, in bins. The frequency is in Hz, and the rest in seconds.
    """
    drift_bins = freq * asini * (2 * np.pi * t_sft / period) ** 2
    return np.exp(-((np.pi * drift_bins) ** 2) / 360)


def region_after(previous: Stage, stage: Stage, follows_first: bool) -> Region:
    """Return the region that `stage` searches round each candidate of the stage before it."""
    mismatch = region_mismatch(previous.setup.mismatch, follows_first)
    return region_between(previous.bank, mismatch, stage.bank)
