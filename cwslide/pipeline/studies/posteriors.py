"""`posterior`: samples of each detection's phase and amplitude parameters."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cwslide import __version__
from cwslide.data.output import atomic, refuse_existing
from cwslide.demod.track import track
from cwslide.errors import InputError
from cwslide.followup.estimation.amplitude import estimate
from cwslide.followup.estimation.posterior import PSI_PERIOD, Posterior, Priors, sample
from cwslide.followup.maximise.finder import PeakFinder
from cwslide.followup.maximise.peak import Peak
from cwslide.followup.residual import Cleaning, Residual
from cwslide.pipeline.datasets.plausibility import check_h0
from cwslide.pipeline.execution.study_files import VERSION, write_study
from cwslide.pipeline.problem.reader import read_for
from cwslide.pipeline.search.driver import Driver
from cwslide.pipeline.search.finished import open_finished
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.results import COLUMNS, read_result
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.loading import Section, validate
from cwslide.pipeline.settings.values import Range
from cwslide.signals.source import Source
from cwslide.stackslide.bank.space import Space

_PERIODS = {"alpha": 2 * np.pi, "psi": PSI_PERIOD, "phi0": 2 * np.pi, "argp": 2 * np.pi}


class _Request(Section):
    """The arguments of `posterior` that decide its result."""

    samples: Annotated[int, Field(ge=100, le=1_000_000)]
    seed: Annotated[int, Field(ge=0)]
    h0_prior: Literal["uniform", "log_uniform"]
    h0: Range | None
    cosi: Range
    psi: Range | None


def posterior(
    run: str | Path,
    *,
    samples: int = 2000,
    seed: int = 0,
    h0_prior: str = "uniform",
    h0: tuple[float, float] | None = None,
    cosi: tuple[float, float] = (-1.0, 1.0),
    psi: tuple[float, float] | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Sample the posterior of each detection of the finished search in `run`, over its peak and any rivals.

    Every parameter that the search varied is sampled. Its prior is flat, or isotropic on the sky, and is bounded
    by the searched range where the search could not resolve that. The priors of cosi, psi and phi0 are flat, and
    `h0_prior` is "uniform" or "log_uniform". `h0`, `cosi` and `psi` narrow them to (low, high).

    It writes `samples` rows to each of posterior1.ecsv, posterior2.ecsv and so on, and adds corner plots to the
    report. It returns what it writes to posterior.json: the credible intervals, and whether the chains converged.
    """
    given = {"samples": samples, "seed": seed, "h0_prior": h0_prior, "h0": h0, "cosi": cosi, "psi": psi}
    asked = validate(given, _Request, "posterior")
    priors = _priors(asked)
    folder = Path(run)
    with open_finished(folder, threads, scheduler, progress) as driver:
        refuse_existing(folder / "posterior.json", overwrite)
        records = _sample_all(driver, folder, priors, asked)
    warnings = [
        f"The chain of detection {number} has not converged, so its intervals are rough. Check its corner plot."
        for number, record in enumerate(records, 1)
        if not record["converged"]
    ]
    stated = asked.model_dump(mode="json") | {"detections": records, "warnings": warnings}
    return write_study(folder, "posterior", stated)


def _priors(asked: _Request) -> Priors:
    """Return the priors that were asked for, once their ranges are checked."""
    ranges = asked.model_dump(include={"h0", "cosi", "psi"}, exclude_none=True)
    possible = {"h0": (0, np.inf), "cosi": (-1, 1), "psi": (-np.inf, np.inf)}
    for name, (low, high) in ranges.items():
        if low == high:
            raise InputError(f"The prior's range of {name} has no width. Give two different values, however close.")
        least, most = possible[name]
        if low < least or high > most:
            raise InputError(f"The prior's range of {name} is {low:g} to {high:g}. Keep it within {least} to {most}.")
    return Priors(asked.h0_prior, **ranges)


def _sample_all(driver: Driver, folder: Path, priors: Priors, asked: _Request) -> list[Record]:
    """Sample each detection on the driver's workers, write its samples, and return the entries of posterior.json."""
    summary = read_result(folder).summary
    detections = summary["detections"]
    sources = [Source.of_record(record) for record in detections + summary.get("outside", [])]
    bands = [driver.search.problem.band_of(source) for source in sources[: len(detections)]]
    driver.clean(set(bands))
    if asked.h0 and detections:
        check_h0(asked.h0[0], max(driver.state.cleaned[band].sqrt_sn for band in bands), has_noise=True)

    tasks = []
    for index, detection in enumerate(detections):
        cleaning = driver.state.cleaned[bands[index]].recipe.cleaning
        others = sources[:index] + sources[index + 1 :]
        seed = [asked.seed, index]
        tasks.append((index, driver.shared.task(_sample, cleaning, detection, others, priors, asked.samples, seed)))

    advance = driver.progress.bar("Sampling", len(tasks))
    records = {}
    for index, (samples, record) in driver.workers.run(iter(tasks)):
        _write(folder / f"posterior{index + 1}.ecsv", samples, detections[index]["ref_time"], asked)
        records[index] = record
        advance(1)
    return [records[index] for index in sorted(records)]


def _sample(
    search: Search,
    cleaning: Cleaning,
    detection: Record,
    others: list[Source],
    priors: Priors,
    count: int,
    seed: list[int],
) -> tuple[dict[str, np.ndarray], Record]:
    """Return one detection's samples, and its entry in posterior.json.

    Only the bins round its track are read. Its band's artefacts and the `others` are taken out of them.
    """
    problem = search.problem
    peaks = [Peak(Source.of_record(peak), peak["two_f"]) for peak in (detection, *detection.get("rivals", ()))]
    spins = np.array([peak.source.spins for peak in peaks])
    round_peaks = Space(np.column_stack([spins.min(axis=0), spins.max(axis=0)]), detection["ref_time"])
    is_slanted = problem.bands.is_slanted[problem.band_of(peaks[0].source)]
    data = read_for(problem, round_peaks, is_slanted).cleaned_as(replace(cleaning, sources=()))
    data = _without_neighbours(data, others)
    freedom = PeakFinder(problem.space, data.whitened.sft_times).fitted
    drawn = sample(data, peaks, freedom, problem.space, priors, count, np.random.default_rng(seed))
    return drawn.samples, _describe(drawn, peaks)


def _without_neighbours(data: Residual, others: list[Source], margin_bins: int = 100) -> Residual:
    """Return the data less those of the `others` whose tracks come within `margin_bins` of their band."""
    low = data.whitened.first_bins - margin_bins
    high = data.whitened.first_bins + data.whitened.n_columns + margin_bins
    neighbours = []
    for other in others:
        _, bins = track(data.whitened, other)
        if np.any(bins > low) and np.any(bins < high):
            neighbours.append(other)
    if len(data.whitened.sft_times.stretches) > 2:  # a result does not hold the phase of each stretch
        neighbours = [estimate(data.whitened, other) for other in neighbours]
    return data.without(neighbours)


def _describe(drawn: Posterior, peaks: list[Peak]) -> Record:
    """Return a detection's entry in posterior.json: its intervals, and how each peak's chain went."""
    rows = []
    is_converged = True
    for peak, chain, probability in zip(peaks, drawn.chains, drawn.probabilities.tolist(), strict=True):
        rows.append(
            {
                "probability": probability,
                "freq": peak.source.freq,
                "effective_samples": chain.effective_samples,
                "steps": chain.steps,
                "autocorrelation": chain.autocorrelation,
                "acceptance": chain.acceptance,
            }
        )
        if probability > 0.01 and not chain.is_converged:  # a fainter peak hardly moves a 90% interval
            is_converged = False
    intervals = {name: credible_interval(name, values) for name, values in drawn.samples.items() if np.ptp(values)}
    return {"intervals": intervals, "converged": is_converged, "peaks": rows}


def unwrapped(name: str, values: np.ndarray) -> np.ndarray:
    """Return a parameter's samples. Those of an angle are brought within half a period of their circular mean."""
    if name not in _PERIODS:
        return values
    period = _PERIODS[name]
    mean = np.angle(np.mean(np.exp(2j * np.pi * values / period))) / (2 * np.pi) * period
    if name != "psi":  # which alone is stated about zero
        mean %= period
    return mean + (values - mean + period / 2) % period - period / 2


def credible_interval(name: str, values: np.ndarray) -> Record:
    """Return the median of a parameter's samples, and the ends of their central 90%."""
    low, median, high = np.quantile(unwrapped(name, values), [0.05, 0.5, 0.95]).tolist()
    return {"low": low, "median": median, "high": high}


def _write(path: Path, values: dict[str, np.ndarray], ref_time: float, asked: _Request) -> None:
    """Write a detection's samples as ECSV, with their units and what was asked for."""
    from astropy.table import Table  # slow to import

    meta = {"format_version": VERSION, "cwslide_version": __version__, "ref_time": ref_time}
    units = {name: COLUMNS[name][0] for name in values if COLUMNS[name][0]}
    with atomic(path) as partial:
        table = Table(values, units=units, meta=meta | asked.model_dump(mode="json", exclude_none=True))
        table.write(partial, format="ascii.ecsv")
