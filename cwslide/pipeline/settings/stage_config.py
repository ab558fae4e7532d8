"""The settings of a plan's stages and tiers. docs/configuration.md describes them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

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
    rescore: bool | None = None
    threshold: Positive | None = None
    rescore_threshold: Positive | None = None

    @property
    def is_rescored(self) -> bool:
        """Whether it asks for rescoring, by `rescore` or by giving a threshold for it."""
        return bool(self.rescore or self.rescore_threshold)

    @property
    def has_thresholds(self) -> bool:
        """Whether it states every threshold that it needs."""
        return bool(self.threshold and (self.rescore_threshold or not self.rescore))

    @model_validator(mode="after")
    def _can_be_rescored(self) -> Self:
        if self.rescore is False and self.rescore_threshold:
            raise ValueError(
                "rescore is false, but there is a rescore_threshold; remove it, and the threshold that is its screen"
            )
        if self.is_rescored and self.segments == 1:
            raise ValueError(
                "rescoring adds segments in pairs, and this stage has one; remove rescore and its threshold"
            )
        return self


class TierSection(Section):
    """One [[tier]]: the plan that the bands of one range of frequency share."""

    freq: FrequencyRange
    snr: Ratio | None = None
    depth: Ratio | None = None
    false_alarm: Probability | None = None
    final_threshold: Positive | None = None
    ladder_thresholds: list[Positive] | None = None
    stage: Annotated[list[StageSection], Field(min_length=1)]
