"""Following listed candidates, each by itself, so that each has a fate."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cwslide import __version__
from cwslide.data.output import atomic
from cwslide.demod.track import track
from cwslide.followup.frame import source_at, template_of
from cwslide.pipeline.search.block import Block, Search
from cwslide.pipeline.search.tally import Tally
from cwslide.pipeline.search.unit import selection_of
from cwslide.pipeline.settings.display import Record
from cwslide.signals.geometry import angles
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import Source
from cwslide.stackslide import engine
from cwslide.stackslide.candidates import Candidates, cluster
from cwslide.stackslide.false_alarms import MOST_LEADS
from cwslide.stackslide.regions import cluster_mismatch

VERSION = 1
_HELD = 60  # crossings, from which a candidate's leads are chosen
_BLANKED, _SAME = 0.5, 2.0  # of a track, above which it is a line's; and the squared radii within which a source is its
_CHUNK = 50_000
# name: (unit, description)
COLUMNS = {
    "candidate": ("", "its row in the list, from 1"),
    **{"alpha": ("rad", ""), "delta": ("rad", ""), "freq": ("Hz", ""), "f1dot": ("Hz / s", "")},
    **dict.fromkeys(ORBIT[:3], ("s", "")),  # of binaries
    "fate": ("", "merged, lost, vetoed, outside or detection"),
    "merged_with": ("", "the louder candidate that was followed in its place, or 0"),
    "stage": ("", "the last that it reached; the highest is the coherent one"),
    "sum_two_f": ("", "the loudest in its region there"),
    "shortfall": ("", "by how much that is under the stage's threshold"),
    "detection": ("", "the number of the detection that it led to, or 0"),
    "reason": ("", "for a veto"),
}


def follow_unit(block: Block, number: int, count: int) -> Tally:
    """Unit `number` of the block's `count`. Its `fates` are rows of (candidate, step, loudest sum, share blanked)."""
    problem, stages = block.search.problem, block.grids.stages
    assert problem.listed
    regions, tally = [problem.listed.region(stages[0].tiling), *block.grids.regions], Tally.empty(len(stages), 1000)
    fates = []
    for index in np.array_split(problem.listed_by_block[block.index], count)[number].tolist():
        own = leads = problem.listed.candidates[index : index + 1]
        for step, (stage, region, counts) in enumerate(zip(stages, regions, tally.steps, strict=True)):
            threshold = selection_of(block.plan, step).threshold
            found = engine.refine(block.band, stage, region, engine.Selection(threshold, _HELD), leads)
            leads = cluster(found.kept, stage.tiling, cluster_mismatch(stage.setup.mismatch))[:MOST_LEADS]
            counts.count(found)
            counts.candidates += len(leads)
            counts.kept.add(leads)
            if not len(leads):
                break
        tally.steps[-1].waiting.add(leads)
        fates.append([index, step, found.loudest.value.max(initial=0), _blanked(block, own)])
    tally.fates = np.array(fates, float).reshape(-1, 4)
    return tally


def _blanked(block: Block, candidate: Candidates) -> float:
    if block.band.hidden is None:
        return 0.0
    rest = block.band.along(track(block.band, source_at(candidate, block.space.ref_time))[1])
    return 1 - rest.schedule.exposure.sum() / block.band.schedule.exposure.sum()


def fates_of(search: Search, rows: np.ndarray, summary: Record) -> dict[str, np.ndarray]:
    """The table's columns. A candidate whose region holds a source or an artefact shares its fate."""
    listed, space = search.problem.listed, search.problem.space
    assert listed
    candidates, count = listed.candidates, len(listed.candidates)
    step, value, blanked = np.zeros((3, count))
    step[rows[:, 0].astype(int)], value[rows[:, 0].astype(int)], blanked[rows[:, 0].astype(int)] = rows[:, 1:].T
    thresholds = np.array([one.threshold for one in search.plan_of(0).forecast])
    fate, reason = np.full(count, "lost", object), np.full(count, "", object)
    fate[blanked > _BLANKED], reason[blanked > _BLANKED] = "vetoed", "its bins were blanked as a line"
    points, detection = listed.origin.points(space, candidates[listed.followed]), np.zeros(count, int)
    is_merged, shortfall = listed.led_by != np.arange(count), np.maximum(thresholds[step.astype(int)] - value, 0)
    kinds = {"detections": "detection", "outside": "outside", "vetoed": "vetoed"}
    findings = [(name, number, one) for key, name in kinds.items() for number, one in enumerate(summary[key], 1)]
    passed = listed.followed[shortfall[listed.followed] == 0]  # a peak, or a side lobe of the nearest
    nearest = [
        min(findings, key=lambda f: abs(f[2]["freq"] - freq), default=None) for freq in candidates.spins[passed, 0]
    ]
    for finding in reversed(findings):
        name, number, found = finding
        peak = template_of(Source.of_record(found))
        near = listed.followed[np.sum((points - listed.origin.points(space, peak)) ** 2, axis=1) < _SAME]
        near = np.append(near, passed[np.array([one is finding for one in nearest], bool)])
        fate[near], reason[near], detection[near] = name, found.get("veto", ""), number * (name == "detection")
    fate[is_merged], reason[is_merged], value[is_merged] = "merged", "", np.nan
    columns = [
        np.arange(count) + 1,
        *angles(candidates.sky),
        *candidates.spins.T[:2],
        *candidates.place.T[3:6],
        fate,
        (listed.led_by + 1) * is_merged,
    ]
    columns += [(step.astype(int) + 1) * ~is_merged, value, np.where(fate == "lost", shortfall, np.nan)]
    names = (name for name in COLUMNS if space.is_binary or name not in ORBIT)
    return dict(zip(names, [*columns, detection[listed.led_by], reason], strict=True))


def write_fates(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """A part at a time, since astropy would hold every cell as a string."""
    from astropy.table import Column, Table

    with atomic(path) as partial, partial.open("w", encoding="utf-8") as file:
        for first in range(0, len(columns["candidate"]), _CHUNK):
            table = Table(meta={"format_version": VERSION, "cwslide_version": __version__})
            for name, column in columns.items():
                part, (unit, text) = column[first : first + _CHUNK], COLUMNS[name]
                table[name] = Column(
                    part.astype(str) if part.dtype == object else part, unit=unit or None, description=text or None
                )
            table.write(held := io.StringIO(), format="ascii.ecsv")
            file.writelines(held.getvalue().splitlines(keepends=True)[-len(table) if first else 0 :])
