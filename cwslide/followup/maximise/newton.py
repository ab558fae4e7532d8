"""Newton's method on the exact 2F, with its derivatives measured on a stencil of nearby templates."""

import itertools
from collections.abc import Callable

import numpy as np

from cwslide.followup.maximise.frame import Frame

Surface = Callable[[np.ndarray], np.ndarray]  # from points [point, coordinate] to their 2F

# The least curvature of 2F that a step assumes, over its height. It is 2 where the metric holds, but along
# a ridge the amplitudes make up for most of a step.
_FLATTEST = 0.005
_STENCIL = 0.15  # its radius in the root of mismatch: 2F falls by 2% there, so it is quadratic and far above rounding


def newton_climb(surface: Surface, frame: Frame, max_moves: int = 30) -> tuple[np.ndarray, float]:
    """Return the maximum [coordinate] that is nearest the frame's centre, and its 2F."""
    point = frame.origin
    height = float(surface(point)[0])
    for _ in range(max_moves):
        trials = _trial_points(surface, frame, point, height)
        values = surface(trials)
        gain = values.max() - height
        if gain > 0:
            point = trials[[values.argmax()]]
            height = float(values.max())
        if is_negligible(gain, height):
            break
    return point[0], height


def is_negligible(gain: float, two_f: float) -> bool:
    """Return whether a gain in 2F is under a tenth of the 1 that is a sigma, or within a loud peak's own errors."""
    return gain < 0.1 + 1e-4 * two_f


def _trial_points(surface: Surface, frame: Frame, point: np.ndarray, height: float) -> np.ndarray:
    """Return where Newton steps lead [trial, coordinate], from a cautious one to one that trusts a flat ridge."""
    gradient, curvature, axes = _expansion(surface, frame, point)
    least_curvatures = np.geomspace(0.5, _FLATTEST, 4) * height
    moves = gradient / np.maximum(curvature, least_curvatures[:, None])
    moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1)  # to a mismatch of 1 at most
    moves = np.vstack([moves, moves[1:] / 3])  # on a curved ridge, every full step may overshoot
    return frame.moved(point, moves @ axes.T)


def _expansion(surface: Surface, frame: Frame, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradient of 2F and minus its second derivative, along its principal axes [coordinate, dimension].

    They are those of a quadratic through a stencil of templates round the point.
    """
    n = frame.freedom.dimensions
    pairs = list(itertools.combinations_with_replacement(range(n), 2))
    arms = np.array([np.eye(n)[i] + np.eye(n)[j] for i, j in pairs])
    arms *= _STENCIL / np.linalg.norm(arms, axis=1, keepdims=True)
    offsets = np.vstack([np.zeros(n), arms, -arms])
    axes = frame.axes(point)[0]
    values = surface(frame.moved(point, offsets @ axes.T))

    products = [offsets[:, i] * offsets[:, j] for i, j in pairs]
    design = np.column_stack([np.ones(len(offsets)), offsets, *products])
    coefficients = np.linalg.lstsq(design, values)[0]
    gradient = coefficients[1 : n + 1]
    upper = np.zeros((n, n))
    upper[np.triu_indices(n)] = coefficients[n + 1 :]
    curvature, rotation = np.linalg.eigh(-upper - upper.T)
    curvature = np.maximum(curvature, _FLATTEST * values.max() + 1e-9)
    return gradient @ rotation, curvature, axes @ rotation
