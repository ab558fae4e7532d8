"""`limits`: each band's upper limit on h0, from injections into its own data through the real pipeline."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy import special

from cwslide.errors import InputError
from cwslide.pipeline.execution import journal
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.problem.bands import Bands
from cwslide.pipeline.search import tasks
from cwslide.pipeline.search.candidate_limit import interval_width
from cwslide.pipeline.search.driver import Driver
from cwslide.pipeline.search.finished import open_finished
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.records import BandRecipe
from cwslide.pipeline.search.results import read_result
from cwslide.pipeline.search.summary import band_status
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.loading import Section, validate
from cwslide.pipeline.settings.values import Age, Distance
from cwslide.pipeline.studies.limits import rows
from cwslide.pipeline.studies.limits.efficiency import Efficiency, Limit
from cwslide.pipeline.studies.limits.exposure import (
    SOURCES,
    Exposure,
    Polarisation,
    Population,
    RaisedThreshold,
    expose,
)
from cwslide.pipeline.studies.limits.files import file_stem, write_limits
from cwslide.pipeline.studies.limits.injections import Injector
from cwslide.pipeline.studies.limits.rounds import Goal, TierEfficiency
from cwslide.pipeline.studies.limits.stars import Coverage, Gravitar
from cwslide.pipeline.studies.limits.target import Target


class _Request(Section):
    confidence: Annotated[float, Field(ge=0.5, le=0.99)]
    precision: Annotated[float, Field(gt=0, le=0.5)]
    max_rounds: Annotated[int, Field(ge=1)]
    polarisation: Polarisation
    distance: Distance | None
    age: Age | None


def limits(
    run: str | Path,
    *,
    confidence: float = 0.95,
    polarisation: str = "isotropic",
    distance: Any = None,
    age: Any = None,
    precision: float = 0.025,
    max_rounds: int = 12,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Set frequentist upper limits on h0 in each band of the finished search in `run`.

    The limit is the h0 at which the share `confidence` of sources would have been detected. Their `polarisation` is
    "isotropic" for stars of any orientation, "circular" for those seen along their axis, or "linear" for those seen
    edge-on. Rounds of injections go on until the limit's error is the share `precision` of it, or there have been
    `max_rounds`. A value that does not hold is None, and an entry such as "h0_reason" says why.

    With a `distance` (in kpc, or as "3.3 kpc" or a quantity), the bands also get the ellipticity and the r-mode
    amplitude of a star there. They get the age-based limit if there is an `age` too, which by default is the space's
    tau_min. A known pulsar gets its spin-down limit, by default at the distance that its .par file gave.

    Writes limits.ecsv and limits.json there, or for example limits-linear.ecsv and limits-linear.json, and adds the
    limits to the report. Run again, it uses the injections that it has already made.
    """
    given = {"confidence": confidence, "precision": precision, "max_rounds": max_rounds}
    given_star = {"polarisation": polarisation, "distance": distance, "age": age}
    asked = validate(given | given_star, _Request, "limits")
    goal = Goal(asked.confidence, asked.precision, asked.max_rounds)
    population = Population(asked.polarisation)
    folder = Path(run)
    path = folder / f"{file_stem(asked.polarisation)}.journal"
    with open_finished(folder, threads, scheduler, progress) as driver, journal.appending(path) as save:
        if driver.search.settings.toplist or driver.search.problem.listed:
            raise InputError(
                "A search with `toplist` or [candidates] sets no upper limits, since it has no first threshold that a "
                "signal must pass. Search with snr, depth or budget."
            )
        target = Target.of(driver.search.problem.config.space, asked.distance, asked.age)
        injector = Injector(driver, population, journal.Reader().records(path) if path.exists() else (), save)
        is_first_since_upgrade = injector.outdated and not injector.lost_at
        study = _Study(driver, read_result(folder).summary, injector, goal, population, target)
        bands = []
        curves = []
        for tier in range(len(driver.search.survey.plans)):
            measured = list(study.measure_tier(tier))
            bands += [band.row for band in measured]
            curves += curve_of_deepest(measured)
    warnings = []
    if is_first_since_upgrade:
        warnings.append(
            f"The {injector.outdated} injections that release 0.2.0 saved were not used. They were not cleaned as the "
            "data are, and counted any detection as the signal, so its limits may have been too low."
        )
    found = {
        "confidence": asked.confidence,
        "precision": asked.precision,
        "polarisation": asked.polarisation,
        **target.record,
        "injections": len(injector.lost_at),
        "cpu_seconds": injector.seconds,
        "bands": bands,
        "efficiency": curves,
        "warnings": [*warnings, *precision_warnings(bands, goal)],
    }
    return write_limits(folder, found)


class MeasuredBand(NamedTuple):
    """A band's row of the table, and the efficiency behind it. One with a detection has no efficiency."""

    row: Record
    efficiency: Efficiency | None


def curve_of_deepest(bands: list[MeasuredBand]) -> list[Record]:
    """Return the efficiency curve of the band with the lowest limit, in a list that is empty if no band has a curve."""
    measured = [(band.row, band.efficiency) for band in bands if band.efficiency]
    if not measured:
        return []
    row, efficiency = min(measured, key=lambda pair: pair[0].get("h0", np.inf))
    return [{"freq_low": row["freq_low"], "freq_high": row["freq_high"], **efficiency.curve()}]


@dataclass(frozen=True)
class _Study:
    """The limits of one finished search."""

    driver: Driver
    summary: Record
    injector: Injector
    goal: Goal
    population: Population  # that the limits on h0 are for
    target: Target

    def measure_tier(self, tier: int) -> Iterator[MeasuredBand]:
        """Measure the efficiency in a tier's ranges of frequency, and yield each with its row."""
        search = self.driver.search
        bands = np.flatnonzero(search.tiers == tier)
        self.driver.clean(bands.tolist())  # only if the journals were deleted
        ranges = np.unique(search.problem.bands.range_of[bands]).tolist()
        exposures = self._exposures([number for number in ranges if number not in self._detected], self.population)
        plan = search.survey.plans[tier]
        found = partial(self.injector.found, exposures=exposures)
        measured = TierEfficiency(exposures, self.goal, found, least_middle(plan))
        measured.measure(target_snr(plan))
        for number in ranges:
            efficiency = measured.of_band(number) if number in exposures else None
            row = self._row(number, efficiency) | {"injections": len(measured.injections_in(number))}
            yield MeasuredBand(row, efficiency)

    def _row(self, number: int, efficiency: Efficiency | None) -> Record:
        """Return the row of a range of frequency. One with a detection has no efficiency."""
        problem = self.driver.search.problem
        space = problem.bands.whole_range(number)
        low, high = space.spins[0].tolist()
        sqrt_sn = self.driver.state.sqrt_sn(problem.bands.in_range(number))
        row: Record = {"freq_low": low, "freq_high": high, "sqrt_sn": sqrt_sn}
        row |= self.target.indirect_entries(low)
        if not efficiency:
            return row | {"status": "detection"} | rows.detection_entries() | rows.no_star_entries()

        def own_limit(star: Gravitar) -> Limit | None:
            exposure = self._exposures([number], replace(self.population, star=star))[number]
            return replace(efficiency, exposure=exposure).limit(self.goal.confidence)

        is_disturbed = any(part["freq"][0] <= high and low <= part["freq"][1] for part in self._disturbed)
        row["status"] = band_status(False, is_disturbed, bool(efficiency.exposure.is_blanked.any()))
        row |= rows.h0_entries(efficiency, self.goal.confidence, sqrt_sn)
        limit = efficiency.limit(self.goal.confidence)
        if not limit:
            return row | rows.no_star_entries()
        return row | self.target.limit_entries(limit, Coverage(space, problem.catalog.span), own_limit)

    def _exposures(self, ranges: list[int], population: Population) -> dict[int, Exposure]:
        """Return how a population appears in each of those ranges, allowing for the candidate limit.

        Each source is seen in the data of the slice that holds it.
        """
        driver = self.driver
        bands = driver.search.problem.bands
        holding = {number: slices_holding(bands, number, population) for number in ranges}
        used = [band for number in ranges for band in np.unique(holding[number]).tolist()]
        jobs = ((band, driver.shared.task(_expose, driver.state.cleaned[band].recipe, population)) for band in used)
        by_band = dict(driver.workers.run(jobs))
        exposures = {}
        for number in ranges:
            joined = Exposure.joined([by_band[band] for band in np.unique(holding[number]).tolist()])
            exposures[number] = replace(joined, band=np.sort(holding[number])).under(self._raised)
        return exposures

    @cached_property
    def _detected(self) -> set[int]:
        """The ranges of frequency that hold a detection."""
        return {int(self.driver.search.problem.bands.range_at(one["freq"])) for one in self.summary["detections"]}

    @property
    def _disturbed(self) -> list[Record]:
        return self.summary.get("disturbed", [])

    @cached_property
    def _raised(self) -> list[RaisedThreshold]:
        return [raised_threshold(self.driver.search, part) for part in self._disturbed]


def target_snr(plan: Plan) -> float | None:
    """Return about the SNR at which a plan finds nine signals in ten, if that is known without injections.

    A coherent search has one threshold. The root of 2F is about Gaussian, round sqrt(SNR^2 + 3) with a sigma of 1.
    """
    if plan.setups[0].segments > 1 or plan.config.search.snr:
        return plan.config.search.snr
    threshold = max(forecast.threshold for forecast in plan.forecast)
    return float(np.sqrt((np.sqrt(threshold) + special.ndtri(0.9)) ** 2 - 3))


def least_middle(plan: Plan) -> float:
    """Return an SNR under which the last threshold by itself dismisses more than half of the signals.

    At a signal, the mean sum of 2F is its degrees of freedom plus SNR^2. Noise adds to that at the loudest template,
    but less than half of the threshold's excess, so that SNR^2 > (threshold - dof) / 2.
    """
    last = plan.forecast[-1]
    return float(np.sqrt(max((last.threshold - last.dof) / 2, 1)))


def precision_warnings(bands: list[Record], goal: Goal) -> list[str]:
    """Return a warning if the rounds ran out before every limit had the precision that was asked for."""
    errors = [band["h0_error"] / band["h0"] for band in bands if band.get("h0")]
    rough = [error for error in errors if error > goal.precision]
    if not rough:
        return []
    return [
        f"The rounds of injections ran out, and {len(rough)} of {len(errors)} limits have errors of up to "
        f"{max(rough):.1%}, where {goal.precision:.1%} was asked for. Raise --max-rounds."
    ]


def raised_threshold(search: Search, disturbed: Record) -> RaisedThreshold:
    """Return the threshold that held in one of the `disturbed` parts of a search's summary.

    Candidates compete within an interval of frequency, whatever their direction. So the threshold is taken to hold
    over the whole sky, and one interval beyond those that were left out. Where none is stated, all there is lost.
    """
    low, high = disturbed["freq"]
    bands = search.problem.bands
    band = bands.in_range(int(bands.range_at((low + high) / 2))).start
    margin = interval_width(bands[band])
    if "planned_threshold" not in disturbed:
        return RaisedThreshold(low - margin, high + margin, planned=0, held=np.inf, dof=0)
    stages = search.plan_of(band).forecast
    dof = stages[min(disturbed["stage"], len(stages)) - 1].dof
    return RaisedThreshold(low - margin, high + margin, disturbed["planned_threshold"], disturbed["threshold"], dof)


def slices_holding(bands: Bands, number: int, population: Population) -> np.ndarray:
    """Return the band [source] that holds each of a population's evenly spread sources in a range of frequency."""
    slices = bands.in_range(number)
    if len(slices) == 1:
        return np.full(SOURCES, slices.start)
    return bands.holding(np.array([source.spins for source in population.spread(bands.whole_range(number))]))


def _expose(search: Search, cleaned: BandRecipe, population: Population) -> Exposure:
    """Return how those of a range's evenly spread sources that lie in one band appear in its data."""
    bands = search.problem.bands
    number = int(bands.range_of[cleaned.index])
    is_own = slices_holding(bands, number, population) == cleaned.index
    sources = list(itertools.compress(population.spread(bands.whole_range(number)), is_own))
    return expose(tasks.open_band(search, cleaned).whitened, sources)
