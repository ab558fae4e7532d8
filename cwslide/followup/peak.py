"""The local maximum of the coherent 2F, and the errors that its curvature gives."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cwslide.demod.band import Band
from cwslide.demod.dirichlet import Dirichlet
from cwslide.demod.spectrum import spectra
from cwslide.signals.geometry import EARTH_SPIN, angles
from cwslide.stackslide.tiling import Tiling

TERMS = 64  # of the Dirichlet kernel: truncation then takes 0.3% of a detection's 2F
_STEPS = (0.3, 0.2, 0.1, 0.1)  # of the stencil, in the root of mismatch
_MAX_MOVES = 24
_WORTH_A_CLIMB = 0.6  # of the height so far


@dataclass(frozen=True)
class Peak:
    sky: np.ndarray  # [3]
    spins: np.ndarray  # [4]
    two_f: float
    errors: np.ndarray  # one sigma in alpha, delta and the four spins; 0 for those not searched


def coherent_two_f(
    band: Band, sky: np.ndarray, spins: np.ndarray, ref_time: float, sfts: np.ndarray | None = None
) -> np.ndarray:
    """2F [template] over all of a band's data, or over runs of its SFTs [template, 2]."""
    return spectra(band, Dirichlet(1.0, TERMS, 0.0), sky, spins, ref_time, 1, sfts)[:, 0].astype(float)


def maximise(band: Band, tiling: Tiling, sky: np.ndarray, spins: np.ndarray) -> Peak:
    """Climb from a template of the coherent stage's `tiling`."""
    plane, side = tiling.grid.chart.to_plane(sky[None])
    start = np.concatenate([tiling.coordinates(sky[None], spins[None])[0], plane[0]])[: tiling.dimensions]
    surface = _Surface(band, tiling, int(side[0]))
    top, height = _climb(surface, start)
    for rival_surface, rival in _rivals(surface, top):
        if rival_surface.two_f(rival[None])[0] > _WORTH_A_CLIMB * height:
            rival, rival_height = _climb(rival_surface, rival)
            if rival_height > height:
                surface, top, height = rival_surface, rival, rival_height
    found_sky, found_spins = surface.physical(top[None])
    return Peak(found_sky[0], found_spins[0], height, _errors(surface, top, height))


@dataclass(frozen=True)
class _Surface:
    """2F over the lattice's coordinates, on one side of the sky chart, where a peak is roughly round."""

    band: Band
    tiling: Tiling
    side: int

    def physical(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tiling, n_free = self.tiling, len(self.tiling.free)
        if tiling.space.is_directed:
            sky = tiling.space.sky_at(*np.zeros((2, len(points))))
        else:
            chart, plane = tiling.grid.chart, points[:, n_free:]
            sky, outside = chart.to_sky(plane, np.full(len(points), self.side))
            # Beyond the rim the surface folds over onto the other side, so a climb can cross it.
            over = outside > 0
            folded = 2 * chart.to_plane(sky[over])[0] - plane[over]
            sky[over] = chart.to_sky(folded, np.full(len(folded), -self.side))[0]
        return sky, tiling.spins_at(sky, points[:, :n_free])

    def two_f(self, points: np.ndarray) -> np.ndarray:
        return coherent_two_f(self.band, *self.physical(points), self.tiling.space.ref_time)

    def expand(self, centre: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient of 2F, and the eigenvalues and eigenvectors of minus its Hessian.

        Flat or rising directions are given a little downward curvature, which bounds steps and errors.
        """
        n = len(centre)
        pairs = list(itertools.combinations_with_replacement(range(n), 2))
        unit = np.eye(n)
        arms = np.array([unit[i] if i == j else (unit[i] + unit[j]) / np.sqrt(2) for i, j in pairs])
        offsets = step * np.vstack([np.zeros(n), arms, -arms])
        values = self.two_f(centre + offsets)
        design = np.column_stack([np.ones(len(offsets)), offsets, *(offsets[:, i] * offsets[:, j] for i, j in pairs)])
        fit = np.linalg.lstsq(design, values)[0]
        upper = np.zeros((n, n))
        upper[np.triu_indices(n)] = fit[n + 1 :]
        curvature, axes = np.linalg.eigh(-upper - upper.T)
        return fit[1 : n + 1], np.maximum(curvature, 0.05 * values.max() + 1e-9), axes


def _rivals(surface: _Surface, top: np.ndarray) -> Iterator[tuple[_Surface, np.ndarray]]:
    """Places far from a peak, by the metric, where the same signal may stand higher."""
    tiling = surface.tiling
    if not tiling.space.is_directed:  # near the rim the metric barely tells the two sides apart
        yield replace(surface, side=-surface.side), top
    # The antenna pattern has two harmonics of the day, and so can make up for a frequency that is up to four off.
    freq, (low, high) = surface.physical(top[None])[1][0, 0], tiling.space.spins[0]
    for shift in np.array([-4, -3, -2, -1, 1, 2, 3, 4]) * EARTH_SPIN / (2 * np.pi):
        if low <= freq + shift <= high:
            yield surface, top + np.eye(len(top))[0] * shift * tiling.reduce[0, 0]


def _climb(surface: _Surface, point: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton steps with a line search, on a stencil that shrinks each time they stop gaining."""
    height, level = float(surface.two_f(point[None])[0]), 0
    for _ in range(_MAX_MOVES):
        gradient, curvature, axes = surface.expand(point, _STEPS[level])
        move = axes @ (gradient @ axes / curvature)
        trials = point + np.outer([0.25, 0.5, 1.0, 1.5], move / max(1.0, np.linalg.norm(move)))
        values = surface.two_f(trials)
        gain = values.max() - height
        if gain > 0:
            point, height = trials[values.argmax()], float(values.max())
        level += gain < 2e-3 * height
        if level == len(_STEPS):
            break
    return point, height


def _errors(surface: _Surface, top: np.ndarray, height: float) -> np.ndarray:
    """The log likelihood is F, so the covariance is twice the inverse of minus the Hessian of 2F."""
    _, curvature, axes = surface.expand(top, float(np.clip(2 / np.sqrt(height + 1), 0.1, 0.3)))
    arms = (axes * np.sqrt(2 / curvature)).T
    sky, spins = surface.physical(top + np.vstack([np.zeros(len(top)), arms, -arms]))
    offsets = np.column_stack([*angles(sky), spins])
    offsets = offsets[1:] - offsets[0]
    offsets[:, 0] = (offsets[:, 0] + np.pi) % (2 * np.pi) - np.pi
    return np.sqrt(np.sum(offsets**2, axis=0) / 2)
