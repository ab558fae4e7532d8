"""The settings of a simulation. docs/configuration.md describes them."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from cwslide.pipeline.settings.loading import Section, Versioned
from cwslide.pipeline.settings.orbit_config import OrbitKeys
from cwslide.pipeline.settings.values import (
    Alpha,
    Angle,
    Delta,
    Duration,
    Files,
    FrequencyRange,
    Positive,
    Time,
    TimeRange,
    Width,
    Window,
)

Names = str | Annotated[list[str], Field(min_length=1)]
STRENGTHS = ("h0", "snr", "depth")
_WITH_FILES = {"format_version", "files", "window", "sqrt_sn", "seed", "signal", "line", "glitch"}


class SignalSection(OrbitKeys):
    file: str | None = None
    alpha: Alpha | None = None
    delta: Delta | None = None
    freq: Positive | None = None
    f1dot: float = 0.0
    f2dot: float = 0.0
    f3dot: float = 0.0
    ref_time: Time | None = None
    h0: Width | None = None
    snr: Width | None = None
    depth: Positive | None = None
    cosi: Annotated[float, Field(ge=-1, le=1)] = 0.0
    psi: Angle = 0.0
    phi0: Angle = 0.0

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        strengths = [name for name in STRENGTHS if getattr(self, name) is not None]
        if len(strengths) > 1 or not (strengths or self.file):
            raise ValueError("give exactly one of h0, snr and depth")
        if not self.file and (missing := [name for name in ("alpha", "delta", "freq") if getattr(self, name) is None]):
            raise ValueError(f"add {' and '.join(missing)}, or a file")
        if not self.file:
            self.checked_orbit()
        return self


class LineSection(Section):
    detector: Names | None = None
    freq: Positive
    snr: Positive
    wander: Width = 0.0
    spacing: Positive | None = None
    teeth: Annotated[int, Field(ge=1, le=100_000)] | None = None
    times: list[TimeRange] | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.teeth and not self.spacing:
            raise ValueError("a comb's teeth need their spacing; add it, in Hz")
        return self


class GlitchSection(Section):
    detector: Names | None = None
    gain: Width
    count: Annotated[int, Field(ge=1)] | None = None
    times: list[TimeRange] | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.count is None) == (self.times is None):
            raise ValueError("say which SFTs with exactly one of count and times")
        return self


class SimConfig(Versioned):
    files: Files | None = None
    window: Window | None = None
    detectors: Annotated[list[str], Field(min_length=1)] = ["H1", "L1"]
    start: Time | None = None
    duration: Duration | None = None
    freq: FrequencyRange | None = None
    t_sft: Duration = 1800.0
    sqrt_sn: Positive | dict[str, Positive] | None = None
    asd: str | dict[str, str] | None = None
    noise: bool = True
    drift: Annotated[float, Field(ge=1)] = 1.0
    duty_cycle: Annotated[float, Field(ge=0.01, le=1)] = 1.0
    gaps: list[TimeRange] = []
    segments: str | dict[str, str] | None = None
    timestamps: str | dict[str, str] | None = None
    seed: Annotated[int, Field(ge=0)] | None = None
    signal: list[SignalSection] = []
    line: list[LineSection] = []
    glitch: list[GlitchSection] = []

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.files:
            if unused := self.model_fields_set - _WITH_FILES:
                raise ValueError(f"with files, the data set their own {', '.join(sorted(unused))}; remove those keys")
            return self
        problems = [
            (self.window, "window describes the SFTs of `files`, and new ones have none; remove it"),
            (not self.freq or self.freq[0] == self.freq[1], "add freq = [low, high], the band of the SFTs in Hz"),
            (bool(self.sqrt_sn) == bool(self.asd), "give the noise level as exactly one of sqrt_sn and asd"),
            (self.segments and self.timestamps, "segments and timestamps both set the times; keep one"),
            (not (self.duration or self.segments or self.timestamps), 'add a duration, such as "60 d"'),
            (len(set(self.detectors)) < len(self.detectors), "a detector is listed twice"),
        ]
        for is_wrong, cure in problems:
            if is_wrong:
                raise ValueError(cure)
        return self
