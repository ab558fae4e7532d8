"""The files of upper limits: a table with units, and the same as JSON. Each polarisation has its own pair."""

from pathlib import Path
from typing import get_args

import numpy as np

from cwslide import __version__
from cwslide.data.output import atomic
from cwslide.pipeline.execution.study_files import VERSION, read_study, write_study
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.parsing import YEAR
from cwslide.pipeline.studies.limits.exposure import Polarisation

# Each column's unit, which is None for one of text, and its description, which may name the reference star's values.
COLUMNS = {
    "freq_low": ("Hz", "the band's lowest frequency"),
    "freq_high": ("Hz", "the band's highest frequency"),
    "h0": ("", "the upper limit; NaN where none holds"),
    "h0_error": ("", "its one-sigma error, from the number of injections"),
    "depth": ("Hz(-1/2)", "sqrt_sn / h0"),
    "status": (None, "clean, blanked, disturbed or detection"),
    "sqrt_sn": ("Hz(-1/2)", "the band's noise ASD"),
    "ellipticity": ("", "the limit for a star at {distance:g} kpc with a moment of inertia of {inertia:g} kg m2"),
    "distance": ("kpc", "within which such a star of ellipticity {ellipticity:g} is excluded"),
    "injections": ("", "the number that were made in this band"),
    "max_ellipticity": ("", "above which a star spins down too fast for the search, and is not excluded"),
    "lost": ("", "the share of the band's sources that is lost however loud"),
    "lost_error": ("", "its one-sigma error"),
    "lost_to": (None, "where no limit holds, the chief cause of that loss"),
    "reachable_confidence": ("", "where no limit holds, the confidence at which one does"),
    "reachable_h0": ("", "the limit at that confidence"),
    "h0_reason": (None, "why h0 is empty"),
    "ellipticity_reason": (None, "why the ellipticity is empty"),
    "distance_reason": (None, "why the distance is empty"),
    "r_mode_amplitude": ("", "the limit for a star at {distance:g} kpc"),
    "max_r_mode_amplitude": ("", "above which a star spins down too fast for the search, and is not excluded"),
    "r_mode_amplitude_reason": (None, "why the r-mode amplitude is empty"),
    "equivalent_ellipticity": ("", "that gives h0 at {distance:g} kpc, even if the search misses its spin-down"),
    "equivalent_r_mode_amplitude": ("", "that gives h0 at {distance:g} kpc, even if the search misses its spin-down"),
    "h0_age": ("", "the age-based limit at {distance:g} kpc"),
    "ellipticity_age": ("", "the ellipticity at the age-based limit"),
    "h0_spin_down": ("", "the pulsar's spin-down limit at {distance:g} kpc"),
    "ellipticity_spin_down": ("", "the ellipticity at the spin-down limit"),
    "spin_down_ratio": ("", "h0 / h0_spin_down"),
}


def file_stem(polarisation: Polarisation) -> str:
    """Return the name, without its suffix, of the files of one kind of limit: "limits", or as "limits-linear"."""
    return "limits" if polarisation == "isotropic" else f"limits-{polarisation}"


def read_limits(folder: Path) -> dict[str, Record]:
    """Return each kind of limits that a search's folder holds, by its polarisation."""
    found = {kind: read_study(folder, file_stem(kind)) for kind in get_args(Polarisation)}
    return {kind: limits for kind, limits in found.items() if limits}


def column_names(found: Record) -> list[str]:
    """Return the columns of a table of limits. Those that need a distance, an age or a pulsar come only with one."""
    names = list(COLUMNS)
    if not found["distance"]:
        names = names[: names.index("r_mode_amplitude")]
    if not found["age"]:
        names = [name for name in names if not name.endswith("_age")]
    if not found["pulsar"]:
        names = [name for name in names if "spin_down" not in name]
    return names


def write_limits(folder: Path, found: Record) -> Record:
    """Write both files, and return what the JSON file holds. An entry that a band lacks is null there."""
    from astropy.table import Column, Table  # slow to import

    names = column_names(found)
    rows = [{name: row.get(name) for name in names} for row in found["bands"]]
    columns = []
    units = {}
    for name in names:
        unit, description = COLUMNS[name]
        empty = "" if unit is None else np.nan
        values = [empty if row[name] is None else row[name] for row in rows]
        columns.append(Column(values, name, unit=unit or None, description=description.format(**found["star"])))
        if unit:
            units[name] = unit

    meta = {
        "format_version": VERSION,
        "cwslide_version": __version__,
        "confidence": found["confidence"],
        "polarisation": found["polarisation"],
        "distance_kpc": found["star"]["distance"],
        "inertia_kg_m2": found["star"]["inertia"],
    }
    if found["age"]:
        meta["age_yr"] = found["age"] / YEAR
    if found["pulsar"]:
        meta["pulsar"] = found["pulsar"]["name"]
    stem = file_stem(found["polarisation"])
    with atomic(folder / f"{stem}.ecsv") as partial:
        Table(columns, meta=meta).write(partial, format="ascii.ecsv")
    return write_study(folder, stem, found | {"bands": rows, "units": units})
