"""The injections behind the limits, and their journal."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cwslide.pipeline.search import tasks
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.driver import Driver
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.records import BandRecipe
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.studies.injection.recovery import recover
from cwslide.pipeline.studies.injection.trials import Background, Trial
from cwslide.pipeline.studies.limits.exposure import SOURCES, Exposure, Population, expose
from cwslide.signals.source import Source


class Injection(NamedTuple):
    """One signal to inject. Its other parameters are drawn from these."""

    band: int  # the number of the range of frequency that has one limit, which is not a band of the search
    is_touched: bool  # whether it is to be a source that cleaning has taken part of
    number: int
    snr: float  # as an `Exposure` reckons it


class Injector:
    """Makes each injection once, on the workers of a finished search, and remembers where it was lost."""

    def __init__(
        self, driver: Driver, population: Population, saved: Iterable[Record], save: Callable[[Record], None]
    ) -> None:
        """`saved` are the records of that population's journal so far, and `save` adds one."""
        self._driver = driver
        self._population = population
        self._save = save
        self.lost_at: dict[Injection, str | None] = {}  # None for one that was found
        self.seconds = 0.0  # of CPU
        self.outdated = 0  # records of this run that cannot be used
        for record in saved:
            if record["run"] != driver.state.digest:
                continue
            # Release 0.2.0 wrote no "lost_at". It did not clean the injected data, and took any detection for the
            # signal. Both flatter the search, so its injections would make the limits too low.
            if "lost_at" in record:
                self._enter(record)
            else:
                self.outdated += 1

    def found(self, injections: Sequence[Injection], exposures: Mapping[int, Exposure]) -> np.ndarray:
        """Return whether the search finds each injection. `exposures` are those of the ranges of frequency."""
        driver = self._driver
        new = set(injections) - set(self.lost_at)
        todo = sorted((band_for(one, exposures[one.band]), one) for one in new)  # so that a worker reads a band once
        if todo:
            advance = driver.progress.bar("Injections", len(todo))
            cleaned = driver.state.cleaned
            jobs = (
                (one, driver.shared.task(inject, cleaned[band].recipe, self._population, one)) for band, one in todo
            )
            for injection, (lost_at, seconds) in driver.workers.run(jobs):
                record = {"run": driver.state.digest, "injection": injection, "lost_at": lost_at, "seconds": seconds}
                self._save(record)
                self._enter(record)
                advance(1)
        return np.array([self.lost_at[one] is None for one in injections], bool)

    def _enter(self, record: Record) -> None:
        self.lost_at[Injection(*record["injection"])] = record["lost_at"]
        self.seconds += record["seconds"]


def band_for(injection: Injection, exposure: Exposure) -> int:
    """Return the band of an injection: that of a random source of its kind, among those of its range of frequency."""
    assert exposure.band is not None
    rng = np.random.default_rng([injection.band, injection.number, injection.is_touched])
    return int(rng.choice(exposure.band[exposure.is_touched == injection.is_touched]))


def inject(
    search: Search, cleaned: BandRecipe, population: Population, injection: Injection
) -> tuple[str | None, float]:
    """Add a source to a band's own data, and search for it. Return where it was lost, if it was, and the CPU time."""
    began = time.thread_time()
    trial = Trial(injection.band, "snr", injection.snr, 2 * injection.number + injection.is_touched, "data")
    source = source_for(tasks.open_band(search, cleaned), population, injection, trial.rng(1))
    lost_at: str | None = "cleaning"  # which has left nothing of any source of this kind
    if source:
        lost_at = recover(Background(search, cleaned.index, cleaned.cleaning), trial, source=source)["lost_at"]
    return lost_at, time.thread_time() - began


def source_for(
    band: Band, population: Population, injection: Injection, rng: np.random.Generator, faintest_of: int = 8
) -> Source | None:
    """Return a random source of an injection's kind and SNR, or None if the band has none that can be seen.

    A limit turns on the faintest sources, whose polarisations and directions make them harder to find at one SNR. So
    this is the faintest of several at equal h0.
    """
    for _ in range(SOURCES):
        sources = population.draw(band.space, 2 * faintest_of, rng)
        exposure = expose(band.whitened, sources)
        of_kind = np.flatnonzero((exposure.is_touched == injection.is_touched) & (exposure.snr > 0))[:faintest_of]
        if len(of_kind):
            faintest = of_kind[np.argmin(exposure.snr[of_kind])]
            return replace(sources[faintest], h0=float(injection.snr / exposure.snr[faintest]))
    return None
