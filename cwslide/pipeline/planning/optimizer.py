"""Choosing a real search's stages: a pattern search over the forecast's CPU time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cwslide.errors import InputError
from cwslide.pipeline.planning.forecast import Forecaster, price
from cwslide.pipeline.planning.hierarchy import with_followup
from cwslide.pipeline.planning.memory import step_bytes
from cwslide.pipeline.planning.placement import Placer, Stages
from cwslide.pipeline.planning.timings import Timings
from cwslide.stackslide.stage import Setup

MOST_STAGES = 6
_SOURCE_CANDIDATES = 12  # that one source near the target adds at each stage
_EXTRA_STAGE = 1.05  # another stage may dismiss more signals, so it must save at least this factor
_TRIAL_SECONDS = 0.015  # nominal, to price one set of stages
_LEAST_TRIALS = 36


@dataclass
class Optimizer:
    """It stops early where more trials would take longer than the search that they could shorten."""

    forecaster: Forecaster
    timings: Timings
    power: np.ndarray  # the signals' SNR squared
    first_scale: float = 1.0  # on the power that the first stage sees, to match its rehearsal
    most_trials: float = np.inf
    least_trials: float = _LEAST_TRIALS
    _costs: dict[Stages, float] = field(default_factory=dict)

    @cached_property
    def _placer(self) -> Placer:
        return Placer(
            self.forecaster.schedule, self.forecaster.problem.duration, self.forecaster.search.mode == "fresh"
        )

    @property
    def _is_spent(self) -> bool:
        worthwhile = self.least_trials + min(self._costs.values(), default=np.inf) / _TRIAL_SECONDS / 2
        return len(self._costs) > min(worthwhile, self.most_trials)

    def cost(self, stages: Stages) -> float:
        """CPU seconds for noise and one source, raised steeply if the stages need too much memory."""
        if stages not in self._costs:
            try:
                self._costs[stages] = self._cost(stages) if stages else np.inf
            except InputError:  # a stage that falls in a gap
                self._costs[stages] = np.inf
        return self._costs[stages]

    def _cost(self, stages: Stages) -> float:
        forecaster = self.forecaster
        setups = with_followup(forecaster, stages, ladder=False)
        first = forecaster.response(setups[0], True, self.power)
        first = replace(first, kept=first.kept * self.first_scale)
        steps = forecaster.forecast(setups, len(stages), self.power, first=first)
        seconds = price(self.timings, setups, steps)
        seconds += _SOURCE_CANDIDATES * sum(
            self.timings.seconds(step.candidate_work, setup.method) for setup, step in zip(setups, steps, strict=True)
        )
        seconds *= min(max(max(step_bytes(forecaster, steps)) / forecaster.search.memory, 1), 2) ** 100
        if forecaster.search.followup:
            return seconds
        return seconds * max(steps[-1].candidates / 1000, 1) ** 2  # nothing else prices the candidates that are left

    def _merit(self, stages: Stages) -> float:
        return self.cost(stages) * _EXTRA_STAGE ** len(stages)

    def best(self, count: int | None, near: Sequence[Stages] = ()) -> Stages:
        """The cheapest stages, of that number or of any. `near` are some that suited a similar search."""
        if near:
            stages = min((self._placer.fitted(known, 0) for known in near), key=self._merit)
        if not near or np.isinf(self.cost(stages)):
            stages = self.polish(self._start([count] if count else [2, 3, 4]), (1.8,))
        while not count and not self._is_spent:
            trial = self.polish(min(self._regraded(stages), key=self._merit), (1.4,), first=1)
            stages = self.polish(stages, (1.4,))
            if self._merit(trial) >= self._merit(stages):
                break
            stages = trial
        return self.polish(stages, (1.4, 1.2, 1.08))

    def _start(self, counts: Sequence[int]) -> Stages:
        """The best of some ladders of segment lengths, which rise evenly towards the whole span."""
        duration, t_sft = self.forecaster.problem.duration, self.forecaster.schedule.t_sft
        shares = (0.7, 0.35) if self._placer.is_fresh else (1.0, 0.4)
        lengths = np.geomspace(min(max(duration / 400, 4 * t_sft), duration / 8), duration / 4, 7)
        middle = counts[len(counts) // 2]
        length = min(lengths, key=lambda length: self.cost(self._ladder(middle, length, shares[0])))
        nearby = [(count, length * factor, share) for count in counts for factor in (1, 1.5) for share in shares]
        stages = min((self._ladder(*shape) for shape in nearby), key=self._merit)
        if np.isinf(self.cost(stages)):
            stages = min((self._ladder(counts[0], size, share) for size in lengths for share in shares), key=self.cost)
        if np.isinf(self.cost(stages)):
            raise InputError(f"The data are too short or sparse for {counts[0]} stages. Ask for fewer, or give them.")
        return stages

    def _ladder(self, count: int, first_length: float, share: float) -> Stages:
        problem = self.forecaster.problem
        lengths = first_length * (problem.duration / first_length) ** (np.arange(count) / (count + 0.5))
        later = (1 - share) / max(count - 1, 1) if self._placer.is_fresh else 1.0
        spans = problem.duration * np.array([share, *[later] * (count - 1)])
        counts = np.maximum(np.rint(spans / lengths), 1).astype(int).tolist()
        stages = [
            problem.setup(n, span / n, 0.6, 0.5 if i else 0.4, "dirichlet" if i else "resample")
            for i, (n, span) in enumerate(zip(counts, spans, strict=True))
        ]
        return self._placer.fitted(stages, 0)

    def _regraded(self, stages: Stages) -> list[Stages]:
        """With one later stage fewer, or one more half way to the next."""
        trials = [[*stages[:i], *stages[i + 1 :]] for i in range(1, len(stages))]
        for i, following in enumerate(
            [*stages[1:], self.forecaster.coherent][: MOST_STAGES * (len(stages) < MOST_STAGES)]
        ):
            length = np.sqrt(stages[i].segment_length * following.segment_length)
            span = np.sqrt(np.prod([stage.end - stage.start for stage in (stages[i], following)]))
            count = max(round(span / length), 1)
            new = self.forecaster.problem.setup(count, span / count, 0.6, 0.5, "dirichlet")
            trials.append([*stages[: i + 1], new, *stages[i + 1 :]])
        return [self._placer.fitted(trial, 0) for trial in trials]

    def polish(self, stages: Stages, factors: Sequence[float], first: int = 0) -> Stages:
        """Move the stages from the `first` on, by each of those factors in turn, while that pays."""
        for factor in factors if stages else ():
            for _ in range(8):
                before = self.cost(stages)
                for i in range(min(first, len(stages) - 1), len(stages)):
                    for move in _MOVES:
                        stages = self._slide(stages, i, move, factor)
                if self.cost(stages) > before * (1 - (factor - 1) / 12):
                    break
        for i, stage in enumerate(() if self._is_spent else stages):
            other = replace(stage, method="dirichlet" if stage.method == "resample" else "resample")
            stages = min(stages, (*stages[:i], other, *stages[i + 1 :]), key=self.cost)
        return stages

    def shortened(self, stages: Stages, factor: float) -> Stages:
        """With the first stage's segments that much shorter, if they can be."""
        first = replace(stages[0], segment_length=stages[0].segment_length * factor)
        return self._placer.fitted([first, *stages[1:]], 0) or stages

    def _slide(self, stages: Stages, i: int, move: Callable[[Setup, float], Setup], factor: float) -> Stages:
        """Repeat a move of stage i, one way or else the other, while it pays."""
        for step in (factor, 1 / factor):
            start = stages
            for _ in range(0 if self._is_spent else 6):
                trial = self._placer.fitted([*stages[:i], move(stages[i], step), *stages[i + 1 :]], i)
                if self.cost(trial) >= 0.997 * self.cost(stages):
                    break
                stages = trial
            if stages is not start:
                break
        return stages


def _count(setup: Setup, factor: float) -> int:
    """The number of segments times the factor, and at least one different."""
    return max(int(np.ceil(setup.segments * factor) if factor > 1 else np.floor(setup.segments * factor)), 1)


def _regrouped(setup: Setup, factor: float) -> Setup:
    count = _count(setup, factor)
    return replace(setup, segments=count, segment_length=setup.segment_length * setup.segments / count * 1.01)


_MOVES: list[Callable[[Setup, float], Setup]] = [
    _regrouped,
    # The threshold's tail holds still if the length goes as one over the root of the count.
    lambda setup, factor: replace(
        setup, segments=_count(setup, factor), segment_length=setup.segment_length / factor**0.6
    ),
    lambda setup, factor: replace(setup, segments=_count(setup, factor)),
    lambda setup, factor: replace(setup, segment_length=setup.segment_length * factor),
    lambda setup, factor: replace(setup, mismatch=setup.mismatch * factor),
    lambda setup, factor: replace(setup, coarse_mismatch=setup.coarse_mismatch * factor),
]
