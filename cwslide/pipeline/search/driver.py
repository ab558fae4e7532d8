"""The search of the whole band, block by block."""

from collections.abc import Sequence

from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.problem import Problem
from cwslide.pipeline.search.block import Block, load_block
from cwslide.pipeline.search.block_search import BlockSearch, Findings, StepResult, selection_of
from cwslide.pipeline.search.units import Runner, within_reach
from cwslide.stackslide.candidates import loudest
from cwslide.stackslide.engine import Outcome, merge


def search_all(problem: Problem, plan: Plan, runner: Runner) -> Findings:
    return finish_blocks(problem, plan, runner, sweep_blocks(problem, plan, runner, range(len(problem.blocks))))


def sweep_blocks(problem: Problem, plan: Plan, runner: Runner, indices: Sequence[int]) -> list[int]:
    """Save the first stage of those blocks, and order them from the loudest down.

    In that order a source is found in its own block, and taken out of the neighbours that its side lobes reach.
    """
    advance = runner.progress.bar("Stage 1", plan.forecast[0].templates * len(indices) / len(problem.blocks))
    blocks = (load_block(problem, plan.setups, index) for index in indices)
    peaks = runner.survey(blocks, selection_of(problem, plan, 0), advance)
    return sorted(indices, key=lambda index: -peaks.get(index, 0.0))


def finish_blocks(problem: Problem, plan: Plan, runner: Runner, order: Sequence[int]) -> Findings:
    """Take swept blocks through the later stages and the follow-up."""
    selection, each = selection_of(problem, plan, 0), plan.forecast[0].templates / len(problem.blocks)

    def sweep(block: Block) -> Outcome:
        if block.removed:
            return runner.sweep(block, selection, runner.progress.bar("Stage 1 again", each))
        return runner.sweep(block, selection)

    findings = Findings([StepResult()] * len(plan.setups), [])
    for index in order:
        block, space = load_block(problem, plan.setups, index), problem.blocks[index]
        near = [d for d in findings.detections if not d.veto and within_reach(d.source, space, problem.catalog.span)]
        findings = _joined(findings, BlockSearch(block, plan, runner, near).run(sweep), problem.candidate_limit)
    return findings


def _joined(one: Findings, other: Findings, limit: int) -> Findings:
    """Only the loudest `limit` candidates of a step stay on record, however many blocks there are."""
    steps = []
    for a, b in zip(one.steps, other.steps, strict=True):
        found = merge([a.found, b.found], limit)
        unlisted = a.unlisted + b.unlisted + len(a.found.kept) + len(b.found.kept) - len(found.kept)
        steps.append(StepResult(found, a.dropped + b.dropped, loudest([a.vetoed, b.vetoed]), unlisted))
    detections = sorted(one.detections + other.detections, key=lambda found: -found.two_f)
    return Findings(steps, detections, one.cleaned + other.cleaned)
