"""What the entries of a TEMPO .par file mean."""

import math
from typing import Any

import erfa
import numpy as np

from cwslide.data.times import mjd_to_gps
from cwslide.errors import InputError, warn
from cwslide.pipeline.settings.parsing import declination, right_ascension
from cwslide.pipeline.settings.readers.source_entries import SourceEntries, from_polarisations
from cwslide.signals.source import SPINS

# The obliquity of the ecliptic, by the names that timing programs give under ECL.
_OBLIQUITY_ARCSEC = {
    "DEFAULT": 84381.406,
    "IERS2010": 84381.406,
    "IERS2003": 84381.4059,
    "IERS1992": 84381.412,
    "IAU2005": 84381.406,
    "IAU1976": 84381.448,
    "DE403": 84381.412,
}
PAR_KEYS = (
    r"RAJ?|DECJ?|ELONG|ELAT|LAMBDA|BETA|ECL|F[0-3]?|P[0-2]?|PDOT|PEPOCH|UNITS|EPHVER|"
    r"H0|IOTA|COSIOTA|PSI|PHI0|HPLUS|HCROSS|BINARY|PB|FB0|A1|T0|TASC|OM|E|ECC|EPS[12]"
)
_PAR_UNMODELLED = {
    r"(PB|A1)_\d+": "a second orbit",
    r"GL(PH|F\d|F0D\d?)_?\d*|PW(PH|F\d)_?\d*": "a glitch",
    r"F([4-9]|\d\d+)|P([3-9]|\d\d+)": "more than three spin-downs",
    r"PM(RA|DEC|ELONG|ELAT|LAMBDA|BETA|RV)2?": "a proper motion",
    r"PX": "a parallax",
    r"WAVE\d+|IFUNC\d+|WX(SIN|COS)_?\d+": "timing noise",
    r"C21|C22|Q22|H(0|PLUS|CROSS)_F|H(SCALAR|VECTOR).*": "an amplitude other than H0",
    r"PHI2[12]|(PHI0|PSI)(TENSOR|SCALAR|VECTOR).*": "a phase other than PHI0",
    r"TRANSIENTWINDOWTYPE": "a transient signal",
    r"CGW": "a speed other than light's",
}
_ORBIT_UNMODELLED = {
    r"OMDOT|XOMDOT|EDOT|EPS[12]DOT|X?PBDOT|XDOT|A1DOT|X2DOT|FB[1-9]\d*|LNEDOT|ORBWAVE[CS]\d+": "an orbit that changes",
    r"GAMMA|M2|MTOT|H[34]|DR|DTH|DTHETA|A0|B0|KOM": "a relativistic or geometric term in its orbit",
}
# What only concerns radio pulses and the fit to them, or means nothing without a key that is refused.
PAR_HARMLESS = (
    r"C|PSR[JB]?|NAME|(POS|DM|WAVE|WX|CM|SW)EPOCH|WAVE_OM|EPHEM|CLK|CLOCK|TIMEEPH|T2CMETHOD|DILATEFREQ|PLANET_SHAPIRO|"
    r"CORRECT_TROPOSPHERE|START|FINISH|TZR\w+|TRES|NTOA|NITS|CHI2R?|MODE|INFO|TRACK|IBOOT|RM|DIST\w*|AGE|"
    r"(DM|CM|FD|SW|NE_SW|SOLARN0|TN|RN|T2E|EXP|CHROM|SAT|GLEP|GLTD|PWEP|PWST|WXFREQ|SIFUNC|TRANSIENT)\w*|"
    r"EFAC|EQUAD|ECORR|JUMP\w*|PHOFF|NO_SS_SHAPIRO|IPM|EOP_FILE|CLK_CORR_CHAIN|"
    r"SINI|KIN|STIG\w*|NPRNT|SURVEY|TYPE|ASSOC|S\d+|W[15]0|SPINDX|TAU_SC"
)


def from_par(par: SourceEntries) -> dict[str, Any]:
    """Return the keys of the source that a .par file gives. The wave has twice the star's frequency and phase."""
    par.refuse(_PAR_UNMODELLED)
    if time_scale(par) != "TDB":
        raise InputError(f"{par.path} is not in TDB units. Convert it with `tempo2 -gr transform IN OUT tdb`.")
    found = {
        **position(par),
        **{name: 2 * spin for name, spin in zip(SPINS, rotation(par), strict=True)},
        "ref_time": par.get("PEPOCH", parse=epoch),
        **_amplitude(par),
        "psi": par.get("PSI", default=0.0),
        "phi0": 2 * par.get("PHI0", default=0.0),
    }
    model = binary_model(par, ("BT", "DD", "ELL1", "T2"))
    if model:
        par.refuse(_ORBIT_UNMODELLED)
        found |= orbit(par, model)
        found["ref_time"] += found.pop("lag", 0.0)
    doubt_time_scale(par)
    unknown = par.unknown(PAR_KEYS, PAR_HARMLESS, *_PAR_UNMODELLED, *_ORBIT_UNMODELLED)
    if unknown:
        names = ", ".join(unknown[:8])
        warn(f"{par.path}: cwslide does not know {names}, and simulates the source without. Check that.")
    return found


def time_scale(par: SourceEntries) -> str:
    """Return the name of the file's clock. Without UNITS it is TDB, unless EPHVER shows that tempo2 wrote the file."""
    usual = "TCB" if par.entries.get("EPHVER") == "5" else "TDB"
    return par.entries.get("UNITS", usual).upper()


def doubt_time_scale(par: SourceEntries) -> None:
    """Warn of a file that does not tell its clock."""
    if not par.has("UNITS") and time_scale(par) == "TDB":
        warn(
            f"{par.path} does not give its UNITS. It is read as TDB, as TEMPO would; tempo2 and LAL would take TCB, "
            "whose frequencies differ by 1.6 parts in 1e8. Add `UNITS TDB` if that is right."
        )


def epoch(mjd: str) -> float:
    """Return the GPS seconds of an MJD, whose exponent may be written with a D as in Fortran."""
    return float(mjd_to_gps(mjd.lower().replace("d", "e")))


def binary_model(par: SourceEntries, known: tuple[str, ...]) -> str | None:
    """Return the name of the orbit's model, which must be one of those `known`, or None for an isolated star."""
    model = par.entries.get("BINARY", "none").upper()
    if model == "NONE" and not par.get("A1", default=0.0):
        return None
    if model not in known:
        raise InputError(
            f"{par.path} has a binary orbit, but its BINARY model is {model}. cwslide reads {', '.join(known)}: "
            "convert it to one of those, and name that."
        )
    return model


def orbit(par: SourceEntries, model: str) -> dict[str, float]:
    """Return the keys of an orbit at its own epoch. tempo2's T2 is whichever of DD and ELL1 its keys are.

    An ELL1 orbit also has a "lag", in seconds, by which the epoch of the spins is later than PEPOCH.
    """
    asini = par.get("A1")
    size = {"asini": asini, "period": _orbital_period(par)}
    ell1_keys = ("TASC", "EPS1", "EPS2")
    kepler_keys = ("T0", "OM", "ECC", "E")
    if model.startswith("ELL1") or (model == "T2" and par.has("TASC")):
        _refuse_other_model(par, model, ell1_keys, kepler_keys)
        return size | _ell1_shape(par, asini)
    _refuse_other_model(par, model, kepler_keys, ell1_keys)
    return size | {
        "tp": par.get("T0", parse=epoch),
        "ecc": par.get("ECC", "E", default=0.0),
        "argp": math.radians(par.get("OM", default=0.0)),
    }


def _orbital_period(par: SourceEntries) -> float:
    """Return the period in seconds, from PB in days or from FB0 in Hz."""
    rate = par.get("FB0", default=0.0)
    if rate and not par.has("PB"):
        return 1 / rate
    period = par.get("PB") * erfa.DAYSEC
    if rate:
        par.check_agreement("PB and FB0", period, 1 / rate, 1e-9 * period)
    return period


def _refuse_other_model(par: SourceEntries, model: str, own: tuple[str, ...], others: tuple[str, ...]) -> None:
    for name in others:
        if par.get(name, default=0.0):
            raise InputError(f"{par.path}: {name} is not a key of the {model} model. Give {', '.join(own[:3])} alone.")


def _ell1_shape(par: SourceEntries, asini: float) -> dict[str, float]:
    """Return the rest of an orbit that is given by EPS1 = ecc sin(argp) and EPS2 = ecc cos(argp)."""
    eps1 = par.get("EPS1", default=0.0)
    eps2 = par.get("EPS2", default=0.0)
    lag = 1.5 * asini * eps1  # a constant part of the light time, which ELL1 leaves out
    return {
        "tasc": par.get("TASC", parse=epoch) + lag,
        "lag": lag,
        "ecc": math.hypot(eps1, eps2),
        "argp": math.atan2(eps1, eps2) % (2 * math.pi),
    }


def position(par: SourceEntries) -> dict[str, float]:
    """Return alpha and delta, from equatorial coordinates or else from ecliptic ones."""
    if par.has("RAJ", "RA", "DECJ", "DEC") or not par.has("ELONG", "LAMBDA", "ELAT", "BETA"):
        return {
            "alpha": par.get("RAJ", "RA", parse=lambda text: right_ascension(_sexagesimal(text))),
            "delta": par.get("DECJ", "DEC", parse=lambda text: declination(_sexagesimal(text))),
        }
    longitude = par.get("ELONG", "LAMBDA")
    latitude = par.get("ELAT", "BETA")
    if abs(latitude) > 90:
        raise InputError(f"{par.path}: ELAT must be within 90 degrees. Correct it.")
    alpha, delta = erfa.c2s(from_ecliptic(par) @ erfa.s2c(math.radians(longitude), math.radians(latitude)))
    return {"alpha": float(erfa.anp(alpha)), "delta": float(delta)}


def from_ecliptic(par: SourceEntries) -> np.ndarray:
    """Return the matrix [3, 3] that turns the file's ecliptic vectors into equatorial ones.

    Timing programs turn the equator about the equinox, with no frame bias, so astropy's ecliptic is not theirs.
    """
    obliquity = _OBLIQUITY_ARCSEC.get(par.entries.get("ECL", "DEFAULT").upper())
    if obliquity is None:
        raise InputError(f"{par.path}: ECL must be one of {', '.join(_OBLIQUITY_ARCSEC)}. Correct it.")
    return erfa.rx(-math.radians(obliquity / 3600), erfa.ir())


def _sexagesimal(text: str) -> str:
    """Return an angle with a colon, since a bare number in a .par file is in hours or degrees."""
    return text if ":" in text else f"{text}:00"


def rotation(par: SourceEntries) -> list[float]:
    """Return the star's frequency and three derivatives. Each is given, or follows from the period's.

    F0 = 1 / P0,    F1 = -P1 F0^2,    F2 = 2 F1^2 / F0 - P2 F0^2
    """
    p0 = par.get("P0", "P", default=0.0)
    p1 = par.get("P1", "PDOT", default=0.0)
    p2 = par.get("P2", default=0.0)
    if abs(p1) > 1e-7:  # no star's is this large: TEMPO counts it in units of 1e-15
        p1 *= 1e-15

    def given_or_derived(name: str, derived: float, tolerance: float) -> float:
        value = par.get(name, default=derived)
        if derived:
            par.check_agreement(f"{name} and P{name[1]}", value, derived, tolerance * value)
        return value

    f0 = par.get("F0", "F", default=1 / p0 if p0 else None)
    if p0:
        par.check_agreement("F0 and P0", f0, 1 / p0, 1e-6 * f0)
    f1 = given_or_derived("F1", -p1 * f0 * f0, 1e-2)
    f2 = given_or_derived("F2", 2 * f1 * f1 / f0 - p2 * f0 * f0 if p2 and f0 else 0.0, 1e-2)
    return [f0, f1, f2, par.get("F3", default=0.0)]


def _amplitude(par: SourceEntries, tolerance: float = 1e-2) -> dict[str, float]:
    """Return cosi, and h0 if it is given. HPLUS and HCROSS may stand for them, or restate them to `tolerance`."""
    cos_of_iota = math.cos(par.get("IOTA", default=math.pi / 2))
    cosi = par.get("COSIOTA", default=cos_of_iota)
    if par.has("IOTA"):
        par.check_agreement("COSIOTA and IOTA", cosi, cos_of_iota, tolerance)
    plus = par.get("HPLUS", default=0.0)
    cross = par.get("HCROSS", default=0.0)
    if par.has("H0"):
        h0 = par.get("H0")
        if plus:
            par.check_agreement("HPLUS and H0 with the inclination", plus, h0 * (1 + cosi * cosi) / 2, tolerance * h0)
        if cross:
            par.check_agreement("HCROSS and H0 with the inclination", cross, h0 * cosi, tolerance * h0)
        return {"h0": h0, "cosi": cosi}
    if not (plus or cross):
        return {"cosi": cosi}
    found = from_polarisations(par, plus, cross)
    if par.has("COSIOTA", "IOTA"):
        par.check_agreement("HCROSS and the inclination", found["cosi"], cosi, tolerance)
    return found
