"""The posterior's density and the likelihood, with stand-ins whose every value can be worked by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from cwslide.followup.estimation import likelihood, posterior
from cwslide.followup.estimation.likelihood import Likelihood
from cwslide.followup.estimation.posterior import Density, Priors
from cwslide.followup.maximise.frame import Frame, Freedom
from cwslide.signals.geometry import polarisation_basis
from tests.followup.star import STAR, WHITENED, complex_normal, plain_frame
from tests.helpers import ASD

BEST = replace(STAR, f1dot=2.0, cosi=0.3, psi=0.6)
MATCH = np.array([3 + 4j, -2j, 1.5])
# Its "draws" are 0.4 sigmas above the mean, or 0.3 of the way through the range.
FIXED_DRAWS = SimpleNamespace(
    normal=lambda mean=0.0, sigma=1.0, size=None: np.full(size, mean + 0.4 * sigma),
    random=lambda size: np.full(size, 0.3),
    uniform=lambda low, high, size: np.full(size, low + 0.3 * (high - low)),
    gumbel=lambda size: np.arange(size, dtype=float),
    vonmises=lambda mean, concentration: mean + 1 / concentration,
)


def density(**priors):
    """Return a density in one fitted direction and one held parameter, which is 2 at the peak and spans 1 to 5."""
    frame = SimpleNamespace(
        centre=BEST,
        centre_axes=np.array([[1, 0], [0.7, 0], [0, 0.2], [0, 0]]),
        log_volume=0.9,
        freedom=Freedom((0, 1), sky=False),
        templates=lambda points: plain_frame(1).templates(np.zeros((len(points), 4))),
    )
    directions = np.diag([0.5, 0.3])
    uncertainty = SimpleNamespace(
        frame=frame, held={"f1dot": (1.0, 5.0)}, fitted=directions[:1], directions=directions, points=lambda m: m
    )
    matched = SimpleNamespace(
        match=lambda points, cosi, psi: (np.tile(MATCH, (len(points), 1)), np.full(len(points), 0.25)),
        unit=0.1,
        mean_phase=lambda points: np.full(len(points), 2.0),
    )
    return Density(matched, uncertainty, Priors(**priors))


@pytest.mark.parametrize(("name", "prior"), [("uniform", 0.25 / 0.1), ("log_uniform", 1 / 3)])
def test_the_density_has_the_jacobians_of_h0_and_of_the_sphere(name, prior):
    """The trial moves by (2, 2), which is a step of (1, 0.6), and (0.7, 0.12) on the tangent plane."""
    expected = np.prod(special.i0([15, 6, 4.5])) * np.exp(-4.5) * prior * (1 + 0.7**2 + 0.12**2) ** -1.5
    assert density(h0_prior=name)(np.array([[2, 0.75, 3, 0.2, 0.5]])) == pytest.approx([np.log(expected)])
    assert density().log_volume == pytest.approx(np.log(0.5 * 4 * 0.3) + 0.9)


@pytest.mark.parametrize(
    ("column", "low", "high"),
    [(0, -4, 4), (1, 0, 1), (2, 2, 8), (3, -0.1, 0.4), (4, 0.6 - np.pi / 4, 0.6 + np.pi / 4)],
)
def test_the_density_ends_at_the_priors_and_at_the_edge_of_the_peak(column, low, high):
    trials = np.tile([0, 0.25, 3, 0.2, 0.5], (4, 1))
    trials[:, column] = [low - 0.01, low + 0.01, high - 0.01, high + 0.01]
    assert np.isfinite(density(h0=(0.5, 2), cosi=(-0.1, 0.4))(trials)).tolist() == [False, True, True, False]


def test_a_range_of_psi_that_was_typed_counts_as_a_whole_period():
    assert Priors(psi=(-0.785, 0.785)).allows_any_psi and not Priors(psi=(-0.78, 0.78)).allows_any_psi


@pytest.mark.parametrize(
    ("h0", "snr"),
    [((0, np.inf), np.sqrt(3 * 31.25 - 4) + 0.4), ((5, 9), 20.15), ((1, 2), 7.85), ((1, 1.1), 4.34)],
)
def test_walkers_start_at_the_fitted_snr_or_just_inside_the_prior(h0, snr):
    anywhere, near = density(h0=h0, psi=(0.0, 1.0)).start(FIXED_DRAWS, walkers=2, tries=2)
    assert near == pytest.approx([0.2, 0.3, snr, 0.304, 0.604])
    assert anywhere == pytest.approx([0.2, 0.3, snr, -0.4, 0.3])


@pytest.mark.parametrize(("psi", "periods"), [(0.7, 0), (0.8, 1), (-0.8, -1)])
def test_a_trial_becomes_a_source_with_psi_in_its_usual_period(psi, periods):
    found = density().parameters(np.array([[2, 0.75, 3, 0.2, psi]]), FIXED_DRAWS)
    phi0 = (np.arctan2(4, 3) + 1 / 15 - 2 + periods * np.pi) % (2 * np.pi)
    expected = {"f1dot": 4, "h0": 0.75, "cosi": 0.2, "psi": psi - periods * np.pi / 2, "phi0": phi0, "alpha": 2}
    assert {name: found[name][0] for name in expected} == pytest.approx(expected)


def test_each_chain_is_worth_half_the_samples_and_none_is_drawn_twice_needlessly(monkeypatch):
    asked = []

    def run_chain(density, start, samples, rng):
        asked.append(samples)
        return SimpleNamespace(log_evidence=0.0, trials=np.arange(60.0).reshape(20, 3, 1))

    plain = SimpleNamespace(log_volume=0.0, start=lambda rng: None, parameters=lambda trials, rng: {"x": trials[:, 0]})
    monkeypatch.setattr(posterior, "run_chain", run_chain)
    monkeypatch.setattr(posterior, "Density", lambda *_: plain)
    monkeypatch.setattr(posterior, "_subtract", lambda data, source: (source, data))
    monkeypatch.setattr(posterior, "estimate", lambda whitened, source: source)
    monkeypatch.setattr(posterior.Uncertainty, "of", lambda *_: SimpleNamespace(frame=None))
    monkeypatch.setattr(posterior.Likelihood, "of", lambda *_: None)
    peaks = [SimpleNamespace(source=STAR, two_f=100.0)]
    box = SimpleNamespace(wedge=None)
    drawn = posterior.sample(SimpleNamespace(whitened=WHITENED), peaks, None, box, None, 50, np.random.default_rng(0))
    assert asked == [25] and len(set(drawn.samples["x"])) == 50


def test_the_match_is_the_normalised_product_of_the_waveform_and_the_data():
    rng = np.random.default_rng(0)
    tensor = rng.normal(size=(5, 6))
    data = complex_normal(rng, 5)
    slopes = rng.normal(size=(4, 5))
    frame = plain_frame(1, sky=True)
    point = frame.near_centre(np.array([[0.3, 0.2, -0.1]]))
    made = Likelihood(frame, slopes, tensor.T * data, np.array([0, 2]), tensor.T @ tensor, 0.3, None)
    (match,), (h0_per_snr,) = made.match(point, np.array([0.4]), np.array([0.3]))

    amplitudes = replace(STAR, h0=1.0, cosi=0.4, psi=0.3, phi0=0.0).amplitudes
    wave = tensor @ (amplitudes @ polarisation_basis(frame.directions(point))[0]) * np.exp(1j * point[0] @ slopes)
    snr = np.sqrt(2) * np.linalg.norm(wave)
    assert match == pytest.approx(2 * np.array([np.vdot(wave[:2], data[:2]), np.vdot(wave[2:], data[2:])]) / snr, 1e-5)
    assert h0_per_snr == pytest.approx(0.3 / snr)


def test_the_likelihood_has_enough_chunks_and_counts_strain_in_units_of_the_noise():
    frame = Frame.about(WHITENED.sft_times, STAR, Freedom((0,), sky=False))
    made = Likelihood.of(WHITENED, STAR, frame, min_chunks=120)
    assert made.sums.shape == (6, 240) and made.unit == pytest.approx(ASD / np.sqrt(1800 * 960), rel=1e-5, abs=0)


def test_another_template_sees_a_signal_turned_and_through_the_sinc(monkeypatch):
    monkeypatch.setattr(likelihood, "track", lambda whitened, source: source)
    monkeypatch.setattr(likelihood, "subtracted_signal", lambda *_: 3.0)
    assert likelihood._demodulated_signal(None, (0.45, 7.7), (0.2, 7.2)) == pytest.approx(3j * 2 / np.pi)
