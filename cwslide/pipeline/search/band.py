"""One band, as a worker holds it: its data, its stages and its plan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from cwslide.demod.whitened import SFTTimes, WhitenedSFTs
from cwslide.followup.residual import Residual
from cwslide.pipeline.planning.cost.forecast import region_after
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.stackslide.bank.regions import Region
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.partition import Partition
from cwslide.stackslide.stage import Setup, Stage, build_stage


@dataclass(frozen=True)
class Hierarchy:
    """A band's stages, the follow-up's included. They stay the same whatever is added to the data or taken out."""

    stages: list[Stage]
    regions: list[Region]  # regions[i] is what stage i + 1 searches round a candidate of stage i

    @staticmethod
    def of(sft_times: SFTTimes, space: Space, setups: Sequence[Setup], sweeps: bool = True) -> "Hierarchy":
        """Build the stages. `sweeps` is whether the first covers the whole space, as it does except for a list."""
        stages = [build_stage(sft_times, space, setup, sweeps and i == 0) for i, setup in enumerate(setups)]
        regions = [region_after(stages[i], stages[i + 1], sweeps and i == 0) for i in range(len(stages) - 1)]
        return Hierarchy(stages, regions)

    def with_rescored_rows(self, most_bytes: int) -> "Hierarchy":
        """Return the same stages, of which those that rescore hold at most that many bytes of 2F at once."""
        stages = [replace(stage, most_rows_bytes=most_bytes) if stage.setup.rescore else stage for stage in self.stages]
        return replace(self, stages=stages)

    @cached_property
    def partition(self) -> Partition:
        """The first stage's templates, in parts from which units are made."""
        return Partition(self.stages[0])


@dataclass(frozen=True)
class Band:
    """All that is needed to search one band."""

    index: int
    space: Space
    plan: Plan  # of its tier
    hierarchy: Hierarchy
    data: Residual
    digest: str  # of its SFTs as they were read

    @property
    def whitened(self) -> WhitenedSFTs:
        """The data, as the demodulators read them."""
        return self.data.whitened

    @property
    def stages(self) -> list[Stage]:
        """The plan's own stages; then any that it added on the way to full coherence; and last the coherent one."""
        return self.hierarchy.stages

    def with_data(self, data: Residual) -> "Band":
        """Return the same band with other data."""
        return replace(self, data=data)
