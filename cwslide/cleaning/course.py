"""How the sources of a slanted strip move through the detectors' bins, which decides where cleaning looks for them.

A line is at rest in the detector's bins. In a *gentle* strip a source may nearly be so too, and both are sought at
rest, as in level data. In a *steep* one the sources sweep through the bins. They are sought in a map that moves with
the strip, and all that is at rest is noise to them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cwslide.cleaning.features import track_bins
from cwslide.cleaning.power_map import CELL
from cwslide.data.strips import Strip
from cwslide.stackslide.bank.space import Space


@dataclass(frozen=True)
class Course:
    """A slice of the space, and the strip in which the detectors see its sources."""

    space: Space
    strip: Strip
    t_sft: float

    @property
    def speed(self) -> float:
        """The mean number of bins by which the strip's middle moves in one cell."""
        gps = self.strip.gps
        travelled = np.abs(np.diff(self.strip.middle(gps))).sum()
        return float(travelled * self.t_sft * CELL / np.ptp(gps))

    @property
    def is_steep(self) -> bool:
        """Whether it moves by a bin or more in a cell. A slice's sources then all move by about half a bin or more."""
        return self.speed >= 1

    @property
    def moving_width(self) -> int:
        """The bins within which a source has its power during one cell, in a map that moves with the strip."""
        about_middle = self.space.spins - self.space.centre[:, None]
        return track_bins(replace(self.space, spins=about_middle), self.strip.wings[1], self.t_sft)

    @property
    def resting_width(self) -> int:
        """The same in a map at rest."""
        return self.moving_width + round(self.speed / 2)

    @property
    def searched(self) -> range:
        """The bins that its sources can be in, counted from the strip's middle."""
        half = math.ceil(self.strip.width * self.t_sft / 2)
        return range(-half, half + 1)

    @property
    def passing_cells(self) -> int:
        """The most cells in which a source of a steep strip has power in any one bin."""
        slowest = self.speed - 1 / 2
        return math.ceil(2 * self.moving_width / slowest) + 1
