"""The part of the data that a `Dataset`'s method uses, and its segments."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from cwslide.demod.whitened import SFTTimes
from cwslide.errors import InputError
from cwslide.pipeline.datasets.observatory import MAX_SFTS
from cwslide.pipeline.settings.loading import Section
from cwslide.pipeline.settings.sim_config import Names
from cwslide.pipeline.settings.values import TimeRange
from cwslide.stackslide.segments import cut


class Selection(Section):
    """Some detectors' SFTs whose middles are within a `span` of GPS time, cut into equal `segments` of that time."""

    segments: Annotated[int, Field(ge=1, le=MAX_SFTS)] = 1
    detectors: Names | None = None
    span: TimeRange | None = None

    def weighted(self, sft_times: SFTTimes) -> SFTTimes:
        """Return the SFTs' times, with no weight on those that are not selected."""
        if self.detectors is None and self.span is None:
            return sft_times
        names = [self.detectors] if isinstance(self.detectors, str) else self.detectors or sft_times.detectors
        indices = [detector_index(name, sft_times.detectors) for name in names]
        start, end = self._within(sft_times)
        is_selected = np.isin(sft_times.detector, indices) & (start <= sft_times.time) & (sft_times.time < end)
        exposure = np.where(is_selected, sft_times.exposure, 0.0)
        if not exposure.any():
            first, last = np.add(sft_times.span, sft_times.epoch)
            raise InputError(
                f"No usable SFT is of those detectors and within that span. The data run from GPS {first:.0f} to "
                f"{last:.0f}; choose more of them."
            )
        return replace(sft_times, exposure=exposure)

    def runs(self, weighted: SFTTimes) -> np.ndarray:
        """Return the first SFT and one past the last [segment, 2] of each segment that has any weight."""
        start, end = self._within(weighted)
        most = max(round((end - start) / weighted.t_sft), 1)
        if self.segments > most:
            raise InputError(
                f"segments is {self.segments}, which would make each shorter than an SFT. It is their number, and not "
                f"their length; give at most {most}."
            )
        return cut(weighted, start - weighted.span[0], self.segments, (end - start) / self.segments, "equal").sfts

    def _within(self, sft_times: SFTTimes) -> tuple[float, float]:
        """Return the part of the data's span that is selected, in seconds from their epoch."""
        if self.span is None:
            return sft_times.span
        start, end = np.clip(np.subtract(self.span, sft_times.epoch), *sft_times.span)
        return start, end


def detector_index(name: str, detectors: tuple[str, ...]) -> int:
    """Return the place of a detector's name among those of the data, or refuse it."""
    if not isinstance(name, str) or name not in detectors:
        raise InputError(f"There are no SFTs of a detector {name!r}. The data are from {', '.join(detectors)}.")
    return detectors.index(name)
