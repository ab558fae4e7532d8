"""A stage's settings, and the segments, templates and demodulator that they give on a data set."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cwslide.compiling import kernel
from cwslide.demod.dirichlet import DEFAULT_TERMS, Dirichlet
from cwslide.demod.interface import Demodulator
from cwslide.demod.resample import Resampler
from cwslide.demod.whitened import SFTTimes
from cwslide.signals.source import FACTORIALS, spin_shift
from cwslide.stackslide.bank.coarse import CoarseGrid, coarsen
from cwslide.stackslide.bank.finer import finer_shifts, slots_of
from cwslide.stackslide.bank.lattice import LatticeKind
from cwslide.stackslide.bank.metric import Metric, measure
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.templates import TemplateBank, build_bank
from cwslide.stackslide.segments import Segments, Weights, cut
from cwslide.stackslide.summing.locating import MARGIN_BINS
from cwslide.stackslide.summing.pairs import PairPlan

Method = Literal["resample", "dirichlet"]
COHERENT_MISMATCH = 0.4  # of the coherent follow-up's bank, whose loudest templates are then maximised
# Bounds on one thread's memory. The cuts of the first stage, and so saved runs, depend on them.
MAX_TRACKS = 20_000  # that are summed from one set of coarse rows
MAX_STARTS = 1_000_000  # tracks times segments whose rows and bins are found at once
MAX_ROWS = 12  # of one segment held at once
MAX_ROWS_BYTES = 1 << 27  # of all the segments' rows, above which a batch of tracks is halved
_MOST_PARTS = 1 / np.finfo(float).eps  # of one spin's range, beyond which their edges could not be told apart


@dataclass(frozen=True)
class Setup:
    """The settings of one stage, apart from its threshold."""

    segments: int
    segment_length: float  # s
    mismatch: float  # the most between any signal and its nearest template
    coarse_mismatch: float  # the most that the coarse grid adds
    method: Method
    start: float = 0.0  # s after the data begin
    lattice: LatticeKind = "ans"
    terms: int = DEFAULT_TERMS  # of the Dirichlet kernel
    weights: Weights = "equal"
    rescore: bool = False  # whether its threshold is a screen, whose crossings are rescored

    @property
    def end(self) -> float:
        """The end of its last segment, in seconds after the data begin."""
        return self.start + self.segments * self.segment_length

    def overlap(self, other: "Setup") -> float:
        """Return the seconds of data that the two stages share."""
        return max(min(self.end, other.end) - max(self.start, other.start), 0.0)

    @property
    def settings(self) -> dict[str, Any]:
        """The keys of a [[stage]] section that give it."""
        keys = ("segments", "segment_length", "mismatch", "coarse_mismatch", "method", "start", "rescore")
        return {key: getattr(self, key) for key in keys}

    @property
    def cut(self) -> tuple[float, int, float, Weights]:
        """The arguments of `segments.cut`: all that its segments and its metric depend on."""
        return self.start, self.segments, self.segment_length, self.weights


@dataclass(frozen=True)
class Stage:
    """All that `engine` needs to run one stage on one band, apart from the data."""

    setup: Setup
    segments: Segments
    bank: TemplateBank
    coarse: CoarseGrid
    demodulator: Demodulator
    parts: np.ndarray  # [4]: a sweep of the whole space cuts each spin's range into this many
    most_rows_bytes: int = MAX_ROWS_BYTES  # of one batch. It is less if memory is short of room for the amplitudes.

    @property
    def space(self) -> Space:
        """The space that its templates cover."""
        return self.bank.space

    @cached_property
    def finer(self) -> np.ndarray:
        """The finer templates round a crossing, as `finer_shifts` gives them."""
        return finer_shifts(self.bank, slots_of(self.segments))

    @cached_property
    def pairs(self) -> PairPlan:
        """The plan of its pairs of segments, for rescoring."""
        return PairPlan.of(self.bank, slots_of(self.segments), self.finer)


def build_stage(
    sft_times: SFTTimes, space: Space, setup: Setup, sweeps: bool, known: tuple[Segments, Metric] | None = None
) -> Stage:
    """Return the stage that those settings give, for SFTs at those times.

    `sweeps` is true for a first stage, which covers the whole space. `known` is the result of `segment_metric`, if the
    caller has it already.
    """
    segments, metric = known or segment_metric(sft_times, space, *setup.cut)
    bank = build_bank(space, metric, setup.mismatch, setup.lattice)
    coarse = coarsen(bank, segments, setup.coarse_mismatch)
    parts = _spin_down_parts(bank, coarse)
    wings = _wings(bank, coarse, parts)
    if setup.rescore:
        wings += 2 * MARGIN_BINS * bank.df
    demodulator: Demodulator = Dirichlet(bank.df, setup.terms)
    if setup.method == "resample":
        if sweeps:
            width = max(space.widths[0], bank.df)
            demodulator = Resampler.fastest(bank.df, sft_times.t_sft, width, wings, space.speed)
        else:
            demodulator = Resampler.fastest(bank.df, sft_times.t_sft, bank.df, 0, space.speed)
        bank = bank.with_df(demodulator.df)
    parts[0] = frequency_parts(space.widths[0], demodulator.capacity * bank.df, wings)
    return Stage(setup, segments, bank, coarse, demodulator, parts)


def frequency_parts(width: float, capacity: float, wings: float) -> float:
    """Return the parts to cut a band into, so that each with its `wings` fits a demodulator's `capacity`, all in Hz.

    Very wide wings would need ever more parts, so none is made narrower than a quarter of the capacity.
    """
    widest = max(capacity - wings, capacity / 4)
    return max(np.ceil(width / widest), 1)


def segment_metric(
    sft_times: SFTTimes, space: Space, start: float, count: int, length: float, weights: Weights, is_rough: bool = False
) -> tuple[Segments, Metric]:
    """Return the segments that `cut` gives, and their metric as `measure` gives it."""
    segments = cut(sft_times, start, count, length, weights)
    return segments, measure(sft_times, segments, space, is_rough)


def spin_steps(bank: TemplateBank) -> np.ndarray:
    """Return the bank's step [4] in each spin at a fixed place, which is infinite for a spin that is held."""
    steps = np.full(4, np.inf)
    steps[bank.free] = np.diag(bank.basis) / np.diag(bank.reduce[:, bank.free])
    return steps


def row_spans(coarse: CoarseGrid, widths: np.ndarray) -> np.ndarray:
    """Return what ranges [4] of the spins span in each segment's orthonormal coefficients: [segment, 4, spin]."""
    to_phase = spin_shift(coarse.frames.elapsed) / FACTORIALS[:, None]
    return np.abs(coarse.frames.from_phase @ to_phase) * widths


def _spin_down_parts(bank: TemplateBank, coarse: CoarseGrid) -> np.ndarray:
    """Return the parts [4] to cut each spin-down's range into, so that one part's rows and tracks can be held."""
    widths = bank.widths * [0, 1, 1, 1]
    steps = spin_steps(bank)
    rows_in_whole = (row_spans(coarse, widths)[:, 1:] / coarse.steps[1:, None]).max(axis=0)  # [coefficient, spin]
    row_bytes = 4 * 16384  # of a typical row of float32
    most_rows = np.clip(MAX_ROWS_BYTES / 2 / (len(coarse.segments) * row_bytes), 3, MAX_ROWS)
    is_held = ~np.isfinite(steps)
    rows_of_held = np.minimum(rows_in_whole[:, is_held].sum(axis=1), most_rows)
    if np.prod(np.floor(rows_of_held) + 1) > most_rows:  # no cut can help with those
        rows_in_whole[:, is_held] = 0
    rows_in_whole = np.ascontiguousarray(rows_in_whole)
    rows_along = np.where(is_held, 0, rows_in_whole.max(axis=0))
    return _cut_finer(np.ones(4), rows_in_whole, rows_along, widths / steps, float(most_rows), MAX_TRACKS)


@kernel
def _cut_finer(
    parts: np.ndarray,
    rows_in_whole: np.ndarray,
    rows_along: np.ndarray,
    tracks_along: np.ndarray,
    most_rows: float,
    most_tracks: int,
) -> np.ndarray:
    """Return `parts` [4], after cutting the widest spin-down ever finer until a part's rows and tracks are few enough.

    `rows_in_whole` [coefficient, spin] are the rows that each spin's whole range spans. `rows_along` [4] are the most
    of those for each free spin, and `tracks_along` [4] are its steps. The parts are floats, since those of a stage that
    a plan tries and rejects can be too many for an integer.
    """
    while True:
        rows = 1.0
        for spans in rows_in_whole:
            rows *= np.floor(spans[1] / parts[1] + spans[2] / parts[2] + spans[3] / parts[3]) + 1
        tracks = 1.0
        for spin in range(1, 4):
            tracks *= tracks_along[spin] / parts[spin] + 1
        if rows <= most_rows and tracks <= most_tracks:
            return parts

        along = rows_along if rows > most_rows else tracks_along
        widest = 0
        for spin in range(1, 4):
            if along[spin] / parts[spin] > along[widest] / parts[widest]:
                widest = spin
        if widest == 0 or parts[widest] > _MOST_PARTS:  # no free spin-down is left to cut
            return parts
        parts[widest] += 1 + parts[widest] // 8


def _wings(bank: TemplateBank, coarse: CoarseGrid, parts: np.ndarray) -> float:
    """Return how much wider, in Hz, a segment's rows are than the band of templates that they serve."""
    widths = bank.widths * [0, 1, 1, 1] / parts
    from_ref_time = (np.abs(spin_shift(coarse.frames.elapsed)[:, 0]) @ widths).max()
    segment_length = np.sqrt(3) / np.pi * coarse.frames.from_phase[:, 0, 0].max()  # the metric's root is pi T / sqrt(3)
    within_segment = widths[1] * segment_length / 2
    from_doppler = bank.space.spins[0, 1] * bank.grid.doppler_spread(coarse.cells)
    return float(from_ref_time + within_segment + from_doppler)
