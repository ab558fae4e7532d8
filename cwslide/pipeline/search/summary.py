"""Gathering a finished run's state into its result. docs/formats.md describes the summary."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from cwslide.demod import work as counter
from cwslide.followup.classifier import Outlier
from cwslide.followup.estimation.errors import held_names
from cwslide.followup.maximise.peak import Peak, phase_parameters
from cwslide.followup.vetoes.diagnostics import mean_spectra
from cwslide.pipeline.planning.cost.forecast import MONTE_CARLO_SEED
from cwslide.pipeline.planning.description import added_up, tier_of
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.search.candidate_limit import limit_of
from cwslide.pipeline.search.counts import SearchCounts, StageCounts
from cwslide.pipeline.search.disturbances import Disturbance, merged
from cwslide.pipeline.search.duplicates import each_once
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.removals import removals
from cwslide.pipeline.search.results import VERSION, Result, candidate_table
from cwslide.pipeline.search.run_state import RunState
from cwslide.pipeline.search.significance import PValues
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.versions import versions
from cwslide.signals.geometry import MAX_DOPPLER
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates, loudest
from cwslide.stackslide.prediction.survivors import MOST_LEADS


def summarise(search: Search, state: RunState) -> Result:
    """Return the result of a run whose bands are all finished."""
    problem = search.problem
    survey = search.survey
    totals = state.closed_totals()
    p_value = PValues(search)
    results = {band: state.final(band)[0] for band in range(len(problem.bands))}
    outliers = each_once(problem, {band: result.outliers for band, result in results.items()})
    unreached = each_once(problem, {band: result.unreached for band, result in results.items()})
    peaks = [result.loudest for result in results.values() if result.loudest]
    peaks += [Peak(outlier.source, outlier.two_f, outlier.errors) for outlier in unreached]
    top = min(peaks, key=lambda peak: (p_value(peak), -peak.two_f), default=None)
    lines, cleaning = removals(list(results.values()), problem.bands.is_slanted)
    cleaning_seconds = sum(cleaned.seconds for cleaned in state.cleaned.values())

    tiers = []
    disturbed = []
    for tier, (plan, total) in enumerate(zip(survey.plans, totals, strict=True)):
        bands = np.flatnonzero(search.tiers == tier).tolist()
        disturbances = merged(one for band in bands for one in state.final(band)[1].disturbances)
        units = sum(state.cleaned[band].recipe.units for band in bands)
        rows = [
            _stage_row(plan, number, counts, problem.space.is_binary)
            | _limit_entries(plan, number, units, disturbances)
            for number, counts in enumerate(total.stages)
        ]
        tiers.append(tier_of(plan, rows))
        disturbed += [_disturbed_row(plan, one, outliers, lines, problem.space.speed) for one in disturbances]

    spectra = mean_spectra(search.reader.raw(problem.typical_index), problem.catalog.bins)
    sft_counts = {header.detector: len(header.start_ns) for header in problem.catalog.headers}
    summary: Record = {
        "format_version": VERSION,
        "detections": [_outlier_row(one, p_value, problem.space) for one in outliers if one.is_detection],
        "outside": [_outlier_row(one, p_value, problem.space) for one in outliers if one.is_outside and not one.veto],
        "vetoed": [_outlier_row(one, p_value, problem.space) for one in outliers if one.veto],
        "loudest_peak": _peak_row(top, problem.space) | {"p_value": p_value(top)} if top else None,
        "disturbed": disturbed,
        "cleaned_lines": lines,
        "cleaning": cleaning,
        **added_up(tiers),
        "tiers": tiers,
        "bands": _band_rows(search, state, outliers, p_value),
        "scouting": {"cpu_seconds": cleaning_seconds},
        "units": sum(cleaned.recipe.units for cleaned in state.cleaned.values()),
        "repeated_units": state.repeated_units,
        "spectra": spectra | {"searched": problem.typical.spins[0].tolist()},
        "ref_time": problem.space.ref_time,
        "span": list(problem.catalog.span),
        "data": {"t_sft": problem.catalog.t_sft, "sfts": sft_counts},
        "spins": problem.space.spins.tolist(),
        "detection_probability": survey.mean(lambda plan: plan.detection),
        "false_alarm_probability": survey.false_alarm,
        "cpu_seconds": cleaning_seconds + sum(tier["cpu_seconds"] for tier in tiers),
        "config": survey.settings,
        "seeds": {"rehearsal": MONTE_CARLO_SEED},  # the released key for the Monte Carlo response
        "versions": versions(),
    }
    summary["warnings"] = [*survey.warnings, *warnings_of(summary, search.settings.false_alarm, state.foreign)]
    return Result(summary, _candidate_tables(survey.plans, totals, problem.space.is_binary))


def _candidate_tables(plans: Sequence[Plan], totals: Sequence[SearchCounts], is_binary: bool) -> list[np.ndarray]:
    """Return each semi-coherent stage's candidates, from all the tiers."""
    by_tier = [
        [stage.kept.sorted() for stage in total.stages[: plan.n_stages]]
        for plan, total in zip(plans, totals, strict=True)
    ]
    by_stage = zip_longest(*by_tier, fillvalue=Candidates())
    return [candidate_table(loudest(parts), is_binary) for parts in by_stage]


def band_status(has_detection: bool, is_disturbed: bool, is_blanked: bool) -> str:
    """Return the one word that says most about a band."""
    if has_detection:
        return "detection"
    if is_disturbed:
        return "disturbed"
    return "blanked" if is_blanked else "clean"


def _band_rows(search: Search, state: RunState, outliers: list[Outlier], p_value: PValues) -> list[Record]:
    """Return a row for each range of frequency, with all of its slices taken together."""
    bands = search.problem.bands
    detections: dict[int, list[Outlier]] = {}
    for outlier in outliers:
        if outlier.is_detection:
            detections.setdefault(int(bands.range_at(outlier.source.freq)), []).append(outlier)
    rows = []
    for number, box in enumerate(bands.ranges):
        slices = bands.in_range(number)
        plan = search.plan_of(slices[0])
        results, counts = zip(*(state.final(band) for band in slices), strict=True)
        own = detections.get(number, [])
        misses = [result.loudest for result in results if result.loudest]
        top: Outlier | Peak | None = own[0] if own else max(misses, key=lambda peak: peak.two_f, default=None)
        threshold = plan.forecast[-1].threshold
        if plan.config.search.followup:
            threshold -= plan.forecast[-1].extra_dof
        is_disturbed = any(one.disturbances for one in counts)
        is_blanked = any(result.blanked for result in results)
        rows.append(
            {
                "freq": box[0].tolist(),
                "slices": len(slices),
                "tier": int(search.tiers[slices[0]]),
                "status": band_status(bool(own), is_disturbed, is_blanked),
                "sqrt_sn": state.sqrt_sn(slices),
                "expected_depth": plan.depth,
                "threshold": threshold,
                "detections": len(own),
                "loudest": {"freq": top.source.freq, "two_f": top.two_f, "p_value": p_value(top)} if top else None,
                "cpu_seconds": sum(state.seconds[band] + state.cleaned[band].seconds for band in slices),
            }
        )
    return rows


def _peak_row(peak: Peak, space: Space) -> Record:
    names = (*phase_parameters(bool(peak.source.asini)), "ref_time")
    values = {name: getattr(peak.source, name) for name in names}
    errors = {f"{name}_error": error for name, error in peak.errors.items()}
    row = values | errors | {"two_f": peak.two_f}
    held = held_names(peak.source, peak.errors, space)
    if held:
        row["held"] = held
    return row


def _outlier_row(outlier: Outlier, p_value: PValues, space: Space) -> Record:
    row = outlier.source.record | _peak_row(Peak(outlier.source, outlier.two_f, outlier.errors), space)
    rivals = [_peak_row(rival, space) for rival in outlier.rivals]
    row |= {"p_value": p_value(outlier), "rivals": rivals, **outlier.evidence}
    if outlier.veto:
        row["veto"] = outlier.veto
    return row


def _stage_row(plan: Plan, number: int, counts: StageCounts, is_binary: bool) -> Record:
    search = plan.config.search
    setup = plan.setups[number]
    forecast = plan.forecast[number]
    is_sweep = number == 0 and not plan.config.candidates
    top = candidate_table(counts.loudest, is_binary)
    demod_flop, stack_flop = counter.flops(counts.work)
    row = {
        **setup.settings,
        "dof": forecast.dof,
        "templates": counts.templates,
        "threshold": float(forecast.threshold),
        "rescore_threshold": forecast.rescore_threshold,
        "crossings": counts.crossings,
        "expected_crossings": counts.templates * forecast.tail if is_sweep else forecast.crossings,
        "candidates": counts.candidates,
        "expected_candidates": forecast.candidates,
        "vetoed_as_lines": counts.vetoed,
        "weighted": setup.weights != "equal",
        "loudest": dict(zip(top.dtype.names or (), top[0].tolist(), strict=True)) if len(top) else None,
        "cpu_seconds": counts.seconds.total,
        "demod_seconds": counts.seconds.demod,
        "stack_seconds": counts.seconds.sums,
        "demod_flop": demod_flop,
        "stack_flop": stack_flop,
        "work": dict(zip(counter.FLOPS, counts.work.tolist(), strict=True)),
    }
    is_coherent = search.followup and number == len(plan.setups) - 1
    if search.toplist and not is_coherent:
        entries = counts.kept.sorted()
        row["candidates"] = len(entries)
        if number >= plan.n_stages or not plan.config.stage[number].threshold:  # the list's last entry is its threshold
            row["threshold"] = float(entries.value.min()) if len(entries) else None
            row["crossings"] = len(entries)
            row["expected_crossings"] = forecast.crossings
    return row


def _limit_entries(plan: Plan, number: int, units: int, disturbances: list[Disturbance]) -> Record:
    """Return a stage's candidate limit in an average unit, what it left out, and the highest threshold that held."""
    limit = plan.config.search.toplist or limit_of(plan, number, 1 / units).candidates
    if plan.config.candidates:  # for each one of the list
        limit = MOST_LEADS
    own = [one for one in disturbances if one.stage == number]
    return {
        "candidate_limit": int(limit) if np.isfinite(limit) else None,
        "dropped": sum(one.dropped for one in own),
        "raised_threshold": max((one.threshold for one in own), default=None),
    }


def _disturbed_row(plan: Plan, one: Disturbance, outliers: list[Outlier], lines: list[Record], speed: float) -> Record:
    causes = [(outlier.source.freq, "an artefact" if outlier.veto else "a source") for outlier in outliers]
    causes += [(float(np.mean(line["freq"])), f"a line in {line['detector']}") for line in lines]
    reach = 2 * (MAX_DOPPLER + speed) * one.freq[1] + 0.005  # Hz: opposite Doppler shifts, and some bins of leakage
    near = [(freq, what) for freq, what in causes if one.freq[0] - reach < freq < one.freq[1] + reach]
    cause = "far more crossings than Gaussian noise makes"
    if near:
        freq, what = min(near, key=lambda pair: abs(pair[0] - np.mean(one.freq)))
        cause = f"side lobes of {what} at {freq:.4f} Hz"
    return {
        "stage": one.stage + 1,
        "freq": list(one.freq),
        "alpha": list(one.alpha),
        "delta": list(one.delta),
        "cause": cause,
        "planned_threshold": plan.forecast[one.stage].threshold,
        "threshold": one.threshold,
        "dropped": one.dropped,
    }


def warnings_of(summary: Record, false_alarm: float, foreign: int) -> list[str]:
    """Return what a reader of the summary must not overlook. `foreign` records were of another run."""
    found = []
    for number, detection in enumerate(summary["detections"], 1):
        rivals = detection["rivals"]
        if rivals:
            found.append(
                f"Detection {number} is ambiguous: the data cannot tell its peak, at 2F = {detection['two_f']:.1f}, "
                f"from {len(rivals)} more, the next at {rivals[0]['two_f']:.1f}. Its errors are those of one peak, and "
                "the others are under `rivals`."
            )
    if summary["disturbed"]:
        low = min(part["freq"][0] for part in summary["disturbed"])
        high = max(part["freq"][1] for part in summary["disturbed"])
        found.append(
            f"In places between {low:.4f} and {high:.4f} Hz there were too many candidates to follow them all, so a "
            "higher threshold held, and weak signals there may have been missed. See `disturbed`. If the cause is a "
            "line, add it to [data] lines. If only some thousands were dropped, and before the last stage, raise "
            "[search] spare_candidates."
        )
    top = summary["loudest_peak"]
    if top and top["p_value"] < false_alarm:
        found.append(
            f"The peak at {top['freq']:.6f} Hz is significant, with 2F = {top['two_f']:.1f}, but is under a threshold "
            "of this search. Lower or remove the thresholds to have it reported as a detection."
        )
    if foreign:
        found.append(f"{foreign} results in the folder are of another plan or other data, and were left out.")
    return found
