"""Cutting the data into a stage's coherent segments."""

from dataclasses import dataclass

import numpy as np

from cwslide.demod.band import Schedule
from cwslide.errors import InputError


@dataclass(frozen=True)
class Segments:
    """The segments of a stage that hold data."""

    sfts: np.ndarray  # int64 [segment, 2]: the first SFT and one past the last
    share: np.ndarray  # [segment]: its fraction of the whole data set's SNR squared
    dof: int  # of the sum of 2F

    def __len__(self) -> int:
        return len(self.sfts)


def cut(schedule: Schedule, start: float, count: int, length: float) -> Segments:
    """`count` abutting segments from `start` seconds after the data begin. An SFT goes by its middle."""
    edges = np.searchsorted(schedule.time, schedule.span[0] + start + length * np.arange(count + 1))
    usable = np.diff(np.concatenate([[0], np.cumsum(schedule.exposure > 0)])[edges])
    share = np.diff(np.concatenate([[0], np.cumsum(schedule.weight)])[edges]) / len(schedule.time)
    if not usable.any():
        raise InputError(
            f"There are no data from {start / 86400:g} to {(start + count * length) / 86400:g} d after the "
            "start, where a stage's segments lie. Give the stage more or longer segments."
        )
    kept = usable > 0
    # A lone SFT cannot tell the two polarisations apart.
    dof = 2 * int(np.minimum(usable, 2).sum())
    return Segments(np.column_stack([edges[:-1], edges[1:]])[kept], share[kept], dof)
