"""`demo`: simulate a weak source, and find it blind."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import cwslide
from cwslide.data.output import refuse_existing, write_text
from cwslide.pipeline.datasets.simulation import simulate
from cwslide.pipeline.search.results import Result


def demo(
    out: str | Path = "cwslide-demo", *, threads: int | None = None, overwrite: bool = False, progress: bool = False
) -> tuple[dict[str, Any], Result]:
    """Write the settings, the data and the results to `out`. Returns the true source and the search's result."""
    folder = Path(out)
    settings = {
        name: (files(__package__) / "demo_files" / name).read_text() for name in ("simulate.toml", "search.toml")
    }
    # A folder that holds an unedited demo is the demo's own to replace.
    is_ours = all((folder / name).is_file() and (folder / name).read_text() == text for name, text in settings.items())
    for name in (*settings, "data.h5"):
        refuse_existing(folder / name, overwrite or is_ours)
    for name, text in settings.items():
        write_text(folder / name, text)
    truth = simulate(folder / "simulate.toml", folder / "data.h5", overwrite=True)["signals"][0]
    return truth, cwslide.search(
        folder / "search.toml", folder, threads=threads, overwrite=overwrite or is_ours, progress=progress
    )
