"""The settings of a search. docs/configuration.md describes them."""

import math
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cwslide.pipeline.settings.candidates_config import CandidatesSection
from cwslide.pipeline.settings.loading import Section, Versioned
from cwslide.pipeline.settings.sim_config import SignalSection
from cwslide.pipeline.settings.space_config import GivenSpace
from cwslide.pipeline.settings.space_config import SpaceSection as SpaceSection
from cwslide.pipeline.settings.stage_config import StageSection, TierSection
from cwslide.pipeline.settings.values import (
    Duration,
    Ephemeris,
    FileName,
    Files,
    FrequencyRange,
    KernelTerms,
    NoiseLevels,
    Positive,
    Probability,
    Ratio,
    Size,
    Window,
)
from cwslide.signals.ephemeris import with_path

LineLists = FileName | list[FileName]
MOST_STAGES = 6  # that planning may choose, before those of the follow-up


class DataSection(Section):
    """[data]: the SFTs to search, and what is known about them."""

    files: Files = []
    simulation: FileName | None = None
    sqrt_sn: NoiseLevels | None = None
    lines: LineLists | dict[str, LineLists] | None = None
    window: Window | None = None
    ephemeris: Ephemeris | None = None
    freq: FrequencyRange | None = None
    signal: list[SignalSection] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.files) == bool(self.simulation):
            raise ValueError("give exactly one of files, the SFTs, and simulation, the settings that make them")
        return self

    def line_lists(self, detectors: Iterable[str]) -> dict[str, list[str]]:
        """Return the paths of the lists of lines, by detector. Lists that name no detector serve all `detectors`."""
        if not self.lines:
            return {}
        by_detector = self.lines if isinstance(self.lines, dict) else dict.fromkeys(detectors, self.lines)
        return {name: [lists] if isinstance(lists, str) else lists for name, lists in by_detector.items()}

    def with_paths(self, change: Callable[[str], str]) -> Self:
        """Return these settings with `change` applied to the name of each file."""

        def changed(paths: Any) -> Any:
            if isinstance(paths, dict):
                return {name: changed(item) for name, item in paths.items()}
            if isinstance(paths, list):
                return [change(path) for path in paths]
            return None if paths is None else change(paths)

        update = {key: changed(getattr(self, key)) for key in ("files", "simulation", "lines")}
        return self.model_copy(update=update | {"ephemeris": with_path(self.ephemeris, change)})


class SearchSection(Section):
    """[search]: the target, and how the search is planned and run."""

    mode: Literal["recycle", "fresh"] = "recycle"
    snr: Ratio | None = None
    depth: Ratio | None = None
    budget: Duration | None = None
    sharing: Literal["mean_depth", "equal_depth"] | None = None
    band_width: Positive | None = None
    toplist: Annotated[int, Field(ge=1, le=10_000_000)] | None = None
    followup: bool = True
    ladder: bool = True
    rescore: bool | None = None
    max_coherence: Duration | None = None
    vetoes: bool = True
    segment_weights: Literal["sensitivity", "equal"] = "sensitivity"
    first_dismissal: Probability = 0.1
    later_dismissal: Probability = 0.01
    false_alarm: Probability = 0.01
    final_threshold: Positive | None = None
    ladder_thresholds: list[Positive] | None = None
    spare_candidates: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    lattice: Literal["ans", "cubic"] = "ans"
    dirichlet_terms: KernelTerms = 16
    calibrate: bool = True
    memory: Size = 2e9
    max_candidates: Annotated[int, Field(ge=1, le=100_000_000)] | None = None
    stages: Annotated[int, Field(ge=1, le=MOST_STAGES)] | None = None

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        given = [name for name in ("snr", "depth", "budget") if getattr(self, name)]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each set the target; keep one")
        return self

    @property
    def has_target(self) -> bool:
        """Whether an SNR, a depth or a budget sets the thresholds."""
        return bool(self.snr or self.depth or self.budget)


class SearchConfig(Versioned):
    """A whole search."""

    data: DataSection
    space: SpaceSection
    search: SearchSection = SearchSection()
    stage: list[StageSection] = []
    tier: list[TierSection] | None = None
    candidates: CandidatesSection | None = None

    @property
    def has_target(self) -> bool:
        """Whether [search] has a target, or every tier has its own."""
        return self.search.has_target or bool(self.tier and all(tier.snr or tier.depth for tier in self.tier))

    def between(self, low: float, high: float, **search: Any) -> "SearchConfig":
        """Return the settings for the frequencies from `low` to `high`, with any changes to [search].

        A part that has a share s of the width gets the false-alarm probability 1 - (1 - P)^s, so that the parts
        together have the whole search's P.
        """
        share = (high - low) / (self.space.freq[1] - self.space.freq[0])
        false_alarm = -math.expm1(share * math.log1p(-self.search.false_alarm))
        space = self.space.model_copy(update={"freq": (low, high)})
        section = self.search.model_copy(update={"false_alarm": false_alarm} | search)
        return self.model_copy(update={"space": space, "search": section, "tier": None})

    def of_tier(self, tier: TierSection) -> "SearchConfig":
        """Return the settings of one tier as a search of its own. Its keys override those of [search]."""
        own = tier.model_dump(exclude={"freq", "stage"}, exclude_none=True)
        if tier.snr or tier.depth:
            own = {"snr": None, "depth": None} | own
        return self.between(tier.freq[0], tier.freq[1], **own).model_copy(update={"stage": tier.stage})

    @model_validator(mode="after")
    def _can_follow(self) -> Self:
        if self.candidates and (self.tier or self.search.toplist or not self.search.followup):
            raise ValueError("[candidates] are followed to the end under one plan; remove tier, toplist and followup")
        return self

    @property
    def may_rescore(self) -> bool:
        """Whether stages may be rescored. A top list, and the fates of a list of candidates, go by the sums alone."""
        return self.search.rescore is not False and not self.search.toplist and not self.candidates

    @model_validator(mode="after")
    def _rescoring_is_allowed(self) -> Self:
        stages = [*self.stage, *(stage for tier in self.tier or () for stage in tier.stage)]
        if not self.may_rescore and any(stage.is_rescored for stage in stages):
            raise ValueError(
                "a stage is rescored, which toplist, [candidates] and [search] rescore = false each rule out; remove "
                "that, or the stage's rescore and thresholds"
            )
        return self

    @model_validator(mode="after")
    def _tiers_cover_the_band(self) -> Self:
        if not self.tier:
            return self
        if self.stage or self.search.budget or self.search.toplist:
            raise ValueError("each [[tier]] has its own stages and target; remove [[stage]], budget and toplist")
        starts = [tier.freq[0] for tier in self.tier]
        ends = [tier.freq[1] for tier in self.tier]
        low, high = self.space.freq
        abut = [*starts, high] == [low, *ends]
        if not abut or any(start == end for start, end in zip(starts, ends, strict=True)):
            raise ValueError(
                "the tiers must abut, in order, and cover [space] freq exactly; correct their freq or that"
            )
        return self

    @model_validator(mode="after")
    def _thresholds_are_determined(self) -> Self:
        if self.has_target:
            return self
        if isinstance(self.space, GivenSpace) and self.space.is_one_template and not self.stage:
            return self  # its one threshold is set by the false-alarm probability
        untargeted = [tier for tier in self.tier or () if not (tier.snr or tier.depth)]
        stages = [stage for tier in untargeted for stage in tier.stage] or self.stage
        if not stages:
            raise ValueError("choosing the stages takes a target; give [search] one of snr, depth or budget")
        if not self.search.toplist and not all(stage.has_thresholds for stage in stages):
            raise ValueError(
                "nothing sets the thresholds; give [search] one of snr, depth, budget or toplist, "
                "or give every stage a threshold, and a rescore_threshold if it is rescored"
            )
        return self


class GivenConfig(SearchConfig):
    """A search as a user writes it, in which a list of candidates or a .par file can stand for the space."""

    space: GivenSpace | None = None  # type: ignore[assignment]

    @model_validator(mode="before")
    @classmethod
    def _has_space(cls, given: Any) -> Any:
        if given.get("space") is None and given.get("candidates") is None:
            raise ValueError("'space' is missing. Add it, or [candidates] to follow a list")
        space = given.get("space")
        if isinstance(space, dict) and space.get("file") and (given.get("tier") or given.get("candidates")):
            raise ValueError("a known pulsar's file sets the whole space; remove [[tier]] and [candidates]")
        return given
