"""Local coordinates about one template, in which the phase is linear and distance is mismatch."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cwslide.demod.whitened import SFTTimes
from cwslide.followup.maximise import orbit_steps
from cwslide.signals.source import FACTORIALS, Source, spin_shift
from cwslide.stackslide.bank.metric import ANTENNA_METRIC, triangle
from cwslide.stackslide.bank.orbits import OrbitGrid
from cwslide.stackslide.bank.templates import TemplateBank
from cwslide.stackslide.candidates import Candidates

# The step of numerical derivatives, in the root of mismatch: far above rounding, and far within a peak.
DERIVATIVE_STEP = 0.01
# These two also bound the regions round listed candidates, so saved runs depend on them.
SAME_PEAK = 0.3  # the mismatch within which two climbs have ended on one peak; side lobes are beyond 1
PEAK_MISMATCH = 3.0  # the coherent mismatch within which a point is on a peak: its main lobe ends at pi^2 / 3


class Freedom(NamedTuple):
    """The phase parameters that a fit may vary. It holds the others."""

    spins: tuple[int, ...]  # 0 is freq, 1 is f1dot, and so on
    sky: bool
    orbit: tuple[int, ...] = ()  # the steps of `orbit_steps`

    @staticmethod
    def of(bank: TemplateBank) -> "Freedom":
        """Return the parameters that a template bank steps through."""
        orbit = []
        if isinstance(bank.grid, OrbitGrid):
            orbit = np.flatnonzero(bank.grid.is_resolved).tolist()
        return Freedom(tuple(bank.free), not bank.space.is_directed, tuple(orbit))

    @property
    def linear(self) -> int:
        """The number of free spins and steps of the orbit."""
        return len(self.spins) + len(self.orbit)

    @property
    def dimensions(self) -> int:
        """The number of free parameters."""
        return self.linear + 2 if self.sky else self.linear


@dataclass(frozen=True)
class Frame:
    """Coordinates for the templates near `centre`, which is their origin.

    A template's *offsets* from the centre are those of its free spins, its steps of orbit, and the three
    components of its direction. The spins are taken at the pivot, in the middle of the data, so nothing in a
    frame depends on the reference time.

    Its *coordinates* are `reduce @ offsets`. The first `freedom.linear` of them take in as much of the
    Earth's motion as spins can mimic, and their squares are mismatches. The last three are still the
    direction's offsets, and must keep it on the unit sphere. A *point* is an array of coordinates.
    """

    centre: Source
    freedom: Freedom
    slopes: np.ndarray  # [SFT, coordinate]: the phase's derivatives in radians, less their mean in each segment
    reduce: np.ndarray  # [coordinate, offset], upper triangular
    root: np.ndarray  # [coordinate, coordinate]: a point's mismatch is |root @ point|^2
    pivot: float  # GPS seconds

    @staticmethod
    def about(sft_times: SFTTimes, centre: Source, freedom: Freedom, bounds: np.ndarray | None = None) -> "Frame":
        """Return the frame for a sum of 2F over segments, which by default are the coherent stretches.

        Segment j holds the SFTs from bounds[j] up to bounds[j + 1].
        """
        if bounds is None:
            bounds = sft_times.stretches
        used = slice(bounds[0], bounds[-1])
        weight = sft_times.weight[used, None] / max(sft_times.weight[used].sum(), 1e-300)
        cycles, hertz = _derivatives(sft_times, used, centre, freedom)
        cycles = _less_segment_means(cycles, weight, bounds)

        # The metric is the sum of these rows' squares. The last two kinds keep it regular with few SFTs.
        n = freedom.linear
        between_sfts = cycles * np.sqrt(weight)
        within_sfts = hertz * sft_times.t_sft / np.sqrt(12) * np.sqrt(weight)
        floor = np.eye(n, n + 3) / _longest_offsets(centre, freedom, sft_times.t_sft)[:, None]
        metric_root = triangle(2 * np.pi * np.vstack([between_sfts, within_sfts, floor]))

        reduce = np.eye(n + 3)
        reduce[:n] = metric_root[:n]
        root = np.eye(n + 3)
        root[n:, n:] = triangle(np.vstack([metric_root[n:, n:], np.sqrt(ANTENNA_METRIC) * np.eye(3)]))
        slopes = 2 * np.pi * cycles @ np.linalg.inv(reduce)
        return Frame(centre, freedom, slopes, reduce, root, middle_of(sft_times))

    @property
    def origin(self) -> np.ndarray:
        """The centre, as an array [1, coordinate]."""
        return np.zeros((1, len(self.root)))

    def coordinates(self, templates: Candidates) -> np.ndarray:
        """Return the points [template, coordinate] of some templates."""
        spins = (templates.spins - self.centre.spins)[:, self.freedom.spins]
        offsets = [spins @ self._spins_to_pivot.T]
        if self.freedom.orbit:
            steps = orbit_steps.steps_to(self.centre.place[3:], self.pivot, templates.place[:, 3:], self._keeps_asini)
            offsets.append(steps[:, self.freedom.orbit])
        offsets.append(templates.sky - self._sky)
        return np.hstack(offsets) @ self.reduce.T

    def templates(self, points: np.ndarray, value: float | np.ndarray = 0.0) -> Candidates:
        """Return the templates at `points` [point, coordinate], with spins at the centre's reference time."""
        offsets = points @ self._to_offsets.T
        n_spins = len(self.freedom.spins)
        spins = np.tile(self.centre.spins, (len(points), 1))
        spins[:, self.freedom.spins] += offsets[:, :n_spins] @ np.linalg.inv(self._spins_to_pivot).T
        place = self.directions(points)
        if self.centre.asini:
            steps = np.zeros((len(points), len(orbit_steps.ALL_STEPS)))
            steps[:, list(self.freedom.orbit)] = offsets[:, n_spins:-3]
            orbits = orbit_steps.stepped(self.centre.place[3:], self.pivot, steps, self._keeps_asini)
            place = np.hstack([place, orbits])
        return Candidates.of(place, spins, value)

    def source(self, point: np.ndarray) -> Source:
        """Return the source at one point [coordinate]."""
        return source_at(self.templates(point[None]), self.centre.ref_time)

    def directions(self, points: np.ndarray) -> np.ndarray:
        """Return the unit vectors [point, 3] towards `points`."""
        return self._sky + points[:, -3:]

    def mismatch(self, offsets: np.ndarray) -> np.ndarray:
        """Return the mismatch [...] across differences of points [..., coordinate]."""
        return np.sum((offsets @ self.root.T) ** 2, axis=-1)

    def axes(self, points: np.ndarray) -> np.ndarray:
        """Return orthogonal steps [point, coordinate, dimension] of unit mismatch, tangent to the sphere."""
        n = self.freedom.linear
        axes = np.tile(np.eye(n + 3, self.freedom.dimensions), (len(points), 1, 1))
        if self.freedom.sky:
            sky = self.directions(points)
            farthest_axis = np.eye(3)[np.abs(self._sky).argmin()]
            tangent = np.cross(sky, farthest_axis)
            tangents = np.stack([tangent, np.cross(sky, tangent)], axis=2)
            lengths = np.linalg.qr(self.root[n:, n:] @ tangents, mode="r")
            axes[:, n:, n:] = tangents @ np.linalg.inv(lengths)
        return axes

    @cached_property
    def centre_axes(self) -> np.ndarray:
        """The `axes` [coordinate, dimension] at the centre."""
        return self.axes(self.origin)[0]

    def moved(self, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return `points + offsets` [point, coordinate], brought back onto the sphere."""
        points = points + offsets
        sky = self.directions(points)
        points[:, -3:] = sky / np.linalg.norm(sky, axis=1, keepdims=True) - self._sky
        return points

    def near_centre(self, steps: np.ndarray) -> np.ndarray:
        """Return the points [point, coordinate] that lie `steps` [point, dimension] along the `centre_axes`."""
        return self.moved(self.origin, steps @ self.centre_axes.T)

    def with_last_spins(self, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return `points` with the highest free spins at exactly `offsets` [point, spin] from the centre's.

        The offsets are at the reference time. The lower spins make up for the change.
        """
        n_spins = len(self.freedom.spins)
        last = slice(n_spins - offsets.shape[1], n_spins)
        missing = offsets @ self._spins_to_pivot[last, last].T - points @ self._to_offsets[last].T
        points = points.copy()
        points[:, last] += missing @ self.reduce[last, last].T
        return points

    @property
    def log_volume(self) -> float:
        """The log of the volume of offsets that a unit cube of steps along the `centre_axes` covers."""
        n = self.freedom.linear
        on_sky = self.centre_axes[n:, n:]
        log_area = np.linalg.slogdet(on_sky.T @ on_sky).logabsdet / 2
        return float(log_area - np.log(np.diag(self.reduce)).sum())

    @property
    def mirror(self) -> np.ndarray:
        """The centre's mirror image [coordinate], in the plane that the Earth's motion lies closest to."""
        least_resolved = np.linalg.svd(self.root[-3:, -3:]).Vh[-1]
        reflection = -2 * (self._sky @ least_resolved) * least_resolved
        return np.concatenate([np.zeros(self.freedom.linear), reflection])

    @cached_property
    def _sky(self) -> np.ndarray:
        return self.centre.sky

    @cached_property
    def _to_offsets(self) -> np.ndarray:
        return np.linalg.inv(self.reduce)

    @cached_property
    def _spins_to_pivot(self) -> np.ndarray:
        """The matrix that carries offsets of the free spins from the reference time to the pivot."""
        free = list(self.freedom.spins)
        return spin_shift(self.pivot - self.centre.ref_time)[free][:, free]

    @property
    def _keeps_asini(self) -> bool:
        return orbit_steps.OUTWARD not in self.freedom.orbit


def middle_of(sft_times: SFTTimes) -> float:
    """Return the GPS time midway between the start and the end of the data."""
    return sft_times.epoch + sum(sft_times.span) / 2


def source_at(templates: Candidates, ref_time: float) -> Source:
    """Return the first of some templates as a source."""
    return Source.at(templates.place[0], templates.spins[0], ref_time)


def template_of(source: Source, value: float = 0.0) -> Candidates:
    """Return a source as one template, whose sum of 2F is `value`."""
    return Candidates.of(source.place[None], source.spins[None], value)


def cycles_per_spin(elapsed: np.ndarray) -> np.ndarray:
    """Return the phase in cycles [..., 4] of a unit of each spin k after t seconds: t^(k + 1) / (k + 1)!."""
    return elapsed[..., None] ** np.arange(1, 5) / FACTORIALS


def longest_chunk(source: Source, isolated: float = 4 * 3600.0) -> float:
    """Return the seconds over which a nearby template's phase stays in step with that of `source`.

    It is `isolated` for a star with no orbit: by default a sixth of a turn of the Earth.
    """
    if source.asini:
        return min(isolated, source.period / 16)
    return isolated


def _derivatives(sft_times: SFTTimes, used: slice, centre: Source, freedom: Freedom) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives [SFT, offset] of the phase in cycles, and of the frequency in Hz."""
    pivot = middle_of(sft_times)
    position = sft_times.geometry.position[:, used].T
    velocity = sft_times.geometry.velocity[:, used].T
    elapsed = sft_times.time[used] + (sft_times.epoch - pivot) + position @ centre.sky

    # A held spin is held at the reference time, so at the pivot it follows any higher one that is free.
    free = list(freedom.spins)
    to_pivot = spin_shift(pivot - centre.ref_time)
    spins_per_offset = to_pivot[:, free] @ np.linalg.inv(to_pivot[free][:, free])
    spins_per_offset[free] = np.eye(len(free))  # which rounding would spoil
    hertz_per_spin = spin_shift(elapsed)[:, 0]
    freq = (hertz_per_spin @ to_pivot @ centre.spins)[:, None]

    orbital = np.zeros((len(elapsed), 0))
    if freedom.orbit:
        light_time = orbit_steps.light_time_slopes(centre.place[3:], pivot, pivot + elapsed)
        orbital = -freq * light_time[:, freedom.orbit]

    cycles = np.hstack([cycles_per_spin(elapsed) @ spins_per_offset, orbital, freq * position])
    hertz = np.hstack([hertz_per_spin @ spins_per_offset, np.zeros_like(orbital), freq * velocity])
    if not freedom.sky:
        cycles[:, -3:] = 0
        hertz[:, -3:] = 0
    return cycles, hertz


def _less_segment_means(values: np.ndarray, weight: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return `values` [SFT, column] less their weighted mean in each segment, which its initial phase absorbs."""
    starts = bounds[:-1] - bounds[0]
    totals = np.maximum(np.add.reduceat(weight, starts), 1e-300)
    means = np.add.reduceat(values * weight, starts) / totals
    return values - np.repeat(means, np.diff(bounds), axis=0)


def _longest_offsets(centre: Source, freedom: Freedom, t_sft: float) -> np.ndarray:
    """Return the linear offsets that count as a whole cycle of phase, however little the data resolve them."""
    longest = 1 / cycles_per_spin(np.array(t_sft / 10))[list(freedom.spins)]
    if freedom.orbit:
        steps = orbit_steps.longest_steps(centre.place[3:])[list(freedom.orbit)]
        longest = np.append(longest, 2 * np.pi * steps)
    return longest
