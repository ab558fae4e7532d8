"""The orbit of one source, as a simulation or `fstat` is given it."""

import math
from typing import Annotated

from pydantic import BeforeValidator, Field

from cwslide.pipeline.settings.loading import Section
from cwslide.pipeline.settings.values import Angle, Delay, Width, gps_time
from cwslide.signals.orbit import MAX_ECC, MAX_SPEED, top_speed

Epoch = Annotated[float, BeforeValidator(gps_time)]  # an ephemeris may be older than GPS time


def check_speed(asini: float, period: float, ecc: float) -> None:
    if (speed := top_speed(asini, period, ecc)) > MAX_SPEED:
        raise ValueError(
            f"an asini of {asini:g} light seconds and a period of {period:g} s would move the star at {speed:.2g} of "
            f'the speed of light, and the limit is {MAX_SPEED}; a bare period is in seconds, so write days as "0.8 d"'
        )


class OrbitKeys(Section):
    asini: Width | None = None
    period: Delay | None = None
    tasc: Epoch | None = None
    tp: Epoch | None = None
    ecc: Annotated[float, Field(ge=0, le=MAX_ECC)] = 0.0
    argp: Angle = 0.0

    def checked_orbit(self) -> dict[str, float]:
        """As a `Source` holds it, or nothing for an isolated star. Raises a ValueError if it is not whole."""
        if self.asini is None and (self.period or self.tasc or self.tp or self.ecc):
            raise ValueError("an orbit needs its asini, in light seconds; add it")
        if not self.asini:
            return {}
        if not self.period or (self.tasc is None) == (self.tp is None):
            raise ValueError("an orbit needs its period, and exactly one of tasc and tp; give those")
        check_speed(self.asini, self.period, self.ecc)
        tasc = (self.tp or 0) - self.argp * self.period / (2 * math.pi) if self.tasc is None else self.tasc
        return {"asini": self.asini, "period": self.period, "tasc": tasc, "ecc": self.ecc, "argp": self.argp}
