"""The paper's formulae, in its own notation.

A stage has `n` segments of `length` seconds. Its statistic rho is the sum of F over them, and a signal adds eta to
each segment's mean 2F. Arrays are [stage, ...], so that many set-ups are evaluated at once.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special
from scipy.constants import au, c, day

from cwslide.pipeline.settings.search_config import SearchSection
from cwslide.pipeline.settings.values import YEAR

# The paper fixes these, and does not optimize them.
T_SFT = 1800.0  # s
COHERENT_MISMATCH = 0.2  # the largest, in the coherent follow-up
# The shares of the weakest signals that the first stage dismisses, and that each later stage and the follow-up do.
# A search's defaults are the paper's.
FIRST_DISMISSAL = SearchSection.model_fields["first_dismissal"].default
LATER_DISMISSAL = SearchSection.model_fields["later_dismissal"].default

Mode = Literal["recycle", "fresh"]
Demod = Literal["mixed", "resample", "sft"]  # mixed: resampling in the first stage and the follow-up
Thresholds = Literal["gaussian", "exact"]
Bound = Literal["upper", "lower"]  # on the candidates in recycling mode


@dataclass(frozen=True)
class Task:
    """A whole-sky search up to `f_max` Hz, for spin-down ages over `tau_min`, in `t_max` seconds of data."""

    f_max: float
    tau_min: float
    t_max: float
    h2_over_sn: float  # the weakest signal's mean square strain over the noise PSD, per second
    mode: Mode = "recycle"
    demod: Demod = "mixed"
    thresholds: Thresholds = "gaussian"
    bound: Bound = "upper"
    # The shortest segment that an optimizer may choose. Below a day the count of sky points collapses as T^5
    # and never grows with N, so hundreds of short segments look far cheaper than they are.
    min_length: float = day

    @property
    def snr(self) -> float:
        """The weakest signal's SNR over all the data, with a perfect template: sqrt(2 t_max h^2 / Sn)."""
        return float(np.sqrt(2 * self.h2_over_sn * self.t_max))


@dataclass(frozen=True)
class Costs:
    """What the model gives for each stage of a set-up."""

    coarse_points: np.ndarray  # N_pc: points in sky and spin-down at which each segment is demodulated
    fine_points: np.ndarray  # N_pf: points at which the segments are summed
    eta: np.ndarray  # the weakest signal's non-centrality in one segment
    threshold: np.ndarray  # on rho
    log_false_alarm: np.ndarray  # ln alpha, for one template
    candidates: np.ndarray
    demod_flop: np.ndarray
    stack_flop: np.ndarray
    followup_flop: np.ndarray  # [...]
    t_used: np.ndarray  # [...], in seconds

    @property
    def power(self) -> np.ndarray:
        """The flop/s that keep up with the data."""
        semi_coherent_flop = (self.demod_flop + self.stack_flop).sum(axis=0)
        return (semi_coherent_flop + self.followup_flop) / self.t_used


def grid_points(task: Task, length: np.ndarray, mismatch: np.ndarray | float, n: np.ndarray | float) -> np.ndarray:
    """Return N_p of Brady and Creighton (2000): the points in sky and spin-down, for the worst number s of spin-downs.

        N_p = max over s of  M_s N_s G_s prod_{k = 0..s} (1 + 0.3 r Omega^(k + 1) tau^k / (c k! sqrt(M_s)))

    M_s counts patches of sky, N_s counts spin-downs, and G_s is the refinement for n segments. r and Omega are the
    radius and the angular velocity of the Earth's orbit.
    """
    days = length / day
    sky_scale = np.sqrt(0.014**-2 + (0.046 * days**2) ** -2 + (0.18 * days**5) ** -2)  # their fit
    sky = task.f_max**2 / (4 * mismatch) / sky_scale
    light_radius = au / c
    omega = 2 * np.pi / YEAR
    counts = []
    for s, refinement in enumerate(_refinement_factors(n)):
        patches = sky * (s + 2)
        cells = (s * s / ((s + 2) * mismatch)) ** (s / 2)
        volume = task.f_max**s * length ** (s * (s + 3) / 2) / task.tau_min ** (s * (s + 1) / 2)
        count = patches * refinement * cells * volume
        for k in range(s + 1):
            doppler = 0.3 * light_radius * omega ** (k + 1) * task.tau_min**k / math.factorial(k)
            count = count * (1 + doppler / np.sqrt(patches))
        counts.append(count)
    return np.max(counts, axis=0)


def _refinement_factors(n: np.ndarray | float) -> list[np.ndarray | float]:
    """Return G_s for 0 to 3 spin-downs.

    The paper prints only their fits for large n. These are the roots of the determinants of the segment-averaged
    spin-down metric, scaled to meet those fits.
    """
    n2 = np.square(n)
    quadratic = 5 * n2 - 4
    quartic = (35 * n2 - 140) * n2 + 108
    octic = (((105 * n2 - 1260) * n2 + 5012) * n2 - 6160) * n2 + 2304
    return [
        1.0,
        0.524 * np.sqrt(quadratic / 5),
        0.0708 * np.sqrt(quadratic * quartic / 175),
        0.00243 * np.sqrt(quartic * octic / 3675),
    ]


def noncentrality(task: Task, length: np.ndarray, mismatch: np.ndarray | float) -> np.ndarray:
    """Return the weakest signal's eta = 2 (1 - mismatch / 3) length h^2 / Sn. A third of the largest is the mean."""
    return (1 - mismatch / 3) * 2 * task.h2_over_sn * length


def dismissals(shape: tuple[int, ...]) -> np.ndarray:
    """Return the share [stage, ...] of the weakest signals that each stage dismisses."""
    shares = np.full(shape, LATER_DISMISSAL)
    shares[0] = FIRST_DISMISSAL
    return shares


def threshold(task: Task, n: np.ndarray | float, eta: np.ndarray, dismissal: np.ndarray | float) -> np.ndarray:
    """Return the rho that dismisses that share of the weakest signals.

    2 rho is chi-squared with 4 n degrees of freedom and the non-centrality n eta. The paper takes it as Gaussian.
    """
    if task.thresholds == "exact":
        return special.chndtrix(dismissal, 4 * n, n * eta) / 2
    mean = 2 * n + n * eta / 2
    sigma = np.sqrt(2 * n + n * eta)
    return np.maximum(mean + special.ndtri(dismissal) * sigma, 0)


def log_false_alarm(rho: np.ndarray, n: np.ndarray | float) -> np.ndarray:
    """Return ln alpha, the chance that noise's sum of F over n segments exceeds rho, even where alpha underflows.

    alpha = exp(-rho) sum_{k < 2 n} rho^k / k!
    """
    rho, terms = np.broadcast_arrays(np.maximum(rho, 1e-300), 2.0 * np.asarray(n))
    direct = special.gammaincc(terms, rho)
    # Far out, the sum is its last term times a series that is geometric but for a small correction.
    log_last_term = (terms - 1) * np.log(rho) - rho - special.gammaln(terms)
    gap = np.maximum(rho - terms + 1, 1)
    correction = np.minimum((terms - 1) / gap**2, 0.5)
    far_out = log_last_term + np.log(rho / gap * (1 - correction))
    return np.where(direct > 1e-290, np.log(np.maximum(direct, 1e-300)), far_out)


def evaluate(task: Task, n: np.ndarray, length: np.ndarray, mismatch: np.ndarray) -> Costs:
    """Return the costs of stages of `n` segments of `length` seconds, at a largest `mismatch`."""
    coarse = grid_points(task, length, mismatch, 1.0)
    fine = grid_points(task, length, mismatch, n)
    eta = noncentrality(task, length, mismatch)
    rho = threshold(task, n, eta, dismissals(n.shape))
    log_alpha = log_false_alarm(rho, n)
    all_bins = task.f_max * length

    candidates = np.empty(n.shape)
    demod_flop = np.empty(n.shape)
    stack_flop = np.empty(n.shape)
    for i in range(len(n)):
        # A stage demodulates `bins` frequencies at each of `points`, and has `trials` chances of a false alarm.
        if i == 0:
            points = coarse[0]
            bins = all_bins[0]
            trials = all_bins[0] * fine[0]
        else:
            points = candidates[i - 1] * np.maximum(1, coarse[i] / fine[i - 1])
            bins = np.maximum(1, length[i] / length[i - 1])
            trials = candidates[i - 1] * np.maximum(1, fine[i] / fine[i - 1]) * bins
            if task.mode == "recycle" and task.bound == "upper":  # as if the earlier stages dismissed no loud noise
                trials = all_bins[i] * fine[i]
        resamples = task.demod == "resample" or (task.demod == "mixed" and i == 0)
        demod_flop[i] = points * n[i] * _demod_flop(task, length[i], bins, resamples)
        stack_flop[i] = points * bins * fine[i] / coarse[i] * (n[i] - 1)
        candidates[i] = np.maximum(1, np.exp(np.log(trials) + log_alpha[i]))

    t_used = n[-1] * length[-1] if task.mode == "recycle" else np.sum(n * length, axis=0)
    coherent_points = grid_points(task, t_used, COHERENT_MISMATCH, 1.0)
    points = candidates[-1] * np.maximum(1, coherent_points / fine[-1])
    bins = np.maximum(1, t_used / length[-1])
    followup_flop = points * _demod_flop(task, t_used, bins, resamples=task.demod != "sft")
    return Costs(coarse, fine, eta, rho, log_alpha, candidates, demod_flop, stack_flop, followup_flop, t_used)


def _demod_flop(task: Task, length: np.ndarray, bins: np.ndarray, resamples: bool) -> np.ndarray:
    """Return the flop for one segment at one point. Resampling gives every frequency, however few `bins` are wanted."""
    if resamples:
        return 12 * task.f_max * length * np.log2(2 * task.f_max * length)
    return 640 * bins * length / T_SFT


def coherent_stage(task: Task, t_used: np.ndarray) -> tuple[float, float]:
    """Return the follow-up's threshold on rho, and the logarithm of the whole search's false-alarm probability."""
    eta = noncentrality(task, t_used, COHERENT_MISMATCH)
    rho = threshold(task, 1.0, eta, LATER_DISMISSAL)
    trials = task.f_max * t_used * grid_points(task, t_used, COHERENT_MISMATCH, 1.0)
    log_expected = np.log(trials) + log_false_alarm(rho, 1.0)
    return float(rho), float(min(log_expected, 0))
