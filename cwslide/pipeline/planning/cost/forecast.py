"""What a sequence of stages will do on a problem: its thresholds, candidates, detection probability and work.

`Forecaster.forecast` goes through the stages twice. The first pass follows the signals at the target, and sets each
threshold so as to dismiss a stated share of them. The second follows the noise, whose candidates decide the work.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from cwslide.followup.threshold import false_alarm_threshold, gate
from cwslide.pipeline.planning.cost.stage_model import MONTE_CARLO_SEED as MONTE_CARLO_SEED
from cwslide.pipeline.planning.cost.stage_model import Measurement, StageModel
from cwslide.pipeline.planning.cost.stage_model import region_after as region_after
from cwslide.pipeline.planning.cost.timings import CROSSING_SECONDS, Timings, band_seconds
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.problem.reader import Reader
from cwslide.stackslide.bank.counts import Extent, extent
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.rescored import StageResponse, polarised_share
from cwslide.stackslide.prediction.statistics import Threshold, still_alive
from cwslide.stackslide.prediction.survivors import ThresholdedStage, followed, survivors
from cwslide.stackslide.prediction.workload import of_rescoring
from cwslide.stackslide.stage import Setup

# The share of signals that each stage of the follow-up's ladder may dismiss. The user did not ask for those stages,
# so each costs only a tenth of what a later stage does by default.
LADDER_DISMISSAL = 0.001


@dataclass(frozen=True)
class StageForecast:
    """The forecast of one stage. Counts are for noise alone, over the whole search. Saved runs hold these fields."""

    dof: int  # of the summed 2F
    threshold: float  # on the summed 2F; for a top list, where its last entry is expected
    tail: float  # the chance that one template exceeds the threshold
    templates: float
    crossings: float  # templates over the threshold, or in the coherent stage those that may climb over it
    candidates: float  # clusters of crossings, which the next stage follows
    detection: float | None  # the chance that a signal at the target gets this far and passes
    work: list[float]  # as the counters of `cwslide.demod.work`
    candidate_work: list[float]  # the same, for each candidate of the stage before
    # In sigmas. With one, `threshold` is a screen, and `tail` and `crossings` count only what passes the rescoring too.
    rescore_threshold: float | None = None

    @property
    def thresholds(self) -> Threshold:
        """Both of its thresholds."""
        return Threshold(self.threshold, self.rescore_threshold)

    @property
    def extra_dof(self) -> int:
        """The degrees of freedom beyond the four of a coherent 2F."""
        return max(self.dof - 4, 0)


def cost_terms(timings: Timings, setup: Setup, forecast: StageForecast) -> np.ndarray:
    """Return a stage's CPU seconds in parts: those of `Timings.parts`, and then keeping its crossings."""
    kernels = timings.parts(forecast.work, setup.method)
    return np.append(kernels, CROSSING_SECONDS * forecast.crossings)


def stage_seconds(timings: Timings, setup: Setup, forecast: StageForecast) -> float:
    """Return the CPU seconds of one stage, in noise."""
    return float(cost_terms(timings, setup, forecast).sum())


def price(timings: Timings, setups: Sequence[Setup], forecasts: Sequence[StageForecast]) -> float:
    """Return the CPU seconds of all the stages, in noise."""
    return sum(stage_seconds(timings, setup, forecast) for setup, forecast in zip(setups, forecasts, strict=True))


class Forecaster(StageModel):
    """Forecasts a sequence of stages on the typical band, and scales the result to the whole search.

    Throughout, `setups` are the search's own `n_stages` stages and then the follow-up's, of which the last is
    `coherent`. `first` is the first stage's Monte Carlo response, if that has been measured.
    """

    def __init__(
        self, problem: Problem, reader: Reader | None = None, like: "Forecaster | None" = None, is_rough: bool = False
    ) -> None:
        super().__init__(problem, reader, like, is_rough)
        self.extents = lru_cache(maxsize=512)(self._find_extents)
        # The optimizer's many trials go to a forecaster with quicker metrics.
        self.rough = self if is_rough or like else Forecaster(problem, self.reader, is_rough=True)

    def without_samples(self) -> "Forecaster":
        """Return a forecaster that goes by its estimates alone, whatever work this one has measured."""
        plain = copy(self)
        plain.measured = {}
        return plain

    def forecast(
        self,
        setups: Sequence[Setup],
        n_stages: int,
        power: np.ndarray | None,
        given: Sequence[Threshold | float | None] = (),
        first: StageResponse | None = None,
    ) -> list[StageForecast]:
        """Return the forecast of each stage, for signals at the target whose SNR squared is `power`.

        A threshold that is `given` stands. Otherwise the coherent stage's is set by the false-alarm probability, and
        each other one by the size of the top list, or else as high as its dismissal rate allows.
        """
        thresholds = []
        detections: list[float | None] = []
        alive = np.ones(SAMPLES)  # each signal's chance of having passed the stages so far
        for index in range(len(setups)):
            threshold = Threshold.of(given[index] if index < len(given) else None)
            if threshold.sum is None or (setups[index].rescore and threshold.rescored is None):
                threshold = self._threshold(setups, index, n_stages, threshold, power, alive, first)
            thresholds.append(threshold._replace(sum=max(float(threshold.sum), 1.0)))
            if power is not None:
                survival = self.likely_response(setups, index, power, first).chance(threshold, power)
                alive = still_alive(alive, survival, shares_data(setups, index))
            detections.append(None if power is None else float(alive.mean()))
        return self._in_noise(setups, thresholds, detections)

    def _threshold(
        self,
        setups: Sequence[Setup],
        index: int,
        n_stages: int,
        given: Threshold,
        power: np.ndarray | None,
        alive: np.ndarray,
        first: StageResponse | None,
    ) -> Threshold:
        """Return the thresholds of a stage for which not all are `given`."""
        setup = setups[index]
        if setup is self.coherent:
            return Threshold(self.least_final_threshold(setups[0]))
        if self.search.toplist:
            in_space, per_candidate = self._template_counts(setups, index)
            tail = toplist_tail(self.search.toplist, in_space, per_candidate if index else None)
            return Threshold(self.stage(setup, index == 0).segments.noise.threshold(tail))
        if power is None:
            return Threshold(0.0)
        response = first if index == 0 and first else self.response(setup, index == 0, power)
        return response.completed(given, self.dismissal(index, n_stages), power, alive)

    def kept_above(self, setup: Setup, threshold: float) -> float:
        """Return the sum over which a stage keeps a template. One of the coherent stage may still climb from there."""
        return gate(threshold, self.sft_times.extra_dof) if setup is self.coherent else threshold

    @property
    def overhead(self) -> float:
        """The CPU seconds that all the bands take outside their stages, on the reference machine."""
        return len(self.problem.bands) * band_seconds(len(self.sft_times.time), self.problem.typical_bins)

    def dismissal(self, index: int, n_stages: int) -> float:
        """Return the greatest share of the signals at the target that a semi-coherent stage may dismiss."""
        if index == 0:
            return self.search.first_dismissal
        if index < n_stages:
            return self.search.later_dismissal
        return LADDER_DISMISSAL

    def likely_response(
        self, setups: Sequence[Setup], index: int, power: np.ndarray, first: StageResponse | None
    ) -> StageResponse:
        """Return the best estimate of a stage's response. Thresholds are set with caution, but forecasts are not."""
        if index == 0 and first:
            return first
        return self.response(setups[index], index == 0, power, cautious=False)

    def _template_counts(self, setups: Sequence[Setup], index: int) -> tuple[float, float]:
        """Return a stage's templates in the whole space, and round each candidate of the stage before.

        These are estimates, since a trial's factors are on the estimated counts.
        """
        searched = self.estimate(setups[index - 1] if index else None, setups[index], index <= 1).templates
        if index == 0:
            return searched * self.problem.scale, 0.0
        return self.templates(setups[index]) * self.problem.scale, searched

    def _in_noise(
        self, setups: Sequence[Setup], thresholds: Sequence[Threshold], detections: Sequence[float | None]
    ) -> list[StageForecast]:
        """Return the forecasts of stages whose thresholds are set, by following the noise through them."""
        stages = []
        for index, setup in enumerate(setups):
            kept_above = self.kept_above(setup, thresholds[index].sum)
            in_space, per_candidate = self._template_counts(setups, index)
            stage = self.stage(setup, index == 0)
            stages.append(ThresholdedStage(stage, kept_above, in_space, per_candidate, thresholds[index].rescored))
        forecasts = []
        repeats = self.problem.scale  # of a stage's workload: first in typical bands, and then in candidates
        # The factor that a trial has put on the templates, and then on the candidates of the stage before.
        carried = self.workload(setups, 0).templates * repeats / stages[0].templates
        for index, (crossings, candidates) in enumerate(self._survivors(stages)):
            setup = setups[index]
            measured = self.measurement(setups, index)
            once = measured.workload
            total = once.times(repeats)
            work = total.work
            if setup.rescore:
                templates = repeats * stages[index].per_candidate if index else total.templates
                work = work + rescoring_work(stages[index], templates, carried * crossings, measured)
            crossings *= carried * measured.crossings
            carried *= measured.candidates
            candidates *= carried
            if self.search.toplist and setup is not self.coherent:
                crossings = candidates = self.search.toplist
            noise = stages[index].stage.segments.noise
            tail = stages[index].tail
            if setup is self.coherent:
                tail = float(noise.tail(thresholds[index].sum))
            elif index == 0:
                tail *= measured.crossings
            candidate_work = once.work if index else np.zeros_like(once.work)
            forecast = StageForecast(
                dof=int(noise.dofs.sum()),
                threshold=thresholds[index].sum,
                tail=tail,
                templates=total.templates,
                crossings=crossings,
                candidates=candidates,
                detection=detections[index],
                work=work.tolist(),
                candidate_work=candidate_work.tolist(),
                rescore_threshold=thresholds[index].rescored,
            )
            forecasts.append(forecast)
            repeats = candidates
        return forecasts

    def _survivors(self, stages: Sequence[ThresholdedStage]) -> list[tuple[float, float]]:
        """Return the expected numbers of crossings and of candidates at each stage, in noise."""
        listed = self.problem.listed
        if not listed:
            return survivors(stages)
        count = len(listed.followed)
        first = replace(stages[0], per_candidate=stages[0].templates / count)
        # A list that was chosen from these same data holds their loudest noise.
        chosen_at_length = None if listed.is_independent else listed.settings.segment_length
        return followed([first, *stages[1:]], count, chosen_at_length)

    def least_final_threshold(self, first: Setup) -> float:
        """Return the final threshold that suits any stages. Once theirs are set, `false_alarms` gives a lower one."""
        return false_alarm_threshold(self.search.false_alarm, self.sft_times.extra_dof, self.extents(first))

    def _find_extents(self, first: Setup) -> Extent:
        """Return the size of the whole search under the coherent metric.

        It depends on the `first` stage, since refining that one's candidates can lead a little way out of the space.
        """
        typical = extent(self.stage(self.coherent, False).bank, self.stage(first, True).bank)
        scales = self._list_scales() if self.problem.listed else self.problem.band_scales
        return replace(typical, copies=scales)

    def _list_scales(self) -> np.ndarray:
        """Return the width and the sky's size over which a list's false alarms count, over the typical band's.

        That is the whole space that the list came from. In independent data, it is only the candidates' regions.
        """
        listed = self.problem.listed
        assert listed
        typical = self.problem.typical
        whole = self.problem.space
        width = whole.widths[0] / typical.widths[0]
        if listed.is_independent:
            per_candidate = self.estimate(None, self.coherent, True).templates
            regions_width = 2 * per_candidate * len(listed.followed) / self.templates(self.coherent)
            width = min(width, regions_width)
        size = whole.spins[0, 1] / typical.spins[0, 1] if whole.place_ranges else 1.0
        return np.array([[width, size]])


def rescoring_work(stage: ThresholdedStage, templates: float, passing: float, measured: Measurement) -> np.ndarray:
    """Return the work of rescoring the crossings among so many templates, of which that many are `passing`.

    Round a candidate, a screen has more crossings than its tail gives, but no fewer than those that pass it all.
    """
    share = polarised_share(stage.stage)
    crossings = min(templates * stage.screen_tail + passing / share, templates)
    listed = 1.5 * crossings  # with those that come within the rounding of the screen's bytes
    return of_rescoring(stage.stage, listed * measured.polarised, crossings * share * measured.paired)


def toplist_tail(toplist: int, in_space: float, per_candidate: float | None) -> float:
    """Return the chance that a template of noise gets into a top list of that size, or 1/2 if that is less.

    The first stage searches all the templates `in_space`. A later one searches `per_candidate` round each entry.
    """
    searched = in_space
    if per_candidate is not None:
        searched = min(toplist * per_candidate, in_space)
    return min(toplist / searched, 0.5)


def shares_data(setups: Sequence[Setup], index: int) -> bool:
    """Return whether a stage searches any of the data that an earlier one did."""
    return any(setups[index].overlap(earlier) for earlier in setups[:index])
