"""Rules that catch a value of the wrong kind by comparing it with the data. settings/slips.py has the others."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.noise import MEDIAN_BINS, NoiseLevel
from cwslide.data.sfts import Header
from cwslide.data.times import gps_near
from cwslide.errors import InputError, warn
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.settings.parsing import YEAR
from cwslide.pipeline.settings.slips import MAX_RATIO

Span = tuple[float, float]  # the GPS times at which the data start and end


def looks_like_unix(time: float, span: Span) -> bool:
    """Return whether a time is far from the data as GPS seconds, but within a month of them as Unix time."""
    start, end = span
    month = YEAR / 12
    as_gps = time + gps_near(date(1970, 1, 1))
    return time > end + month and start - month <= as_gps <= end + month


def doubt_epoch(key: str, time: float | None, span: Span) -> None:
    """Warn of a source's epoch that looks like Unix time, or of a `ref_time` that looks counted from the data."""
    if time is None:
        return
    if looks_like_unix(time, span):
        warn(
            f"{key} is {time:.12g}, which is ten years after the data, and looks like Unix time. A bare time is in "
            'GPS seconds; or write a date, such as "2019-04-01T15:00:00".'
        )
    elif key == "ref_time" and 0 <= time < YEAR < span[0]:
        warn(f"ref_time is {time:.12g}, which is in 1980. It is in GPS seconds, and not counted from the data's start.")


def doubt_stretches(key: str, stretches: Sequence[Span], span: Span) -> None:
    """Warn if none of some stretches of time touches the data, so that they do nothing."""
    if not stretches or any(start <= span[1] and span[0] <= end for start, end in stretches):
        return
    slip = " They look like Unix times." if looks_like_unix(stretches[0][0], span) else ""
    warn(f"None of `{key}` falls within the data, which run from GPS {span[0]:.0f} to {span[1]:.0f}.{slip}")


def check_age(tau_min: float, span: Span) -> None:
    """Refuse a spin-down age within which the star would stop during the data, and warn of one under a year."""
    advice = f'A bare number is in seconds, so write years as "{tau_min:g} yr".'
    duration = span[1] - span[0]
    if tau_min < duration:
        raise InputError(
            f"tau_min is {show_duration(tau_min)}, which is shorter than the data's {show_duration(duration)}. {advice}"
        )
    if tau_min < YEAR:
        warn(f"tau_min is only {show_duration(tau_min)}. {advice}")


def check_h0(h0: float, sqrt_sn: float, has_noise: bool) -> None:
    """Refuse an h0 that would drown the noise in rounding. Where no noise is made, a unit amplitude is only odd."""
    if h0 <= MAX_RATIO * sqrt_sn:
        return
    message = (
        f"h0 is {h0:g}, which is {h0 / sqrt_sn:.0e} times the noise's sqrt_sn, and looks like an SNR or a depth. "
        "Give it as `snr` or `depth`, or as a strain such as 1e-25."
    )
    if has_noise or h0 > MAX_RATIO:
        raise InputError(message)
    warn(message)


def check_noise_level(catalog: Catalog, sqrt_sn: NoiseLevel, freq: float) -> None:
    """Compare a stated noise level with the first SFTs of each detector, near a frequency in Hz."""
    if sqrt_sn is None:
        return
    for header in catalog.headers:
        stated = stated_level(sqrt_sn, header.detector)
        measured = sampled_level(catalog, header, freq)
        if stated and measured:
            compare_noise_levels(header.detector, stated, measured)


def stated_level(sqrt_sn: NoiseLevel, detector: str) -> float | None:
    """Return the ASD that the user gave for one detector, if any."""
    return sqrt_sn.get(detector) if isinstance(sqrt_sn, dict) else sqrt_sn


def sampled_level(catalog: Catalog, header: Header, freq: float) -> float:
    """Return the ASD in Hz^-1/2 of a detector's first SFTs near a frequency in Hz, or zero if they are empty."""
    centre = int(np.clip(freq * catalog.t_sft, catalog.bins.start, catalog.bins.stop))
    bins = range(max(centre - MEDIAN_BINS, catalog.bins.start), min(centre + MEDIAN_BINS, catalog.bins.stop))
    amplitudes = np.abs(catalog.read_part(header, slice(MEDIAN_BINS), bins).values)
    amplitudes = amplitudes[amplitudes > 0]
    if not len(amplitudes):
        return 0.0
    # The median power of noise is ln(2) S t_sft / 2.
    return float(np.median(amplitudes)) / np.sqrt(np.log(2) * catalog.t_sft / 2)


def is_noise_free(catalog: Catalog, sqrt_sn: NoiseLevel) -> bool:
    """Return whether data were made without noise: a level is stated, and no detector has a tenth of it."""
    middle = catalog.bins[len(catalog.bins) // 2] / catalog.t_sft
    for header in catalog.headers:
        stated = stated_level(sqrt_sn, header.detector)
        if not stated or sampled_level(catalog, header, middle) > stated / 10:
            return False
    return True


def compare_noise_levels(detector: str, stated: float, measured: float) -> None:
    """Refuse a stated ASD that is on another scale than the data, and warn of one that is ten times too low.

    A stated level may well be far above the measured one, since data without noise hold only a signal's leakage.
    """
    message = f"sqrt_sn is {stated:g}, but the {detector} data's level is about {measured:.1e}."
    if not 1 / MAX_RATIO**2 < measured / stated < MAX_RATIO:
        raise InputError(f"{message} Give their ASD in Hz^-1/2, or leave it out to have it estimated.")
    if measured > 10 * stated:
        warn(f"{message} Noise will then pass for signals. Correct it, or leave it out to have it estimated.")
