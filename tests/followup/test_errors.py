"""Errors, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide.demod.whitened import Preprocessing, prepare
from cwslide.followup.estimation.amplitude import response
from cwslide.followup.estimation.errors import (
    Uncertainty,
    flat_error,
    h0_error,
    held_names,
    held_ranges,
    rms_h0_error,
    split_directions,
)
from cwslide.followup.maximise.frame import Freedom
from cwslide.followup.maximise.orbit_steps import ALONG, FASTER, OUTWARD
from cwslide.followup.maximise.peak import climb, two_f_of
from cwslide.signals.geometry import antenna
from cwslide.signals.injector import snr_squared
from tests.followup.star import MIDDLE, STAR, WHITENED, YEAR, at_time
from tests.helpers import ASD, DAY, SCO_X1, binary_space, make_data, space

SPAN = 10 * DAY
SNR = 20.0


def with_snr(source, snr=SNR):
    times = WHITENED.sft_times
    return replace(source, h0=source.h0 * snr / np.sqrt(snr_squared(source, times.geometry, times.exposure)))


def errors_of(source, freedom, where, whitened=WHITENED):
    return Uncertainty.of(whitened, with_snr(source), SNR**2, freedom, where).errors


@given(st.floats(-10, 10))
def test_a_directed_search_has_the_errors_of_a_polynomial_fit_at_any_reference_time(years):
    """The antenna pattern spreads the signal a little unevenly in time, hence 3%."""
    source = at_time(STAR, MIDDLE + years * YEAR)
    errors = errors_of(source, Freedom((0, 1), sky=False), space((99, 101), (-1e-9, 0)))
    f1dot_error = np.sqrt(180) / (np.pi * SPAN**2 * SNR)
    freq_error = np.hypot(np.sqrt(3) / (np.pi * SPAN * SNR), f1dot_error * years * YEAR)
    assert (errors["freq"], errors["f1dot"]) == pytest.approx((freq_error, f1dot_error), rel=0.03, abs=0)
    assert errors["alpha"] == errors["delta"] == errors["f2dot"] == 0


@pytest.mark.parametrize("years", [-9, 4])
def test_only_the_frequency_feels_the_reference_time_when_the_sky_is_free(years):
    fit = (Freedom((0, 1), sky=True), space((99, 101), (-1e-9, 0)))
    near = errors_of(STAR, *fit)
    far = errors_of(at_time(STAR, MIDDLE + years * YEAR), *fit)
    for name in ("alpha", "delta", "f1dot"):
        assert far[name] == pytest.approx(near[name], rel=1e-3, abs=0)
    assert far["freq"] == pytest.approx(near["f1dot"] * abs(years) * YEAR, rel=0.05)


@pytest.mark.parametrize("coherence", [np.inf, 2 * DAY])
def test_a_step_of_one_sigma_costs_the_exact_two_f_one(coherence):
    """In stretches it costs more, as their noise widens the errors."""
    source = with_snr(STAR)
    whitened = prepare(make_data(10, 99.95, 0.1, [source]), Preprocessing(ASD, coherence=coherence))
    freedom = Freedom((0, 1), sky=True)
    two_f = climb(whitened, source, freedom).two_f
    uncertainty = Uncertainty.of(whitened, source, 100.0, freedom, space((99, 101), (-1e-9, 0)))
    frame = uncertainty.frame
    for step in uncertainty.fitted:
        either_side = [two_f_of(whitened, frame.source(point)) for point in frame.near_centre(np.array([step, -step]))]
        assert two_f - np.mean(either_side) == pytest.approx(1 + whitened.sft_times.extra_dof / 100, rel=0.08)


def test_a_held_spin_down_has_the_error_of_its_range_and_passes_it_on():
    source = replace(at_time(STAR, MIDDLE - 5 * YEAR), f1dot=-1e-14)
    errors = errors_of(source, Freedom((0,), sky=False), space((99, 101), (-2e-14, 0)))
    assert errors["f1dot"] == pytest.approx(2e-14 / np.sqrt(12), rel=1e-6, abs=0)
    assert errors["freq"] == pytest.approx(errors["f1dot"] * 5 * YEAR, rel=0.01)


@pytest.mark.parametrize("name", ["f2dot", "f3dot"])
def test_a_held_spin_stays_in_its_range_however_uncertain_the_direction(name):
    """In two days the direction is known to some degrees, over which the sky is far from flat."""
    whitened = prepare(make_data(2, 100, 0.01, seed=0), ASD)
    source = at_time(STAR, MIDDLE - 9 * YEAR)
    free = Freedom((0, 1), sky=True)
    fixed = errors_of(source, free, space((99, 101), (-1e-9, 0)), whitened)
    held = errors_of(source, free, space((99, 101), (-1e-9, 0), **{name: (-1e-31, 1e-31)}), whitened)
    for other in ("alpha", "delta", "freq", "f1dot"):
        assert held[other] == pytest.approx(fixed[other], rel=0.02, abs=0)


@pytest.mark.parametrize("orbits", [0, 300, -4000])
def test_tasc_is_as_uncertain_as_the_period_makes_it(orbits):
    source = replace(STAR, **SCO_X1, f1dot=0.0, asini=2.0, period=68000.0, tasc=MIDDLE + orbits * 68000.0)
    where = binary_space((99, 101), {"asini": [1, 3], "period": [67999.95, 68000.05], "tasc": source.tasc})
    asini_error = np.sqrt(2) / (2 * np.pi * 100 * SNR)
    own_error = asini_error / 2.0 * 68000 / (2 * np.pi)
    held = errors_of(source, Freedom((0,), False, (OUTWARD, ALONG)), where)
    expected = (asini_error, 0.1 / np.sqrt(12), np.hypot(own_error, orbits * 0.1 / np.sqrt(12)))
    assert (held["asini"], held["period"], held["tasc"]) == pytest.approx(expected, rel=0.1)
    fitted = errors_of(source, Freedom((0,), False, (OUTWARD, ALONG, FASTER)), where)
    period_error = own_error * np.sqrt(12) * 68000 / SPAN
    expected = (period_error, np.hypot(own_error, orbits * period_error))
    assert (fitted["period"], fitted["tasc"]) == pytest.approx(expected, rel=0.1)


def test_a_parameter_is_held_if_it_has_a_range_and_is_not_fitted():
    assert held_ranges(space((99, 101), (-1, 0), (0, 2)), Freedom((0, 1), True)) == {"f2dot": (0, 2)}
    where = binary_space((99, 101), {"asini": 2, "period": [5e4, 5e4 + 1e-6], "tasc": MIDDLE})
    assert list(held_ranges(where, Freedom((0,), False, (ALONG,)))) == ["period"]
    source = replace(STAR, **SCO_X1, asini=2.0, period=5e4, tasc=MIDDLE)
    errors = errors_of(source, Freedom((0,), False), where)
    assert errors["asini"] == 0 and errors["tasc"] < 1e-6 and errors["period"] == pytest.approx(1e-6 / 3**0.5, rel=1e-3)
    assert flat_error(1, 0, 2) == pytest.approx(1 / np.sqrt(3))


def test_fitted_directions_and_ridges_are_a_gaussians_conditional_and_regression():
    information = np.array([[400.0, 100], [100, 900]])
    fitted, ridges = split_directions(information, np.array([[0, 5.0]]))
    assert np.abs(fitted) == pytest.approx(np.array([[0.05, 0]]))
    assert ridges == pytest.approx(np.array([[-0.05, 0.2]]))
    assert np.abs(split_directions(np.zeros((1, 1)), np.zeros((0, 1)))[0]) == 2  # no wider than a peak


@pytest.mark.parametrize("cosi", [0.1, 0.5, -0.7, 0.99])
def test_h0s_error_is_that_of_a_posterior_on_a_grid(cosi):
    source = with_snr(replace(STAR, cosi=cosi))
    pattern = antenna(WHITENED.sft_times.geometry, source.sky)
    gram = (pattern * WHITENED.sft_times.exposure) @ pattern.T * source.h0**2
    grid_cosi, psi = np.meshgrid(np.linspace(-0.998, 0.998, 500), np.linspace(0, np.pi / 2, 120, endpoint=False))
    plus = (1 + grid_cosi**2) / 2
    cross = -1j * grid_cosi
    waves = np.stack(
        [plus * np.cos(2 * psi) - cross * np.sin(2 * psi), plus * np.sin(2 * psi) + cross * np.cos(2 * psi)]
    )
    norm = np.sqrt(np.einsum("pij,pq,qij->ij", waves.conj(), gram, waves).real)
    match = np.abs(np.einsum("pij,p->ij", waves.conj(), gram @ source.amplitudes / source.h0)) / norm
    weights = np.exp((match**2 - SNR**2) / 2) / (match * norm)  # after the integrals over phi0 and h0
    variance = np.average((match / norm - 1) ** 2 + norm**-2, weights=weights)
    assert h0_error(WHITENED, source) / source.h0 == pytest.approx(np.sqrt(variance), rel=0.06)


def test_h0s_error_follows_from_the_covariance_of_the_circular_amplitudes():
    source = with_snr(STAR)
    basis = response(WHITENED, source) * source.h0
    circular = np.array([[1, 1j], [1, -1j]])
    covariance = circular @ np.linalg.inv(basis.T @ basis) @ circular.conj().T
    expected = rms_h0_error(circular @ source.amplitudes / source.h0, covariance)
    assert h0_error(WHITENED, source) / source.h0 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("weak", "strong", "slope", "scatter"),
    [(0.1j, 3, 0.5, 0.05), (0.35 - 0.2j, 1.5, 1.5j, 0.05), (3j, 4, 0.9j, 0.3), (1.2, 1.5j, 0.6, 0.3)],
)
def test_the_rms_of_h0_is_that_of_a_quadrature_for_correlated_amplitudes(weak, strong, slope, scatter):
    """The prior of the weak amplitude is flat in the root of its modulus. The draws are good to about 0.5%."""
    sigma = 0.25
    roots = np.linspace(np.sqrt(max(abs(weak) - 1, 0)), np.sqrt(abs(weak) + 1), 121)
    roots = (roots[1:] + roots[:-1]) / 2
    weaks = np.outer(roots**2, np.exp(2j * np.pi * np.arange(120) / 120)).reshape(-1, 1)
    nodes, node_weights = np.polynomial.hermite.hermgauss(3)
    strongs = strong + slope * (weaks - weak) + scatter * np.add.outer(nodes, 1j * nodes).ravel()
    weights = np.exp(-(np.abs(weaks - weak) ** 2) / sigma**2) * np.outer(node_weights, node_weights).ravel()
    h0 = (np.abs(strongs) ** 0.5 + np.abs(weaks) ** 0.5) ** 2 / 2
    fitted_h0 = (abs(strong) ** 0.5 + abs(weak) ** 0.5) ** 2 / 2
    expected = np.sqrt(np.average((h0 - fitted_h0) ** 2, weights=weights * np.abs(strongs) ** -1.5))

    root = np.array([[slope * sigma, scatter], [sigma, 0]])
    found = rms_h0_error(np.array([strong, weak]), root @ root.conj().T, draws=60_000)
    assert found == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize(("spins", "held"), [((0, 1), ["f2dot"]), ((0, 1, 2), [])])
def test_only_a_parameter_with_a_range_that_was_not_fitted_is_named_as_held(spins, held):
    where = space((99, 101), (-1e-9, 0), (0, 1e-19))
    source = replace(STAR, f2dot=5e-20)
    assert held_names(source, errors_of(source, Freedom(spins, sky=True), where), where) == held
