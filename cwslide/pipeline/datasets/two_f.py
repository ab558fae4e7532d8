"""2F at any set of templates, with as much of the work shared between them as the demodulators can."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from cwslide.demod.dirichlet import REUSE_BINS, Dirichlet
from cwslide.demod.interface import Demodulator
from cwslide.demod.spectrum import spectra
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.demod.zoom import ZoomResampler
from cwslide.pipeline.datasets.loud_stars import is_loud, whitened_beside
from cwslide.pipeline.datasets.selection import Selection
from cwslide.pipeline.datasets.strip_reader import StripKey, StripReader, batch_size, batches, without_drift
from cwslide.pipeline.datasets.templates import Templates
from cwslide.pipeline.settings.values import KernelTerms
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import Source, spin_shift
from cwslide.simd import LANES


class Options(Selection):
    """How 2F is computed, and from which of the data."""

    method: Literal["resample", "dirichlet"] | None = None
    dirichlet_terms: KernelTerms


class Rows(NamedTuple):
    """Templates as the demodulators want them: in rows of equal length, along which only the frequency changes."""

    members: np.ndarray  # [row, bin], indices into the flat templates
    df: float  # Hz between a row's bins


def two_f(reader: StripReader, templates: Templates, options: Options) -> np.ndarray:
    """Return 2F, summed over the segments, in the shape of the templates."""
    flat = templates.flattened()
    rows, demodulator = plan_rows(reader, templates, options)
    n_bins = rows.members.shape[1]
    job = _Job(reader, flat.take(rows.members[:, 0]), n_bins, demodulator, options)

    by_row = np.empty(rows.members.shape, np.float32)
    groups = list(reader.grouped(flat.take(rows.members[:, n_bins // 2])))
    for key, members in groups:
        by_row[members] = job.compute(key, members)
    if reader.preprocessing.sqrt_sn is None:
        loudest = [_loudest(by_row, members) for _, members in groups]
        peaks = [(float(by_row[at]), flat.source(rows.members[at])) for at in loudest]
        stars = loud_star_of_each(reader, [key for key, _ in groups], peaks)
        for (key, members), star in zip(groups, stars, strict=True):
            if star:
                by_row[members] = job.compute(key, members, star)

    values = np.empty(flat.size)
    values[rows.members] = by_row
    return values.reshape(templates.shape)


def find_rows(templates: Templates, resolution: float) -> Rows:
    """Return templates sorted by place, and as rows of evenly spaced frequency if all of them form such rows.

    Otherwise each is a row by itself. A frequency may be off its row's spacing by a thousandth of `resolution` in Hz.
    """
    flat = templates.flattened().values
    freq = flat["freq"]
    names = ["f1dot", "f2dot", "f3dot", "ref_time", *ORBIT, "delta", "alpha"]  # the last is the slowest to change
    others = [flat[name] for name in names if name in flat and np.ptp(templates.values[name]) > 0]
    order = np.lexsort([freq, *others])
    singly = Rows(order[:, None], resolution)

    is_like_first = np.ones(len(order), bool)
    for value in others:
        is_like_first &= value == value[order[0]]
    n_bins = np.count_nonzero(is_like_first)
    if n_bins == 1 or len(order) % n_bins:
        return singly
    index = order.reshape(-1, n_bins)
    df = float(freq[index[0, -1]] - freq[index[0, 0]]) / (n_bins - 1)
    unevenness = np.ptp(freq[index] - df * np.arange(n_bins), axis=1).max()
    is_mixed = any(np.ptp(value[index], axis=1).any() for value in others)
    if df == 0 or is_mixed or unevenness > resolution / 1000:
        return singly
    return Rows(index, df)


def shortened(rows: Rows, longest: int) -> Rows:
    """Return the rows cut into equal parts of at most `longest` bins. The last part may overlap the one before."""
    whole = rows.members.shape[1]
    n_parts = -(-whole // longest)
    n_bins = -(-whole // n_parts)
    starts = np.minimum(n_bins * np.arange(n_parts), whole - n_bins)
    columns = starts[:, None] + np.arange(n_bins)
    return Rows(rows.members[:, columns].reshape(-1, n_bins), rows.df)


def faster_method(n_bins: int, segments: int = 1) -> str:
    """Return the faster demodulator. Resampling has a fixed cost for each segment, which only a long row repays."""
    return "resample" if n_bins > 100_000 * segments else "dirichlet"


def plan_rows(reader: StripReader, templates: Templates, options: Options) -> tuple[Rows, Demodulator]:
    """Return the templates as rows that each fit in one strip and in one batch, and the demodulator for those."""
    start, end = reader.span
    rows = find_rows(templates, resolution=1 / (end - start))
    rows = shortened(rows, int(reader.steps[0] / rows.df) + 1)
    method = options.method or faster_method(rows.members.shape[1], options.segments)
    if method == "resample":
        resampler = ZoomResampler(rows.df, reader.catalog.t_sft, templates.speed)
        return shortened(rows, batch_size(options.segments)), resampler
    # Templates share a reading of the kernel over half the distance that a search allows, which quarters the loss.
    dirichlet = Dirichlet(rows.df, options.dirichlet_terms, REUSE_BINS / 2)
    return shortened(rows, batch_size(options.segments + reader.n_sfts / LANES**2)), dirichlet


def _loudest(by_row: np.ndarray, members: np.ndarray) -> tuple[int, int]:
    """Return the row and the bin of the greatest value in some rows."""
    member, column = divmod(int(by_row[members].argmax()), by_row.shape[1])
    return members[member], column


def loud_star_of_each(
    reader: StripReader, keys: list[StripKey], peaks: list[tuple[float, Source]]
) -> list[Source | None]:
    """Return for each strip the loudest of the loud stars that it holds, or None. `peaks` are 2F and its template."""
    by_loudness = sorted(peaks, key=lambda peak: -peak[0])
    loud = [star for value, star in by_loudness if is_loud(value, reader.n_sfts)]
    return [next((star for star in loud if reader.holds(key, star)), None) for key in keys]


def _drift_bins(reader: StripReader, key: StripKey, gps: np.ndarray) -> np.ndarray:
    """Return the bins by which a strip's central track drifts within an SFT, at some GPS times."""
    f1dot = spin_shift(gps - reader.middle)[:, 1] @ key.spins
    return f1dot * reader.catalog.t_sft**2


def drifts_fast(reader: StripReader, key: StripKey) -> bool:
    """Return whether a strip's track drifts more within an SFT than the 1/8 bin to which `spin_steps` rounds."""
    drift_bins = _drift_bins(reader, key, np.array([*reader.span, reader.middle]))
    return bool(np.abs(drift_bins).max() > 1 / 8)


def _steadied(reader: StripReader, key: StripKey, star: Source | None) -> WhitenedSFTs:
    """Return a strip's SFTs without the drift that its central track has within each."""
    whitened = _whitened(reader, key, star)
    gps = whitened.sft_times.epoch + whitened.sft_times.time
    return without_drift(whitened, _drift_bins(reader, key, gps))


def _whitened(reader: StripReader, key: StripKey, star: Source | None) -> WhitenedSFTs:
    return reader.kept(whitened_beside, key, star) if star else reader.whitened(key)


@dataclass(frozen=True)
class _Job:
    """Rows of `n_bins` whose 2F is wanted. `firsts` has the first template of each."""

    reader: StripReader
    firsts: Templates
    n_bins: int
    demodulator: Demodulator
    options: Options

    def compute(self, key: StripKey, members: np.ndarray, star: Source | None = None) -> np.ndarray:
        """Return 2F [row, bin] for some rows that share a strip, in which a loud `star` is not to count as noise."""
        if isinstance(self.demodulator, Dirichlet) and drifts_fast(self.reader, key):
            whitened = self.reader.kept(_steadied, key, star)
        else:
            whitened = _whitened(self.reader, key, star)
        whitened = replace(whitened, sft_times=self.options.weighted(whitened.sft_times))
        runs = self.options.runs(whitened.sft_times)

        templates = self.firsts.take(members)
        place = templates.place
        spins = templates.spins_at(self.reader.middle)
        values = np.empty((len(members), self.n_bins), np.float32)
        # A vector of bins costs about what the track does in each SFT, and a segment's request as much as 256 SFTs.
        values_each = self.reader.n_sfts * (1 + self.n_bins / LANES) + len(runs) * (self.n_bins + LANES**2)
        for batch in batches(len(members), values_each):
            values[batch] = self._summed(whitened, place[batch], spins[batch], runs)
        return values

    def _summed(self, whitened: WhitenedSFTs, place: np.ndarray, spins: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Return the 2F [row, bin] of rows, summed over runs of SFTs [segment, 2]."""
        by_segment = spectra(
            whitened,
            self.demodulator,
            np.tile(place, (len(runs), 1)),
            np.tile(spins, (len(runs), 1)),
            self.reader.middle,
            self.n_bins,
            np.repeat(runs, len(place), axis=0),
        )
        return by_segment.reshape(len(runs), len(place), self.n_bins).sum(axis=0, dtype=float)
