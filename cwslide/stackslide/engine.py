"""Running a stage: a sweep of the whole space, or a refinement round candidates.

Both list their templates as tracks, and hand them in batches to a `Slider`, which

1. plans the rows of 2F that the batch needs in each segment (`bank.coarse`),
2. asks the stage's demodulator for those rows (`cwslide.demod`), and
3. adds them up along each track, keeping the loudest sums, or those that pass their rescoring (`summing`).

Each call depends only on its arguments, so that calls can run side by side and in any order.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from cwslide.compiling import cpu_time
from cwslide.data.runs import run_bounds
from cwslide.demod import work as counter
from cwslide.demod.amplitudes import UNWANTED, Amplitudes
from cwslide.demod.dirichlet import Dirichlet
from cwslide.demod.interface import Demodulator, Requests
from cwslide.demod.spectrum import spectra
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.simd import scratch
from cwslide.stackslide.bank.coarse import Batch
from cwslide.stackslide.bank.grid import Points
from cwslide.stackslide.bank.regions import Region
from cwslide.stackslide.bank.tracks import Tracks
from cwslide.stackslide.candidates import Candidates, loudest
from cwslide.stackslide.partition import Patch, region_size
from cwslide.stackslide.stage import MAX_STARTS, MAX_TRACKS, Stage
from cwslide.stackslide.summing.collector import Collector, offer_crossings
from cwslide.stackslide.summing.crossings import Screen
from cwslide.stackslide.summing.locating import MARGIN_BINS, Layout
from cwslide.stackslide.summing.rescoring import Cascade, Hurdles, Scores
from cwslide.stackslide.summing.sums import SPARE, sum_tracks


class Selection(NamedTuple):
    """What a stage keeps: the loudest `limit` sums above the threshold, or of all sums if there is none."""

    threshold: float | None
    limit: int
    floor: float = -1.0  # under which other units are known to have filled a top list
    rescore_threshold: float | None = None  # sigmas. With one, `threshold` is a screen, and only what passes is kept.


class Seconds(NamedTuple):
    """Seconds of `cpu_time`. The total includes those of demodulation and of the sums."""

    demod: float = 0.0
    sums: float = 0.0
    total: float = 0.0

    def plus(self, other: "Seconds") -> "Seconds":
        """Return the sum of the two."""
        return Seconds(self.demod + other.demod, self.sums + other.sums, self.total + other.total)


@dataclass(frozen=True)
class Outcome:
    """What some units of a stage found, and what that took."""

    kept: Candidates = field(default_factory=Candidates)  # by the `Selection`
    loudest: Candidates = field(default_factory=Candidates)  # the one loudest template, even if it was not kept
    templates: int = 0
    crossings: int = 0  # of the threshold, even those beyond the limit. For a top list, its length.
    work: np.ndarray = field(default_factory=counter.new_counters)
    seconds: Seconds = field(default_factory=Seconds)


def merge(outcomes: Sequence[Outcome], limit: int | None) -> Outcome:
    """Return the outcomes as one, with their counts added and the loudest `limit` of their candidates."""
    return Outcome(
        kept=loudest([outcome.kept for outcome in outcomes], limit),
        loudest=loudest([outcome.loudest for outcome in outcomes], 1),
        templates=sum(outcome.templates for outcome in outcomes),
        crossings=sum(outcome.crossings for outcome in outcomes),
        work=sum((outcome.work for outcome in outcomes), counter.new_counters()),
        seconds=reduce(Seconds.plus, (outcome.seconds for outcome in outcomes), Seconds()),
    )


class Slider:
    """Demodulates and sums batches of tracks, and gathers what they find and cost into an `Outcome`."""

    def __init__(self, whitened: WhitenedSFTs, stage: Stage, selection: Selection) -> None:
        self.whitened = whitened
        self.stage = stage
        self.selection = selection
        self.margin = 0  # bins at each end of a row
        self.hurdles = None
        if selection.rescore_threshold is not None and selection.threshold is not None:
            self.margin = MARGIN_BINS
            self.hurdles = Hurdles.of(stage.segments.noise, selection.threshold, selection.rescore_threshold)
        self.restart()

    def restart(self) -> None:
        """Begin a new outcome."""
        threshold, limit, floor, _ = self.selection
        weights = self.stage.segments.noise.weights
        self.collector = Collector.empty(threshold, limit, floor, weights, self.stage.space.place_size)
        self.began = cpu_time()
        self.work = counter.new_counters()
        self.seconds = Seconds()
        self.templates = 0

    def slide(self, batch: Batch) -> None:
        """Sum the batch's tracks, in as many pieces as memory needs."""
        most_tracks = max(MAX_STARTS // len(self.stage.segments), 1)
        for piece in whole_cells(batch.cell, most_tracks):
            self._slide(batch.take(piece))

    def _slide(self, batch: Batch) -> None:
        requests, starts, size = self.stage.coarse.plan_rows(batch, self.stage.bank.df, self.margin)
        is_too_large = size < 0 or size * np.dtype(np.float32).itemsize > self.stage.most_rows_bytes
        if is_too_large and len(batch.cell) > 1:
            middle = halfway(batch.cell)
            for half in (slice(middle), slice(middle, None)):
                self._slide(batch.take(half))
            return
        if size < 0:
            raise MemoryError("the rows of one track would take over 8 GB")
        self._sum(batch, requests, starts, size)

    def _sum(self, batch: Batch, requests: Requests, starts: np.ndarray, size: int) -> None:
        """Demodulate the rows that `plan_rows` has planned for a batch, and sum its tracks."""
        rows = scratch("rows", size + SPARE)
        amplitudes = UNWANTED
        if self.hurdles:
            amplitudes = Amplitudes(scratch("amplitudes", size + SPARE), np.empty((len(requests.origin), 4)))
            self.work[counter.AMPLITUDES_KEPT] += requests.n_bins @ np.diff(requests.first_row)

        before = cpu_time()
        self.stage.demodulator(self.whitened, requests, rows, self.work, amplitudes)
        between = cpu_time()
        if self.hurdles:
            for scores in self._rescored(batch, requests, starts, rows, amplitudes, self.hurdles):
                self.keep(batch, scores, self.hurdles)
        else:
            screened, rescreened = sum_tracks(rows, starts, batch, self.stage.bank.df, self.collector)
            self.work[counter.BYTES_ADDED] += screened
            self.work[counter.BYTES_RESCREENED] += rescreened
        self.seconds = self.seconds.plus(Seconds(between - before, cpu_time() - between))

        templates = int(batch.n_bins.sum())
        self.templates += templates
        self.work[counter.TRACK_ADDITIONS] += templates * (len(starts) - 1)
        self.work[counter.TRACKS_PLACED] += starts.size
        self.work[counter.TRACKS] += starts.shape[1]
        self.work[counter.BATCHES] += 1

    def _rescored(
        self,
        batch: Batch,
        requests: Requests,
        starts: np.ndarray,
        rows: np.ndarray,
        amplitudes: Amplitudes,
        hurdles: Hurdles,
    ) -> Iterator[Scores]:
        """Screen the sums of a batch, and yield the scores of its crossings."""
        stage = self.stage
        coarse = stage.coarse
        by_track = np.ascontiguousarray(starts.T)
        screen = Screen(rows, starts, by_track, batch.n_bins, self.collector.per_unit)
        self.work[counter.BYTES_ADDED] += screen.additions
        cell = np.cumsum(np.diff(batch.cell, prepend=batch.cell[0]) != 0)
        vectors = coarse.vectors(batch.place), coarse.vectors(requests.place[:: len(starts)])
        layout = Layout(coarse.frames, requests, stage.bank.df, by_track, cell, batch.spins, *vectors)
        cascade = Cascade(stage.pairs, layout, rows, amplitudes, stage.segments.noise.weights)
        return cascade.scores(screen, hurdles, self.work)

    def keep(self, batch: Batch, scores: Scores, hurdles: Hurdles) -> None:
        """Offer the collector those of a batch's rescored crossings that pass."""
        passes = scores.paired > hurdles.paired
        tracks = (batch.place, batch.spins, self.stage.bank.df)
        offer_crossings(self.collector, scores.crossings, scores.sums, passes, *tracks)

    def outcome(self) -> Outcome:
        """Return what has been found and spent since the last `restart`."""
        found = self.collector
        kept = found.candidates
        seconds = self.seconds._replace(total=cpu_time() - self.began)
        crossings = found.crossings if found.counted else len(kept)
        return Outcome(kept, found.loudest, self.templates, crossings, self.work, seconds)


def whole_cells(cell: np.ndarray, most: int) -> Iterator[slice]:
    """Yield runs of at most `most` tracks, given each track's cell.

    A cell is cut, and so demodulated twice, only if it is too large by itself.
    """
    first = 0
    while first < len(cell):
        stop = first + most
        if stop < len(cell) and cell[stop] != cell[first]:
            stop = int(np.searchsorted(cell, cell[stop]))  # back to the start of that cell
        yield slice(first, stop)
        first = stop


def halfway(cell: np.ndarray) -> int:
    """Return the track at which to halve a batch: the first of its middle cell, or the middle one of a lone cell."""
    bounds = run_bounds(cell)
    if len(bounds) > 2:
        return int(bounds[len(bounds) // 2])
    return len(cell) // 2


def as_batch(tracks: Tracks, points: Points, cell: np.ndarray) -> Batch:
    """Return the batch of some tracks, given their points and the coarse cell [point] of each point."""
    at = tracks.point
    return Batch(points.place.take(at, axis=0), tracks.spins, tracks.n_bins, cell[at], np.ones(len(at)))


def sweep(whitened: WhitenedSFTs, stage: Stage, selection: Selection, patch: Patch) -> Outcome:
    """Return what a first stage finds among all the templates of one patch."""
    return next(sweep_in_batches(whitened, stage, selection, [patch], np.inf))


def sweep_in_batches(
    whitened: WhitenedSFTs, stage: Stage, selection: Selection, patches: Iterable[Patch], size: float
) -> Iterator[Outcome]:
    """Sweep the patches, and yield an outcome for about every `size` templates. The selection applies to each apart."""
    slider = Slider(whitened, stage, selection)
    for patch in patches:
        batch = as_batch(stage.bank.tracks(patch.points, patch.box), patch.points, patch.cell)
        for piece in cell_by_cell(batch, size):
            slider.slide(piece)
            if slider.templates >= size:
                yield slider.outcome()
                slider.restart()
    yield slider.outcome()


def cell_by_cell(batch: Batch, size: float) -> Iterator[Batch]:
    """Yield one cell's tracks at a time, so that its rows are summed while they are in the cache.

    A cell with more than `size` templates comes in pieces of about that size.
    """
    for first, stop in itertools.pairwise(run_bounds(batch.cell).tolist()):
        cell = batch.take(slice(first, stop))
        if size == np.inf or cell.n_bins.sum() <= size:
            yield cell
            continue
        piece_of_track = np.cumsum(cell.n_bins) // size
        for low, high in itertools.pairwise(run_bounds(piece_of_track).tolist()):
            yield cell.take(slice(low, high))


def refine(
    whitened: WhitenedSFTs, stage: Stage, region: Region, selection: Selection, candidates: Candidates
) -> Outcome:
    """Return what a later stage finds among its templates within the `region` round each candidate."""
    return search_regions(Slider(whitened, stage, selection), region, candidates)


def search_regions(slider: Slider, region: Region, candidates: Candidates) -> Outcome:
    """Return the outcome of a slider, after it has searched the `region` round each candidate."""
    stage = slider.stage
    owner, points = region.points(candidates.place)
    slider.work[counter.SKY_POINTS] += len(owner)
    if len(owner):
        order, cell = stage.coarse.group(points.place, owner)
        tracks_per_point, _ = region_size(region)
        size = max(int(8 * MAX_TRACKS / tracks_per_point), 1)  # points whose tracks are listed at once
        for first in range(0, len(order), size):
            some = order[first : first + size]
            centres = candidates[owner[some]]
            taken = points.take(some)
            tracks = region.tracks(taken, centres.place, centres.spins)
            slider.slide(as_batch(tracks, taken, cell[first : first + size]))
    return slider.outcome()


def exact_sums(
    whitened: WhitenedSFTs, stage: Stage, candidates: Candidates, demodulator: Demodulator | None = None
) -> np.ndarray:
    """Return the weighted sums of 2F [candidate] at exactly the candidates' parameters, with no coarse grid."""
    count = len(stage.segments)
    sums = [np.zeros(0)]
    demodulator = demodulator or Dirichlet(stage.bank.df, stage.setup.terms, reuse_bins=0.0)
    size = 50_000 // count + 1  # candidates at once, to bound the memory of their requests
    for first in range(0, len(candidates), size):
        some = candidates[first : first + size]
        place = np.repeat(some.place, count, axis=0)
        spins = np.repeat(some.spins, count, axis=0)
        sfts = np.tile(stage.segments.sfts, (len(some), 1))
        values = spectra(whitened, demodulator, place, spins, stage.space.ref_time, 1, sfts)
        sums.append(values.reshape(-1, count) @ stage.segments.noise.weights)
    return np.concatenate(sums)
