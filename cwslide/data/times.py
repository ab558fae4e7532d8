"""Dates as GPS seconds, through astropy, which is imported only when one is met."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np


@contextmanager
def offline() -> Iterator[None]:
    """astropy makes do with the leap seconds that are installed, and does not warn that later ones are unknown."""
    from astropy.utils import data, iers
    from erfa import ErfaWarning

    with (
        iers.conf.set_temp("auto_download", False),
        data.conf.set_temp("allow_internet", False),
        warnings.catch_warnings(),
    ):
        for category in (ErfaWarning, iers.IERSStaleWarning):
            warnings.simplefilter("ignore", category)
        yield


def gps_of(time: Any, **kind: str) -> Any:
    """Of whatever `astropy.time.Time` takes: a float, or an array of them."""
    from astropy.time import Time

    with offline():
        return np.asarray(Time(time, **kind).to_value("gps", "decimal"), float)[()]


def mjd_to_gps(mjd: str | Sequence[str]) -> Any:
    """In TT, as in LALSuite. From text, since float64 holds an MJD only to 1 us."""
    if not np.all(np.abs(np.array(mjd, float)) < 1e6):
        raise ValueError("that is no MJD; they are near 58000")
    return gps_of(mjd, format="mjd", scale="tt")
