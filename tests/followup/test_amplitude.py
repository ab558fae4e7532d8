"""The fit of amplitudes, on demodulated signals that are made by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.demod.track import track
from cwslide.followup.estimation import amplitude
from cwslide.followup.estimation.amplitude import response, signal_derivatives, signal_of, subtracted_signal
from cwslide.followup.maximise.frame import Frame, Freedom
from cwslide.signals.geometry import antenna
from tests.followup.star import MIDDLE, STAR, WHITENED, complex_normal, plain_frame
from tests.helpers import ASD, DAY, START

HALVES = replace(WHITENED, sft_times=replace(WHITENED.sft_times, coherence=5 * DAY))
WANDERING = replace(STAR, gains=((START, 0.0, 2.0), (MIDDLE, -0.3, 0.4)))


def test_a_signal_has_each_stretchs_phase_and_what_is_subtracted_has_its_strength_too():
    steady = STAR.amplitudes @ antenna(WHITENED.sft_times.geometry, STAR.sky) * np.sqrt(900) / ASD
    assert signal_of(HALVES, WANDERING) == pytest.approx(steady * np.repeat([1j, -0.6 + 0.8j], 480), rel=1e-5)
    assert subtracted_signal(HALVES, WANDERING) == pytest.approx(steady * np.repeat([2j, -0.3 + 0.4j], 480), rel=1e-5)


def test_the_derivatives_hold_both_the_phase_and_the_antenna_pattern():
    frame = replace(plain_frame(1, sky=True), slopes=np.random.default_rng(0).normal(size=(960, 4)))
    signal = signal_of(HALVES, WANDERING)
    found = signal_derivatives(HALVES, WANDERING, frame)
    for point, derivative in zip(frame.near_centre(1e-6 * np.eye(3)), found.T, strict=True):
        there = frame.source(point)
        turned = signal_of(HALVES, replace(WANDERING, alpha=there.alpha, delta=there.delta))
        expected = (turned * np.exp(1j * frame.slopes @ point) - signal) / 1e-6
        assert np.linalg.norm(derivative - expected) < 0.02 * np.linalg.norm(expected)


def test_telling_derivatives_are_what_a_fit_of_amplitudes_leaves_in_each_stretch(monkeypatch):
    derivatives = complex_normal(np.random.default_rng(0), 960, 2)
    monkeypatch.setattr(amplitude, "signal_derivatives", lambda *_: derivatives)
    basis = response(HALVES, STAR)
    left = amplitude.telling_derivatives(HALVES, STAR, None)
    for half in (slice(480), slice(480, None)):
        fitted = basis[half] @ np.linalg.lstsq(basis[half], derivatives[half])[0]
        assert left[half] == pytest.approx(derivatives[half] - fitted)


def test_a_wandering_fit_recovers_the_signal_and_takes_the_noise_off_its_strength():
    basis = response(HALVES, STAR)
    source = replace(WANDERING, h0=ASD / 100)
    signal = subtracted_signal(HALVES, source)
    found = amplitude._estimate_wandering(HALVES.sft_times, STAR, basis, signal, rounds=30)
    assert subtracted_signal(HALVES, found) == pytest.approx(signal, rel=1e-5)
    assert np.sum(np.abs(signal_of(HALVES, found)) ** 2) == pytest.approx(np.sum(np.abs(signal) ** 2) - 2)
    assert [gps for gps, _, _ in found.gains] == pytest.approx([START + 899.99, MIDDLE + 899.99], abs=1e-4, rel=0)
    assert found.gains[0][2] == pytest.approx(0, abs=1e-9)  # phi0 is that of the first stretch


def test_real_least_squares_gains_twice_the_power_that_it_explains():
    design = np.array([[2e-9, 0], [0, 3 + 4j], [0, 0]])
    solution, gained = amplitude._real_least_squares(design, np.array([6 + 5j, -6 - 8j, 7]))
    assert solution == pytest.approx([3e9, -2]) and gained == pytest.approx(2 * (36 + 100))


def test_a_correction_to_the_phase_is_limited():
    found = [amplitude._stepped(plain_frame(1), np.array([step])).freq for step in (0.15, -0.6)]
    assert found == pytest.approx([100.15, 100 - np.sqrt(0.3)])


@pytest.mark.parametrize("freedom", [None, Freedom((0,), sky=False)])
def test_one_correction_takes_up_a_small_error(monkeypatch, freedom):
    """The reference time is far from the data, so a step of frequency also turns their mean phase."""
    source = replace(STAR, ref_time=MIDDLE + 300 * DAY, f1dot=0.0)
    true = replace(source, h0=1.002 * STAR.h0, psi=STAR.psi + 0.001, phi0=STAR.phi0 + 0.002)
    if freedom:
        hertz = Frame.about(WHITENED.sft_times, source, freedom).source(np.array([0.002, 0, 0, 0])).freq - 100
        true = replace(true, freq=100 + hertz, phi0=true.phi0 + 2 * np.pi * hertz * 300 * DAY)

    def demodulated(other):
        return signal_of(WHITENED, other) * np.exp(
            2j * np.pi * (track(WHITENED, other)[0] - track(WHITENED, source)[0])
        )

    left = demodulated(true) - demodulated(source)
    monkeypatch.setattr(amplitude, "demodulate", lambda *_: left)
    found, gained = amplitude._corrected(WHITENED, source, freedom)
    assert np.linalg.norm(demodulated(found) - demodulated(true)) < 0.02 * np.linalg.norm(left)
    assert gained == pytest.approx(2 * np.linalg.norm(left) ** 2, rel=0.01)


def test_a_fit_is_corrected_until_it_gains_under_its_tolerance(monkeypatch):
    gains = [9, 0.51, 0.49, 0.1]
    monkeypatch.setattr(amplitude, "estimate", lambda whitened, source: source)
    monkeypatch.setattr(amplitude, "_corrected", lambda whitened, source, freedom: (source, gains.pop(0)))
    amplitude.fit(
        SimpleNamespace(whitened=None, without=lambda sources: SimpleNamespace(whitened=None, release=list)), STAR
    )
    assert gains == [0.1]
