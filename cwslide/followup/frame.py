"""Coordinates about one point of the parameter space, in which the phase is linear."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cwslide.demod.band import Schedule
from cwslide.signals.source import FACTORIALS, Source, spin_shift
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.metric import ANTENNA_METRIC, triangle
from cwslide.stackslide.tiling import Tiling


class Freedom(NamedTuple):
    """The phase parameters that a fit may vary."""

    spins: tuple[int, ...]
    sky: bool

    @staticmethod
    def of(tiling: Tiling) -> "Freedom":
        return Freedom(tuple(tiling.free), not tiling.space.is_directed)

    @property
    def dimensions(self) -> int:
        return len(self.spins) + 2 * self.sky


@dataclass(frozen=True)
class Frame:
    """A point's coordinates are its free spins, with as much of the orbit as they absorb, and then its direction.

    Both count from the centre's. The first are scaled so that their squares are mismatches, for the segments that
    the frame was made for. The direction has three components, and stays on the sphere.
    """

    centre: Source
    freedom: Freedom
    slopes: np.ndarray  # [SFT in the segments, coordinate]: radians of phase, less their mean in the segment
    reduce: np.ndarray  # [coordinate, (free spin, direction)], upper triangular
    root: np.ndarray  # [coordinate, coordinate]: the mismatch is |root @ offset|^2

    @staticmethod
    def about(schedule: Schedule, centre: Source, freedom: Freedom, bounds: np.ndarray | None = None) -> "Frame":
        """Segment j is the SFTs from bounds[j] up to bounds[j + 1]. By default one segment has them all."""
        bounds = np.array([0, len(schedule.time)]) if bounds is None else bounds
        used, free, n = slice(bounds[0], bounds[-1]), list(freedom.spins), len(freedom.spins)
        position, velocity = schedule.geometry.position[:, used].T, schedule.geometry.velocity[:, used].T
        elapsed = schedule.time[used] + (schedule.epoch - centre.ref_time) + position @ centre.sky
        rates = spin_shift(elapsed)[:, 0]  # of the frequency, with each spin
        freq = (rates @ centre.spins)[:, None]
        cycles = np.hstack([(rates * elapsed[:, None] / [1, 2, 3, 4])[:, free], freq * position * freedom.sky])
        weight = schedule.weight[used, None] / max(schedule.weight[used].sum(), 1e-300)
        starts = bounds[:-1] - bounds[0]
        means = np.add.reduceat(cycles * weight, starts) / np.maximum(np.add.reduceat(weight, starts), 1e-300)
        cycles -= np.repeat(means, np.diff(bounds), axis=0)
        # What a single SFT resolves keeps the metric regular however few the segments hold.
        within = np.hstack([rates[:, free], freq * velocity * freedom.sky]) * schedule.t_sft / np.sqrt(12)
        least = np.eye(n, n + 3) * (0.1 * schedule.t_sft) ** (np.array(free) + 1.0)[:, None] / FACTORIALS[free, None]
        whole = triangle(2 * np.pi * np.vstack([cycles * np.sqrt(weight), within * np.sqrt(weight), least]))
        reduce, root = np.eye(n + 3), np.eye(n + 3)
        reduce[:n] = whole[:n]
        root[n:, n:] = triangle(np.vstack([whole[n:, n:], np.sqrt(ANTENNA_METRIC) * np.eye(3)]))
        return Frame(centre, freedom, 2 * np.pi * cycles @ np.linalg.inv(reduce), reduce, root)

    @cached_property
    def _sky(self) -> np.ndarray:
        return self.centre.sky

    def coordinates(self, templates: Candidates) -> np.ndarray:
        """[template, coordinate]"""
        spins = (templates.spins - self.centre.spins)[:, self.freedom.spins]
        return np.hstack([spins, templates.sky - self._sky]) @ self.reduce.T

    def templates(self, points: np.ndarray, value: float | np.ndarray = 0.0) -> Candidates:
        """The inverse of `coordinates`."""
        spins = np.tile(self.centre.spins, (len(points), 1))
        spins[:, self.freedom.spins] += (points @ np.linalg.inv(self.reduce).T)[:, :-3]
        return Candidates.of(self._sky + points[:, -3:], spins, value)

    def source(self, point: np.ndarray) -> Source:
        return source_at(self.templates(point[None]), self.centre.ref_time)

    def axes(self, points: np.ndarray) -> np.ndarray:
        """Steps [point, coordinate, dimension] along the sphere, at right angles and each of unit mismatch."""
        n = len(self.freedom.spins)
        axes = np.tile(np.eye(n + 3, self.freedom.dimensions), (len(points), 1, 1))
        if self.freedom.sky:
            sky = self._sky + points[:, n:]
            one = np.cross(sky, np.eye(3)[np.abs(self._sky).argmin()])
            pair = np.stack([one, np.cross(sky, one)], axis=2)
            axes[:, n:, n:] = pair @ np.linalg.inv(np.linalg.qr(self.root[n:, n:] @ pair, mode="r"))
        return axes

    def moved(self, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The sums [point, coordinate], brought back onto the sphere."""
        points = points + offsets
        sky = self._sky + points[:, -3:]
        points[:, -3:] = sky / np.linalg.norm(sky, axis=1, keepdims=True) - self._sky
        return points

    def near_centre(self, steps: np.ndarray) -> np.ndarray:
        """The points [point, coordinate] that lie those multiples [point, dimension] of the `axes` from the centre."""
        origin = np.zeros((1, len(self.root)))
        return self.moved(origin, steps @ self.axes(origin)[0].T)

    @property
    def mirror(self) -> np.ndarray:
        """The centre's image along the direction of the sky that the metric resolves least."""
        least = np.linalg.svd(self.root[-3:, -3:])[2][2]
        return np.concatenate([np.zeros(len(self.freedom.spins)), -2 * (self._sky @ least) * least])


def source_at(templates: Candidates, ref_time: float) -> Source:
    """The first of some templates."""
    return Source.at(templates.sky[0], templates.spins[0], ref_time)


def template_of(source: Source, value: float = 0.0) -> Candidates:
    return Candidates.of(source.sky[None], source.spins[None], value)
