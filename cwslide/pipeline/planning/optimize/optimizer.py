"""Choosing a search's stages: the cheapest for a target, or those that reach the weakest target within a budget.

There is one method. It fits the `SmoothModel` round some stages, moves to that model's minimum, and fits it again
there, until the cost stops falling. `Optimizer.rounded` then picks a first stage nearby that suits the FFT's sizes.
"""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.constants import minute

from cwslide.errors import InputError
from cwslide.pipeline.planning.optimize.objective import Objective, noise_seconds
from cwslide.pipeline.planning.optimize.placement import Placer, Stages, settings_of
from cwslide.pipeline.planning.optimize.smooth import SmoothModel
from cwslide.pipeline.settings.search_config import MOST_STAGES
from cwslide.pipeline.settings.stage_config import StageSection
from cwslide.stackslide.stage import Setup

LOUDEST_TARGET = 1000.0  # SNR, at which thresholds pass no noise, so that a louder target would save nothing
_TOLERANCE = 0.03  # the share of the cost that a further step, or a further stage, must save
_HOPEFUL = 0.1  # the share by which another number of stages may cost more, and yet be worth minimising
_BENDS = (0.7, 2.0, 6.0)  # of the smooth model, for a bold, a fair and a short step
_TARGET_REACH = 0.15  # in the target's logarithm, over which the smooth model holds
_FIRST_SHARES = (1, 0.35, 0.12)  # of the data, that the first stages of a scan span


class Choice(NamedTuple):
    """Stages, and the target that they are for. Its `strength` is an SNR, or one over a depth."""

    stages: Stages
    strength: float


class Budget(NamedTuple):
    """The CPU seconds that the stages may take in noise, and the weakest target that is worth seeking."""

    seconds: float
    weakest: float


class Optimizer:
    """Minimises an objective over stages that fit its problem's data."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.forecaster = objective.forecaster
        self.problem = self.forecaster.problem
        is_fresh = self.forecaster.search.mode == "fresh"
        self.placer = Placer(self.forecaster.sft_times, self.problem.duration, is_fresh)
        self.may_rescore = self.problem.config.may_rescore and self.placer.longest >= 4 * self.placer.t_sft

    def minimised(self, start: Choice, budget: Budget | None = None) -> Choice:
        """Return the best stages of the same number as those of `start`. With a budget, the target moves too."""
        stages, strength = start
        reach = _TARGET_REACH
        move = 0.0  # of the target's logarithm
        while True:
            stages = self._with_best_methods(stages, strength)
            model = SmoothModel.fitted(self.objective, self.placer, stages, strength)
            if budget:
                strength = affordable_in(model, budget, reach)
            last_move = move
            move = np.log(strength / model.strength)
            if move * last_move < 0:  # it has overshot
                reach = abs(move) / 2
            before = self.objective.value(stages, strength)
            stages = self.cheapest([stages, *(model.best(strength, bend) for bend in _BENDS)], strength)
            gain = before - self.objective.value(stages, strength)
            if gain < _TOLERANCE and abs(move) < _TOLERANCE / 3:
                return Choice(stages, strength)

    def with_best_span(self, found: Choice) -> Choice:
        """Return the best of `found` and of the minima that stages of half and of twice its spans lead to.

        The sky's resolution leaps as a stage spans more of the Earth's orbit. So there can be one minimum with few long
        segments, and another with many short ones. A stage's sensitivity goes with its span times its segments' length,
        so that product is kept. A search that takes under a minute is not worth the looking.
        """
        stages, strength = found
        if self.objective.seconds(stages, strength) < minute:
            return found
        minima = [found]
        for factor in (1 / 2, min(2, self.problem.duration / (stages[0].end - stages[0].start))):
            start = self.placer.rounded(stages, settings_of(stages) * [factor**2, 1 / factor, 1, 1])
            is_new = abs(np.log(factor)) > 1 / 3
            if is_new and np.isfinite(self.objective.value(start, strength)):
                minima.append(self.minimised(Choice(start, strength)))
        return min(minima, key=lambda choice: self.objective.value(*choice))

    def with_best_count(self, start: Choice) -> Choice:
        """Return the best stages of any number, by adding or else dropping one at a time for as long as that pays."""

        def merit(choice: Choice) -> float:
            return self.objective.value(*choice) + _TOLERANCE * len(choice.stages)

        best = start
        for neighbours in (self._with_one_more, self._with_one_fewer):
            while stages := self.cheapest(neighbours(best.stages), best.strength):
                trial = Choice(stages, best.strength)
                if merit(trial) < merit(best) + _HOPEFUL:
                    trial = self.minimised(trial)
                if merit(trial) >= merit(best):
                    break
                best = trial
            if best is not start:
                break
        return best

    def rounded(self, choice: Choice, trials: int) -> Choice:
        """Return the choice with the first stage, among those that the model cannot tell apart, that truly costs least.

        A sweep's cost jumps by a tenth or more where its frequency step needs another size of FFT. So these `trials`
        are priced with the exact metric, which fixes that step.
        """
        model = SmoothModel.fitted(self.objective, self.placer, *choice)
        nearby = [choice.stages, *model.nearly_as_good(trials)]
        stages = min(nearby, key=lambda trial: self.objective.value(trial, choice.strength, is_exact=True))
        return Choice(stages, choice.strength)

    def first_guess(self, strength: float, near: Stages = ()) -> Choice:
        """Return the stages `near`, which suited a similar search, or else the best of a coarse scan."""
        stages = self.cheapest([self._placed(near)], strength) if near else ()
        stages = stages or self.cheapest(self._geometric_sequences(), strength)
        if not stages:
            count = self.forecaster.search.stages or 1
            raise InputError(f"The data are too short or sparse for {count} stages. Ask for fewer, or give them.")
        return Choice(stages, strength)

    def first_guess_within(self, budget: Budget) -> Choice:
        """Return the first guess for the weakest target that it can afford, among targets that differ by a fifth.

        Stages that suit a much louder target would pass all the noise, and then no slope would lead to better ones.
        """

        def is_affordable(strength: float) -> bool:
            return self.objective.seconds(*self.first_guess(strength)) <= budget.seconds

        targets = budget.weakest * 1.2 ** np.arange(16)
        index = bisect.bisect_left(targets, True, hi=len(targets) - 1, key=is_affordable)
        return self.first_guess(float(targets[index]))

    def cheapest(self, trials: Iterable[Stages], strength: float) -> Stages:
        """Return the cheapest of the trials, or no stages if none of them can be run."""
        return min([(), *trials], key=lambda stages: self.objective.value(stages, strength))

    def _geometric_sequences(self) -> Iterator[Stages]:
        """Yield stages whose segments and spans grow by equal factors, from many first stages towards all the data."""
        duration = self.problem.duration
        first_lengths = np.geomspace(2 * self.placer.t_sft, self.placer.longest, 12)
        for first_length, first_share in itertools.product(first_lengths, _FIRST_SHARES):
            fivefold_leaps = np.log(self.placer.longest / first_length) / np.log(5)
            count = self.forecaster.search.stages or max(int(fivefold_leaps), 1)
            progress = np.arange(count) / (count + 0.5)
            lengths = first_length * (self.placer.longest / first_length) ** progress
            spans = duration * first_share ** (1 - progress)
            stages = [self._new_stage(span / length, length) for span, length in zip(spans, lengths, strict=True)]
            if not self.problem.listed:
                stages[0] = replace(stages[0], method="resample")
            yield self._placed(stages)

    def _with_best_methods(self, stages: Stages, strength: float) -> Stages:
        """Return the stages with the demodulator that suits each, and with rescoring wherever it pays.

        After the first stage, rescoring must save a little, since it makes the candidates harder to forecast.
        """

        def merit(trial: Stages) -> float:
            return self.objective.value(trial, strength) + _TOLERANCE / 3 * sum(stage.rescore for stage in trial[1:])

        for index in range(len(stages)):
            stage = stages[index]
            others = [replace(stage, method="dirichlet" if stage.method == "resample" else "resample")]
            if self.may_rescore and stage.segments > 1 and 2 * stage.segment_length <= self.placer.longest:
                others.append(replace(stage, rescore=not stage.rescore))
            trials = [(*stages[:index], other, *stages[index + 1 :]) for other in others]
            stages = min([stages, *trials], key=merit)
        return stages

    def _with_one_more(self, stages: Stages) -> Iterator[Stages]:
        """Yield the stages with another one half way from each to the next."""
        if len(stages) >= MOST_STAGES:
            return
        for index, pair in enumerate(itertools.pairwise([*stages, self.forecaster.coherent]), 1):
            count, length, _, _ = np.sqrt(settings_of(pair).prod(axis=0))
            yield self._placed([*stages[:index], self._new_stage(count, length), *stages[index:]])

    def _with_one_fewer(self, stages: Stages) -> Iterator[Stages]:
        for index in range(1, len(stages)):
            yield self._placed([*stages[:index], *stages[index + 1 :]])

    def _new_stage(self, count: float, length: float) -> Setup:
        mismatch = StageSection.model_fields["mismatch"].default
        return self.problem.setup(max(round(count), 1), length, mismatch, mismatch, "dirichlet")

    def _placed(self, stages: Sequence[Setup]) -> Stages:
        return self.placer.rounded(stages, settings_of(stages))


def affordable_in(model: SmoothModel, budget: Budget, reach: float) -> float:
    """Return the target whose least cost in the model is the budget, or the nearest within exp(`reach`)."""
    bend = _BENDS[1]

    def log_excess(strength: float) -> float:
        terms = model.terms(model.minimum(strength, bend), strength, bend)
        return np.log(noise_seconds(terms) / budget.seconds)

    low, high = np.clip(model.strength * np.exp([-reach, reach]), budget.weakest, LOUDEST_TARGET)
    if log_excess(low) <= 0:
        return float(low)
    if log_excess(high) >= 0:
        return float(high)
    return float(optimize.brentq(log_excess, low, high, xtol=4e-3 * low))
