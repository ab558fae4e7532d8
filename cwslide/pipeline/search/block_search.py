"""The search of one block: sweep, cluster, refine, follow up."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cwslide.demod.work import flops
from cwslide.followup.detection import Detection
from cwslide.followup.vetoes import like_lines
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.problem import Problem
from cwslide.pipeline.search.block import Block
from cwslide.pipeline.search.sources import GATE, Sources
from cwslide.pipeline.search.units import Runner
from cwslide.signals.source import Source
from cwslide.stackslide.candidates import Candidates, cluster, loudest
from cwslide.stackslide.engine import Outcome, Selection, exact_sums, merge
from cwslide.stackslide.regions import cluster_mismatch

_LOUD = 4.0  # times the threshold's excess over noise: a source this loud floods the stage with side lobes
_MAX_LOUD = 30  # sources that are chased ahead of the rest in one block
_CHASE_FLOP = 3e9  # for each step of a chase; a quieter source is chased too if its crossings would cost more
_CHASED = (12, 200)  # the fewest and most candidates that a step of a chase may be held to


@dataclass(frozen=True)
class StepResult:
    """`found.kept` holds the step's candidates."""

    found: Outcome = field(default_factory=Outcome)
    dropped: int = 0  # crossings lost at the cap
    vetoed: Candidates = field(default_factory=Candidates)  # as lines
    unlisted: int = 0  # candidates that were followed, but are too many to keep on record


@dataclass(frozen=True)
class Findings:
    steps: list[StepResult]
    detections: list[Detection]  # with those that were vetoed
    cleaned: list[dict[str, Any]] = field(default_factory=list)  # bands in which lines were blanked


def selection_of(problem: Problem, plan: Plan, step: int) -> Selection:
    search, threshold = plan.config.search, plan.forecast[step].threshold
    if search.followup and step == len(plan.setups) - 1:
        return Selection(GATE * threshold, 200)
    if not search.toplist:
        return Selection(threshold, problem.candidate_limit)
    if step < plan.n_stages:
        return Selection(plan.config.stage[step].threshold, search.toplist)
    return Selection(None, search.toplist)


class BlockSearch:
    """`known` are the sources of other blocks that reach this one. If `one_is_enough`, a detection ends the search."""

    def __init__(
        self, block: Block, plan: Plan, runner: Runner, known: list[Detection], one_is_enough: bool = False
    ) -> None:
        self.plan, self.runner, self.one_is_enough = plan, runner, one_is_enough
        self.sources = Sources(block, plan.forecast[-1].threshold, known)
        self.problem, self.stages, self.last = block.problem, block.grids.stages, len(plan.setups) - 1
        self.extra: list[list[Outcome]] = [[] for _ in plan.setups]  # from chases and climbs
        self.overhead = np.zeros(len(plan.setups))  # CPU seconds outside the units

    def run(self, sweep: Callable[[Block], Outcome]) -> Findings:
        follows_up = self.plan.config.search.followup
        steps = [self._step(0, lambda: sweep(self.sources.block))]
        for step in range(1, self.last + (not follows_up)):
            label = f"Stage {step + 1}" if step < self.plan.n_stages else "Follow-up"
            steps.append(self._step(step, partial(self._refine, step, steps[-1].found.kept, label)))
        if follows_up:
            steps.append(StepResult(self._follow_up(steps[-1].found.kept)))
        for top in self.sources.climbed:
            self.extra[-1].append(Outcome(loudest=Candidates.of(top.sky[None], top.spins[None], top.two_f)))
        cleaned = [] if self._is_done else self.sources.block.cleaned_bands()
        return Findings(list(map(self._in_full, range(len(steps)), steps)), self.sources.detections, cleaned)

    @property
    def _is_done(self) -> bool:
        return self.one_is_enough and any(not found.veto for found in self.sources.detections)

    def _step(self, step: int, search: Callable[[], Outcome]) -> StepResult:
        """Search, rid the crossings of loud sources' side lobes, and cluster them."""
        if self._is_done:
            return StepResult()
        outcome = search()
        crossings = outcome.kept
        while self.plan.config.search.followup and len(self.sources.known) < _MAX_LOUD:
            is_loud, before = self._is_loud(step, crossings), self.sources.block
            if not (is_loud or self._is_crowded(step, crossings)) or not self._chase(step, crossings):
                break
            if self._is_done:
                return StepResult()
            if is_loud or outcome.crossings > len(outcome.kept):  # it may have hidden others
                outcome = search()
                crossings = outcome.kept
            else:
                crossings = self._unexplained(step, crossings, before)
        if self.plan.config.search.toplist:
            return StepResult(outcome)
        leaders = self._cluster(step, crossings)
        kept, lines = self._part_lines(step, leaders)
        return StepResult(replace(outcome, kept=kept), outcome.crossings - len(outcome.kept), lines)

    def _part_lines(self, step: int, candidates: Candidates) -> tuple[Candidates, Candidates]:
        """Those that may be signals, and those that are lines. A coherent peak is judged once it is climbed."""
        search = self.plan.config.search
        # Lines are caught where they would flood the refinement, and again where they would flood the follow-up.
        if not search.vetoes or step not in (0, self.last - search.followup):
            return candidates, Candidates()
        with self._charged_to(step):
            is_line = like_lines(self.sources.block.band, self.stages[step], candidates)
        return candidates[~is_line], candidates[is_line]

    def _refine(self, step: int, candidates: Candidates, label: str, selection: Selection | None = None) -> Outcome:
        selection = selection or selection_of(self.problem, self.plan, step)
        return self.runner.refine(self.sources.block, step, selection, candidates, label)

    def _cluster(self, step: int, crossings: Candidates) -> Candidates:
        tiling = self.stages[step].tiling
        with self._charged_to(step):
            return cluster(crossings, tiling, cluster_mismatch(tiling.mismatch))

    def _examine(self, peaks: Candidates) -> tuple[bool, Source | None]:
        with self._charged_to(self.last):
            return self.sources.examine(peaks)

    def _in_full(self, step: int, result: StepResult) -> StepResult:
        """A step's result with the candidates of the loud sources, and with only the time outside its units."""
        found = merge([result.found, *self.extra[step]], self.plan.config.search.toplist)
        return replace(result, found=replace(found, work=0 * found.work, seconds=np.array([0, 0, self.overhead[step]])))

    def _is_loud(self, step: int, crossings: Candidates) -> bool:
        forecast = self.plan.forecast[step]
        usual = max(forecast.threshold - forecast.dof, 5 * np.sqrt(2 * forecast.dof))
        # Later stages may well be that far above thresholds of their own, which are set for the weakest signals.
        is_full = step == 0 or len(crossings) >= self.problem.candidate_limit
        return is_full and crossings.value.max(initial=0) > forecast.dof + _LOUD * usual

    def _is_crowded(self, step: int, crossings: Candidates) -> bool:
        expected = self.plan.forecast[step].crossings / len(self.problem.blocks)
        return step < self.last - 1 and len(crossings) > 2 * expected + 2 * self._chase_size(step)

    def _chase_size(self, step: int) -> int:
        """How many of a step's candidates the next can refine within a chase."""
        if step >= self.last - 1:
            return _CHASED[0]
        return int(np.clip(_CHASE_FLOP / sum(flops(np.array(self.plan.forecast[step + 1].candidate_work))), *_CHASED))

    def _chase(self, step: int, crossings: Candidates) -> bool:
        """Take the loudest crossings through all the steps ahead of the rest. Returns whether a source went."""
        trail = {step: self._leaders(step, crossings)}
        for later in range(step + 1, self.last + 1):
            found = self._refine(later, trail[later - 1], "Loud sources", Selection(None, 10 * _CHASED[1]))
            trail[later] = self._leaders(later, found.kept)
            self.extra[later].append(Outcome(templates=found.templates))
        if not self._examine(trail[self.last])[0]:
            return False
        for later, candidates in trail.items():
            self.extra[later].append(Outcome(candidates[:1], candidates[:1], crossings=1))
        return True

    def _leaders(self, step: int, crossings: Candidates) -> Candidates:
        """The candidates among which a source's main lobe must be, if the loudest is of that source."""
        leaders = self._part_lines(step, self._cluster(step, crossings[: 10 * _CHASED[1]]))[0]
        excess = leaders.value - self.plan.forecast[step].dof
        return leaders[excess >= 0.75 * excess.max(initial=0)][: self._chase_size(step)]

    def _follow_up(self, pending: Candidates) -> Outcome:
        """The loudest candidates go first: a source's other candidates vanish once it is subtracted."""
        outcomes, size = [Outcome()], 0
        while len(pending):
            size = size or max(len(self._leaders(self.last - 1, pending)), 1)
            outcome = self._refine(self.last, pending[:size], "Follow-up")
            peaks, before = self._cluster(self.last, outcome.kept), self.sources.block
            outcomes.append(replace(outcome, kept=peaks))
            is_new, source = self._examine(peaks)
            if is_new:
                pending = Candidates() if self._is_done else self._unexplained(self.last - 1, pending, before)
                size = 0
            elif source and (its_own := self.sources.on_track(pending[:size], source)).any():
                # An artefact may have outshone a source in the same batch, so the others get another turn.
                pending = loudest([pending[:size][~its_own], pending[size:]])
            else:
                pending, size = pending[size:], 4 * size
        return merge(outcomes, None)

    def _unexplained(self, step: int, candidates: Candidates, before: Block) -> Candidates:
        """The candidates that did not owe their strength to the source just subtracted."""
        stage, forecast = self.stages[step], self.plan.forecast[step]
        with self._charged_to(step):
            was, now = (exact_sums(b.band, stage, candidates) - forecast.dof for b in (before, self.sources.block))
        return candidates[(now > 0.85 * was) | (now > forecast.threshold - forecast.dof)]

    @contextmanager
    def _charged_to(self, step: int) -> Iterator[None]:
        began = time.thread_time()
        yield
        self.overhead[step] += time.thread_time() - began
