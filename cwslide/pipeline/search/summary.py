"""Gathering a finished run's books into its result. docs/formats.md describes the summary."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import cache

import numpy as np

from cwslide.demod import work as counter
from cwslide.followup.detection import Finding
from cwslide.followup.evidence import mean_spectra
from cwslide.followup.peak import PHASE_PARAMETERS, Peak
from cwslide.pipeline.planning.forecast import REHEARSAL_SEED, Forecaster
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.problem import Problem
from cwslide.pipeline.search.block import Search
from cwslide.pipeline.search.books import Books
from cwslide.pipeline.search.disturbances import Disturbance, merged
from cwslide.pipeline.search.results import CANDIDATE, VERSION, Result, candidate_table
from cwslide.pipeline.search.tally import StepTally
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.versions import versions
from cwslide.signals.geometry import MAX_DOPPLER, locate
from cwslide.signals.source import Source, spin_shift

_SAME_TRACK = 0.5  # SFT bins, within which two blocks have found the same thing


def summarise(search: Search, books: Books) -> Result:
    problem, plan, total = search.problem, search.plan, books.closed()
    forecaster = cache(lambda: Forecaster(problem))

    def p_value(two_f: float) -> float:
        return forecaster().false_alarm(plan.setups[0], two_f)

    settled = [books.settled[block] for block in sorted(books.settled)]
    findings = _each_once(problem, [one.findings for one in settled])
    unreached = _each_once(problem, [one.unreached for one in settled])
    peaks = [*(one.loudest for one in settled if one.loudest), *(Peak(f.source, f.two_f, f.errors) for f in unreached)]
    top = max(peaks, key=lambda peak: peak.two_f, default=None)
    disturbances = merged(one for block in books.disturbances.values() for one in block)
    steps = [_step(plan, i, step, disturbances) for i, step in enumerate(total.steps)]
    lines, scouting = [band for one in settled for band in one.blanked], sum(s.seconds for s in books.scouted.values())
    summary: Record = {
        "format_version": VERSION,
        "detections": [_row(found, p_value) for found in findings if found.is_detection],
        "outside": [_row(found, p_value) for found in findings if found.is_outside and not found.veto],
        "vetoed": [_row(found, p_value) for found in findings if found.veto],
        "loudest_peak": top and _place(top) | {"p_value": p_value(top.two_f)},
        "disturbed": [_disturbed(plan, one, findings, lines) for one in disturbances],
        "cleaned_lines": lines,
        "stages": steps[: plan.n_stages],
        "followup": steps[plan.n_stages :],
        "scouting": {"cpu_seconds": scouting},
        "units": sum(scouted.recipe.units for scouted in books.scouted.values()),
        "spectra": mean_spectra(problem.data(problem.typical), problem.catalog.bins)
        | {"searched": problem.typical.spins[0].tolist()},
        "ref_time": plan.config.space.ref_time,
        "detection_probability": plan.detection,
        "false_alarm_probability": plan.false_alarm,
        "cpu_seconds": scouting + sum(step["cpu_seconds"] for step in steps),
        "config": plan.to_json()["config"],
        "seeds": {"rehearsal": REHEARSAL_SEED},
        "versions": versions(),
    }
    summary["warnings"] = [*plan.warnings, *_warnings(summary, plan, books.foreign)]
    return Result(summary, [candidate_table(step.kept.sorted()) for step in total.steps[: plan.n_stages]])


def _each_once(problem: Problem, by_block: Sequence[Sequence[Finding]]) -> list[Finding]:
    """The loudest first. Of what several blocks found, the one that holds its frequency has seen the most."""
    gps = np.linspace(*problem.catalog.span, 17)
    velocity = locate(problem.catalog.headers[0].detector, gps).velocity
    edges = [space.spins[0, 0] for space in problem.blocks[1:]]

    def bins(source: Source) -> np.ndarray:
        freq = spin_shift(gps - source.ref_time)[:, 0] @ source.spins
        return freq * (1 + source.sky @ velocity) * problem.catalog.t_sft

    everything = [(block, found) for block, some in enumerate(by_block) for found in some]
    everything.sort(key=lambda pair: (abs(np.searchsorted(edges, pair[1].source.freq) - pair[0]), -pair[1].two_f))
    kept, blocks, tracks = [], np.zeros(len(everything)), np.full((len(everything), len(gps)), np.inf)
    for i, (block, found) in enumerate(everything):
        track = bins(found.source)
        if not np.any((np.median(np.abs(tracks[:i] - track), axis=1) < _SAME_TRACK) & (blocks[:i] != block)):
            kept.append(found)
            blocks[i], tracks[i] = block, track
    return sorted(kept, key=lambda found: -found.two_f)


def _place(peak: Peak) -> Record:
    values = {name: getattr(peak.source, name) for name in (*PHASE_PARAMETERS, "ref_time")}
    return values | {f"{name}_error": error for name, error in peak.errors.items()} | {"two_f": peak.two_f}


def _row(found: Finding, p_value: Callable[[float], float]) -> Record:
    row = asdict(found.source) | _place(Peak(found.source, found.two_f, found.errors))
    row |= {"p_value": p_value(found.two_f), "rivals": list(map(_place, found.rivals)), **found.evidence}
    return row | ({"veto": found.veto} if found.veto else {})


def _step(plan: Plan, i: int, found: StepTally, disturbances: list[Disturbance]) -> Record:
    setup, forecast, toplist = plan.setups[i], plan.forecast[i], plan.config.search.toplist
    threshold, crossings, candidates = forecast.threshold, found.crossings, found.candidates
    expected = found.templates * forecast.tail if i == 0 else forecast.crossings
    if toplist and i < len(plan.setups) - plan.config.search.followup:
        kept = found.kept.sorted()
        candidates = len(kept)
        if i >= plan.n_stages or not plan.config.stage[i].threshold:
            threshold, crossings, expected = kept.value.min(initial=np.inf), len(kept), forecast.crossings
    top = candidate_table(found.loudest)
    return {
        **setup.settings,
        "dof": forecast.dof,
        "templates": found.templates,
        "threshold": float(threshold) if np.isfinite(threshold) else None,
        "crossings": crossings,
        "expected_crossings": expected,
        "candidates": candidates,
        "expected_candidates": forecast.candidates,
        "dropped": sum(one.dropped for one in disturbances if one.step == i),
        "vetoed_as_lines": found.vetoed,
        "weighted": setup.weights != "equal",
        "loudest": dict(zip(CANDIDATE.names or (), top[0].tolist(), strict=True)) if len(top) else None,
        "cpu_seconds": found.seconds.total,
        "demod_seconds": found.seconds.demod,
        "stack_seconds": found.seconds.sums,
        **dict(zip(("demod_flop", "stack_flop"), counter.flops(found.work), strict=True)),
        "work": dict(zip(counter.FLOPS, found.work.tolist(), strict=True)),
    }


def _disturbed(plan: Plan, one: Disturbance, findings: list[Finding], lines: list[Record]) -> Record:
    reach = 2 * MAX_DOPPLER * one.freq[1] + 0.005
    causes = [(f.source.freq, "an artefact" if f.veto else "a source") for f in findings]
    causes += [(sum(line["freq"]) / 2, f"a line in {line['detector']}") for line in lines]
    near = (
        f"side lobes of {what} at {freq:.4f} Hz"
        for freq, what in causes
        if one.freq[0] - reach < freq < one.freq[1] + reach
    )
    return {
        "stage": one.step + 1,
        **{name: list(getattr(one, name)) for name in ("freq", "alpha", "delta")},
        "cause": next(near, "far more crossings than Gaussian noise makes"),
        "planned_threshold": plan.forecast[one.step].threshold,
        "threshold": one.threshold,
        "dropped": one.dropped,
    }


def _warnings(summary: Record, plan: Plan, foreign: int) -> list[str]:
    found = []
    for number, detection in enumerate(summary["detections"], 1):
        if rivals := detection["rivals"]:
            found.append(
                f"Detection {number} is ambiguous: the data cannot tell its peak, at 2F = {detection['two_f']:.1f}, "
                f"from {len(rivals)} more, the next at {rivals[0]['two_f']:.1f}. Its errors are those of one peak, and "
                "the others are under `rivals`."
            )
    if count := len(summary["disturbed"]):
        low, high = min(d["freq"][0] for d in summary["disturbed"]), max(d["freq"][1] for d in summary["disturbed"])
        found.append(
            f"{count} part{'s' * (count > 1)} of the space, between {low:.4f} and {high:.4f} Hz, could not be searched "
            "at the planned threshold, so weak signals there may have been missed. See `disturbed`. If the cause is a "
            "line, add it to [data] lines."
        )
    if (top := summary["loudest_peak"]) and top["p_value"] < plan.config.search.false_alarm:
        found.append(
            f"The peak at {top['freq']:.6f} Hz is significant, with 2F = {top['two_f']:.1f}, but is under a threshold "
            "of this search. Lower or remove the thresholds to have it reported as a detection."
        )
    if foreign:
        found.append(f"{foreign} results in the folder are of another plan or other data, and were left out.")
    return found
