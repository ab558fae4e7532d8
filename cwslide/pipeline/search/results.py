"""A search's results: the summary, and the files that hold them. docs/formats.md describes the files."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cwslide import __version__
from cwslide.data import hdf5
from cwslide.data.output import write_text
from cwslide.demod import work as counter
from cwslide.followup.detection import PHASE_PARAMETERS, Detection
from cwslide.pipeline.planning.forecast import REHEARSAL_SEED
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.search.block_search import Findings
from cwslide.pipeline.settings.versions import versions
from cwslide.signals.geometry import angles
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome, merge

FORMAT, VERSION = "cwslide-result", 1
OUTPUTS = ["result.h5", "detections.ecsv", "summary.json", "report.html"]

# name: (unit, description), for the tables of detections and candidates
COLUMNS = {
    "alpha": ("rad", "right ascension"),
    "delta": ("rad", "declination"),
    "freq": ("Hz", "frequency of the wave at ref_time"),
    "f1dot": ("Hz / s", "first spin-down"),
    "f2dot": ("Hz / s2", "second spin-down"),
    "f3dot": ("Hz / s3", "third spin-down"),
    "ref_time": ("s", "GPS time at the barycentre"),
    "two_f": ("", "coherent 2F over all the data"),
    "h0": ("", "strain amplitude"),
    "cosi": ("", "cosine of the inclination"),
    "psi": ("rad", "polarisation angle"),
    "phi0": ("rad", "phase at ref_time"),
}
COLUMNS |= {f"{name}_error": (COLUMNS[name][0], f"one-sigma error of {name}") for name in PHASE_PARAMETERS}
CANDIDATE = np.dtype([(name, "f8") for name in ("sum_two_f", *PHASE_PARAMETERS)])


@dataclass(frozen=True)
class Result:
    """`summary` is what summary.json holds. `candidates` has a structured array for each stage."""

    summary: dict[str, Any]
    candidates: list[np.ndarray]

    @property
    def detections(self) -> list[dict[str, Any]]:
        return self.summary["detections"]

    @property
    def stages(self) -> list[dict[str, Any]]:
        return self.summary["stages"]


def candidate_table(candidates: Candidates) -> np.ndarray:
    return np.column_stack([candidates.value, *angles(candidates.sky), candidates.spins]).view(CANDIDATE)[:, 0]


def detection_row(detection: Detection) -> dict[str, Any]:
    values = asdict(detection.source) | {f"{name}_error": error for name, error in detection.errors.items()}
    row: dict[str, Any] = {name: float((values | {"two_f": detection.two_f})[name]) for name in COLUMNS}
    row["two_f_by_detector"] = detection.two_f_by_detector
    row["log10_line_robust"] = detection.log10_line_robust
    row["growth"] = dict(zip(["gps", "two_f", *detection.two_f_by_detector], detection.growth.tolist(), strict=True))
    return row | ({"veto": detection.veto} if detection.veto else {})


def summarise(plan: Plan, findings: Findings, spent: Mapping[int, Outcome]) -> Result:
    """`spent` is the work of each step's units."""
    steps, warnings = [], list(plan.warnings)
    for i, (setup, forecast, result) in enumerate(zip(plan.setups, plan.forecast, findings.steps, strict=True)):
        found, cost = result.found, merge([result.found, spent.get(i, Outcome())], 0)
        threshold, crossings = forecast.threshold, found.crossings
        expected = found.templates * forecast.tail if i == 0 else forecast.crossings
        if plan.config.search.toplist and i < plan.n_stages and not plan.config.stage[i].threshold:
            threshold, crossings, expected = (found.kept.value.min(initial=np.inf), len(found.kept), forecast.crossings)
        top = candidate_table(found.loudest)
        steps.append(
            {
                **setup.settings,
                "dof": forecast.dof,
                "templates": found.templates,
                "threshold": float(threshold) if np.isfinite(threshold) else None,
                "crossings": crossings,
                "expected_crossings": expected,
                "candidates": len(found.kept) + (0 if plan.config.search.toplist else result.unlisted),
                "expected_candidates": forecast.candidates,
                "dropped": result.dropped,
                "vetoed_as_lines": len(result.vetoed),
                "weighted": setup.weights != "equal",
                "loudest": dict(zip(CANDIDATE.names or (), top[0].tolist(), strict=True)) if len(top) else None,
                "cpu_seconds": float(cost.seconds[2]),
                "demod_seconds": float(cost.seconds[0]),
                "stack_seconds": float(cost.seconds[1]),
                **dict(zip(("demod_flop", "stack_flop"), counter.flops(cost.work), strict=True)),
                "work": dict(zip(counter.FLOPS, cost.work.tolist(), strict=True)),
            }
        )
        if result.dropped:
            warnings.append(
                f"Stage {i + 1} dropped its {result.dropped} quietest crossings at max_candidates, so weak "
                "signals may have been missed. Raise max_candidates, or aim at a stronger signal."
            )
    summary = {
        "format_version": VERSION,
        "detections": [detection_row(found) for found in findings.detections if not found.veto],
        "vetoed": [detection_row(found) for found in findings.detections if found.veto],
        "cleaned_lines": findings.cleaned,
        "stages": steps[: plan.n_stages],
        "followup": steps[plan.n_stages :],
        "ref_time": plan.config.space.ref_time,
        "detection_probability": plan.detection,
        "false_alarm_probability": plan.false_alarm,
        "cpu_seconds": sum(step["cpu_seconds"] for step in steps),
        "warnings": warnings,
        "config": plan.to_json()["config"],
        "seeds": {"rehearsal": REHEARSAL_SEED},
        "versions": versions(),
    }
    return Result(summary, [candidate_table(step.found.kept) for step in findings.steps[: plan.n_stages]])


def write_result(folder: Path, result: Result) -> None:
    """summary.json goes last, so that its presence means that the other two are whole."""
    with hdf5.create(folder / "result.h5", FORMAT, VERSION) as file:
        file["summary"] = json.dumps(result.summary)
        file.attrs.update({key: json.dumps(result.summary[key]) for key in ("config", "versions", "seeds")})
        for number, table in enumerate(result.candidates, 1):
            file.create_dataset(f"stage{number}", data=table).attrs["ref_time"] = result.summary["ref_time"]
    write_text(folder / "detections.ecsv", _as_ecsv(result.detections))
    write_text(folder / "summary.json", json.dumps(result.summary, indent=1))


def _as_ecsv(detections: list[dict[str, Any]]) -> str:
    """Written directly: importing astropy.table takes longer than many searches. Its reader tests this."""
    columns = [
        {"name": name, **({"unit": unit} if unit else {}), "datatype": "float64", "description": description}
        for name, (unit, description) in COLUMNS.items()
    ]
    header = ["%ECSV 1.0", "---", "datatype:", *(f"- {json.dumps(column)}" for column in columns)]
    header += [f"meta: {json.dumps({'format_version': VERSION, 'cwslide_version': __version__})}"]
    rows = [" ".join(repr(row[name]) for name in COLUMNS) for row in detections]
    return "\n".join([*(f"# {line}" for line in header), " ".join(COLUMNS), *rows, ""])


def read_result(folder: str | Path) -> Result:
    """The result that a search wrote to `folder`."""
    path = Path(folder) / "result.h5" if Path(folder).is_dir() else Path(folder)
    with hdf5.open_checked(path, FORMAT, VERSION) as file:
        summary = json.loads(file["summary"][()])
        return Result(summary, [file[f"stage{i + 1}"][:] for i in range(len(summary["stages"]))])
