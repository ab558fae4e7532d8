"""The formats in which candidates can be listed.

To add one, write a module with two functions, and give it a row in `FORMATS`:

    is_mine(head) -> bool            whether a file that begins so is in that format
    read(request) -> Listing         its columns, through `columns.interpret`, and what it tells of its search
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cwslide.errors import InputError
from cwslide.pipeline.settings.readers.candidates import (
    astropy_table,
    compute_fstat,
    crosscorr,
    gct,
    result,
    text_table,
    weave,
)
from cwslide.pipeline.settings.readers.candidates.joining import join
from cwslide.pipeline.settings.readers.candidates.listing import Head, Listing, Request, read_head


class Format(NamedTuple):
    name: str
    is_mine: Callable[[Head], bool]
    read: Callable[[Request], Listing]


# The first that claims a file reads it. The first row claims any HDF5 file, and the last row any file at all.
FORMATS = (
    Format("a cwslide result", result.is_mine, result.read),
    Format("Weave's results", weave.is_mine, weave.read),
    Format("an astropy table", astropy_table.is_mine, astropy_table.read),
    Format("HierarchSearchGCT's top list", gct.is_mine, gct.read),
    Format("ComputeFstatistic_v2's output", compute_fstat.is_mine, compute_fstat.read),
    Format("the cross-correlation search's top list", crosscorr.is_mine, crosscorr.read),
    Format("a table of text", text_table.is_mine, text_table.read),
)


def read_candidates(
    paths: Sequence[Path], stage: int | None = None, columns: Mapping[str, str | list[str]] | None = None
) -> Listing:
    """Return the candidates of all the files, in order. Each file's format is told from its contents.

    `stage` and `columns` are those keys of [candidates].
    """
    listings = [_read_file(Request(path, stage, columns or {})) for path in paths]
    filled = [listing for listing in listings if len(listing)]
    if not filled:
        raise InputError(f"{paths[0]} lists no candidates, so there is nothing to follow.")
    return join(filled)


def _read_file(request: Request) -> Listing:
    head = read_head(request.path)
    kind = next(kind for kind in FORMATS if kind.is_mine(head))
    listing = kind.read(request)
    return replace(listing, parts=tuple(part._replace(format=kind.name) for part in listing.parts))
