"""Monte Carlo runs against a plan's predictions. The rules themselves are in rules.py."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.false_alarms import false_alarms
from cwslide.pipeline.planning.cost.forecast import LADDER_DISMISSAL, Forecaster
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.pipeline.studies.inference import binomial_interval, count_interval, poisson_interval
from cwslide.pipeline.studies.validation import rules
from cwslide.pipeline.studies.validation.measurements import TAILS, NoiseRun, SignalRun
from cwslide.stackslide.bank.counts import extent
from cwslide.stackslide.prediction.statistics import Threshold, exact_response
from cwslide.stackslide.stage import Stage


class Judge:
    """Compares the runs, whose arrays are [run, stage, ...], with the plan. The stages include the follow-up's.

    `check_stage` and `check_final` each return a part of the result, and add what they find wrong to `failures`.
    """

    def __init__(self, forecaster: Forecaster, plan: Plan, noise: NoiseRun, signals: SignalRun) -> None:
        self.forecaster = forecaster
        self.plan = plan
        self.noise = noise
        self.signals = signals
        self.search = plan.config.search
        self.thresholds = [stage.threshold for stage in plan.forecast]
        self.rescore_thresholds = np.array([stage.rescore_threshold or -np.inf for stage in plan.forecast])
        self.level = rules.interval_level(len(plan.setups), len(TAILS))
        self.searches = float(noise.templates[:, 0].sum() / plan.forecast[0].templates)  # that the runs add up to
        self.failures: list[str] = []

    def check_stage(self, number: int) -> Record:
        """Check one stage's dismissal of signals, its false alarms, and the distributions of its sums."""
        setup = self.plan.setups[number]
        return {
            "segments": setup.segments,
            "segment_length": setup.segment_length,
            "dof": self.plan.forecast[number].dof,
            "threshold": self.thresholds[number],
            "dismissal": self._check_dismissal(number),
            "corrected_threshold": self.corrected_thresholds[number].sum,
            "rescore_threshold": self.plan.forecast[number].rescore_threshold,
            "corrected_rescore_threshold": self.corrected_thresholds[number].rescored,
            "rescoring": self._check_rescoring() if number == 0 and setup.rescore else [],
            "tails": self._check_tails(number),
            "central": self._check_sums_in_noise(number),
            "noncentral": self._check_sums_at_signals(number),
            "candidates": self._noise_counts(number),
        }

    def check_final(self) -> Record:
        """Check the final threshold, and the detections in noise, against the false-alarm limit."""
        last = len(self.plan.setups) - 1
        detections = int(self.noise.detections.sum())
        allowed = self.search.false_alarm * self.searches
        if self.thresholds[last] < 0.99 * self._least_final:
            self._fail(last, f"needs a threshold of {self._least_final:.1f} for its false-alarm limit: it is too low")
        elif poisson_interval(detections, self.level)[0] > allowed:
            self._fail(last, f"made {detections} detections in noise, against {allowed:.2g} allowed")
        return {
            "threshold": self.thresholds[last],
            "loudest_outliers": self.noise.loudest,
            "detections": detections,
            "allowed": allowed,
        }

    @property
    def verdict(self) -> str:
        """The outcome of the checks so far."""
        if self.failures:
            return "failed"
        if rules.can_tell(len(self.signals.found), self.search.first_dismissal, self.level):
            return "passed"
        return "too few signals to tell"

    @cached_property
    def corrected_thresholds(self) -> list[Threshold]:
        """Each stage's thresholds, lowered to the measured ones where those are lower."""
        values = []
        dismissals = []
        planned = []
        for number, forecast in enumerate(self.plan.forecast):
            asked = self._asked_dismissal(number)
            values.append(self.signals.found[:, number])
            planned.append(forecast.threshold)
            if forecast.rescore_threshold is None:
                dismissals.append(asked)
            else:
                values.append(self.signals.rescored[:, number])
                planned.append(forecast.rescore_threshold)
                dismissals += rules.hurdle_dismissals(asked)
        least_last = self._least_final if self.search.followup else 0.0
        in_turn = iter(rules.corrected_thresholds(np.transpose(values), dismissals, planned, least_last))
        corrected = [Threshold(next(in_turn), next(in_turn) if setup.rescore else None) for setup in self.plan.setups]
        if self.search.followup:  # lower thresholds before it let more noise through
            corrected[-1] = Threshold(max(corrected[-1].sum, self._least_final_after(corrected)))
        return corrected

    def _check_dismissal(self, number: int) -> Record:
        passes = (self.signals.found > self.thresholds) & (self.signals.rescored > self.rescore_thresholds)
        has_arrived = passes[:, :number].all(axis=1)
        signals = int(has_arrived.sum())
        lost = int(np.sum(~passes[has_arrived, number]))
        asked = self._asked_dismissal(number)
        # A final threshold that the false-alarm limit forces up is no mistake; the plan has warned of it.
        is_forced = self._is_final(number) and self.thresholds[number] <= 1.01 * self._least_final
        if not is_forced and rules.dismisses_too_many(lost, signals, asked, self.level, is_first=number == 0):
            self._fail(number, f"dismisses {lost} of {signals} signals, against {asked:.1%}: its threshold is too high")
        interval = binomial_interval(lost, signals, self.level)
        return {"asked": asked, "lost": lost, "signals": signals, "interval": interval}

    def _clump(self, number: int) -> float:
        """Return the templates in a cube of unit mismatch, which cross together."""
        bank = self._stage(number).bank
        cell_volume = np.prod(np.diag(bank.basis)) * bank.grid.cell_volume
        return max(1 / cell_volume, 3.0)

    def _check_rescoring(self) -> list[Record]:
        """Check the noise that passes each threshold of the first stage's rescoring."""
        forecast = self.plan.forecast[0]
        steps = [
            ("polarisation", self.noise.polarised[:, 0], forecast.work[counter.CROSSINGS_PAIRED]),
            ("pairs", self.noise.crossings[:, 0], forecast.crossings),
        ]
        rows = []
        for name, counts, planned in steps:
            total = int(counts.sum())
            expected = planned * self.searches
            low, high = count_interval(counts, self._clump(0), self.level)
            rows.append({"step": name, "expected": expected, "crossings": total, "interval": (low, high)})
            if rules.is_rate_wrong((low, high), expected, rules.RESCORING_TOLERANCE):
                self._fail(0, f"passes {total} noise crossings at its threshold on the {name}, against {expected:.0f}")
        return rows

    def _check_tails(self, number: int) -> list[Record]:
        clump = self._clump(number)
        rows = []
        for tail, counts in zip(TAILS, self.noise.above[:, number].T, strict=True):
            is_counted = counts >= 0
            expected = float(tail * self.noise.probed[is_counted, number].sum())
            if expected < 3 or is_counted.sum() < 2:  # too little to measure
                continue
            total = int(counts[is_counted].sum())
            interval = count_interval(counts[is_counted], clump, self.level)
            rows.append({"tail": tail, "expected": expected, "crossings": total, "interval": interval})
            if rules.is_rate_wrong(interval, expected):
                self._fail(number, f"has {total} noise crossings at a tail of {tail:.0e}, against {expected:.0f}")
        return rows

    def _check_sums_in_noise(self, number: int) -> Record:
        stage = self._stage(number)
        sums = self.noise.samples[:, number]
        runs, drawn = sums.shape
        # In a small space, some of a run's random points fall on the same noise. Points a mismatch of 4 apart do not.
        independent = runs / (1 / drawn + 1 / extent(stage.bank).cells(2.0))
        ranks = 1 - stage.segments.noise.tail(sums.ravel())
        return self._check_ranks(number, "central", ranks, rules.allowed_distance(independent, self.level, False))

    def _check_sums_at_signals(self, number: int) -> Record:
        kept = self.forecaster.efficiency(replace(self.plan.setups[number], method="dirichlet"))
        response = exact_response(self._stage(number).segments, kept)
        response = replace(response, kept=response.kept[:1])
        ranks = 1 - response.survival(self.signals.exact[:, number], self.signals.power[:, number])
        return self._check_ranks(number, "noncentral", ranks, rules.allowed_distance(len(ranks), self.level, True))

    def _check_ranks(self, number: int, name: str, ranks: np.ndarray, allowed: float) -> Record:
        """Check sums that have been mapped through their predicted distribution, and so should be uniform."""
        distance = rules.distance_from_uniform(ranks)
        if distance > allowed:
            self._fail(number, f"does not follow its {name} chi-squared distribution: they differ by {distance:.1%}")
        sigmas = special.ndtri(np.clip(ranks, 1e-5, 1 - 1e-5))
        histogram = np.histogram(sigmas, 24, (-4.5, 4.5))[0]
        return {"count": len(ranks), "distance": distance, "allowed": allowed, "histogram": histogram}

    def _noise_counts(self, number: int) -> Record:
        """Return a stage's counts in the noise runs, beside the plan's and the paper's bounds for recycled data."""
        forecast = self.plan.forecast[number]
        whole_bank = forecast.templates
        if number > 0:
            typical_band = self.forecaster.estimate(None, self.plan.setups[number], False).templates
            whole_bank = typical_band * self.forecaster.problem.scale
        return {
            "crossings": int(self.noise.crossings[:, number].sum()),
            "planned_crossings": forecast.crossings * self.searches,
            "candidates": int(self.noise.candidates[:, number].sum()),
            "planned_candidates": forecast.candidates * self.searches,
            "lower_bound": float(self.noise.templates[:, number].sum() * forecast.tail),
            "upper_bound": whole_bank * forecast.tail * self.searches,
        }

    def _asked_dismissal(self, number: int) -> float:
        if number == 0:
            return self.search.first_dismissal
        if number < self.plan.n_stages or self._is_final(number):
            return self.search.later_dismissal
        return LADDER_DISMISSAL

    def _stage(self, number: int) -> Stage:
        return self.forecaster.stage(self.plan.setups[number], number == 0)

    def _is_final(self, number: int) -> bool:
        return self.search.followup and number == len(self.plan.setups) - 1

    @cached_property
    def _least_final(self) -> float:
        return self._least_final_after([stage.thresholds for stage in self.plan.forecast])

    def _least_final_after(self, thresholds: list[Threshold]) -> float:
        return false_alarms(self.forecaster, self.plan.setups, thresholds).threshold(self.search.false_alarm)

    def _fail(self, number: int, problem: str) -> None:
        name = f"Stage {number + 1}" if number < self.plan.n_stages else "The follow-up"
        self.failures.append(f"{name} {problem}.")


def with_thresholds(config: SearchConfig, thresholds: list[Threshold]) -> SearchConfig:
    """Return a plan's settings with other thresholds: its stages', then any ladder's, then any final one."""
    n_stages = len(config.stage)
    stages = [
        stage.model_copy(update={"threshold": on_sum, "rescore_threshold": rescored})
        for stage, (on_sum, rescored) in zip(config.stage, thresholds, strict=False)
    ]
    search = config.search
    if search.followup:
        *ladder, final = (threshold.sum for threshold in thresholds[n_stages:])
        follow_up = {"ladder_thresholds": ladder or None, "final_threshold": final}
        search = search.model_copy(update=follow_up)
    return config.model_copy(update={"stage": stages, "search": search})
