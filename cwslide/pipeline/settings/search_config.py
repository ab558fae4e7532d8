"""The settings of a search. docs/configuration.md describes them."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cwslide.pipeline.settings.loading import Section, Versioned
from cwslide.pipeline.settings.values import (
    AlphaRange,
    Delay,
    DeltaRange,
    Duration,
    Files,
    FrequencyRange,
    KernelTerms,
    Positive,
    Probability,
    Range,
    Size,
    Time,
    Window,
)

Lists = str | list[str]
Mismatch = Annotated[float, Field(ge=1e-3, le=10)]


class DataSection(Section):
    files: Files
    sqrt_sn: Positive | dict[str, Positive] | None = None
    lines: Lists | dict[str, Lists] | None = None
    window: Window | None = None

    def line_lists(self, detectors: Iterable[str]) -> dict[str, list[str]]:
        given = (
            self.lines
            if isinstance(self.lines, dict)
            else dict.fromkeys(detectors if self.lines else (), self.lines or [])
        )
        return {name: [lists] if isinstance(lists, str) else lists for name, lists in given.items()}

    def with_paths(self, change: Callable[[str], str]) -> Self:
        def changed(paths: Any) -> Any:
            if isinstance(paths, dict):
                return {name: changed(item) for name, item in paths.items()}
            return list(map(change, paths)) if isinstance(paths, list) else paths and change(paths)

        return self.model_copy(update={"files": changed(self.files), "lines": changed(self.lines)})


class SpaceSection(Section):
    freq: FrequencyRange
    f1dot: Range | None = None
    f2dot: Range | None = None
    f3dot: Range | None = None
    tau_min: Duration | None = None
    ref_time: Time | None = None
    alpha: AlphaRange | None = None
    delta: DeltaRange | None = None

    @model_validator(mode="after")
    def _one_spin_down_range(self) -> Self:
        if self.tau_min and self.f1dot:
            raise ValueError("tau_min and f1dot both set the spin-down range; keep one")
        return self


class SearchSection(Section):
    mode: Literal["recycle", "fresh"] = "recycle"
    snr: Positive | None = None
    depth: Positive | None = None
    budget: Duration | None = None
    toplist: Annotated[int, Field(ge=1, le=10_000_000)] | None = None
    followup: bool = True
    ladder: bool = True
    vetoes: bool = True
    segment_weights: Literal["sensitivity", "equal"] = "sensitivity"
    first_dismissal: Probability = 0.1
    later_dismissal: Probability = 0.01
    false_alarm: Probability = 0.01
    final_threshold: Positive | None = None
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
        return bool(self.snr or self.depth or self.budget)


class StageSection(Section):
    segments: Annotated[int, Field(ge=1, le=100_000)]
    segment_length: Duration
    mismatch: Mismatch = 0.5
    coarse_mismatch: Mismatch | None = None
    method: Literal["resample", "dirichlet"] | None = None
    start: Delay | None = None
    threshold: Positive | None = None


class SearchConfig(Versioned):
    data: DataSection
    space: SpaceSection
    search: SearchSection = SearchSection()
    stage: list[StageSection] = []

    @model_validator(mode="after")
    def _thresholds_are_determined(self) -> Self:
        if self.search.has_target:
            return self
        if not self.stage:
            raise ValueError("choosing the stages takes a target; give [search] one of snr, depth or budget")
        if not self.search.toplist and not all(stage.threshold for stage in self.stage):
            raise ValueError(
                "nothing sets the thresholds; give [search] one of snr, depth, budget or toplist, "
                "or give every stage a threshold"
            )
        return self
