"""A source's amplitude parameters, by least squares on its exact waveform.

Demodulated at a source, its signal in SFT j is g_j (A a_j + B b_j). Here a and b are the antenna patterns, g
turns strain into whitened values, and the complex (A, B) stand for h0, cosi, psi and phi0 (`Source.amplitudes`).
The noise has unit power.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cwslide.demod.track import demodulate, track
from cwslide.demod.whitened import SFTTimes, WhitenedSFTs
from cwslide.followup.maximise.frame import DERIVATIVE_STEP, SAME_PEAK, Frame, Freedom
from cwslide.followup.residual import Residual
from cwslide.signals.geometry import antenna
from cwslide.signals.source import Source


class Fit(NamedTuple):
    """A fitted source, and the data once it is subtracted."""

    source: Source
    residual: Residual


def gain(whitened: WhitenedSFTs, source: Source) -> np.ndarray:
    """Return g [SFT] = sqrt(t_sft / 2 S), for the noise S in the source's own bins. It is 0 where they are notched."""
    _, bins = track(whitened, source)
    return np.sqrt(whitened.along(bins).coloured(bins).sft_times.exposure / 2)


def response(whitened: WhitenedSFTs, source: Source) -> np.ndarray:
    """Return (g a, g b) [SFT, 2], the demodulated signal of a unit of each complex amplitude."""
    return antenna(whitened.sft_times.geometry, source.sky).T * gain(whitened, source)[:, None]


def signal_of(whitened: WhitenedSFTs, source: Source) -> np.ndarray:
    """Return a fitted source's demodulated signal [SFT].

    If its phase wanders, each stretch has its own fitted phase, but all have the same strength.
    """
    return response(whitened, source) @ source.amplitudes * _stretch_phases(whitened.sft_times, source)


def subtracted_signal(whitened: WhitenedSFTs, source: Source) -> np.ndarray:
    """Return the demodulated signal [SFT] that subtracting a source takes out, with each stretch's own strength."""
    gps = whitened.sft_times.epoch + whitened.sft_times.time
    return response(whitened, source) @ source.amplitudes * source.gain_at(gps)


def signal_derivatives(whitened: WhitenedSFTs, source: Source, frame: Frame) -> np.ndarray:
    """Return the derivatives [SFT, dimension] of `signal_of` along the axes of a frame that is centred on it.

    A step changes the phase, and on the sky also the antenna pattern. The mean phase is held.
    """
    geometry = whitened.sft_times.geometry
    from_phase = 1j * (frame.slopes @ frame.centre_axes) * signal_of(whitened, source)[:, None]
    nearby = frame.directions(frame.near_centre(DERIVATIVE_STEP * np.eye(frame.freedom.dimensions)))
    pattern_slopes = (antenna(geometry, nearby) - antenna(geometry, source.sky)) / DERIVATIVE_STEP
    factors = gain(whitened, source) * _stretch_phases(whitened.sft_times, source)
    from_pattern = source.amplitudes @ pattern_slopes * factors
    return from_phase + from_pattern.T


def telling_derivatives(whitened: WhitenedSFTs, source: Source, frame: Frame) -> np.ndarray:
    """Return the `signal_derivatives`, less the part that other amplitudes could mimic in each coherent stretch."""
    derivatives = signal_derivatives(whitened, source, frame)
    basis = response(whitened, source)
    basis = basis / (np.linalg.norm(basis) + 1e-300)
    stretches = whitened.sft_times.stretches
    norms = np.add.reduceat(basis[:, :, None] * basis[:, None], stretches[:-1])
    projections = np.add.reduceat(basis[:, :, None] * derivatives[:, None], stretches[:-1])
    amplitudes = np.linalg.pinv(norms, 1e-10) @ projections  # [stretch, 2, dimension]
    mimicked = np.einsum("sp,spd->sd", basis, np.repeat(amplitudes, np.diff(stretches), axis=0))
    return derivatives - mimicked


def _stretch_phases(sft_times: SFTTimes, source: Source) -> np.ndarray:
    """Return the phase factor [SFT] that was fitted to each SFT's stretch. It is 1 unless the phase wanders."""
    return np.exp(1j * np.angle(source.gain_at(sft_times.epoch + sft_times.time)))


def estimate(whitened: WhitenedSFTs, source: Source) -> Source:
    """Return `source` with the h0, cosi, psi and phi0 that fit its demodulated SFTs best.

    The source's own power is in the noise estimate that whitened them, so h0 is off by 1 to 3%. `fit` has no such bias.
    """
    basis = response(whitened, source)
    demodulated = demodulate(whitened, source)
    if len(whitened.sft_times.stretches) > 2:
        return _estimate_wandering(whitened.sft_times, source, basis, demodulated)
    return _with_amplitudes(source, np.linalg.lstsq(basis, demodulated, rcond=1e-5)[0])


def _estimate_wandering(
    sft_times: SFTTimes, source: Source, basis: np.ndarray, demodulated: np.ndarray, rounds: int = 10
) -> Source:
    """Return `source` with one polarisation for all the stretches, and a complex factor for each.

    The two are fitted in turn, from each circular and each linear polarisation, and the best start is kept.
    """
    starts = sft_times.stretches[:-1]
    unit = np.linalg.norm(basis) + 1e-300
    basis = basis / unit
    projections = np.add.reduceat(basis * demodulated[:, None], starts)  # [stretch, 2]
    norms = np.add.reduceat(basis[:, :, None] * basis[:, None], starts)  # [stretch, 2, 2]

    improved = np.array([[1, 1j], [1, -1j], [1, 0], [0, 1]])
    for _ in range(rounds):
        waves = improved  # [start, 2]
        power = np.einsum("tp,spq,tq->ts", waves.conj(), norms, waves).real + 1e-30  # [start, stretch]
        factors = waves.conj() @ projections.T / power
        total_norms = np.tensordot(np.abs(factors) ** 2, norms, 1)
        improved = np.einsum("tpq,tq->tp", np.linalg.pinv(total_norms), factors.conj() @ projections)
    explained = np.sum(np.abs(factors) ** 2 * power, axis=1)
    best = explained.argmax()

    signal_power = max(explained[best] - len(starts), 1)  # each factor also fits a unit of noise
    scale = np.sqrt(signal_power / power[best].sum()) * np.exp(1j * np.angle(factors[best, 0]))
    gains = factors[best] / scale
    from_gps = sft_times.epoch + sft_times.time[starts] - 0.01
    table = tuple(zip(from_gps.tolist(), gains.real.tolist(), gains.imag.tolist(), strict=True))
    return replace(_with_amplitudes(source, waves[best] * scale / unit), gains=table)


def fit(
    data: Residual, source: Source, freedom: Freedom | None = None, tolerance: float = 0.5, max_rounds: int = 10
) -> Fit:
    """Return `source` with its amplitudes fitted, and those phase parameters that `freedom` names.

    An estimate is subtracted, and corrected by what is left along its track, until a correction would gain less
    than `tolerance` in chi-squared. The subtraction is exact and the noise is measured after it, so neither the
    demodulator's approximations nor the source's own power biases the result.
    """
    source = estimate(data.whitened, source)
    if source.gains:
        return _fit_wandering(data, source, freedom)
    for _ in range(max_rounds):
        residual = data.without([source])
        source, gained = _corrected(residual.whitened, source, freedom)
        if gained < tolerance:
            break
        residual.release()
    return Fit(source, residual)


def _fit_wandering(data: Residual, source: Source, freedom: Freedom | None) -> Fit:
    """Return the `fit` for an estimate that has a factor in each stretch: one correction of each kind."""
    if freedom:
        left = data.without([source]).whitened
        frame = Frame.about(left.sft_times, source, freedom)
        step, _ = _real_least_squares(telling_derivatives(left, source, frame), demodulate(left, source))
        source = estimate(data.whitened, _stepped(frame, step))
    left = data.without([source]).whitened
    demodulated = demodulate(left, source) + subtracted_signal(left, source)
    source = _estimate_wandering(left.sft_times, source, response(left, source), demodulated)
    return Fit(source, data.without([source]))


def _stepped(frame: Frame, step: np.ndarray) -> Source:
    """Return the source that lies `step` [dimension] from a frame's centre, or as far that way as its peak reaches."""
    step = step / max(np.linalg.norm(step) / np.sqrt(SAME_PEAK), 1)
    return frame.source(frame.near_centre(step[None])[0])


def _corrected(residual: WhitenedSFTs, source: Source, freedom: Freedom | None) -> tuple[Source, float]:
    """Return a subtracted source after one Gauss-Newton step, and the step's gain in chi-squared."""
    basis = response(residual, source)
    design = np.hstack([basis, 1j * basis])
    if freedom:
        frame = Frame.about(residual.sft_times, source, freedom)
        design = np.hstack([design, signal_derivatives(residual, source, frame)])
    step, gained = _real_least_squares(design, demodulate(residual, source))
    amplitudes = source.amplitudes + step[:2] + 1j * step[2:4]
    if not freedom:
        return _with_amplitudes(source, amplitudes), gained

    moved = _stepped(frame, step[4:])
    cycles_ahead = track(residual, moved)[0] - track(residual, source)[0]
    mean_ahead = np.average(cycles_ahead, weights=residual.sft_times.weight)
    return _with_amplitudes(moved, amplitudes * np.exp(-2j * np.pi * mean_ahead)), gained


def _real_least_squares(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the real x that brings complex `design @ x` closest to `values`, and its gain in chi-squared."""
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    real_design = np.vstack([design.real, design.imag]) / norms
    solution = np.linalg.lstsq(real_design, np.concatenate([values.real, values.imag]), rcond=1e-4)[0]
    return solution / norms, 2 * float(np.sum((real_design @ solution) ** 2))


def _with_amplitudes(source: Source, amplitudes: np.ndarray) -> Source:
    if not amplitudes.any():
        return replace(source, h0=0.0)
    return source.with_amplitudes(amplitudes)
