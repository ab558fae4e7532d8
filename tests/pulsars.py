"""Random pulsars and their .par files, written by formulae apart from the product's."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from tests.helpers import DAY, START, random_source

YEAR = 365.25 * DAY
KINDS = ("isolated", "young", "ELL1", "BT", "DD")


def mjd(gps):
    """The MJD, as text, of GPS seconds at the barycentre."""
    return f"{44244 + (Decimal(float(gps)) + Decimal('51.184')) / DAY:.15f}"


def sexagesimal(value):
    minutes, seconds = divmod(abs(value) * 3600, 60)
    return f"{'-' if value < 0 else ''}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:013.10f}"


def random_pulsar(rng, kind, years_before=10.0):
    """A source of one of the KINDS, with its epochs that long before the usual start of the data."""
    epoch = round(START - years_before * YEAR)
    if kind == "young":
        freq = rng.uniform(25, 130)
        f1dot = -freq / (rng.uniform(2e3, 2e4) * YEAR)
        return random_source(rng, freq, epoch, f1dot=f1dot, f2dot=2.5 * f1dot**2 / freq, f3dot=10 * f1dot**3 / freq**2)
    source = random_source(rng, rng.uniform(60, 700), epoch, f1dot=-(10 ** rng.uniform(-15, -13)))
    if kind == "isolated":
        return source
    ecc = {"ELL1": rng.uniform(0, 1e-4), "BT": rng.uniform(0, 0.1), "DD": rng.uniform(0.2, 0.7)}[kind]
    period = rng.uniform(0.5, 5) * DAY / (1 - ecc) ** 1.5
    orbit = {"asini": rng.uniform(0.5, 5), "period": period, "ecc": ecc, "argp": rng.uniform(0, 2 * np.pi)}
    return replace(source, tasc=epoch + rng.uniform(0, period), **orbit)


def par_text(source, model="DD", **more):
    """The .par file of a source. An ELL1 orbit leaves a constant out of the light time, which moves its epochs."""
    lag = 1.5 * source.asini * source.ecc * np.sin(source.argp) if model == "ELL1" else 0.0
    entries = {
        "PSRJ": "J0000+0000",
        "UNITS": "TDB",
        "RAJ": sexagesimal(np.degrees(source.alpha) / 15),
        "DECJ": sexagesimal(np.degrees(source.delta)),
        "PEPOCH": mjd(source.ref_time - lag),
        **{f"F{order}": spin / 2 for order, spin in enumerate(source.spins.tolist()) if spin},
    }
    if source.asini:
        entries |= {"BINARY": model, "A1": source.asini, "PB": source.period / DAY}
    if source.asini and model == "ELL1":
        entries["TASC"] = mjd(source.tasc - lag)
        entries |= {"EPS1": source.ecc * np.sin(source.argp), "EPS2": source.ecc * np.cos(source.argp)}
    elif source.asini:
        entries["T0"] = mjd(source.tasc + source.argp * source.period / (2 * np.pi))
        entries |= {"ECC": source.ecc, "OM": np.degrees(source.argp)}
    return "".join(f"{name} {value}\n" for name, value in (entries | more).items() if value is not None)


def frequency_at(source, gps):
    elapsed = gps - source.ref_time
    return float(source.spins @ [1, elapsed, elapsed**2 / 2, elapsed**3 / 6])
