"""Quick, smooth estimates of the work of a stage, for the optimizer to steer by.

They come within a few tens of percent. A plan's final figures come from running samples of the stage.
"""

from dataclasses import dataclass

import numpy as np

from cwslide.demod import work as counter
from cwslide.demod.chunks import plan_chunks
from cwslide.demod.dirichlet import REUSE_BINS
from cwslide.demod.resample import Resampler
from cwslide.simd import LANES
from cwslide.stackslide import lattice
from cwslide.stackslide.chart import Chart
from cwslide.stackslide.counts import Extent, extent, sky_size
from cwslide.stackslide.partials import SEGMENTS
from cwslide.stackslide.regions import Region, ball_volume
from cwslide.stackslide.screen import WIDTH
from cwslide.stackslide.sky import SkyPoints
from cwslide.stackslide.stage import MAX_STARTS, MAX_TRACKS, Stage, row_spans, spin_steps
from cwslide.stackslide.sums import PATTERN_COST, SHARED_BINS, SHARED_TRACKS

_PATTERNS, _PATTERNS_FALL = 2.2, 0.36  # fitted by benchmarks/fit_costs.py
_DIRECTIONS = lattice.even_points(24, 2).T


@dataclass(frozen=True)
class Workload:
    templates: float
    work: np.ndarray  # as the counters of `cwslide.demod.work`

    def times(self, factor: float) -> "Workload":
        return Workload(self.templates * factor, self.work * factor)


def count_templates(stage: Stage) -> float:
    """In the whole space, with its margins."""
    tiling, size = stage.tiling, extent(stage.tiling)
    margins = 2 * tiling.sensitivities[0] / spin_steps(tiling)[tiling.free]
    along = np.maximum(size.spins / np.diag(tiling.basis) + margins, 1)
    return float(size.sky_cells(np.linalg.det(tiling.grid.basis), tiling.grid.pad) * along.prod())


def of_sweep(stage: Stage, t_sft: float) -> Workload:
    """The work of covering the whole space."""
    tiling, coarse, space = stage.tiling, stage.coarse, stage.space
    grid, parts = tiling.grid, stage.parts
    points = extent(tiling).sky_cells(np.linalg.det(grid.basis), grid.pad)
    side = coarse.basis[0, 0]
    cells = Extent(np.empty(0), *sky_size(space, coarse.chart)).sky_cells(np.linalg.det(coarse.basis), side / 2)
    cells = _smaller(points, cells)

    plane, sides = grid.chart.to_plane(space.sky_at(*_DIRECTIONS))
    index = np.column_stack([lattice.nearest(grid.basis, plane), sides])
    sample = SkyPoints(index, grid.chart.to_sky(index[:, :2] @ grid.basis.T, sides)[0])
    widths = np.zeros(4)
    widths[tiling.free] = space.widths[tiling.free] + tiling.padding(sample).sum(axis=2).mean(axis=0)
    along = np.maximum(widths / parts / spin_steps(tiling), 1)
    tracks = points * np.prod(along[1:])
    cells = max(cells, tracks / min(MAX_TRACKS, MAX_STARTS / len(stage.segments)))

    # What the tracks of one cell and one part of the box span in each segment's coefficients.
    across = (1 - min(cells / points, 1)) * side * coarse.chart.axes[:2].T / coarse.chart.radii[:2]
    spans = row_spans(coarse, widths / parts).sum(axis=2)
    spans += np.linalg.norm(coarse.frames.from_sky @ across, axis=2) * space.centre[0]
    width = np.mean(spans[:, 0] / coarse.frames.from_phase[:, 0, 0]) / tiling.df + 1
    rows = min(np.prod(np.maximum(spans[:, 1:] / coarse.steps[1:] + 0.5, 1), axis=1).mean(), tracks / cells)
    work = _work(stage, t_sft, cells, tracks, along[0], rows, width, _row_spread(stage, rows))
    work[counter.BATCHES] = cells
    return Workload(tracks * along[0], work).times(float(np.prod(parts)))


def of_region(stage: Stage, region: Region, t_sft: float) -> Workload:
    """The work of refining one candidate."""
    tiling, coarse, n = stage.tiling, stage.coarse, len(stage.tiling.free)
    points = cells = 1.0
    reach, sky_dimensions = 0.0, tiling.dimensions - n
    if sky_dimensions:
        sky = stage.space.sky_at(*_DIRECTIONS)
        tangents = np.linalg.svd(sky[:, None])[2][:, 1:].transpose(0, 2, 1)
        precision = np.linalg.solve(region.shape[n:, n:], tangents)
        spread = tangents @ np.linalg.inv(np.linalg.qr(precision, mode="r"))
        fine, wide = (_semi_axes(chart, spread) for chart in (tiling.grid.chart, coarse.chart))
        points = max(np.pi * fine.prod(axis=1).mean() / np.linalg.det(tiling.grid.basis), 1)
        half = coarse.basis[0, 0] / 2
        cells = _smaller(points, np.pi * (wide + half).prod(axis=1).mean() / np.linalg.det(coarse.basis))
        reach = np.mean(fine[:, 0] * np.minimum(half / wide[:, 1], 1)) * (1 - min(cells / points, 1))

    whole = stage.space.widths[tiling.free] / spin_steps(tiling)[tiling.free] + 3
    radii = np.minimum(region.extents, whole) / 2
    volume = points / ball_volume(sky_dimensions)
    tracks = max(volume * ball_volume(tiling.dimensions - 1) * np.prod(radii[1:]), 1)
    templates = max(volume * ball_volume(tiling.dimensions) * np.prod(radii), tracks)

    shape = region.shape[:n, :n] * (2 * radii / region.extents)
    width = 1.5 * np.sqrt(np.sum(shape**2) + reach**2) / tiling.basis[0, 0] + 1
    spins = np.zeros(4)
    spins[tiling.free] = np.linalg.norm(np.linalg.solve(tiling.reduce[:, tiling.free], shape), axis=1)
    spans = 1.5 * row_spans(coarse, spins)[:, 1:, 1:].sum(axis=2)
    rows = np.prod(np.maximum(spans / coarse.steps[1:] + 0.5, 1), axis=1).mean()
    strays = _row_spread(stage, rows)
    if rows * width > templates / cells:
        rows, width, strays = tracks / cells, 1.3 * templates / tracks, strays + width * tiling.df / 3
    work = _work(stage, t_sft, cells, tracks, templates / tracks, rows, width, strays)
    work[counter.SKY_POINTS] = points
    return Workload(templates, work)


def _row_spread(stage: Stage, rows: float) -> float:
    """How far in Hz the outermost of so many rows of spin-down strays from the middle one."""
    step = stage.coarse.steps[1] * np.median(stage.coarse.frames.to_phase[:, 1, 1])
    return float((rows - 1) / 2 * step * stage.setup.segment_length)


def _semi_axes(chart: Chart, spread: np.ndarray) -> np.ndarray:
    return np.linalg.svd((chart.axes * chart.radii[:, None]) @ spread, compute_uv=False)


def _smaller(points: float, cells: float) -> float:
    """The cells that hold a point."""
    return max(float((points**-3.0 + cells**-3.0) ** (-1 / 3)), 1.0)


def _work(
    stage: Stage, t_sft: float, cells: float, tracks: float, bins: float, rows: float, width: float, spread: float
) -> np.ndarray:
    """Counters for `cells` whose segments each need `rows` of `width` bins, and `tracks` of `bins` each.

    The rows stray `spread` Hz from their mean.
    """
    n_segments, n_sfts = len(stage.segments), np.diff(stage.segments.sfts).sum()
    demodulator, work = stage.demodulator, np.zeros(len(counter.FLOPS))
    work[counter.REQUESTS] = n_segments
    work[counter.SFTS_PROJECTED] = n_sfts
    work[counter.COARSE_BINS] = n_segments * rows * width
    if isinstance(demodulator, Resampler):
        pieces, samples = max(np.ceil(width / demodulator.capacity - 0.02), 1), demodulator.samples
        transforms = pieces * n_segments * rows
        work[counter.SAMPLES_RESAMPLED] = pieces * n_sfts * samples
        work[counter.SAMPLES_SPUN] = transforms * stage.setup.segment_length / t_sft * samples
        work[counter.TRANSFORMS] = transforms
        work[counter.FFT_FLOPS] = 5 * pieces * n_sfts * samples * np.log2(samples)
        work[counter.FFT_FLOPS] += 10 * transforms * demodulator.length * np.log2(demodulator.length)
    else:
        work[counter.TEMPLATE_SFTS] = n_sfts * rows * width
        length, df = stage.setup.segment_length, demodulator.df
        size, chunk = plan_chunks(
            float(spread),
            max(round(min(width, 1e9)), 1),
            float(rows),
            n_sfts / n_segments,
            length,
            df,
            REUSE_BINS,
            t_sft,
        )
        if size and rows * width >= 8:
            runs, count = max(width / size + 0.3, 1), min(n_segments * length / (chunk + t_sft / 4), 0.6 * n_sfts)
            work[counter.SFTS_ROTATED], work[counter.CHUNKS_ROTATED] = n_sfts * runs, count * rows * runs
            work[counter.CHUNK_BINS] = count * (rows + 2) * max(width + LANES, 2 * LANES)
        else:
            runs = max(width * df * t_sft / (2 * REUSE_BINS) + 0.5, 1)
            work[counter.SFTS_ROTATED], work[counter.SFT_BINS] = n_sfts * rows * runs, n_sfts * rows * width
        # Neighbouring cells can use one reading of the kernel.
        work[counter.KERNEL_TERMS] = n_sfts * runs * stage.setup.terms * (1 if runs > 1 else 0.3 + 0.7 / cells)
    work *= cells
    work[counter.TRACKS] = tracks
    work[counter.TRACKS_PLACED] = tracks * n_segments
    work[counter.TRACK_ADDITIONS] = tracks * bins * (n_segments - 1)
    work[counter.BYTES_ADDED] = (
        tracks * bins * n_segments * (bins > 2 * WIDTH) * _screened(n_segments, tracks / cells, bins, rows)
    )
    return work


def _screened(n_segments: int, tracks: float, bins: float, rows: float) -> float:
    """The share of a cell's additions that are left when its tracks share partial sums."""
    if bins < SHARED_BINS or tracks < SHARED_TRACKS or n_segments < 2 * SEGMENTS:
        return 1.0
    patterns = _PATTERNS * (tracks / rows) ** -_PATTERNS_FALL  # for each track and group of segments
    return min(np.ceil(n_segments / SEGMENTS) / n_segments * (1 + PATTERN_COST * patterns), 1.0)
