"""Newton's method, on surfaces that are known."""

import numpy as np
import pytest

from cwslide.followup.maximise import newton
from tests.followup.star import on_first_axis, plain_frame


def test_the_stencil_measures_a_quadratic_exactly():
    slope = np.array([3.0, -7])
    bend = np.array([[90.0, 20], [20, 50]])
    asked = []

    def surface(points):
        asked.append(points)
        return 100 + points[:, :2] @ slope - np.sum(points[:, :2] @ bend * points[:, :2], axis=1) / 2

    frame = plain_frame(1, 1)
    gradient, curvature, axes = newton._expansion(surface, frame, frame.origin)
    assert axes[:2] @ gradient == pytest.approx(slope)
    assert axes[:2] * curvature @ axes[:2].T == pytest.approx(bend)
    assert np.linalg.norm(asked[0], axis=1) == pytest.approx([0] + [0.15] * 6)


def test_on_a_ramp_the_trials_run_from_cautious_to_a_mismatch_of_one():
    def ramp(points):
        return 200 + 3 * points[:, 0]

    frame = plain_frame(1)
    assert newton._expansion(ramp, frame, frame.origin)[1] == pytest.approx([0.005 * 200.45])
    trials = newton._trial_points(ramp, frame, frame.origin, 200.0)
    assert trials == pytest.approx(on_first_axis(0.03, 0.1392, 0.6463, 1, 0.0464, 0.2154, 1 / 3), abs=1e-4)


@pytest.mark.parametrize(("trials", "top"), [([5, 5.2, 5.3, 9], 5.3), ([5, 4, 9], 5)])
def test_a_climb_ends_once_it_gains_next_to_nothing_and_takes_no_loss(monkeypatch, trials, top):
    left = iter(trials)
    monkeypatch.setattr(newton, "_trial_points", lambda *_: on_first_axis(-1, next(left)))
    point, height = newton.newton_climb(lambda points: 100 + points[:, 0], plain_frame(1))
    assert (point[0], height) == (top, 100 + top)
