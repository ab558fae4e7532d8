"""A search's results, and the files that hold them. docs/formats.md describes the files."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cwslide import __version__
from cwslide.data import hdf5
from cwslide.data.output import atomic, write_text
from cwslide.followup.maximise.peak import phase_parameters, phase_values
from cwslide.signals.orbit import ORBIT
from cwslide.stackslide.candidates import Candidates

if TYPE_CHECKING:
    from astropy.table import Column, Table

FORMAT = "cwslide-result"
VERSION = 1  # of the format of result.h5, summary.json, the .ecsv tables, the reports and the files for a paper
OUTPUTS = ["result.h5", "detections.ecsv", "summary.json", "report.html"]
_OURS = re.compile(r"(limits(-circular|-linear)?|posterior\d*|fates)\.(ecsv|json|journal)")
PUBLICATION = "publication"  # the folder, within a run's, of the files for a paper. Users may keep their own there too.
_PUBLISHED = re.compile(
    r"outliers\.(ecsv|tex)|setup\.(txt|tex)|preview\.tex"
    r"|(limits|ellipticity|r_mode_amplitude|efficiency|stages|candidates|noise|cleaning|forecast)\.pdf"
    r"|(outliers_(frequency|sky)|detection\d+(_vetoes|_profiles)?|posterior\d+)\.pdf"
    r"|(campaign_(efficiency|losses|pulls)|validation_(false_alarms|outliers|distributions))\.pdf"
)

# name: (unit, description), for the tables of detections and candidates
COLUMNS = {
    "alpha": ("rad", "right ascension"),
    "delta": ("rad", "declination"),
    "freq": ("Hz", "frequency of the wave at ref_time"),
    "f1dot": ("Hz / s", "first spin-down"),
    "f2dot": ("Hz / s2", "second spin-down"),
    "f3dot": ("Hz / s3", "third spin-down"),
    "asini": ("s", "projected semi-major axis of the orbit, in light seconds"),
    "period": ("s", "of the orbit"),
    "tasc": ("s", "GPS time of the ascending node"),
    "ecc": ("", "eccentricity"),
    "argp": ("rad", "argument of periapse"),
    "ref_time": ("s", "GPS time at the barycentre"),
    "two_f": ("", "coherent 2F over all the data"),
    "h0": ("", "strain amplitude"),
    "cosi": ("", "cosine of the inclination"),
    "psi": ("rad", "polarisation angle"),
    "phi0": ("rad", "phase at ref_time"),
}
COLUMNS |= {
    f"{name}_error": (COLUMNS[name][0], f"one-sigma error of {name}") for name in (*phase_parameters(True), "h0")
}
COLUMNS["p_value"] = ("", "the chance that this search, in noise, reports as high a 2F")


@dataclass(frozen=True)
class Result:
    """A search's result. `summary` is what summary.json holds, and `candidates` has a table for each stage.

    `folder` is where it was written or read, and is None for a search with no `out`. Limits and posteriors are there.
    """

    summary: dict[str, Any]
    candidates: list[np.ndarray]
    folder: Path | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        low, high = self.summary["config"]["space"]["freq"]
        counts = f"stages: {len(self.stages)}, detections: {len(self.detections)}"
        return f"<Result of a search of {low:.9g} to {high:.9g} Hz; {counts}>"

    @property
    def detections(self) -> list[dict[str, Any]]:
        """The sources that were found in the space, the loudest first."""
        return self.summary["detections"]

    @property
    def table(self) -> "Table":
        """The detections, with units. What an earlier release did not record is NaN."""
        from astropy.table import Table  # slow to import

        columns = source_columns(self.detections, is_binary="asini" in self.summary["config"]["space"])
        return Table(columns, meta={"format_version": VERSION, "cwslide_version": __version__})

    @property
    def stages(self) -> list[dict[str, Any]]:
        """Each semi-coherent stage's settings, counts and cost."""
        return self.summary["stages"]


def source_columns(sources: list[dict[str, Any]], is_binary: bool) -> list["Column"]:
    """Return the `COLUMNS` of some sources in a summary, with the orbit's only for binaries. What one lacks is NaN."""
    from astropy.table import Column

    columns = []
    for name, (unit, text) in COLUMNS.items():
        if is_binary or name.removesuffix("_error") not in ORBIT:
            values = [source.get(name, np.nan) for source in sources]
            columns.append(Column(values, name, float, unit=unit or None, description=text))
    return columns


def published(folder: Path) -> list[Path]:
    """Return the files for a paper that we have written in a run's folder."""
    return [path for path in (folder / PUBLICATION).glob("*") if _PUBLISHED.fullmatch(path.name)]


def derived(folder: Path) -> list[str]:
    """Return the paths, within a search's folder, of the files that have been made from its result."""
    names = [path.name for path in folder.iterdir() if _OURS.fullmatch(path.name)]
    return names + [f"{PUBLICATION}/{path.name}" for path in published(folder)]


def candidate_table(candidates: Candidates, is_binary: bool) -> np.ndarray:
    """Return candidates as a structured array: their sum of 2F, and their phase parameters."""
    names = ["sum_two_f", *(name for name in phase_parameters(is_binary) if name not in ("ecc", "argp"))]
    table = np.zeros(len(candidates), [(name, "f8") for name in names])
    for name, column in zip(names, [candidates.value, *phase_values(candidates).T], strict=False):
        table[name] = column
    return table


def write_result(folder: Path, result: Result) -> None:
    """Write a result's files. summary.json goes last, so that its presence means that the other two are whole."""
    with hdf5.create(folder / "result.h5", FORMAT, VERSION) as file:
        file["summary"] = json.dumps(result.summary)
        file.attrs.update({key: json.dumps(result.summary[key]) for key in ("config", "versions", "seeds")})
        for number, table in enumerate(result.candidates, 1):
            file.create_dataset(f"stage{number}", data=table).attrs["ref_time"] = result.summary["ref_time"]
    with atomic(folder / "detections.ecsv") as partial:
        result.table.write(partial, format="ascii.ecsv")
    write_text(folder / "summary.json", json.dumps(result.summary, indent=1))


def read_result(folder: str | Path) -> Result:
    """Return the result that a search wrote to `folder`."""
    path = Path(folder) / "result.h5" if Path(folder).is_dir() else Path(folder)
    with hdf5.open_checked(path, FORMAT, VERSION) as file:
        summary = json.loads(file["summary"][()])
        candidates = [file[f"stage{i + 1}"][:] for i in range(len(summary["stages"]))]
    return Result(summary, candidates, path.parent.resolve())
