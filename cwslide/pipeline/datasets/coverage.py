"""The band of SFTs that a space needs, and whether the data can serve it."""

from dataclasses import dataclass

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.noise import MEDIAN_BINS, MIN_MEDIAN_BINS
from cwslide.data.sfts import SFTs
from cwslide.data.strips import Strip
from cwslide.errors import InputError
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.settings.parsing import YEAR
from cwslide.signals.detectors import DETECTORS
from cwslide.signals.geometry import DAY, EARTH_SPIN, MAX_DOPPLER, locate
from cwslide.signals.orbit import swing_time
from cwslide.stackslide.bank.lattice import even_points
from cwslide.stackslide.bank.space import Space

KERNEL_BINS = 8  # that must lie beyond any signal's track: half of the Dirichlet kernel's default length
SPARE_BINS = 40 + MEDIAN_BINS // 2  # read beyond a track where the data have them, for longer kernels and the median


@dataclass(frozen=True)
class Doppler:
    """The least and greatest Doppler factor over a space's directions and orbits, at times through the data."""

    gps: np.ndarray
    factors: np.ndarray  # [(least, greatest), time]

    @staticmethod
    def of(catalog: Catalog, space: Space) -> "Doppler":
        """Return the factors of a space, twice a day. They hold for any detector, at any time of day."""
        gps, velocity = detector_motion(catalog)
        directions = np.vstack([space.sky_at(*even_points(2000, 2).T), space.outline(0.05)])
        return Doppler.of_shifts(gps, directions @ velocity, space.speed)

    @staticmethod
    def of_shifts(gps: np.ndarray, shifts: np.ndarray, speed: float) -> "Doppler":
        """Return the factors that bound one detector's shifts [direction, time], for stars of that `speed` over c."""
        margin = 3.2e-6 + speed  # twice a site's speed about the Earth's axis, and the star's own
        return Doppler(gps, 1 + np.array([shifts.min(axis=0) - margin, shifts.max(axis=0) + margin]))

    def strip(self, space: Space) -> Strip:
        """Return the frequencies at which a detector can see a signal of `space`, at each time."""
        low, high = np.array(space.frequency_range(self.gps)) * self.factors
        return Strip(self.gps, low, high)

    def wings(self, space: Space) -> tuple[float, float]:
        """Return the lowest and highest frequency, in Hz, at which a detector can ever see a signal of `space`."""
        return self.strip(space).wings


def detector_motion(catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
    """Return GPS times [time] twice a day through the data, and the first detector's velocity over c [3, time]."""
    start, end = catalog.span
    gps = np.linspace(start, end, int((end - start) / (DAY / 2)) + 2)
    header = catalog.headers[0]
    return gps, locate(header.detector, gps, header.ephemeris).velocity


def read_band(catalog: Catalog, low: float, high: float) -> list[SFTs]:
    """Return each detector's SFTs from `low` to `high` Hz, with spare bins on both sides where the data have them."""
    return catalog.read(range(int(low * catalog.t_sft) - SPARE_BINS, int(high * catalog.t_sft) + SPARE_BINS))


def read_strip(catalog: Catalog, strip: Strip) -> list[SFTs]:
    """Return each detector's SFTs along a strip, with spare bins on both sides where the data have them."""
    return catalog.read_strip(strip, SPARE_BINS)


def check_band(catalog: Catalog, space: Space, doppler: Doppler) -> None:
    """Check that the data hold every track of a space, and that their SFTs are short enough for it."""
    wings = doppler.wings(space)
    if wings[0] <= 0:
        distance = show_duration(_farthest_time(catalog, space))
        raise InputError(
            f"The spin-downs take the frequency to {wings[0]:.3g} Hz during the data, which reach {distance} from "
            "ref_time. Check ref_time, and f1dot, f2dot and f3dot, which are in Hz and seconds, or tau_min."
        )
    if space.is_binary:  # first, since SFTs of another length need another band
        _check_length(catalog, space, wings[1])
    _check_width(catalog, space, wings)
    _check_length(catalog, space, wings[1])


def _check_width(catalog: Catalog, space: Space, wings: tuple[float, float]) -> None:
    """Refuse data that lack a bin of the tracks. The message names a band that would do, and a `freq` that would."""
    t_sft = catalog.t_sft
    bins = catalog.bins
    first = wings[0] * t_sft - KERNEL_BINS
    last = wings[1] * t_sft + KERNEL_BINS
    if first >= bins.start and last <= bins.stop - 1:
        return
    # Whole bins, with one to spare, since programs round the edges of a band differently.
    spare = max(MIN_MEDIAN_BINS - (last - first), 0) / 2 + 1
    needed_low = _round_down(np.floor(first - spare) / t_sft)
    needed_high = _round_up(np.ceil(last + spare + 1) / t_sft)
    # A little more than the bins that are lacking, since the wings move with the frequency.
    low, high = space.spins[0]
    served_low = _round_up(low + 1.001 * max(bins.start + 1 - first, 0) / t_sft)
    served_high = _round_down(high - 1.001 * max(last + 2 - bins.stop, 0) / t_sft)
    cure = f", or keep freq within {served_low:.4f} to {served_high:.4f} Hz" if served_low < served_high else ""
    raise InputError(
        f"The band of the data, {bins.start / t_sft:.4f} to {bins[-1] / t_sft:.4f} Hz, is too narrow. With the "
        f"Doppler and spin-down wings, freq {low:g} to {high:g} Hz needs {needed_low:.4f} to "
        f"{needed_high:.4f} Hz. Use SFTs that cover that{cure}."
    )


def _round_down(freq: float) -> float:
    return np.floor(freq * 1e4) / 1e4  # to the four decimals that the message shows


def _round_up(freq: float) -> float:
    return -_round_down(-freq)


def _farthest_time(catalog: Catalog, space: Space) -> float:
    """Return the most seconds between `ref_time` and any of the data."""
    return max(abs(time - space.ref_time) for time in catalog.span)


def _check_length(catalog: Catalog, space: Space, freq: float) -> None:
    t_sft = catalog.t_sft
    drift = top_drift(space, freq, _farthest_time(catalog, space))
    longest = longest_sft(space, freq, drift)
    if t_sft <= longest:
        return
    cause = "frequency and spin-down"
    cure = "the spin-down"
    if space.orbit is not None:
        cause = f"orbit, whose period is {show_duration(space.orbit[1, 0])}"
        cure = "asini"
    raise InputError(
        f"SFTs of {t_sft:g} s are too long for this {cause}: a signal can drift {drift * t_sft**2:.1f} bins within "
        f"one. Use SFTs of at most {np.floor(longest):.0f} s, or lower the frequency or {cure}."
    )


def top_drift(space: Space, freq: float, elapsed: float) -> float:
    """Return the fastest that a signal of a space can drift at a detector, in Hz/s, `elapsed` s from `ref_time`.

    It is the spin-down, plus the frequency times the accelerations over c of the detector and of the star.
    """
    spin_down = np.abs(space.spins[1:]).max(axis=1) @ [1, elapsed, elapsed**2 / 2]
    from_axis = max(np.hypot(*site.position[:2]) for site in DETECTORS.values())
    acceleration = EARTH_SPIN**2 * from_axis + MAX_DOPPLER * 2 * np.pi / YEAR
    if space.orbit is not None:
        asini, period, ecc = _fastest_orbit(space.orbit)
        acceleration += asini * (2 * np.pi / period / (1 - ecc)) ** 2
    return float(spin_down + freq * acceleration)


def longest_sft(
    space: Space, freq: float, drift: float, *, drift_bins: float = 1.5, slight_cycles: float = 0.01
) -> float:
    """Return the longest SFT, in seconds, in which the demodulators can follow a signal that drifts `drift` Hz/s.

    The signal may drift `drift_bins` within one; at 1.5, the Dirichlet kernel loses 12% of the power. The drift must
    also be steady, so an SFT spans at most a third of an orbit, unless that moves the phase by under `slight_cycles`.
    """
    longest = float(np.sqrt(drift_bins / drift))
    if space.orbit is not None:
        asini, period, ecc = _fastest_orbit(space.orbit)
        if freq * asini > slight_cycles:
            longest = min(longest, swing_time(period, ecc) / 3)
    return longest


def _fastest_orbit(ranges: np.ndarray) -> tuple[float, float, float]:
    """Return the greatest asini, the least period and the greatest eccentricity of a space's orbits."""
    asini, period, _, ecc, _ = ranges
    return asini[1], period[0], ecc[1]
