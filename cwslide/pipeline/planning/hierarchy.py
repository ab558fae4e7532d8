"""A plan: a search's settings with every stage and threshold filled in, and its forecast."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from pydantic import TypeAdapter

from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.forecast import StageForecast, price
from cwslide.pipeline.planning.cost.timings import NOMINAL, Timings
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.stackslide.stage import Setup


@dataclass(frozen=True)
class Plan:
    """All that was settled before a search began. Saved runs hold these fields.

    `setups`, `forecast` and `memory` each have an entry for each of the search's own stages, and then for each of the
    follow-up's, of which the last is the coherent one.
    """

    config: SearchConfig  # which gives this plan again
    setups: tuple[Setup, ...]
    forecast: tuple[StageForecast, ...]
    false_alarm: float | None  # of the whole search; None without a follow-up
    warnings: tuple[str, ...]
    # The thresholds are for signals in clean bins. Blanking takes this much from the chance of detection:
    line_loss: float = 0.0
    listed_line_loss: float = 0.0  # in Gaussian noise, where only the listed lines are blanked
    depth: float | None = None  # at which 90% of an isotropic population is forecast to be detected
    sqrt_sn: float | None = None  # Hz^(-1/2), in the typical band
    memory: tuple[float, ...] = ()  # bytes, while each stage runs
    # The forecast from the settings and the data alone, with no sampled work. A search sizes its units and its
    # candidate limits by this one, so that the settings that it saves give the same result again.
    baseline: tuple[StageForecast, ...] = ()
    overhead: float = 0.0  # CPU seconds of the reference machine, to clean the bands and climb their loudest peaks

    @property
    def n_stages(self) -> int:
        """The number of stages before the follow-up."""
        return len(self.config.stage)

    def seconds(self, timings: Timings = NOMINAL) -> float:
        """Return the forecast CPU seconds in noise, by default on the reference machine."""
        return price(timings, self.setups, self.forecast) + timings.overhead(self.overhead)

    @property
    def detection(self) -> float | None:
        """The chance of detecting a signal at the target, in the search's own data. It is None with no target."""
        return self._detection_less(self.line_loss)

    @property
    def gaussian_detection(self) -> float | None:
        """The same chance in Gaussian noise, where only the listed lines are blanked."""
        return self._detection_less(self.listed_line_loss)

    def _detection_less(self, loss: float) -> float | None:
        in_clean_bins = self.forecast[-1].detection
        if in_clean_bins is None:
            return None
        return in_clean_bins - loss

    def to_json(self) -> dict[str, Any]:
        """Return the plan as a run's folder stores it."""
        settings: Any = self.config.model_dump(mode="json", exclude_none=True)
        return asdict(replace(self, config=settings))

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Plan":
        """Read a plan that any release has stored."""
        return Plan(
            config=SearchConfig.model_validate(stored["config"]),
            setups=TypeAdapter(tuple[Setup, ...]).validate_python(stored["setups"]),
            forecast=_read_forecast(stored["forecast"]),
            false_alarm=stored["false_alarm"],
            warnings=tuple(stored["warnings"]),
            line_loss=stored.get("line_loss", 0.0),
            listed_line_loss=stored.get("listed_line_loss", 0.0),
            depth=stored.get("depth"),
            sqrt_sn=stored.get("sqrt_sn"),
            memory=tuple(stored.get("memory", ())),
            baseline=_read_forecast(stored.get("baseline") or stored["forecast"]),
            overhead=stored.get("overhead", 0.0),
        )


def _read_forecast(stored: list[dict[str, Any]]) -> tuple[StageForecast, ...]:
    """Read the stages' forecasts. An earlier release had fewer counters of work, and the rest are taken as zero."""
    stages = []
    for stage in stored:
        counters = {key: counter.padded(stage[key]).tolist() for key in ("work", "candidate_work")}
        stages.append(StageForecast(**stage | counters))
    return tuple(stages)
