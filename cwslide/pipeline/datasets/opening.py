"""From the settings of [data] to the catalog of SFTs that they name."""

import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cwslide.data.catalog import Catalog, open_catalog
from cwslide.data.line_lists import read_lines
from cwslide.data.paths import find_files
from cwslide.data.sfts import bins_of
from cwslide.errors import InputError, warn
from cwslide.pipeline.datasets.on_demand import open_simulation
from cwslide.pipeline.settings.search_config import DataSection
from cwslide.pipeline.settings.values import file_name


def data_paths(data: Any) -> list[Path]:
    """Return the files that a public function's argument `data` names."""
    is_several = isinstance(data, Iterable) and not isinstance(data, str | Mapping) and getattr(data, "ndim", 1) > 0
    patterns = list(data) if is_several else [data]
    if not all(isinstance(pattern, str | os.PathLike) for pattern in patterns):
        raise InputError(f"data is {reprlib.repr(data)}. Give a path, a glob, or a list of them.")
    return find_files(patterns)


def keys_naming(paths: list[Path]) -> dict[str, Any]:
    """Return the keys of [data] that name some files: SFT files and databases, or one simulation's TOML file."""
    if not any(path.suffix == ".toml" for path in paths):
        return {"files": paths}
    if len(paths) > 1:
        raise InputError("A simulation's settings are a whole data set. Give them alone, without other files.")
    return {"simulation": paths[0]}


def absolute_from(folder: Path) -> Callable[[str], str]:
    """Return the function that makes a path of the settings absolute, if it is relative to `folder`."""

    def absolute(name: str) -> str:
        try:
            return str((folder / file_name(str(name))).resolve())
        except (ValueError, RuntimeError) as error:  # the second is for links that form a loop
            raise InputError(f"Cannot use a path of the settings: {error}. Correct it.") from error

    return absolute


def stored_catalog(section: DataSection) -> Catalog:
    """Return the catalog of [data], whose paths are absolute, without the signals that are to be added to it."""
    if section.simulation:
        catalog = open_simulation(Path(section.simulation), section.ephemeris)
    else:
        catalog = open_catalog([Path(name) for name in section.files]).with_ephemeris(section.ephemeris)
    catalog = catalog.with_window(section.window)
    if section.freq is None:
        return catalog
    bins = bins_within(catalog, section.freq)
    headers = (replace(header, first_bin=bins.start, n_bins=len(bins)) for header in catalog.headers)
    return replace(catalog, headers=tuple(headers))


def bins_within(catalog: Catalog, freq: tuple[float, float]) -> range:
    """Return the catalog's bins from freq[0] up to freq[1] Hz. Warn if it lacks some, and refuse if it has none."""
    wanted = bins_of(freq, catalog.t_sft)
    held = range(max(wanted.start, catalog.bins.start), min(wanted.stop, catalog.bins.stop))
    if held == wanted:
        return held
    low = catalog.bins.start / catalog.t_sft
    high = catalog.bins.stop / catalog.t_sft
    message = f"freq is {freq[0]:g} to {freq[1]:g} Hz, but the SFTs cover only {low:.4f} to {high:.4f} Hz."
    if not held:
        raise InputError(f"{message} Keep freq within that.")
    warn(message)
    return held


def listed_lines(section: DataSection, catalog: Catalog) -> dict[str, np.ndarray]:
    """Return the ranges [line, 2] in Hz that the lists of [data] give for each detector."""
    names = [header.detector for header in catalog.headers]
    files = section.line_lists(names)
    absent = sorted(set(files) - set(names))
    if absent:
        raise InputError(f"There is a line list for {absent[0]}, but the data are from {', '.join(names)}. Remove it.")
    return {name: np.vstack([read_lines(Path(path)) for path in paths]) for name, paths in files.items() if paths}


def check_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse to make something that would take more than half of the machine's memory."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if n_bytes > memory / 2:
        raise InputError(f"{what} would take {n_bytes / 1e9:.3g} GB, of this machine's {memory / 1e9:.3g}. {cure}")
