"""Where the source of another search's candidate may be: within that search's mismatch, or within stated widths."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cwslide.signals.source import spin_shift
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.metric import Metric
from cwslide.stackslide.regions import bounds_of, cluster_mismatch, ranged_spins, region_mismatch
from cwslide.stackslide.space import Space
from cwslide.stackslide.tiling import tile


class Origin(Protocol):
    def bounds(self, space: Space, gps: float) -> np.ndarray:
        """As `regions.bounds_of`, with the spins at that time."""

    def points(self, space: Space, candidates: Candidates) -> np.ndarray:
        """[candidate, coordinate], in which a region has a radius of 1. The first axis is frequency."""

    @property
    def absorbs(self) -> float:
        """The squared distance of those points within which a candidate stands for another."""


@dataclass(frozen=True)
class LatticeOrigin:
    metric: Metric
    mismatch: float

    @property
    def _size(self) -> float:
        return region_mismatch(self.mismatch, is_first=False)

    @property
    def absorbs(self) -> float:
        return min(cluster_mismatch(self.mismatch) / self._size, 0.4)

    def bounds(self, space: Space, gps: float) -> np.ndarray:
        return bounds_of(tile(space, self.metric, self.mismatch), self._size, space, gps - self.metric.epoch)

    def points(self, space: Space, candidates: Candidates) -> np.ndarray:
        return self.metric.embed(candidates.sky, candidates.spins, space.ref_time) / np.sqrt(self._size)


@dataclass(frozen=True)
class BoxOrigin:
    """The region is the ellipsoid through the box's corners, so its faces have room for what is absorbed."""

    spins: np.ndarray  # half-widths [4] at the reference time
    sky: float  # radians
    absorbs: float = 0.02

    @property
    def _corner(self) -> float:
        return np.sqrt(np.count_nonzero(self.spins) + bool(self.sky)) + 0.15

    def bounds(self, space: Space, gps: float) -> np.ndarray:
        ranged = ranged_spins(space)
        matrix = np.zeros((7, len(ranged) + 3))
        widths = np.where(self.spins > 0, self.spins, 1e-9 * space.widths + 1e-60)
        matrix[:4, :-3] = (spin_shift(space.ref_time - gps) / widths[:, None])[:, ranged]
        matrix[4:, -3:] = np.eye(3) / max(self.sky, 1e-12)
        return matrix / self._corner

    def points(self, space: Space, candidates: Candidates) -> np.ndarray:
        spins = (candidates.spins - space.centre) / np.where(self.spins > 0, self.spins, 1e-9 * space.widths + 1e-60)
        return np.hstack([spins, candidates.sky / max(self.sky, 1e-12)]) / self._corner


def reach(origin: Origin, space: Space, sky: np.ndarray) -> np.ndarray:
    """How far the spins [4] at the reference time can be from a candidate's, at any of those directions."""
    bounds, ranged, furthest = origin.bounds(space, space.ref_time), ranged_spins(space), np.zeros(4)
    for tangents in np.linalg.svd(sky[:, None])[2][:, 1:]:
        root = np.linalg.qr(np.hstack([bounds[:, :-3], bounds[:, -3:] @ tangents.T]), mode="r")
        furthest[ranged] = np.maximum(furthest[ranged], np.linalg.norm(np.linalg.inv(root)[:-2], axis=1))
    return furthest
