"""The part of the next stage's bank that a candidate leads to, and the sizes of regions and clusters.

benchmarks/fit_survivors.py must be run again after a change to those sizes.
"""

from dataclasses import dataclass, replace
from math import gamma

import numpy as np

from cwslide.signals.source import spin_shift
from cwslide.stackslide.bank.grid import Points
from cwslide.stackslide.bank.metric import ANTENNA_METRIC, VECTOR, Metric, triangle
from cwslide.stackslide.bank.space import Space, ranged_spins
from cwslide.stackslide.bank.templates import TemplateBank
from cwslide.stackslide.bank.tracks import Ellipsoids, Tracks


def region_mismatch(mismatch: float, is_first: bool) -> float:
    """Return the mismatch from a candidate within which its source is sought, for a bank of that `mismatch`.

    Noise moves the loudest template by more than a cell, even of a very fine bank. The first stage has so many
    candidates that small regions pay: those that miss their source count towards its dismissal rate. Later stages can
    afford half as much again.
    """
    if is_first:
        return 0.4 + 2 * mismatch
    return 0.6 + 3 * mismatch


def holding_mismatch(mismatch: float, is_first: bool) -> float:
    """Return the mismatch within which a candidate leads to its source.

    It is more than `region_mismatch`, because regions are widened, and a template on a peak's slope can still cross.
    """
    return 1.25 * region_mismatch(mismatch, is_first)


def cluster_mismatch(mismatch: float) -> float:
    """Return the mismatch within which a candidate absorbs quieter ones, in a bank of that `mismatch`.

    It takes in at least the nearest templates, which on A_4* are twice the mismatch away. In a very fine bank it takes
    in the top of the peak, whose width does not shrink with the bank's step.
    """
    return max(2.2 * mismatch, 0.14 + 0.7 * mismatch)


@dataclass(frozen=True)
class Region:
    """An ellipsoid of a bank's templates, which can be centred on any candidate. `shape` is as in `Ellipsoids`."""

    bank: TemplateBank
    shape: np.ndarray

    def points(self, place: np.ndarray) -> tuple[np.ndarray, Points]:
        """Return the number of the place that each point is for, and the bank's points round each place."""
        return self.bank.grid.around(place, np.linalg.inv(self.shape[-3:, -3:]))

    def tracks(self, points: Points, place: np.ndarray, spins: np.ndarray) -> Tracks:
        """Return the templates at each point that are round that point's candidate (`place`, `spins`), each once."""
        within = Ellipsoids(self.bank.metric.vectors(place, points.place), spins, self.shape)
        return self.bank.tracks(points, self.bank.space.spins, within)

    @property
    def extents(self) -> np.ndarray:
        """The number of lattice steps across the region in each free spin, at its central place."""
        n = len(self.bank.free)
        return 2 * np.diag(self.shape)[:n] / np.diag(self.bank.basis)


def region_between(previous: TemplateBank, size: float, following: TemplateBank) -> Region:
    """Return the templates of `following` that cover all within the mismatch `size` of a candidate of `previous`.

    Where the stages use different data, the region is carried to the later time and so grows.
    """
    return region_within(bounds_of(previous, size, following.space, following.metric.time), following)


def bounds_of(previous: TemplateBank, size: float, space: Space, time: float) -> np.ndarray:
    """Return a matrix B such that |B @ offset| = 1 where an offset's mismatch in `previous` is `size`.

    Offsets are in the space's ranged spins at `time` seconds from the epoch, and in the place's vector.
    """
    ranged = ranged_spins(space)
    units = np.eye(len(ranged) + 3)
    metric = previous.metric
    freq = space.centre[0]
    rows = [metric.root @ linear_part(metric, time, ranged, freq) / np.sqrt(size)]
    if metric.plane:
        extents = 1 / np.linalg.norm(rows[0][:, -3:], axis=0)
        rows[0][:, -3:] = rows[0][:, -3:] @ metric.plane.carried(metric.epoch + time, extents)
        # However little a stage resolves, its source is in the space.
        widths = replace(metric.plane, time=metric.epoch + time).widths
        rows.append(units[-3:] / (2 * widths + 1e-6 * extents)[:, None])
    elif space.is_directed:
        rows.append(units[-3:] * 1e12)  # the direction cannot move
    else:
        rows.append(units[-3:] * np.sqrt(ANTENNA_METRIC / size))
    # A spin-down that was held at the middle of its range can be anywhere in it. One that was tied is off by as much
    # as the others allow.
    widths = space.widths
    if previous.tie:
        widths[3] = 2 * previous.tie.error * np.sqrt(max(size / previous.mismatch, 1))
    for i, spin in enumerate(ranged):
        if spin not in previous.free:
            rows.append(units[[i]] / widths[spin])
    return np.vstack(rows)


def region_within(bounds: np.ndarray, following: TemplateBank) -> Region:
    """Return the region of offsets with |bounds @ offset| <= 1, widened to reach their nearest templates.

    The two ellipsoids, of the offsets and of the bank's mismatch, are added in quadrature.
    """
    ranged = ranged_spins(following.space)
    freq = following.space.centre[0]
    spread = np.linalg.inv(triangle(bounds))
    units = np.eye(len(ranged) + 3)
    n = len(following.free)
    to_lattice = following.reduce @ linear_part(following.metric, following.metric.time, ranged, freq)
    cell = np.eye(n + 3)
    cell[n:, n:] = following.grid.unit
    of_offsets = np.vstack([to_lattice, units[-3:]]) @ spread
    return _region(following, np.hstack([of_offsets, cell * np.sqrt(following.mismatch)]))


def _region(bank: TemplateBank, spread: np.ndarray) -> Region:
    """Return the region whose shape is upper triangular, with shape @ shape.T = spread @ spread.T."""
    return Region(bank, triangle(spread[::-1].T).T[::-1, ::-1].copy())


def linear_part(metric: Metric, time: float, ranged: list[int], freq: float) -> np.ndarray:
    """Return the derivatives of `metric`'s x by the ranged spins at that time, and by the vector."""
    matrix = np.zeros((10, len(ranged) + 3))
    matrix[:4, : len(ranged)] = spin_shift(metric.time - time)[:, ranged]
    matrix[VECTOR, len(ranged) :] = freq * np.eye(3)
    return matrix


def ball_volume(dimensions: int) -> float:
    """Return the volume of a ball of unit radius in n dimensions, pi^(n / 2) / Gamma(n / 2 + 1)."""
    return np.pi ** (dimensions / 2) / gamma(dimensions / 2 + 1)
