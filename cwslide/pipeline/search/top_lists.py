"""The later stages of a search with a `toplist`.

A top list is of the whole search, so each of its stages has to wait for all of the one before. The list is its own
candidate limit.
"""

from collections.abc import Iterator

import numpy as np

from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.unit import refine
from cwslide.stackslide.bank.regions import cluster_mismatch
from cwslide.stackslide.candidates import Candidates, cluster, loudest


def parts_of(problem: Problem, entries: Candidates, size: int = 500) -> Iterator[tuple[int, int, Candidates]]:
    """Yield a top list as (band, number within the band, entries), in parts of `size` that go by frequency."""
    entries = entries[np.argsort(entries.spins[:, 0], kind="stable")]
    bands = problem.bands.holding(entries.spins)
    for band in np.unique(bands).tolist():
        own = entries[bands == band]
        for number, first in enumerate(range(0, len(own), size)):
            yield band, number, own[first : first + size]


def refine_part(band: Band, stage: int, entries: Candidates) -> SearchCounts:
    """Run a stage round part of the top list of the one before."""
    search = band.plan.config.search
    counts = SearchCounts.empty(len(band.stages), search.toplist)
    own = counts.stages[stage]
    if search.followup and stage == len(band.stages) - 1:  # the coherent stage, which has a threshold and no list
        crossings = refine(band, stage, _clustered(band, stage - 1, loudest([entries])))
        kept = _clustered(band, stage, crossings.kept)
        own.candidates = len(kept)
        counts.peaks.add(kept)
    else:
        crossings = refine(band, stage, entries)
        kept = crossings.kept
    own.count(crossings)
    own.kept.add(kept)
    return counts


def _clustered(band: Band, stage: int, templates: Candidates) -> Candidates:
    bank = band.stages[stage].bank
    return cluster(templates, bank, cluster_mismatch(bank.mismatch))
