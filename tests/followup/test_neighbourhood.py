"""The approximate sum of 2F near a template, its derivatives, and the rules of the climb."""

from dataclasses import replace

import numpy as np
import pytest

from cwslide.demod.whitened import prepare
from cwslide.followup.maximise import neighbourhood
from cwslide.followup.maximise.frame import Freedom
from cwslide.followup.maximise.neighbourhood import Neighbourhood
from cwslide.followup.maximise.peak import runs_between, two_f_in
from tests.followup.star import STAR, complex_normal, on_first_axis, plain_frame
from tests.helpers import ASD, make_data


def derivatives(function, size, step=1e-4):
    """Return the gradient and minus the Hessian at the origin, by central differences."""
    arms = step * np.eye(size)
    gradient = np.array([function(a) - function(-a) for a in arms]) / (2 * step)
    second = [[function(a - b) + function(b - a) - function(a + b) - function(-a - b) for a in arms] for b in arms]
    return gradient, np.array(second) / (4 * step**2)


def test_at_its_centre_the_sum_is_the_exact_one_under_uneven_weights():
    whitened = prepare(make_data(2, 99.95, 0.1, [STAR]), ASD)
    exposure = whitened.sft_times.exposure * np.random.default_rng(0).uniform(0.1, 3, 192)
    whitened = replace(whitened, sft_times=replace(whitened.sft_times, exposure=exposure))
    bounds = np.array([60, 108, 148])
    near = Neighbourhood.of(whitened, STAR, Freedom((0,), False), bounds, min_chunks=4)
    excess, _, _ = near._expansion(near.frame.origin)
    assert excess[0] + 8 == pytest.approx(two_f_in(whitened, STAR, runs_between(bounds)).sum(), rel=1e-3)
    # The last SFT of the longer segment opens a fifth interval, in each of the two detectors.
    assert (near.dof, near.slopes.shape, near.size) == (8, (2, 10, 4), 20)


def test_the_expansion_has_the_derivatives_of_the_sum():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(3, 5, 4)).astype(np.float32)
    amplitudes = complex_normal(rng, 3, 5, 2).astype(np.complex64)
    point = rng.normal(size=4)

    def total(offset):
        return np.sum(np.abs(np.sum(amplitudes * np.exp(-1j * slopes @ (point + offset))[..., None], axis=1)) ** 2)

    excess, gradient, curvature = Neighbourhood(plain_frame(1), slopes, amplitudes, 12)._expansion(point[None])
    expected_gradient, expected_curvature = derivatives(total, 4)
    assert excess[0] == pytest.approx(total(0) - 12, abs=1e-3)
    assert gradient[0] == pytest.approx(expected_gradient, abs=1e-3)
    assert curvature[0] == pytest.approx(expected_curvature, abs=1e-3)


def test_a_newton_step_is_that_of_the_sum_on_the_sphere(monkeypatch):
    frame = plain_frame(1, sky=True)
    point = frame.near_centre(np.array([[0.2, 0.3, -0.4]]))
    slope = np.array([3.0, -5, 7, 4])
    bend = np.diag([30.0, 40, 50, 60]) + 4
    monkeypatch.setattr(Neighbourhood, "_expansion", lambda *_: (np.array([80.0]), np.array([slope]), np.array([bend])))
    (axes,) = frame.axes(point)

    def total(steps):
        (moved,) = frame.moved(point, axes @ steps)
        offset = moved - point[0]
        return 80 + slope @ offset - offset @ bend @ offset / 2

    gradient, curvature = derivatives(total, 3)
    (excess,), (step,), (spread,) = Neighbourhood(frame, None, None, 4)._newton(point)
    assert excess == pytest.approx(total(np.zeros(3)))
    assert step == pytest.approx(axes @ np.linalg.solve(curvature, gradient), abs=1e-6)
    assert spread @ spread.T == pytest.approx(2 * axes @ np.linalg.inv(curvature) @ axes.T, abs=1e-6)


def test_a_flat_sum_is_given_a_least_curvature(monkeypatch):
    flat = (np.array([80.0]), on_first_axis(3), np.zeros((1, 4, 4)))
    monkeypatch.setattr(Neighbourhood, "_expansion", lambda *_: flat)
    _, step, _ = Neighbourhood(plain_frame(1), None, None, 4)._newton(on_first_axis(0))
    assert step == pytest.approx(on_first_axis(3 / (0.05 * 80)))


def climbed(monkeypatch, height, step, starts, depth=10.0):
    """Return the maxima of a climb on a line whose Newton steps are all `step`, and the places tried in each round."""
    tried = []

    def newton(_, points):
        tried.append(points[:, 0].tolist())
        return height(points[:, 0]), on_first_axis(*[step] * len(points)), np.zeros((len(points), 4, 1))

    monkeypatch.setattr(Neighbourhood, "_newton", newton)
    maxima = Neighbourhood(plain_frame(1), None, None, 4).climb(on_first_axis(*starts), depth)
    return maxima.points[:, 0].tolist(), tried[1:]


def test_a_step_is_limited_and_is_cut_to_a_third_after_it_overshoots(monkeypatch):
    found, tried = climbed(monkeypatch, lambda x: 100 - (x - 1.35) ** 2, 2.0, [0])
    assert np.ravel(tried[:3]) == pytest.approx([1, 2, 1 + 1 / 3])
    assert found == pytest.approx([1.35], abs=0.02)


def test_a_point_rests_once_its_step_is_a_twentieth_of_the_resolution(monkeypatch):
    assert not climbed(monkeypatch, np.ones_like, 0.027, [0])[1]
    assert climbed(monkeypatch, np.ones_like, 0.028, [0])[1]


def test_points_that_cannot_catch_up_are_dropped(monkeypatch):
    found, tried = climbed(monkeypatch, lambda x: 100 - x, 0.5, [78, 76, 0, 9, 11])
    assert tried[0] == pytest.approx([0.5, 9.5, 11.5, 76.5])
    assert found == [0, 9]


def test_points_within_the_resolution_are_taken_for_one(monkeypatch):
    found, tried = climbed(monkeypatch, lambda x: 100 - x, 0.1, [3.8, 4, 4.3, 4.9])
    assert tried[0] == pytest.approx([3.9, 4.4, 5])
    assert found == [3.8, 4.9]


def test_a_polarisation_that_a_segment_cannot_see_has_no_degrees_of_freedom():
    pattern = np.array([[0.3, 0.1], [0.2, -0.5], [0.4, 0.6], [0.3, 0.7]])
    mixed, dof = neighbourhood._orthonormal(pattern, np.array([0, 3, 4]))
    assert mixed[:3].T @ mixed[:3] == pytest.approx(2 * np.eye(2))
    assert mixed[3] ** 2 == pytest.approx([0, 2]) and dof == 6
