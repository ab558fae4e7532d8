"""Python's richer values among the settings, made into the plain numbers, lists and text that TOML would give.

These are astropy's Quantity, Time and SkyCoord, NumPy's arrays and scalars, and paths.
"""

import os
import sys
from collections.abc import Mapping
from typing import Any

import erfa
import numpy as np

from cwslide.data.times import epoch_of, gps_of, offline
from cwslide.errors import InputError

_EPOCHS = ("ref_time", "tasc", "tp")  # times at the barycentre
_DETECTOR_TIMES = ("start", "gaps", "times", "span")
_KEYS_BY_UNIT = {
    "Hz": "freq band band_width df wander spacing high_pass sample_rate f_max h2_over_sn",
    "Hz / s": "f1dot",
    "Hz / s2": "f2dot",
    "Hz / s3": "f3dot",
    "Hz(-1/2)": "sqrt_sn",
    "rad": "alpha delta sky psi phi0 argp",
    "s": "duration t_sft tau_min age budget segment_length t_max min_length max_coherence asini period "
    + " ".join(_EPOCHS + _DETECTOR_TIMES),
    "byte": "memory",
    "kpc": "distance",
}
_UNITS = {key: unit for unit, keys in _KEYS_BY_UNIT.items() for key in keys.split()}


def plain(value: Any, key: str = "") -> Any:
    """Return settings of any depth as plain values. A SkyCoord under `sky` becomes `alpha` and `delta`."""
    if isinstance(value, Mapping):
        # A table under a key that has a unit gives that key for each detector.
        return {name: plain(item, key if key in _UNITS else name) for name, item in _split_sky(value).items()}
    if isinstance(value, list | tuple):
        return [plain(item, key) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if _is_astropy(value, "coordinates", "SkyCoord") and key in ("alpha", "delta"):
        with offline():
            value = value.icrs.ra if key == "alpha" else value.icrs.dec
    if _is_astropy(value, "time", "Time") and key in _EPOCHS:
        return epoch_of(value).tolist()
    if _is_astropy(value, "time", "Time") and key in _DETECTOR_TIMES:
        return gps_of(value).tolist()
    if _is_astropy(value, "units", "Quantity") or _is_astropy(value, "time", "TimeDelta"):
        return _in_own_unit(value, key)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return value.tolist()
    return value


def _in_own_unit(quantity: Any, key: str) -> Any:
    """Return the number, or the list of numbers, that a quantity comes to in its key's unit."""
    unit = _UNITS.get(key, "")
    if key == "asini" and _is_astropy(quantity, "units", "Quantity") and quantity.unit.is_equivalent("m"):
        unit = f"{erfa.CMPS} m"  # a light second
    try:
        return quantity.to(unit).value.tolist()
    except (ValueError, TypeError):
        wanted = f"in units like {unit}" if unit else "as a plain number"
        raise InputError(f"{key} cannot be {quantity}. Give it {wanted}.") from None


def _is_astropy(value: Any, module: str, name: str) -> bool:
    """Return whether a value is of one of astropy's classes. If nobody has imported that, it cannot be."""
    return isinstance(value, getattr(sys.modules.get(f"astropy.{module}"), name, ()))


def _split_sky(section: Mapping[str, Any]) -> Mapping[str, Any]:
    sky = section.get("sky")
    if not _is_astropy(sky, "coordinates", "SkyCoord"):
        return section
    if section.get("alpha") is not None or section.get("delta") is not None:
        raise InputError("sky gives alpha and delta already. Keep one or the others.")
    others = {key: item for key, item in section.items() if key != "sky"}
    return others | {"alpha": sky, "delta": sky}
