"""Values as people type them: durations, sizes, distances, times and angles.

Each function turns text into a plain number, and raises a ValueError that shows how to write it if it cannot. What is
not text is returned as it is, for pydantic to judge.
"""

import math
import re
import warnings
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import erfa

from cwslide.data.times import gps_of, mjd_to_gps

YEAR = erfa.DJY * erfa.DAYSEC  # s, in a Julian year
_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_SECONDS = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
    **dict.fromkeys(["wk", "week", "weeks"], 604800.0),
    **dict.fromkeys(["yr", "year", "years"], YEAR),
    "kyr": 1e3 * YEAR,
    "myr": 1e6 * YEAR,
}
_BYTES = {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "mib": 2.0**20, "gib": 2.0**30}


def _with_unit(value: Any, units: dict[str, float], example: str) -> Any:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"\s*({_NUMBER})\s*(\S*)\s*", value.lower())
    if not match or (match[2] and match[2] not in units):
        raise ValueError(f"cannot read '{value}'; write it like {example}")
    return float(match[1]) * units.get(match[2], 1.0)


def duration(value: Any) -> Any:
    """Return a duration in seconds."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    return _with_unit(value, _SECONDS, '"1.5 d", with s, min, h, d or yr')


def size(value: Any) -> Any:
    """Return a size in bytes."""
    return _with_unit(value, _BYTES, '"2 GB"')


def distance(value: Any) -> Any:
    """Return a distance in kpc."""
    light_year = erfa.CMPS * YEAR / (erfa.DAU * erfa.DR2AS) / 1e3  # kpc; a parsec is one au over an arcsecond
    return _with_unit(value, {"pc": 1e-3, "kpc": 1.0, "mpc": 1e3, "ly": light_year}, '"3.3 kpc", with pc, kpc or ly')


def gps_time(value: Any) -> Any:
    """Return GPS seconds, from those, from an ISO date in UTC, or from an MJD in TT as in LALSuite."""
    if isinstance(value, date):
        return _gps_of_date(value)
    if not isinstance(value, str):
        return value
    text = value.strip().upper()
    mjd = re.fullmatch(rf"MJD\s*({_NUMBER})|({_NUMBER})\s*MJD", text)
    if mjd:
        return float(mjd_to_gps(mjd[1] or mjd[2]))
    gps = re.fullmatch(rf"(?:GPS)?\s*({_NUMBER})\s*(?:GPS)?", text)
    if gps:
        return float(gps[1])
    try:
        moment = datetime.fromisoformat(text.removesuffix("UTC").strip())
    except ValueError:
        raise ValueError(
            f'cannot read \'{value}\'; write GPS seconds, "2019-04-01T15:00:00" or "MJD 58574.6"'
        ) from None
    return _gps_of_date(moment)


def _gps_of_date(day: date) -> float:
    moment = day if isinstance(day, datetime) else datetime.combine(day, time())
    if not 1900 <= moment.year <= 2100:
        raise ValueError(f"the year {moment.year} is outside the ephemeris, which runs from 1900 to 2100")
    if moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return float(gps_of(moment, scale="utc"))


def _radians(value: Any, colons_are_hours: bool) -> Any:
    if type(value) is int:
        value = str(value)  # so that one too large for a float becomes infinite, and raises nothing
    if not isinstance(value, str):
        return value
    text = value.replace("\u2212", "-").strip().lower()
    if re.fullmatch(_NUMBER, text):
        return float(text)
    from astropy.coordinates import Angle

    # Hours are parsed as if they were degrees, since astropy refuses those past 24, which a range across zero needs.
    is_hours = bool(re.match(rf"{_NUMBER}\s*h(ours?|rs?)?(?![a-z])", text)) or (colons_are_hours and ":" in text)
    as_degrees = re.sub("h(ours?|rs?)?(?![a-z])", "d", text.replace(" ", ""))
    try:
        with warnings.catch_warnings(action="error"):  # astropy only warns of 60 minutes or seconds
            parsed = Angle(as_degrees, "deg" if ":" in text else None)
    except (ValueError, Warning, ArithmeticError):
        raise ValueError(f'cannot read \'{value}\'; write it like 1.2 (radians), "70 deg" or "04:40:00"') from None
    return float((parsed * (15 if is_hours else 1)).radian)


def other_angle_units(value: float, may_be_hours: bool = False) -> str:
    """Return advice on how to write a number that was not meant as radians."""
    advice = f'for degrees write "{value:g} deg"'
    if may_be_hours and 0 <= value <= 24:
        advice += f', and for hours "{value:g} h"'
    return advice


def angle(value: Any) -> Any:
    """Return an angle in radians. With colons, it is read in degrees."""
    return _radians(value, colons_are_hours=False)


def right_ascension(value: Any) -> Any:
    """Return a right ascension in radians. With colons, it is read in hours. It may go a turn past either end."""
    value = _radians(value, colons_are_hours=True)
    if isinstance(value, float) and 4 * math.pi < abs(value):
        raise ValueError(f"{value:g} is too large for radians; {other_angle_units(value, may_be_hours=True)}")
    return value


def declination(value: Any) -> Any:
    """Return a declination in radians. With colons, it is read in degrees."""
    value = angle(value)
    if not isinstance(value, float) or not math.pi / 2 < abs(value):
        return value
    if abs(value) > math.pi / 2 + 0.01:
        raise ValueError(f"{value:g} is outside -pi/2 to pi/2; {other_angle_units(value)}")
    return math.copysign(math.pi / 2, value)  # a pole, typed as 1.5708
