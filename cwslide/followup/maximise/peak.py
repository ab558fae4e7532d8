"""The coherent 2F of any template, and the climb to its nearest peak.

Where the coherence is capped, "2F" here is the sum over the coherent stretches, less the mean that noise adds
beyond 4. So it estimates SNR^2 + 4 in either case.
"""

from dataclasses import dataclass, field

import numpy as np

from cwslide.data.runs import ranges
from cwslide.demod.dirichlet import DEFAULT_TERMS, Dirichlet
from cwslide.demod.interface import Demodulator
from cwslide.demod.spectrum import spectra
from cwslide.demod.track import TERMS
from cwslide.demod.whitened import SFTTimes, WhitenedSFTs
from cwslide.followup.maximise.frame import Frame, Freedom, template_of
from cwslide.followup.maximise.newton import Surface, newton_climb
from cwslide.signals.geometry import angles
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import SPINS, Source
from cwslide.stackslide.candidates import Candidates

_EXACT = Dirichlet(1.0, TERMS, 0.0)  # for single templates, so its frequency step is never used


@dataclass(frozen=True)
class Peak:
    """A local maximum of the coherent 2F."""

    source: Source  # its amplitudes mean nothing until they are fitted
    two_f: float
    # One sigma in each phase parameter, and 0 for a fixed one. `estimation.errors` finds them.
    errors: dict[str, float] = field(default_factory=dict)


def climb(whitened: WhitenedSFTs, start: Source, freedom: Freedom) -> Peak:
    """Return the maximum of the coherent 2F that is nearest `start`."""
    if not freedom.dimensions:
        return Peak(start, two_f_of(whitened, start))
    frame = Frame.about(whitened.sft_times, start, freedom)
    all_sfts = np.array([0, len(whitened.values)])
    top, two_f = newton_climb(_surface(whitened, frame, all_sfts, _EXACT), frame)
    return Peak(frame.source(top), two_f)


def climb_sum(whitened: WhitenedSFTs, start: Source, freedom: Freedom, bounds: np.ndarray) -> tuple[Source, float]:
    """Return the nearest maximum of the sum of 2F over segments, which are as in `Frame.about`, and that sum."""
    frame = Frame.about(whitened.sft_times, start, freedom, bounds)
    quick = Dirichlet(1.0, DEFAULT_TERMS, 0.0)
    top, total = newton_climb(_surface(whitened, frame, bounds, quick), frame)
    return frame.source(top), total


def _surface(whitened: WhitenedSFTs, frame: Frame, bounds: np.ndarray, demodulator: Demodulator) -> Surface:
    """Return the sum of 2F over the segments `bounds`, as a function of points in `frame`."""
    segments = runs_between(bounds)

    def total(points: np.ndarray) -> np.ndarray:
        templates = frame.templates(np.repeat(points, len(segments), axis=0))
        runs = np.tile(segments, (len(points), 1))
        two_f = coherent_two_f(whitened, templates, frame.centre.ref_time, runs, demodulator)
        return two_f.reshape(len(points), len(segments)).sum(axis=1)

    return total


def coherent_two_f(
    whitened: WhitenedSFTs,
    templates: Candidates,
    ref_time: float,
    sfts: np.ndarray | None = None,
    by: Demodulator = _EXACT,
) -> np.ndarray:
    """Return each template's 2F, over all the data or over its own run of SFTs `sfts` [template, (first, stop)]."""
    stretches = whitened.sft_times.stretches
    if len(stretches) == 2:
        return spectra(whitened, by, templates.place, templates.spins, ref_time, 1, sfts)[:, 0].astype(float)

    if sfts is None:
        sfts = np.tile(stretches[[0, -1]], (len(templates), 1))
    first = sfts[:, 0]
    stop = sfts[:, 1]
    # Cut each template's run where one stretch gives way to the next.
    template, stretch = ranges(np.searchsorted(stretches, first, "right") - 1, np.searchsorted(stretches, stop))
    piece_first = np.maximum(first[template], stretches[stretch])
    piece_stop = np.minimum(stop[template], stretches[stretch + 1])
    pieces = np.column_stack([piece_first, piece_stop])
    two_f = spectra(whitened, by, templates.place[template], templates.spins[template], ref_time, 1, pieces)[:, 0]
    excess = two_f - whitened.sft_times.dofs(pieces)
    return 4 + np.bincount(template, excess, len(templates))


def two_f_in(whitened: WhitenedSFTs, source: Source, runs: np.ndarray) -> np.ndarray:
    """Return one source's 2F [run] in each of some runs of SFTs [run, (first, stop)]."""
    copies = template_of(source)[np.zeros(len(runs), int)]
    return coherent_two_f(whitened, copies, source.ref_time, runs)


def two_f_of(whitened: WhitenedSFTs, source: Source) -> float:
    """Return one source's 2F over all the data."""
    return float(coherent_two_f(whitened, template_of(source), source.ref_time)[0])


def runs_between(bounds: np.ndarray) -> np.ndarray:
    """Return the runs of SFTs [run, (first, stop)] between consecutive `bounds`."""
    return np.column_stack([bounds[:-1], bounds[1:]])


def noise_factor(sft_times: SFTTimes, two_f: float) -> float:
    """Return the factor sqrt(1 + extra_dof / 2F), by which the noise of many stretches widens a peak's errors."""
    return float(np.sqrt(1 + sft_times.extra_dof / max(two_f, 4)))


def phase_parameters(is_binary: bool) -> tuple[str, ...]:
    """Return the names of the parameters that set a source's phase."""
    isolated = ("alpha", "delta", *SPINS)
    return isolated + ORBIT if is_binary else isolated


def phase_values(templates: Candidates) -> np.ndarray:
    """Return the values [template, parameter] of the `phase_parameters`."""
    return np.column_stack([*angles(templates.sky), templates.spins, templates.place[:, 3:]])


def offsets_of(templates: Candidates, origin: Source, wraps_tasc: bool = True) -> np.ndarray:
    """Return the templates' phase parameters [template, parameter] less those of `origin`.

    Angles are taken the shorter way round. If it `wraps_tasc`, so is tasc, which repeats with the period.
    """
    names = phase_parameters(bool(origin.asini))
    offsets = phase_values(templates) - [getattr(origin, name) for name in names]
    periods = {"alpha": 2 * np.pi, "argp": 2 * np.pi}
    if wraps_tasc:
        periods["tasc"] = origin.period
    for column, name in enumerate(names):
        if name in periods:
            offsets[:, column] -= periods[name] * np.rint(offsets[:, column] / periods[name])
    return offsets
