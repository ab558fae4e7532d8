"""The size of the region round each candidate."""

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.sfts import NS
from cwslide.demod.whitened import SFTTimes, stretch_count
from cwslide.errors import InputError
from cwslide.followup.maximise.frame import PEAK_MISMATCH, SAME_PEAK
from cwslide.pipeline.problem.lists.first_search import FirstSearch
from cwslide.pipeline.settings.readers.candidates.listing import GridSteps, Range
from cwslide.signals.geometry import concatenate, locate
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import SPINS
from cwslide.stackslide.bank.metric import Metric, measure
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.templates import TemplateBank, build_bank
from cwslide.stackslide.origins import BoxOrigin, LatticeOrigin, Origin
from cwslide.stackslide.segments import cut
from cwslide.stackslide.stage import COHERENT_MISMATCH


def first_search_regions(first: FirstSearch, space: Space, catalog: Catalog) -> list[Origin]:
    """Return the region that the half-widths give, or else one for each placement of the first search's segments."""
    settings = first.settings
    if settings.freq:
        spins = np.array([getattr(settings, name) or 0.0 for name in SPINS])
        orbit = np.array([getattr(settings, name) or 0.0 for name in ORBIT[:3] if space.is_binary])
        return [BoxOrigin(settings.ref_time or 0.0, spins, settings.sky or 0.0, orbit)]
    regions: list[Origin] = []
    for segments in first.placements:
        metric = metric_of(catalog, space, (segments.min(), segments.max()), settings.segment_length or 0.0)
        mismatch = settings.mismatch
        if mismatch is None:
            bank = build_bank(space, metric, 1.0)
            mismatch = max(grid_mismatch(grid, segments, bank) for grid in first.listing.grids)
        regions.append(LatticeOrigin.of(metric, mismatch))
    return regions


def error_region(catalog: Catalog, space: Space, coherence: float) -> Origin:
    """Return the region that holds the errors of these data, for the weakest source that they can detect.

    One sigma is a mismatch of 1 / SNR^2, so a cell of the coherent lattice reaches over 4 sigma at an SNR of 7.
    """
    duration = catalog.span[1] - catalog.span[0]
    metric = metric_of(catalog, space, catalog.span, duration / stretch_count(duration, coherence))
    return LatticeOrigin(metric, COHERENT_MISMATCH, size=COHERENT_MISMATCH)


def metric_of(catalog: Catalog, space: Space, span: Range, length: float) -> Metric:
    """Return the metric of segments that fill a span: with these SFTs' gaps if it lies in them, and otherwise none."""
    start, end = span
    t_sft = catalog.t_sft
    if catalog.span[0] - length <= start and end <= catalog.span[1] + length:
        starts = [header.start[(start <= header.start) & (header.start < end)] for header in catalog.headers]
    else:
        shortest = length if space.orbit is None else min(length, space.orbit[1, 0])
        samples = np.arange(start, end - t_sft / 2, max(t_sft, shortest / 32))  # enough to follow a segment or an orbit
        starts = [samples for _ in catalog.headers]
    if not any(map(len, starts)):
        raise InputError("The candidates' span holds no SFTs. Check span in [candidates].")
    sft_times = _equal_sfts(catalog, starts)
    count = max(round((end - start) / length), 1)
    return measure(sft_times, cut(sft_times, 0.0, count, length, "equal"), space)


def _equal_sfts(catalog: Catalog, starts: list[np.ndarray]) -> SFTTimes:
    """Return SFTs of equal weight that begin at those GPS times, in each of the catalog's detectors."""
    epoch = int(min(header.start_ns[0] for header in catalog.headers) // NS)
    names = tuple(header.detector for header in catalog.headers)
    middles = [times + catalog.t_sft / 2 for times in starts]
    geometry = concatenate([locate(name, gps) for name, gps in zip(names, middles, strict=True) if len(gps)])
    detector = np.repeat(np.arange(len(names)), [len(gps) for gps in middles])
    elapsed = np.concatenate(middles) - epoch
    sft_times = SFTTimes(epoch, catalog.t_sft, names, detector, elapsed, np.ones(len(elapsed)), geometry)
    return sft_times.take(np.argsort(elapsed))


def fine_steps(grid: GridSteps, segments: np.ndarray) -> np.ndarray:
    """Return a grid's steps in the spins [4], after HierarchSearchGCT's refinement of f1dot and f2dot.

    With x the segments' middles, from the middle of them all and over the longest one's length, it derives

        gamma1 = (1 + 60 <x^2>)^(1/2),    gamma2 = (2100 (<x^4> - <x^2>^2))^(1/2)

    for those that are not set (Pletsch 2010). It rounds each up to an odd number.
    """
    x = (segments.mean(axis=1) - (segments.min() + segments.max()) / 2) / np.diff(segments).max()
    derived = [np.sqrt(1 + 60 * np.mean(x**2)), np.sqrt(2100 * np.var(x**2))]
    steps = np.zeros(4)
    steps[: len(grid.spins)] = grid.spins
    for order, given in enumerate(grid.refinements, 1):
        factor = np.ceil(derived[order - 1] if given is None else given)
        steps[order] /= factor if factor % 2 else factor + 1
    return steps


def grid_mismatch(grid: GridSteps, segments: np.ndarray, bank: TemplateBank) -> float:
    """Return the mismatch at the corner of a cell of a rectangular grid, in the metric of `bank`.

    It is at least SAME_PEAK, since noise moves the loudest template further than a finer grid's cell. It is at most
    PEAK_MISMATCH, since a source whose peak holds no template would not be in a list.
    """
    spins = np.diag(bank.metric.root)[:4] * fine_steps(grid, segments) / 2
    mismatch = spins @ spins + grid.mismatch
    if not bank.space.is_directed:
        mismatch += (grid.sky / 2 / np.linalg.norm(bank.grid.unit[:, 0])) ** 2
    return float(np.clip(mismatch, SAME_PEAK, PEAK_MISMATCH))
