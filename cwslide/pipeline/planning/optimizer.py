"""Choosing a real search's stages: a pattern search over the forecast's CPU time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cwslide.errors import InputError
from cwslide.pipeline.planning.forecast import Forecaster, step_seconds
from cwslide.pipeline.planning.hierarchy import with_followup
from cwslide.pipeline.planning.timings import Timings
from cwslide.stackslide.stage import Setup

Stages = tuple[Setup, ...]
MAX_SEGMENTS = 400
_FINE, _COARSE = (0.05, 1.5), (0.1, 3.0)  # the ranges of mismatch over which the responses were measured
_LATER_COARSE = 1.0
_SOURCE_CANDIDATES = 12  # that one source near the target adds at each stage
_EXTRA_STAGE = 1.08  # another stage dismisses another 1% of the signals, so it must save at least this factor


@dataclass
class Optimizer:
    forecaster: Forecaster
    timings: Timings
    power: np.ndarray  # the signals' SNR squared
    first_scale: float = 1.0  # on the power that the first stage sees, to match its rehearsal
    _costs: dict[Stages, float] = field(default_factory=dict)

    def cost(self, stages: Stages) -> float:
        """CPU seconds for noise and one source."""
        if stages not in self._costs:
            try:
                self._costs[stages] = self._cost(stages)
            except InputError:  # a stage that falls in a gap
                self._costs[stages] = np.inf
        return self._costs[stages]

    def _cost(self, stages: Stages) -> float:
        forecaster = self.forecaster
        setups = with_followup(forecaster, stages, ladder=False)
        first = forecaster.response(setups[0], True, self.power)
        first = replace(first, kept=first.kept * self.first_scale)
        steps = forecaster.forecast(setups, len(stages), self.power, first=first)
        seconds = sum(
            step_seconds(self.timings, setup, step)
            + _SOURCE_CANDIDATES * self.timings.seconds(step.candidate_work, setup.method)
            for setup, step in zip(setups, steps, strict=True)
        )
        if forecaster.search.followup:
            return seconds
        return seconds * max(steps[-1].candidates / 1000, 1) ** 2  # nothing else prices the candidates that are left

    def best(self, count: int | None) -> Stages:
        """The cheapest stages, of that number or of any."""
        if count:
            return self.polish(self.start(count))
        rough = {n: self.polish(self.start(n), (1.6,)) for n in (2, 3)}
        likelier = 1 if self.cost(rough[2]) < self.cost(rough[3]) * _EXTRA_STAGE else 4
        rough[likelier] = self.polish(self.start(likelier), (1.6,))
        return self.polish(min(rough.values(), key=lambda s: self.cost(s) * _EXTRA_STAGE ** len(s)), (1.25, 1.1))

    def start(self, count: int) -> Stages:
        """The best of some ladders of segment lengths, which rise evenly towards the whole span."""
        search, duration = self.forecaster.search, self.forecaster.problem.duration
        shortest = max(duration / MAX_SEGMENTS, 4 * self.forecaster.schedule.t_sft)
        model = self.forecaster.problem.setup(1, duration, 0.4, 0.6, "dirichlet")
        ladders = []
        for first_length in np.geomspace(min(shortest, duration / 8), duration / 4, 7):
            for share in (1.0, 0.4) if search.mode == "recycle" else (0.7, 0.35):
                lengths = first_length * (duration / first_length) ** (np.arange(count) / (count + 0.5))
                later = 1.0 if search.mode == "recycle" else (1 - share) / max(count - 1, 1)
                spans = duration * np.array([share, *[later] * (count - 1)])
                stages = [
                    replace(
                        model, segments=max(round(span / length), 1), segment_length=span / max(round(span / length), 1)
                    )
                    for span, length in zip(spans, lengths, strict=True)
                ]
                ladders.append(self._fitted([replace(stages[0], method="resample"), *stages[1:]], 0))
        possible = [ladder for ladder in ladders if ladder]
        if not possible or np.isinf(min(map(self.cost, possible))):
            raise InputError(f"The data are too short or sparse for {count} stages. Ask for fewer, or give them.")
        return min(possible, key=self.cost)

    def polish(self, stages: Stages, factors: Sequence[float] = (1.6, 1.25, 1.1)) -> Stages:
        for factor in factors:
            for _ in range(8):
                before = self.cost(stages)
                for i in range(len(stages)):
                    for move in _MOVES:
                        stages = self._slide(stages, i, move, factor)
                if self.cost(stages) > before * (1 - (factor - 1) / 10):
                    break
        other = replace(stages[0], method="dirichlet" if stages[0].method == "resample" else "resample")
        return min(stages, (other, *stages[1:]), key=self.cost)

    def shortened(self, stages: Stages, factor: float) -> Stages:
        """With the first stage's segments that much shorter, if they can be."""
        return (
            self._fitted([replace(stages[0], segment_length=stages[0].segment_length * factor), *stages[1:]], 0)
            or stages
        )

    def _slide(self, stages: Stages, i: int, move: Callable[[Setup, float], Setup], factor: float) -> Stages:
        """Repeat a move of stage i, one way or else the other, while it pays."""
        for step in (factor, 1 / factor):
            start = stages
            for _ in range(6):
                trial = self._fitted([*stages[:i], move(stages[i], step), *stages[i + 1 :]], i)
                if not trial or self.cost(trial) >= 0.997 * self.cost(stages):
                    break
                stages = trial
            if stages is not start:
                break
        return stages

    def _fitted(self, stages: Sequence[Setup], favoured: int) -> Stages:
        """The nearest stages that fit the data and the limits, or none. In fresh mode the others give way."""
        t_sft, duration = self.forecaster.schedule.t_sft, self.forecaster.problem.duration
        spans = np.minimum([s.segments * s.segment_length for s in stages], duration)
        fresh = self.forecaster.search.mode == "fresh"
        if fresh and spans.sum() > duration:
            others = np.arange(len(spans)) != favoured
            spans[others] *= max(duration - spans[favoured], 0) / spans[others].sum()
        fitted: list[Setup] = []
        for i, (stage, span) in enumerate(zip(stages, spans, strict=True)):
            count = min(stage.segments, MAX_SEGMENTS)
            length = np.floor(min(span / count, stage.segment_length) / t_sft + 1e-6) * t_sft
            if length < 2 * t_sft:
                return ()
            coarse = np.clip(stage.coarse_mismatch, _COARSE[0], _LATER_COARSE if i else _COARSE[1])
            fitted.append(
                replace(
                    stage,
                    segments=count,
                    segment_length=float(length),
                    mismatch=float(f"{np.clip(stage.mismatch, *_FINE):.2g}"),
                    coarse_mismatch=float(f"{coarse:.2g}"),
                    start=fitted[-1].end if fresh and fitted else 0.0,
                )
            )
        return tuple(fitted)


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
