"""The one-sigma errors of a source's parameters.

A parameter is of one of three kinds:

    fixed    The space gives it one value. Its error is 0.
    fitted   Its error comes from the Fisher matrix of the fitted signal, whatever its range in the space.
    held     It has a range, but one so narrow that a single template covers it. It stays at the middle, and
             has the error of a flat distribution over that range.

The fitted parameters make up for the held ones, and so share their errors. A period that is held, for example,
makes a tasc that lies N orbits from the data uncertain by N times as much.

All is worked out in a `Frame`, at the middle of the data, and only then carried to `ref_time` and `tasc`.
"""

from dataclasses import dataclass

import numpy as np

from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.estimation.amplitude import response, telling_derivatives
from cwslide.followup.maximise.edges import ranges_of
from cwslide.followup.maximise.frame import DERIVATIVE_STEP, Frame, Freedom
from cwslide.followup.maximise.orbit_steps import STEP_OF
from cwslide.followup.maximise.peak import noise_factor, offsets_of, phase_parameters
from cwslide.signals.source import SPINS, Source
from cwslide.stackslide.bank.space import Space

PEAK_RADIUS = 2.0  # the root of the mismatch beyond which a template is on another peak. No error is wider.


@dataclass(frozen=True)
class Uncertainty:
    """The directions in which a source's phase parameters are uncertain, as steps along its frame's axes.

    A *move* from the source holds a number of sigmas along each fitted direction, and then each held parameter's
    change in its own units.
    """

    frame: Frame  # in which the fitted and the held parameters are all free
    fitted: np.ndarray  # [direction, dimension]: independent steps of one sigma, which move no held parameter
    held: dict[str, tuple[float, float]]  # each held parameter's range
    ridges: np.ndarray  # [held parameter, dimension]: the step that adds 1 to it, while the fitted ones follow

    @staticmethod
    def of(whitened: WhitenedSFTs, source: Source, two_f: float, freedom: Freedom, space: Space) -> "Uncertainty":
        """Return the uncertainty of a source with fitted amplitudes, at a peak of that 2F."""
        held = held_ranges(space, freedom)
        frame = Frame.about(whitened.sft_times, source, freed(freedom, list(held)))
        information = fisher_matrix(whitened, source, frame) / noise_factor(whitened.sft_times, two_f) ** 2
        fitted, ridges = split_directions(information, _gradients(frame, list(held)))
        has_range = np.array([low < high for low, high in held.values()], bool)
        ranged = {name: (low, high) for name, (low, high) in held.items() if low < high}
        return Uncertainty(frame, fitted, ranged, ridges[has_range])

    @property
    def directions(self) -> np.ndarray:
        """The steps [entry of a move, dimension] that a unit of each entry makes."""
        return np.vstack([self.fitted, self.ridges])

    def points(self, moves: np.ndarray) -> np.ndarray:
        """Return the frame's points [move, coordinate] to which `moves` [move, entry] lead."""
        points = self.frame.near_centre(moves @ self.directions)
        # The sky is curved, so a step across it changes a held spin at second order. That can far exceed its range.
        held_spins = sum(name in SPINS for name in self.held)
        first = len(self.fitted)
        return self.frame.with_last_spins(points, moves[:, first : first + held_spins])

    @property
    def errors(self) -> dict[str, float]:
        """One sigma in each phase parameter."""
        source = self.frame.centre
        held_errors = {name: flat_error(getattr(source, name), *ends) for name, ends in self.held.items()}
        moves = np.diag([1.0] * len(self.fitted) + list(held_errors.values()))
        # Both ways along each, as a parameter such as alpha or ecc need not be linear over a sigma.
        templates = self.frame.templates(self.points(np.vstack([moves, -moves])))
        offsets = offsets_of(templates, source, wraps_tasc=False)
        sigmas = np.sqrt(np.sum(offsets**2, axis=0) / 2)
        errors = dict(zip(phase_parameters(bool(source.asini)), sigmas.tolist(), strict=True))
        if not self.frame.freedom.sky:
            errors |= {"alpha": 0.0, "delta": 0.0}  # and not their rounding errors
        return errors | held_errors


def flat_error(value: float, low: float, high: float) -> float:
    """Return the rms distance from `value` of a parameter that is uniform between `low` and `high`."""
    return float(np.hypot((high - low) / np.sqrt(12), value - (low + high) / 2))


def held_names(source: Source, errors: dict[str, float], space: Space) -> list[str]:
    """Return the parameters of a peak that were held and not measured: each has the error of its whole range."""
    ranged = {name: (low, high) for name, (low, high) in ranges_of(space).items() if low < high}
    return [name for name, ends in ranged.items() if errors.get(name) == flat_error(getattr(source, name), *ends)]


def held_ranges(space: Space, freedom: Freedom) -> dict[str, tuple[float, float]]:
    """Return the range of each parameter that the space varies and `freedom` does not fit.

    A step in the period would move tasc as well. So where neither is fitted, tasc is listed even if it is fixed.
    """
    ranges = ranges_of(space)
    unfitted = [name for k, name in enumerate(SPINS) if k not in freedom.spins]
    if space.is_binary:
        unfitted += [name for name, step in STEP_OF.items() if step not in freedom.orbit]
    held = {name: ranges[name] for name in unfitted if np.ptp(ranges[name]) > 0}
    if "period" in held and "tasc" in unfitted:
        held["tasc"] = ranges["tasc"]
    return held


def freed(freedom: Freedom, names: list[str]) -> Freedom:
    """Return `freedom` with those spins and orbital parameters free as well."""
    spins = {*freedom.spins, *(SPINS.index(name) for name in names if name in SPINS)}
    orbit = {*freedom.orbit, *(STEP_OF[name] for name in names if name in STEP_OF)}
    return Freedom(tuple(sorted(spins)), freedom.sky, tuple(sorted(orbit)))


def fisher_matrix(whitened: WhitenedSFTs, source: Source, frame: Frame) -> np.ndarray:
    """Return the information [dimension, dimension] on steps from a source, whose amplitudes are unknown.

        I = 2 Re(D^H D)

    D holds the signal's derivatives, less the part that other amplitudes could mimic in each coherent stretch.
    """
    derivatives = telling_derivatives(whitened, source, frame)
    return 2 * (derivatives.conj().T @ derivatives).real


def split_directions(information: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `fitted` steps and the `ridges` of an `Uncertainty`.

    `information` is the Fisher matrix, and `gradients` [held parameter, dimension] are the held parameters'.
    """
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    normals = gradients / lengths
    holding = np.linalg.qr(normals.T, mode="complete").Q[:, len(normals) :].T  # steps that move none of them
    principal, rotation = np.linalg.eigh(holding @ information @ holding.T)
    sigmas = np.maximum(principal, PEAK_RADIUS**-2) ** -0.5
    fitted = (rotation * sigmas).T @ holding

    direct = np.linalg.pinv(normals).T / lengths  # steps that each add 1 to one of them
    covariance = fitted.T @ fitted
    return fitted, direct - direct @ information @ covariance


def _gradients(frame: Frame, names: list[str]) -> np.ndarray:
    """Return the derivatives [parameter, dimension] of those phase parameters along the frame's axes."""
    steps = DERIVATIVE_STEP * np.eye(frame.freedom.dimensions)
    ahead = offsets_of(frame.templates(frame.near_centre(steps)), frame.centre, wraps_tasc=False)
    behind = offsets_of(frame.templates(frame.near_centre(-steps)), frame.centre, wraps_tasc=False)
    columns = [phase_parameters(bool(frame.centre.asini)).index(name) for name in names]
    return (ahead - behind)[:, columns].T / (2 * DERIVATIVE_STEP)


def h0_error(whitened: WhitenedSFTs, source: Source) -> float:
    """Return the rms distance of the true h0 from a source's fitted one, for a star of any orientation."""
    _, strengths, axes = np.linalg.svd(response(whitened, source), full_matrices=False)
    sigmas = 1 / np.maximum(strengths, 1e-3 * strengths[0] + 1e-300)  # of the principal mixtures of A and B
    to_circular = np.array([[1, 1], [1j, -1j]])
    noise = (axes * sigmas[:, None] / sigmas[0]) @ to_circular  # in units of sigmas[0]
    fitted = source.amplitudes @ to_circular / sigmas[0]
    return float(sigmas[0] * rms_h0_error(fitted, noise.T @ noise.conj()))


def rms_h0_error(fitted: np.ndarray, covariance: np.ndarray, draws: int = 4000) -> float:
    """Return the posterior rms of h0 about its fit, given the two complex circular amplitudes and their covariance.

    Their moduli are h0 (1 +- cosi)^2 / 2, so h0 = (sqrt|strong| + sqrt|weak|)^2 / 2. For a star that is nearly
    face-on, noise dominates the weak one, and the fitted h0 is too high by more than its scatter. An honest error
    must therefore weigh the orientations. A prior that is flat in h0, cosi, psi and phi0 is |strong weak|^(-3/2) in
    the complex amplitudes (Whelan et al. 2014). It is applied to seeded draws, by importance sampling.
    """
    order = np.argsort(np.abs(fitted))
    fitted_weak, fitted_strong = fitted[order]
    covariance = covariance[order][:, order]
    variance = covariance[0, 0].real
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((draws, 4)).view(complex) / np.sqrt(2)

    # Half of the weak amplitudes follow the likelihood, and half follow the prior's spike at zero.
    spike_radius = 2 * np.sqrt(variance)
    in_spike = spike_radius * rng.random(draws) ** 2 * np.exp(2j * np.pi * rng.random(draws))
    weak = np.where(np.arange(draws) < draws // 2, fitted_weak + np.sqrt(variance) * normal[:, 0], in_spike)
    likelihood = np.exp(-(np.abs(weak - fitted_weak) ** 2) / variance) / (np.pi * variance)
    prior = np.abs(weak) ** -1.5
    spike_density = np.where(np.abs(weak) < spike_radius, prior / (4 * np.pi * np.sqrt(spike_radius)), 0)

    slope = covariance[1, 0] / variance
    scatter = np.sqrt(covariance[1, 1].real - abs(slope) ** 2 * variance)
    strong = fitted_strong + slope * (weak - fitted_weak) + scatter * normal[:, 1]
    prior_of_strong = np.maximum(np.abs(strong), scatter) ** -1.5  # the draws do not resolve its spike

    weights = likelihood * prior * prior_of_strong / (likelihood + spike_density + 1e-300)
    offsets = _h0_of(strong, weak) - _h0_of(fitted_strong, fitted_weak)
    return float(np.sqrt(np.average(offsets**2, weights=weights)))


def _h0_of(strong: np.ndarray, weak: np.ndarray) -> np.ndarray:
    return (np.sqrt(np.abs(strong)) + np.sqrt(np.abs(weak))) ** 2 / 2
