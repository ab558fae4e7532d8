"""The settings of the space that is searched. docs/configuration.md describes them."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from cwslide.data.times import LATEST_GPS
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.settings.loading import Section
from cwslide.pipeline.settings.orbit_config import check_speed
from cwslide.pipeline.settings.values import (
    AlphaRange,
    Angle,
    BrakingRange,
    DeltaRange,
    Duration,
    DurationRange,
    FileName,
    Frequency,
    FrequencyRange,
    Positive,
    SpinDown,
    SpinDownRange,
    Time,
    Times,
    Width,
    WidthRange,
)
from cwslide.signals.orbit import MAX_ECC
from cwslide.signals.source import SPINS
from cwslide.stackslide.bank.wedge import Wedge


class PulsarSection(Section):
    """[space.pulsar]: what a .par file gave beyond the ranges. Plans and results hold it in place of the file."""

    name: str
    freq: Frequency  # of its wave in the middle of the data, for the spin-down limit
    f1dot: SpinDown = 0.0
    width: Width = 0.0  # for the record only
    distance: Positive | None = None  # kpc
    ecc: Annotated[float, Field(ge=0, le=MAX_ECC)] | None = None
    argp: Angle | None = None
    unmodelled: list[str] = []  # sentences on what the templates leave out


class SpaceSection(Section):
    """[space]: the ranges of the parameters that are searched."""

    freq: FrequencyRange
    f1dot: SpinDownRange | None = None
    f2dot: SpinDownRange | None = None
    f3dot: SpinDownRange | None = None
    tau_min: Duration | None = None
    braking_index: BrakingRange | None = None
    ref_time: Time | None = None
    alpha: AlphaRange | None = None
    delta: DeltaRange | None = None
    asini: WidthRange | None = None
    period: DurationRange | None = None
    tasc: Times | None = None
    pulsar: PulsarSection | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_circular(cls, given: Any) -> Any:
        names = [name for name in ("ecc", "argp", "tp") if isinstance(given, dict) and name in given]
        if names:
            raise ValueError(
                "a search's orbits are circular, and its follow-up fits a small eccentricity; remove "
                f"{', '.join(names)}, and give asini, period and tasc"
            )
        return given

    @model_validator(mode="after")
    def _is_one_binary(self) -> Self:
        if not (self.asini or self.period or self.tasc):
            return self
        if not (self.asini and self.period and self.tasc):
            missing = [name for name in ("asini", "period", "tasc") if not getattr(self, name)]
            raise ValueError(f"a binary needs asini, period and tasc; add {' and '.join(missing)}")
        if not (self.alpha and self.delta) or self.alpha[0] < self.alpha[1] or self.delta[0] < self.delta[1]:
            raise ValueError(
                "an all-sky search for binaries is not supported, nor is a patch of sky; give alpha and delta "
                "one value each, for a directed search"
            )
        if not self.asini[1]:
            raise ValueError("an asini of 0 is an isolated star; remove asini, period and tasc")
        if self.period[1] > LATEST_GPS:
            raise ValueError(
                f"a period of {show_duration(self.period[1])} is longer than the ephemeris; in so wide an orbit, "
                "search the star as an isolated one, with spin-downs"
            )
        check_speed(self.asini[1], self.period[0], self.shape[0])
        return self

    @model_validator(mode="after")
    def _pulsar_is_known(self) -> Self:
        if not self.pulsar:
            return self
        fixed = [self.alpha, self.delta, *filter(None, (self.asini, self.period, self.tasc))]
        if self.tau_min or self.braking_index or not all(ends and ends[0] == ends[1] for ends in fixed):
            raise ValueError(
                "a known pulsar has one direction and one orbit, and no tau_min or braking_index; give those one "
                "value each, or remove [space.pulsar]"
            )
        return self

    @model_validator(mode="after")
    def _one_spin_down_range(self) -> Self:
        if self.tau_min and self.f1dot:
            raise ValueError("tau_min and f1dot both set the spin-down range; keep one")
        if self.braking_index is None:
            return self
        if not (self.tau_min or self.f1dot):
            raise ValueError("braking_index gives f2dot and f3dot from the range of f1dot; add tau_min or f1dot")
        given = " and ".join(name for name in ("f2dot", "f3dot") if getattr(self, name))
        if given:
            raise ValueError(f"braking_index sets f2dot and f3dot already; remove it, or remove {given}")
        return self

    @property
    def shape(self) -> tuple[float, float]:
        """The ecc and argp of the orbits. Only a known pulsar's can be other than circular."""
        if not self.pulsar:
            return 0.0, 0.0
        return self.pulsar.ecc or 0.0, self.pulsar.argp or 0.0

    @property
    def wedge(self) -> Wedge | None:
        """The stars with these braking indices, if any are given."""
        if self.braking_index is None:
            return None
        return Wedge(self.braking_index, self.tau_min or math.inf)

    def wedge_box(self, freq: tuple[float, float]) -> np.ndarray:
        """Return the least ranges [spin, (low, high)] that hold the wedge, over a range of frequency."""
        assert self.wedge
        return self.wedge.box(freq, self.f1dot or (-math.inf, 0.0))


class GivenSpace(SpaceSection):
    """[space] as a user writes it, in which a pulsar's .par file can stand for the ranges."""

    freq: FrequencyRange | None  # type: ignore[assignment]
    file: FileName | None = None
    width: Annotated[float, Field(ge=0, lt=1)] | None = None
    max_loss: Annotated[float, Field(gt=0, le=1)] = 0.1

    @model_validator(mode="before")
    @classmethod
    def _has_one_source(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = {name: value for name, value in given.items() if value is not None}
        if "file" not in given:
            if given.keys() & {"width", "max_loss"}:
                raise ValueError("width and max_loss are those of a known pulsar; add its .par file as `file`")
            return given
        names = [name for name in given if name in SpaceSection.model_fields and name not in (*SPINS, "ref_time")]
        if names:
            raise ValueError(f"file gives the pulsar's direction, orbit and spins; remove {', '.join(names)}")
        return {"freq": None} | given

    @property
    def is_one_template(self) -> bool:
        """Whether it is a known pulsar with no width, and no range of its own for any spin."""
        ranges = filter(None, (getattr(self, name) for name in SPINS))
        return bool(self.file) and not self.width and all(low == high for low, high in ranges)

    def without_file(self) -> SpaceSection:
        """Return the ranges of a space that names no file."""
        return SpaceSection.model_construct(**{name: getattr(self, name) for name in SpaceSection.model_fields})
