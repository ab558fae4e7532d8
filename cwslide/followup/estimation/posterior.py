"""Samples of a source's posterior, over its peak and the rivals of that.

Every parameter that the search varied is sampled. The prior of a fitted one is flat, and that of a held one is
flat over its searched range (`errors.py` defines the two kinds). In a wedge, that is the range which the braking
indices allow at the peak's f1dot.

The sampler works in variables in which the posterior is nearly a round Gaussian. A *trial* is an array of

    steps along the fitted directions, in sigmas | the held parameters, as shares of their ranges | SNR, cosi, psi

The initial phase of each coherent stretch is integrated out. That of the first, phi0, is drawn afterwards.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from cwslide.demod.track import along
from cwslide.followup.estimation.amplitude import estimate, fit
from cwslide.followup.estimation.errors import PEAK_RADIUS, Uncertainty
from cwslide.followup.estimation.likelihood import Likelihood
from cwslide.followup.estimation.sampler import Chain, run_chain
from cwslide.followup.maximise.edges import hug_peak
from cwslide.followup.maximise.frame import Freedom
from cwslide.followup.maximise.peak import Peak, phase_parameters, phase_values
from cwslide.followup.residual import Residual
from cwslide.signals.source import SPINS, Source
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.wedge import Wedge, is_empty

PSI_PERIOD = np.pi / 2  # radians: this much more psi is the same wave with pi more phi0


class Priors(NamedTuple):
    """The priors of the amplitude parameters. Those of cosi and psi are flat over their ranges, and phi0's is flat."""

    h0_prior: Literal["uniform", "log_uniform"] = "uniform"
    h0: tuple[float, float] = (0.0, np.inf)
    cosi: tuple[float, float] = (-1.0, 1.0)
    psi: tuple[float, float] = (-np.pi / 4, np.pi / 4)

    @property
    def allows_any_psi(self) -> bool:
        """Whether psi's range is a whole period, to the rounding of a range that was typed."""
        return bool(np.ptp(self.psi) > PSI_PERIOD - 1e-3)


class Posterior(NamedTuple):
    """Equally weighted samples, and how each peak contributed to them."""

    samples: dict[str, np.ndarray]  # of the phase parameters, and then h0, cosi, psi and phi0
    chains: list[Chain]  # [peak]
    probabilities: np.ndarray  # [peak]


def sample(
    data: Residual,
    peaks: Sequence[Peak],
    freedom: Freedom,
    space: Space,
    priors: Priors,
    count: int,
    rng: np.random.Generator,
) -> Posterior:
    """Return `count` samples of the one source in `data` that makes `peaks`, the first of which is its best.

    Each peak has its own chain, and a share of the samples in proportion to its evidence.
    """
    subtracted, residual = _subtract(data, peaks[0].source)
    densities = []
    for peak in peaks:
        whitened = along(data.whitened, peak.source)
        uncertainty = Uncertainty.of(whitened, estimate(whitened, peak.source), peak.two_f, freedom, space)
        if space.wedge:
            uncertainty = within_wedge(uncertainty, space.wedge)
        likelihood = Likelihood.of(residual.whitened, subtracted, uncertainty.frame)
        densities.append(Density(likelihood, uncertainty, priors))

    chains = [run_chain(density, density.start(rng), count / 2, rng) for density in densities]
    pairs = list(zip(densities, chains, strict=True))
    probabilities = special.softmax([chain.log_evidence + density.log_volume for density, chain in pairs])
    parts = []
    for (density, chain), share in zip(pairs, rng.multinomial(count, probabilities), strict=True):
        trials = chain.trials.reshape(-1, chain.trials.shape[-1])
        if share:
            parts.append(density.parameters(rng.choice(trials, share, replace=share > len(trials)), rng))
    order = rng.permutation(count)
    samples = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    return Posterior(samples, chains, probabilities)


def within_wedge(uncertainty: Uncertainty, wedge: Wedge) -> Uncertainty:
    """Return the uncertainty with the ranges of the held spins cut down to those of a wedge, near its peak."""
    allowed = hug_peak(wedge, uncertainty.frame.centre, uncertainty.errors)
    if is_empty(allowed):
        return uncertainty
    held = dict(uncertainty.held)
    for name, (low, high) in zip(SPINS[2:], allowed[2:].tolist(), strict=True):
        if name in held and max(low, held[name][0]) < min(high, held[name][1]):
            held[name] = (max(low, held[name][0]), min(high, held[name][1]))
    return replace(uncertainty, held=held)


def _subtract(data: Residual, source: Source) -> tuple[Source, Residual]:
    """Return exactly what a fit at `source` subtracts from the data, and what it leaves."""
    residual = fit(data, source).residual
    return residual.sources[-1], residual


class Density:
    """The posterior near one peak. Calling it gives the log density of trials [trial, variable]."""

    def __init__(self, likelihood: Likelihood, uncertainty: Uncertainty, priors: Priors) -> None:
        self.likelihood = likelihood
        self.priors = priors
        self.uncertainty = uncertainty
        self.frame = uncertainty.frame
        self.best = self.frame.centre
        self.held = uncertainty.held

        low, high = np.reshape(list(self.held.values()), (-1, 2)).T
        at_peak = np.array([getattr(self.best, name) for name in self.held])
        n_fitted = len(uncertainty.fitted)
        self._held_columns = slice(n_fitted, -3)
        # A trial's phase variables v stand for the move `_zero + v * _scale` from the peak.
        self._zero = np.append(np.zeros(n_fitted), low - at_peak)
        self._scale = np.append(np.ones(n_fitted), high - low)
        self._psi_range = priors.psi
        if priors.allows_any_psi:  # then any one period will do, and this one keeps the peak in one piece
            self._psi_range = (self.best.psi - PSI_PERIOD / 2, self.best.psi + PSI_PERIOD / 2)

    def __call__(self, trials: np.ndarray) -> np.ndarray:
        snr, cosi, psi = trials[:, -3:].T
        match, h0_per_snr = self.likelihood.match(self._points(trials), cosi, psi)
        steps = self._moves(trials) @ self.uncertainty.directions

        # The mean of exp(x cos p) over the phase p is the Bessel function I0(x) = exp(x) i0e(x).
        x = np.abs(snr[:, None] * match)
        log_likelihood = np.sum(x + np.log(special.i0e(x)), axis=1) - snr**2 / 2

        # The priors are stated for h0 and on the sphere, and the trials hold the SNR and a tangent plane.
        if self.priors.h0_prior == "uniform":
            log_prior = np.log(h0_per_snr / self.likelihood.unit)
        else:
            log_prior = -np.log(np.abs(snr) + 1e-300)
        on_plane = steps @ self.frame.centre_axes[-3:].T
        log_prior -= 1.5 * np.log1p(np.sum(on_plane**2, axis=1))

        is_allowed = _is_between(snr * h0_per_snr, self.priors.h0)
        is_allowed &= _is_between(cosi, self.priors.cosi) & _is_between(psi, self._psi_range)
        is_allowed &= _is_between(trials[:, self._held_columns], (0, 1)).all(axis=1)
        is_allowed &= np.linalg.norm(steps, axis=1) <= PEAK_RADIUS
        return np.where(is_allowed, log_likelihood + log_prior, -np.inf)

    @property
    def log_volume(self) -> float:
        """The log of the volume of phase parameters that a unit cube of trials covers."""
        steps = self._scale[:, None] * self.uncertainty.directions
        return float(np.linalg.slogdet(steps).logabsdet) + self.frame.log_volume

    def start(self, rng: np.random.Generator, walkers: int = 64, tries: int = 4000) -> np.ndarray:
        """Return trials [walker, variable] near the best fit and inside the priors: a weighted draw from `tries`."""
        trials = rng.normal(0, 0.5, (tries, len(self._scale) + 3))
        trials[:, self._held_columns] = rng.random((tries, len(self.held)))
        # Half are at the best polarisation, and half anywhere, in case the priors exclude that.
        is_near = np.arange(tries) < tries // 2
        cosi = np.where(is_near, rng.normal(self.best.cosi, 0.01, tries), rng.uniform(*self.priors.cosi, tries))
        psi = np.where(is_near, rng.normal(self.best.psi, 0.01, tries), rng.uniform(*self._psi_range, tries))

        match, h0_per_snr = self.likelihood.match(self._points(trials), cosi, psi)
        stretches = match.shape[1]
        snr_squared = stretches * np.sum(np.abs(match) ** 2, axis=1) - 2 * (stretches - 1)
        snr = np.sqrt(np.maximum(snr_squared, 1)) + rng.normal(size=tries)
        lowest, highest = np.outer(self.priors.h0, 1 / h0_per_snr)
        inset = rng.random(tries) * np.minimum(highest - lowest, 1) / 2
        trials[:, -3:] = np.column_stack([np.clip(snr, lowest + inset, highest - inset), cosi, psi])
        return trials[np.argsort(-self(trials) - rng.gumbel(size=tries))[:walkers]]

    def parameters(self, trials: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return the trials as a source's parameters, with phi0 drawn from its own posterior for each."""
        snr, cosi, psi = trials[:, -3:].T
        points = self._points(trials)
        names = phase_parameters(bool(self.best.asini))
        values = dict(zip(names, phase_values(self.frame.templates(points)).T, strict=True))
        if not self.frame.freedom.sky:
            values |= {name: np.full(len(trials), getattr(self.best, name)) for name in ("alpha", "delta")}
        for (name, (low, high)), share in zip(self.held.items(), trials[:, self._held_columns].T, strict=True):
            values[name] = low + share * (high - low)  # with no rounding past the ends of its range

        match, h0_per_snr = self.likelihood.match(points, cosi, psi)
        mean_phase = rng.vonmises(np.angle(match[:, 0]), np.abs(snr * match[:, 0]))
        phi0 = mean_phase - self.likelihood.mean_phase(points)
        if self.priors.allows_any_psi:
            periods = np.floor(psi / PSI_PERIOD + 0.5)
            psi = psi - periods * PSI_PERIOD
            phi0 = phi0 + periods * np.pi
        return values | {"h0": snr * h0_per_snr, "cosi": cosi, "psi": psi, "phi0": phi0 % (2 * np.pi)}

    def _moves(self, trials: np.ndarray) -> np.ndarray:
        """Return the trials' moves from the peak, as `Uncertainty` defines them."""
        return self._zero + trials[:, :-3] * self._scale

    def _points(self, trials: np.ndarray) -> np.ndarray:
        return self.uncertainty.points(self._moves(trials))


def _is_between(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return (ends[0] <= values) & (values <= ends[1])
