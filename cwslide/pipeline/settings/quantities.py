"""astropy's Quantity, Time and SkyCoord among the settings, made into the plain numbers that the keys take."""

import sys
from collections.abc import Mapping
from typing import Any

from cwslide.data.times import gps_of, offline
from cwslide.errors import InputError

_UNITS = {
    key: unit
    for unit, keys in {
        "Hz": "freq band band_width df wander spacing high_pass sample_rate f_max h2_over_sn",
        "Hz / s": "f1dot",
        "Hz / s2": "f2dot",
        "Hz / s3": "f3dot",
        "Hz(-1/2)": "sqrt_sn",
        "rad": "alpha delta sky psi phi0 argp",
        "s": "duration t_sft tau_min budget segment_length t_max min_length start ref_time gaps times span asini "
        "period tasc tp max_coherence",
        "byte": "memory",
    }.items()
    for key in keys.split()
}
_TIMES = ("start", "ref_time", "gaps", "times", "span", "tasc", "tp")


def plain(value: Any, key: str = "") -> Any:
    """Settings of any depth. A SkyCoord under `sky` becomes `alpha` and `delta`."""
    if "astropy" not in sys.modules:
        return value
    if isinstance(value, Mapping):
        return {name: plain(item, key if key in _UNITS else name) for name, item in _with_sky(value).items()}
    if isinstance(value, list | tuple):
        return [plain(item, key) for item in value]
    if _is(value, "coordinates", "SkyCoord") and key in ("alpha", "delta"):
        with offline():
            value = value.icrs.ra if key == "alpha" else value.icrs.dec
    if _is(value, "time", "Time") and key in _TIMES:
        return gps_of(value).tolist()
    if _is(value, "units", "Quantity") or _is(value, "time", "TimeDelta"):
        unit = _UNITS.get(key, "")
        if key == "asini" and _is(value, "units", "Quantity") and value.unit.is_equivalent("m"):
            unit = "299792458 m"
        try:
            return value.to(unit).value.tolist()
        except (ValueError, TypeError):
            wanted = f"in units like {unit}" if unit else "as a plain number"
            raise InputError(f"{key} cannot be {value}. Give it {wanted}.") from None
    return value


def _is(value: Any, module: str, name: str) -> bool:
    """Without importing astropy's module: if nobody has, there can be no such object."""
    return isinstance(value, getattr(sys.modules.get(f"astropy.{module}"), name, ()))


def _with_sky(section: Mapping[str, Any]) -> Mapping[str, Any]:
    if not _is(section.get("sky"), "coordinates", "SkyCoord"):
        return section
    if section.get("alpha") is not None or section.get("delta") is not None:
        raise InputError("sky gives alpha and delta already. Keep one or the others.")
    return {key: item for key, item in section.items() if key != "sky"} | dict.fromkeys(
        ("alpha", "delta"), section["sky"]
    )
