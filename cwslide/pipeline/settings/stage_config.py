"""The settings of a plan's stages and tiers. docs/configuration.md describes them."""

from typing import Annotated, Literal

from pydantic import Field

from cwslide.pipeline.settings.loading import Section
from cwslide.pipeline.settings.values import Delay, Duration, FrequencyRange, Mismatch, Positive, Probability, Ratio


class StageSection(Section):
    """One [[stage]]: the segments, lattices and threshold of a semi-coherent stage."""

    segments: Annotated[int, Field(ge=1, le=100_000)]
    segment_length: Duration
    mismatch: Mismatch = 0.5
    coarse_mismatch: Mismatch | None = None
    method: Literal["resample", "dirichlet"] | None = None
    start: Delay | None = None
    threshold: Positive | None = None


class TierSection(Section):
    """One [[tier]]: the plan that the bands of one range of frequency share."""

    freq: FrequencyRange
    snr: Ratio | None = None
    depth: Ratio | None = None
    false_alarm: Probability | None = None
    final_threshold: Positive | None = None
    ladder_thresholds: list[Positive] | None = None
    stage: Annotated[list[StageSection], Field(min_length=1)]
