"""An even sample of the sources in a space, and how much of each one's power a stage's data hold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwslide.demod.whitened import SFTTimes
from cwslide.signals.geometry import polarisation_basis
from cwslide.signals.source import spin_shift
from cwslide.stackslide.bank.lattice import even_points
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.segments import Segments

SAMPLES = 256  # of the population and of the mismatch, over which probabilities are averaged
_EVEN = even_points(SAMPLES, 12)[:, 6:]  # the first six dimensions are the mismatch's
# The power [17] of a tone in the bins round it, averaged over where it lies within its own.
_LEAKAGE = np.mean(np.sinc(np.arange(-8, 9)[:, None] + (np.arange(16) - 7.5) / 16) ** 2, axis=1)


@dataclass(frozen=True)
class Population:
    """`SAMPLES` sources with h0 = 1, isotropic in the sky box and in orientation, and uniform in frequency."""

    sft_times: SFTTimes
    space: Space
    sky: np.ndarray  # [SAMPLES, 3]
    waves: np.ndarray  # [SAMPLES, (plus, cross), 6]: each polarisation's factors on `Geometry.tensor`

    @staticmethod
    def of(sft_times: SFTTimes, space: Space) -> "Population":
        """Return the sample for a space. Its amplitudes are A+ = (1 + cosi^2) / 2 and Ax = cosi."""
        sky = space.sky_at(_EVEN[:, 0], _EVEN[:, 1])
        cosi = (np.arange(SAMPLES) + 0.5) / SAMPLES
        two_psi = np.pi * _EVEN[:, 2]
        cos = np.cos(two_psi)
        sin = np.sin(two_psi)
        plus = np.array([cos, sin]) * (1 + cosi**2) / 2
        cross = np.array([-sin, cos]) * cosi
        waves = np.array([plus, cross]).transpose(2, 0, 1) @ polarisation_basis(sky)
        return Population(sft_times, space, sky, waves)

    @cached_property
    def _tensors_before(self) -> np.ndarray:
        """The running sum [SFT + 1, 6, 6] of the exposure times the products of the detector tensor's components."""
        tensor = self.sft_times.geometry.tensor.T
        products = self.sft_times.exposure[:, None, None] * tensor[:, :, None] * tensor[:, None, :]
        return np.concatenate([np.zeros((1, 6, 6)), np.cumsum(products, axis=0)])

    def _power(self, tensors: np.ndarray) -> np.ndarray:
        """Return each source's sum of exposure (A+^2 F+^2 + Ax^2 Fx^2), over SFTs whose summed `tensors` are given."""
        return np.sum(self.waves @ tensors * self.waves, axis=(1, 2))

    @property
    def snr_squared_at_unit_depth(self) -> np.ndarray:
        """Each source's optimal SNR squared [SAMPLES] in all the data, if its h0 equals `sft_times.sqrt_sn`."""
        return self._power(self._tensors_before[-1]) * self.sft_times.sqrt_sn**2

    def relative_power(self, segments: Segments) -> np.ndarray:
        """Return each source's weighted power in the segments [SAMPLES], over what their exposure alone would give.

        With gaps, drifting noise or part of the data, a stage sees some sources at better times of day than others.
        """
        first, stop = segments.sfts.T
        weights = segments.noise.weights
        in_segments = np.tensordot(weights, self._tensors_before[stop] - self._tensors_before[first], 1)
        return self._power(in_segments) / (weights @ segments.share) / self._power(self._tensors_before[-1])

    def unblanked(self, segments: Segments, first_bin: int, blanked: np.ndarray, n_sfts: int = 2000) -> np.ndarray:
        """Return the share [SAMPLES] of each source's 2F in the segments that outlasts the blanking of lines.

        `blanked` [detector, bin] is the share of the SFTs in which each bin from `first_bin` was blanked. The sources
        are followed through a sample of `n_sfts`. Blanked bins keep their weight, so a source that loses the share x of
        its amplitude keeps (1 - x)^2 of its 2F.
        """
        weighted = self.sft_times.weight * segments.sft_weights(len(self.sft_times.time))
        # Drawn in proportion to their weight, at uneven steps that cannot fall in with the detectors or the day.
        used = np.searchsorted(np.cumsum(weighted), even_points(n_sfts, 1)[:, 0] * weighted.sum())
        some = self.sft_times.take(used)
        space = self.space
        spins = space.spins_at(_EVEN[:, [4, 5, 3, 3]])
        freq = spins @ spin_shift(some.time + (some.epoch - space.ref_time))[:, 0].T
        doppler = some.timing(space.places(self.sky, _EVEN[:, [0, 1, 3]])).doppler
        column = np.rint(freq * (1 + doppler) * some.t_sft).astype(int) - first_bin
        lost_in_bin = np.array([np.convolve(share, _LEAKAGE, "same") for share in blanked])
        lost = lost_in_bin[some.detector, np.clip(column, 0, blanked.shape[1] - 1)]
        power = np.sum((self.waves @ some.geometry.tensor) ** 2, axis=1)
        return (1 - np.average(lost, axis=1, weights=power)) ** 2
