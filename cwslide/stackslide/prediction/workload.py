"""Quick, smooth estimates of the work of a stage, for the optimizer to steer by.

They follow what `engine` and the demodulators would do, for an average cell, and come within a few tens of percent.
Where the engine rounds a count up, they add the mean of that rounding. A plan's final figures come from running samples
of the stage.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cwslide.demod import work as counter
from cwslide.demod.chunks import plan_chunks
from cwslide.demod.dirichlet import REUSE_BINS
from cwslide.demod.filters import LEAST_LENGTH, expected_filtering
from cwslide.demod.resample import Resampler
from cwslide.simd import LANES
from cwslide.stackslide.bank.counts import wedge_share
from cwslide.stackslide.bank.grid import occupied
from cwslide.stackslide.bank.regions import Region, ball_volume
from cwslide.stackslide.stage import MAX_STARTS, MAX_TRACKS, Stage, row_spans, spin_steps
from cwslide.stackslide.summing.locating import MARGIN_BINS
from cwslide.stackslide.summing.partials import SEGMENTS
from cwslide.stackslide.summing.sums import PATTERN_COST, is_screened, may_share_patterns

_CELL_SIZES = np.linspace(0.75, 1.35, 25)  # over their mean, as the partition counts them
# Each track needs _PATTERNS (tracks / rows)^-_PATTERNS_FALL new partial sums in each group of segments.
_PATTERNS = 7.4  # fitted by benchmarks/fit_costs.py
_PATTERNS_FALL = 0.69  # likewise


@dataclass(frozen=True)
class Workload:
    """The templates of some part of a search, and the work that they take."""

    templates: float
    work: np.ndarray  # as the counters of `cwslide.demod.work`

    def times(self, factor: float) -> "Workload":
        """Return the workload of that many such parts."""
        return Workload(self.templates * factor, self.work * factor)


class Rows(NamedTuple):
    """The coarse rows of one segment in one cell."""

    number: float
    width: float  # bins
    spread: float  # Hz that they stray from their mean
    run: float = 1.0  # of them that differ only in spin-down


def count_templates(stage: Stage) -> float:
    """Return the number of a stage's templates in the whole space, with the lattice's own margin.

    The wider margin that a sweep needs for the Doppler shift is left out. `of_sweep` counts that too.
    """
    bank = stage.bank
    along = (bank.space.widths[bank.free] + 2 * bank.sensitivities[0]) / spin_steps(bank)[bank.free]
    return float(bank.grid.count * np.maximum(along, 1).prod() * wedge_share(bank))


def of_sweep(stage: Stage, t_sft: float) -> Workload:
    """Return the work of covering the whole space, with SFTs of `t_sft` seconds."""
    bank = stage.bank
    coarse = stage.coarse
    space = stage.space
    points = bank.grid.count
    parts = stage.parts
    cells = occupied(points, coarse.cells.count)
    widths = np.zeros(4)
    widths[bank.free] = space.widths[bank.free] + bank.padding(bank.grid.sample()).sum(axis=2).mean(axis=0)
    along = np.maximum(widths / parts / spin_steps(bank), 1)  # templates along each spin, in one part of the box
    tracks = points * np.prod(along[1:])
    cells *= _batches(tracks / cells, len(stage.segments))

    # What the tracks of one cell and one part of the box span in each segment's coefficients.
    across = (1 - min(cells / points, 1)) * coarse.cells.across
    spans = row_spans(coarse, widths / parts).sum(axis=2)
    spans += np.linalg.norm(coarse.frames.from_vector @ across, axis=2) * space.centre[0]
    width = np.mean(spans[:, 0] / coarse.frames.from_phase[:, 0, 0]) / bank.df + 1
    counts = np.maximum(spans[:, 1:] / coarse.steps[1:] + 0.5, 1)
    shared_rows = counts.prod(axis=1).mean()
    if shared_rows <= tracks / cells:
        rows = Rows(shared_rows, width, _row_spread(stage, shared_rows), run=counts[:, 0].mean())
    else:  # each track has a row of its own
        rows = Rows(tracks / cells, width, _row_spread(stage, tracks / cells))
    work = _work(stage, t_sft, cells, tracks, along[0], rows)
    work[counter.BATCHES] = cells
    return Workload(tracks * along[0], work).times(float(np.prod(parts)) * wedge_share(bank, widths))


def _batches(tracks: float, n_segments: int) -> float:
    """Return the mean pieces that cells of that mean size are cut into, by their tracks and then by their starts."""
    most = min(MAX_TRACKS, MAX_STARTS / n_segments)
    full, rest = np.divmod(tracks * _CELL_SIZES, MAX_TRACKS)
    return float(np.mean(full * np.ceil(MAX_TRACKS / most) + np.ceil(rest / most)))


def of_region(stage: Stage, region: Region, t_sft: float) -> Workload:
    """Return the work of searching the `region` round one candidate, with SFTs of `t_sft` seconds."""
    bank = stage.bank
    coarse = stage.coarse
    n = len(stage.bank.free)
    points, cells, reach, across = bank.grid.share(region.shape[n:, n:], coarse.cells)
    # The region is an ellipsoid, but no longer in any spin than the padded space. These lengths are in templates.
    whole = stage.space.widths[bank.free] / spin_steps(bank)[bank.free] + 3
    radii = np.minimum(region.extents, whole) / 2
    volume = points / ball_volume(bank.grid.dimensions)
    tracks = max(volume * ball_volume(bank.dimensions - 1) * np.prod(radii[1:]), 1)
    templates = max(volume * ball_volume(bank.dimensions) * np.prod(radii), tracks)

    # What the tracks of one cell span in each segment's coefficients, taken as 3/4 of the region's diameter.
    shape = region.shape[:n, :n] * (2 * radii / region.extents)
    width = 1.5 * np.sqrt(np.sum(shape**2) + reach**2) / bank.basis[0, 0] + 1
    spins = np.zeros(4)
    spins[bank.free] = np.linalg.norm(np.linalg.solve(bank.reduce[:, bank.free], shape), axis=1)
    spans = 1.5 * row_spans(coarse, spins)[:, 1:, 1:].sum(axis=2)
    spans += np.linalg.norm(coarse.frames.from_vector[:, 1:] @ across, axis=2) * stage.space.centre[0]
    rows = np.prod(np.maximum(spans / coarse.steps[1:] + 0.5, 1), axis=1).mean()
    strays = _row_spread(stage, rows)
    if rows * width > templates / cells:  # each track has a row of its own
        strays += width * bank.df / 3
        rows = tracks / cells
        width = 1.3 * templates / tracks  # all are as long as the longest
    work = _work(stage, t_sft, cells, tracks, templates / tracks, Rows(rows, width, strays))
    work[counter.SKY_POINTS] = points
    if not bank.grid.dimensions and stage.setup.method == "dirichlet":  # a whole batch shares one projection
        work[counter.SFTS_PROJECTED] = 0
    return Workload(templates, work)


def of_rescoring(stage: Stage, crossings: float, paired: float) -> np.ndarray:
    """Return the counters for fitting the polarisations of so many crossings, and for the pairs of some of them."""
    n_segments = len(stage.segments)
    work = np.zeros(len(counter.FLOPS))
    work[counter.CROSSINGS_POLARISED] = crossings
    work[counter.SEGMENTS_POLARISED] = crossings * n_segments
    work[counter.CROSSINGS_PAIRED] = paired
    work[counter.SEGMENTS_PAIRED] = paired * n_segments
    work[counter.PAIR_ADDITIONS] = paired * (n_segments + 1) * len(stage.finer) * LANES
    return work


def _row_spread(stage: Stage, rows: float) -> float:
    """Return how far in Hz the outermost of that many rows of spin-down strays from the middle one."""
    step = stage.coarse.steps[1] * np.median(stage.coarse.frames.to_phase[:, 1, 1])
    return float((rows - 1) / 2 * step * stage.setup.segment_length)


def _work(stage: Stage, t_sft: float, cells: float, tracks: float, bins: float, rows: Rows) -> np.ndarray:
    """Return the counters for `cells` whose segments each need those rows, and for `tracks` in all of `bins` each."""
    n_segments = len(stage.segments)
    if stage.setup.rescore:
        rows = rows._replace(width=rows.width + 2 * MARGIN_BINS)
    if isinstance(stage.demodulator, Resampler):
        work = _resampling(stage, stage.demodulator, t_sft, rows)
    else:
        work = _dirichlet(stage, t_sft, cells, rows)
    work[counter.REQUESTS] = n_segments
    work[counter.SFTS_PROJECTED] = _count_sfts(stage)
    work[counter.COARSE_BINS] = n_segments * rows.number * rows.width
    work *= cells
    if stage.setup.rescore:
        work[counter.AMPLITUDES_KEPT] = work[counter.COARSE_BINS]
    work[counter.TRACKS] = tracks
    work[counter.TRACKS_PLACED] = tracks * n_segments
    work[counter.TRACK_ADDITIONS] = tracks * bins * (n_segments - 1)
    if is_screened(bins) or stage.setup.rescore:
        left = _left_by_patterns(n_segments, tracks / cells, bins, rows.number)
        work[counter.BYTES_ADDED] = tracks * bins * n_segments * left
    return work


def _count_sfts(stage: Stage) -> int:
    return np.diff(stage.segments.sfts).sum()


def _resampling(stage: Stage, demodulator: Resampler, t_sft: float, rows: Rows) -> np.ndarray:
    """Return the counters of the resampler for one cell."""
    n_sfts = _count_sfts(stage)
    samples = demodulator.samples
    pieces = max(np.ceil(rows.width / demodulator.capacity - 0.02), 1)
    together, taps = _filtering(stage, demodulator, rows.run)
    transforms = pieces * len(stage.segments) * rows.number / together
    work = np.zeros(len(counter.FLOPS))
    work[counter.ROWS_FILTERED] = transforms * (together - 1)
    work[counter.FILTER_TAPS] = transforms / pieces * rows.width * taps
    work[counter.SAMPLES_RESAMPLED] = pieces * n_sfts * samples
    work[counter.SAMPLES_SPUN] = transforms * stage.setup.segment_length / t_sft * samples
    work[counter.TRANSFORMS] = transforms
    work[counter.FFT_FLOPS] = 5 * pieces * n_sfts * samples * np.log2(samples)
    work[counter.FFT_FLOPS] += 10 * transforms * demodulator.length * np.log2(demodulator.length)
    return work


def _dirichlet(stage: Stage, t_sft: float, cells: float, rows: Rows) -> np.ndarray:
    """Return the counters of the Dirichlet kernel for one of that many cells."""
    n_sfts = _count_sfts(stage)
    n_segments = len(stage.segments)
    length = stage.setup.segment_length
    df = stage.demodulator.df
    n_bins = max(round(min(rows.width, 1e9)), 1)  # as an integer that cannot overflow
    run_bins, chunk_length = plan_chunks(
        float(rows.spread), n_bins, float(rows.number), n_sfts / n_segments, length, df, REUSE_BINS, t_sft
    )
    work = np.zeros(len(counter.FLOPS))
    work[counter.TEMPLATE_SFTS] = n_sfts * rows.number * rows.width
    if run_bins and rows.number * rows.width >= 8:
        runs = max(rows.width / run_bins + 0.3, 1)
        chunks = min(n_segments * length / (chunk_length + t_sft / 4), 0.6 * n_sfts)
        work[counter.SFTS_ROTATED] = n_sfts * runs
        work[counter.CHUNKS_ROTATED] = chunks * rows.number * runs
        work[counter.CHUNK_BINS] = chunks * (rows.number + 2) * max(rows.width + LANES, 2 * LANES)
    else:
        runs = max(rows.width * df * t_sft / (2 * REUSE_BINS) + 0.5, 1)
        work[counter.SFTS_ROTATED] = n_sfts * rows.number * runs
        work[counter.SFT_BINS] = n_sfts * rows.number * rows.width
    read_anew = 1 if runs > 1 else 0.3 + 0.7 / cells  # neighbouring cells can use one reading of the kernel
    work[counter.KERNEL_TERMS] = n_sfts * runs * stage.setup.terms * read_anew
    return work


def _filtering(stage: Stage, demodulator: Resampler, run: float) -> tuple[float, float]:
    """Return the rows that one FFT serves, and the taps that each bin takes, for runs of that many rows."""
    if run == 1 or demodulator.length < LEAST_LENGTH:
        return 1.0, 0.0
    square = stage.coarse.steps[1] * (1 - 0.5 / run) * np.median(stage.coarse.frames.to_phase[:, 1, 1])
    half = 0.54 * stage.setup.segment_length  # gaps move the vertex from the middle
    return expected_filtering(float(square), half, demodulator.df, run)


def _left_by_patterns(n_segments: int, tracks: float, bins: float, rows: float) -> float:
    """Return the share of a cell's additions that are left when its tracks share partial sums."""
    if not may_share_patterns(bins, tracks, n_segments):
        return 1.0
    patterns = _PATTERNS * (tracks / rows) ** -_PATTERNS_FALL  # for each track and group of segments
    return min(np.ceil(n_segments / SEGMENTS) / n_segments * (1 + PATTERN_COST * patterns), 1.0)
