"""The settings of a search. docs/configuration.md describes them."""

import math
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cwslide.data.times import LATEST_GPS
from cwslide.pipeline.settings.candidates_config import CandidatesSection
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.settings.loading import Section, Versioned
from cwslide.pipeline.settings.orbit_config import check_speed
from cwslide.pipeline.settings.stage_config import StageSection, TierSection
from cwslide.pipeline.settings.values import (
    AlphaRange,
    BrakingRange,
    DeltaRange,
    Duration,
    DurationRange,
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
    SpinDownRange,
    Time,
    Times,
    WidthRange,
    Window,
)
from cwslide.signals.ephemeris import with_path
from cwslide.stackslide.bank.wedge import Wedge

LineLists = FileName | list[FileName]


class DataSection(Section):
    """[data]: the SFTs to search, and what is known about them."""

    files: Files = []
    simulation: FileName | None = None
    sqrt_sn: NoiseLevels | None = None
    lines: LineLists | dict[str, LineLists] | None = None
    window: Window | None = None
    ephemeris: Ephemeris | None = None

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
        check_speed(self.asini[1], self.period[0], 0.0)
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
    def wedge(self) -> Wedge | None:
        """The stars with these braking indices, if any are given."""
        if self.braking_index is None:
            return None
        return Wedge(self.braking_index, self.tau_min or math.inf)

    def wedge_box(self, freq: tuple[float, float]) -> np.ndarray:
        """Return the least ranges [spin, (low, high)] that hold the wedge, over a range of frequency."""
        assert self.wedge
        return self.wedge.box(freq, self.f1dot or (-math.inf, 0.0))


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
    stages: Annotated[int, Field(ge=1, le=6)] | None = None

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
        untargeted = [tier for tier in self.tier or () if not (tier.snr or tier.depth)]
        stages = [stage for tier in untargeted for stage in tier.stage] or self.stage
        if not stages:
            raise ValueError("choosing the stages takes a target; give [search] one of snr, depth or budget")
        if not self.search.toplist and not all(stage.threshold for stage in stages):
            raise ValueError(
                "nothing sets the thresholds; give [search] one of snr, depth, budget or toplist, "
                "or give every stage a threshold"
            )
        return self


class GivenConfig(SearchConfig):
    """A search as a user writes it, in which a list of candidates can stand for the space."""

    space: SpaceSection | None = None  # type: ignore[assignment]

    @model_validator(mode="before")
    @classmethod
    def _has_space(cls, given: Any) -> Any:
        if given.get("space") is None and given.get("candidates") is None:
            raise ValueError("'space' is missing. Add it, or [candidates] to follow a list")
        return given
