"""Rules that catch a value of the wrong kind, such as an MJD for GPS seconds or an h0 for a depth.

Each returns the value if it is plausible. One that cannot be meant raises a ValueError that names the likely slip, and
one that is only unlikely gets a warning. datasets/plausibility.py has the rules that need the data.
"""

import math
from datetime import date

import erfa
from pydantic import ValidationInfo

from cwslide.data.noise_curves import LOWEST_ASD
from cwslide.data.times import GPS_EPOCH_JD, LATEST_GPS, gps_near
from cwslide.errors import warn
from cwslide.pipeline.settings.parsing import YEAR, other_angle_units

# An SNR, a depth or a gain lies within this factor of 1. Single precision could not hold noise beside a louder signal,
# and the strain of any source is far below its inverse.
MAX_RATIO = 1e9
_FIRST_PULSAR = date(1967, 1, 1)  # no epoch is older


def other_time_scale(gps: float) -> str | None:
    """Return what a number that was given as GPS seconds looks like instead, with the cure, or else None.

    As GPS seconds, each of these would fall within a few hours of January 1980.
    """
    first_jd = GPS_EPOCH_JD + gps_near(_FIRST_PULSAR) / erfa.DAYSEC
    last_jd = GPS_EPOCH_JD + LATEST_GPS / erfa.DAYSEC
    if first_jd <= gps + erfa.DJM0 <= last_jd:
        return f'an MJD; write "MJD {gps:.12g}"'
    if first_jd <= gps <= last_jd:
        return f'a Julian date; write "MJD {gps - erfa.DJM0:.12g}"'
    if erfa.epj(first_jd, 0.0) <= gps <= erfa.epj(last_jd, 0.0):
        return f'a year; write a date, such as "{int(gps)}-04-01"'
    return None


def is_gps(gps: float) -> float:
    """Check a time, which a bare number gives in GPS seconds."""
    slip = other_time_scale(gps)
    if slip:
        raise ValueError(f"a bare time is in GPS seconds, but {gps:.12g} looks like {slip}")
    return is_within_ephemeris(gps)


def is_gps_range(pair: tuple[float, float]) -> tuple[float, float]:
    """Check a range of times. One such as [0, 68000] is an orbit's whole phase, so both ends must look wrong."""
    if all(other_time_scale(end) for end in pair):
        is_gps(pair[0])
    return pair


def is_within_ephemeris(gps: float) -> float:
    """Check that a time is no later than the ephemeris's end, nor as far before the GPS epoch."""
    if abs(gps) >= LATEST_GPS:
        raise ValueError(
            f"{gps:.12g} is beyond the ephemeris, which ends in 2100; a bare time is in GPS seconds, not in "
            "milliseconds or nanoseconds"
        )
    return gps


def is_ratio(value: float, info: ValidationInfo) -> float:
    """Check an SNR or a depth, which are of order 1 to 1000."""
    if 0 < value < 1 / MAX_RATIO:
        raise ValueError(
            f"{value:g} looks like an h0, but {info.field_name} is a number such as 30; the depth of a source is "
            "sqrt_sn / h0"
        )
    if value > MAX_RATIO:
        raise ValueError(f"{value:g} is far too large, since {info.field_name} is a number such as 30")
    return value


def is_asd(value: float) -> float:
    """Check a noise level, which is an amplitude spectral density in Hz^-1/2."""
    if value < LOWEST_ASD:
        raise ValueError(f"{value:g} looks like a PSD; give its square root, {math.sqrt(value):.3g}")
    if value > MAX_RATIO:
        raise ValueError(f"{value:g} is far too large for an ASD, such as 1e-23; check the sign of its exponent")
    return value


def is_spin_down(value: float) -> float:
    """Check a derivative of the frequency, which is far below 1 in SI units."""
    if abs(value) >= 1:
        raise ValueError(
            f"{value:g} is far too large for a spin-down, which is in Hz and seconds, such as -1e-9; check its exponent"
        )
    return value


def is_braking_index(value: float) -> float:
    """Check a braking index. No braking law has one above a thousand, though a pulsar's timing noise can mimic it."""
    if not 0 <= value <= 1000:
        raise ValueError(
            f"a braking index of {value:g} is not from 0 to 1000; give one such as 5, or a range such as [2, 7], or "
            "else give the ranges of f2dot and f3dot in its place"
        )
    return value


def is_bytes(value: float) -> float:
    """Check an amount of memory, of which less than a megabyte can do nothing."""
    if value < 1e6:
        raise ValueError(f'a bare size is in bytes, and {value:g} is too few; write "{value:g} GB" or "{value:g} MB"')
    return value


def is_kpc(value: float) -> float:
    """Check a star's distance. None is nearer than a parsec, and the Magellanic Clouds are within 100 kpc."""
    if not 1e-3 <= value <= 1e6:
        raise ValueError(f'{value:g} kpc is no distance of a star that we could hear; write it like "3.3 kpc"')
    if value > 100:
        warn(f'The distance is {value:g} kpc, which is far outside the Galaxy. For parsecs write "{value:g} pc".')
    return value


def is_age(seconds: float) -> float:
    """Check the age of a supernova remnant, which is at least a month."""
    if seconds < YEAR / 12:
        raise ValueError(f'an age of {seconds:g} s is under a month; write years as "{seconds:g} yr"')
    return seconds


def doubt_alpha(alpha: float) -> float:
    """Warn of a right ascension beyond one turn, which is more likely in hours."""
    if alpha > 2 * math.pi + 0.01:
        warn(f"alpha is {alpha:g} radians, which is more than a turn; {other_angle_units(alpha, may_be_hours=True)}.")
    return alpha


def doubt_alpha_range(pair: tuple[float, float]) -> tuple[float, float]:
    """Warn of a range that starts beyond one turn. It may end there, to cross zero."""
    doubt_alpha(pair[0])
    return pair


def doubt_phase(value: float, info: ValidationInfo) -> float:
    """Warn of an angle beyond two turns, which is more likely in degrees. A doubled phase reaches two turns."""
    if abs(value) > 4 * math.pi:
        warn(f"{info.field_name} is {value:g} radians, which is over two turns; {other_angle_units(value)}.")
    return value
