"""The kinds of value that settings hold, as pydantic types. Each parses what people type, and checks it."""

import math
import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from cwslide.data.sfts import window_code, window_name
from cwslide.pipeline.settings import slips
from cwslide.pipeline.settings.parsing import YEAR as YEAR
from cwslide.pipeline.settings.parsing import angle, declination, distance, duration, gps_time, right_ascension, size
from cwslide.signals.ephemeris import standard_name


def _pair(value: Any) -> Any:
    """Return a range as it is, and one value as a range of no width."""
    if not isinstance(value, list | tuple):
        return value, value
    if len(value) != 2:
        raise ValueError("give one number, or a range as [low, high]")
    return value


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    low, high = pair
    if low > high:
        raise ValueError(f"the range is reversed; write it as [{high:.12g}, {low:.12g}]")
    return pair


def _ordered_alpha(pair: tuple[float, float]) -> tuple[float, float]:
    low, high = pair
    if low > high:
        raise ValueError(
            f"the range is reversed; write [{high:g}, {low:g}], or [{low - 2 * math.pi:g}, {high:g}] to cross zero"
        )
    return pair


def _not_tiny(value: float) -> float:
    if 0 < value < float(np.finfo(np.float32).tiny):
        raise ValueError(f"{value:g} is too small to compute with; check its exponent")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def file_name(name: str) -> str:
    """Return a file's name. Raise a ValueError unless file systems allow it: 255 bytes to a part, and 4096 in all."""
    if not name or "\0" in name:
        raise ValueError(f"{name!r} is not a file's name")
    if len(os.fsencode(name)) >= 4096 or any(len(os.fsencode(part)) > 255 for part in Path(name).parts):
        raise ValueError(f"'{name[:40]}...' is too long for a file's name")
    return name


def _window(name: str) -> str:
    return window_name(window_code(name))


# Plain numbers
Positive = Annotated[float, Field(gt=0), AfterValidator(_not_tiny)]
Width = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(gt=0, lt=1), AfterValidator(_not_tiny)]
Mismatch = Annotated[float, Field(ge=1e-3, le=10)]
KernelTerms = Annotated[int, Field(ge=2, le=512, multiple_of=2)]
Ratio = Annotated[float, Field(gt=0), AfterValidator(slips.is_ratio)]  # an SNR or a depth
RatioOrZero = Annotated[float, Field(ge=0), AfterValidator(slips.is_ratio)]
Asd = Annotated[float, Field(gt=0), AfterValidator(slips.is_asd)]  # Hz^-1/2
NoiseLevels = Asd | dict[str, Asd]  # for all the detectors, or for each
Frequency = Annotated[float, Field(gt=0, le=1e6), AfterValidator(_not_tiny)]  # Hz
SpinDown = Annotated[float, AfterValidator(slips.is_spin_down)]

# Numbers that may be typed with a unit
Duration = Annotated[float, Field(gt=0), AfterValidator(_not_tiny), BeforeValidator(duration)]  # s
Delay = Annotated[float, Field(ge=0), BeforeValidator(duration)]  # s
Size = Annotated[float, Field(gt=0), AfterValidator(slips.is_bytes), BeforeValidator(size)]  # bytes
Distance = Annotated[float, Field(gt=0), AfterValidator(slips.is_kpc), BeforeValidator(distance)]  # kpc
Age = Annotated[Duration, AfterValidator(slips.is_age)]  # s
Time = Annotated[float, Field(ge=0), AfterValidator(slips.is_gps), BeforeValidator(gps_time)]  # GPS seconds
Epoch = Annotated[float, AfterValidator(slips.is_gps), BeforeValidator(gps_time)]  # which may be before 1980
Angle = Annotated[float, BeforeValidator(angle)]  # radians
Phase = Annotated[float, AfterValidator(slips.doubt_phase), BeforeValidator(angle)]
Alpha = Annotated[float, AfterValidator(slips.doubt_alpha), BeforeValidator(right_ascension)]
Delta = Annotated[float, BeforeValidator(declination)]

# Ranges, for most of which one value may stand
_ONE_OR_TWO = BeforeValidator(_pair)
_ORDERED = AfterValidator(_ordered)
_TimeEnd = Annotated[float, Field(ge=0), AfterValidator(slips.is_within_ephemeris), BeforeValidator(gps_time)]
_AlphaEnd = Annotated[float, BeforeValidator(right_ascension)]
Range = Annotated[tuple[float, float], _ONE_OR_TWO, _ORDERED]
FrequencyRange = Annotated[tuple[Frequency, Frequency], _ONE_OR_TWO, _ORDERED]
SpinDownRange = Annotated[tuple[SpinDown, SpinDown], _ONE_OR_TWO, _ORDERED]
_BrakingIndex = Annotated[float, AfterValidator(slips.is_braking_index)]
BrakingRange = Annotated[tuple[_BrakingIndex, _BrakingIndex], _ONE_OR_TWO, _ORDERED]
_WidthEnd = Annotated[Width, AfterValidator(_not_tiny)]
WidthRange = Annotated[tuple[_WidthEnd, _WidthEnd], _ONE_OR_TWO, _ORDERED]
DurationRange = Annotated[tuple[Duration, Duration], _ONE_OR_TWO, _ORDERED]
TimeRange = Annotated[tuple[_TimeEnd, _TimeEnd], AfterValidator(slips.is_gps_range), _ORDERED]
Times = Annotated[TimeRange, _ONE_OR_TWO]
AlphaRange = Annotated[
    tuple[_AlphaEnd, _AlphaEnd], _ONE_OR_TWO, AfterValidator(_ordered_alpha), AfterValidator(slips.doubt_alpha_range)
]
DeltaRange = Annotated[tuple[Delta, Delta], _ONE_OR_TWO, _ORDERED]

# Names
FileName = Annotated[str, AfterValidator(file_name)]
Files = Annotated[list[str], BeforeValidator(_listed)]  # the patterns of data/paths.py
Window = Annotated[str, AfterValidator(_window)]
Ephemeris = Annotated[FileName, AfterValidator(standard_name)]
