"""A pilot: a search's cost, measured by running a random sample of its units."""

import numpy as np

from cwslide.pipeline.planning.cost.forecast import price
from cwslide.pipeline.planning.cost.timings import Timings
from cwslide.pipeline.search import tasks
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.settings.display import Record
from cwslide.stackslide.candidates import loudest

PILOT_SECONDS = 60.0  # of the reference machine, for all the units of the sample


def run_pilot(search: Search, timings: Timings, most_bands: int = 5) -> Record:
    """Return the whole search's CPU seconds, their error, and its candidates at each stage.

    Bands are drawn in proportion to their cost, and each one's totals count inversely to its chance of being drawn.
    """
    rng = np.random.default_rng(0)
    bands, chances = draw_bands(search.band_seconds, most_bands, rng)
    pilots = [_pilot_of(search, int(band), PILOT_SECONDS / len(bands), timings, rng) for band in bands]
    seconds = np.array([pilot["cpu_seconds"] for pilot in pilots]) / chances
    errors = np.array([pilot["error"] for pilot in pilots]) / chances
    variance = errors @ errors
    if 1 < len(bands) < len(search.band_seconds):  # the scatter between bands holds that within them
        variance = max(variance, len(seconds) * seconds.var(ddof=1))
    candidates = np.zeros(max(len(pilot["candidates"]) for pilot in pilots))
    for pilot, chance in zip(pilots, chances, strict=True):
        candidates[: len(pilot["candidates"])] += np.array(pilot["candidates"]) / chance
    return {
        "cpu_seconds": float(seconds.sum()),
        "error": float(np.sqrt(variance)),
        "units": sum(pilot["units"] for pilot in pilots),
        "candidates": candidates.tolist(),
        "bands": pilots,
    }


def draw_bands(costs: np.ndarray, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `most` bands, at even steps through the total cost, and the divisor of each one's totals."""
    if len(costs) <= most:
        return np.arange(len(costs)), np.ones(len(costs))
    shares = costs / costs.sum()
    drawn = np.searchsorted(np.cumsum(shares), (np.arange(most) + rng.random()) / most)
    bands, times_drawn = np.unique(np.minimum(drawn, len(costs) - 1), return_counts=True)
    return bands, most * shares[bands] / times_drawn


def _pilot_of(search: Search, index: int, seconds: float, timings: Timings, rng: np.random.Generator) -> Record:
    """Return one band's totals, from about that many seconds of its units."""
    cleaned = tasks.clean_band(search, index)
    band = tasks.open_band(search, cleaned.recipe)
    sample, count = sample_units(search, band, seconds, rng)
    size = len(sample)
    times = np.array([counts.seconds for counts in sample])

    tops = [loudest((counts.stages[i].loudest for counts in sample), 1) for i in range(len(band.stages))]
    to_classify = tasks.PeaksToClassify(loudest(counts.peaks.sorted() for counts in sample), tops)
    once = cleaned.seconds + tasks.follow_up_band(search, cleaned.recipe, cleaned, to_classify)[1].seconds
    share = float(search.tier_shares[index])
    if search.settings.toplist:  # its later stages need the whole list, so they are forecast
        once += price(timings, band.plan.setups[1:], band.plan.forecast[1:]) * share

    # A unit's cost goes by its templates, and the whole band's are known.
    sizes = np.array([counts.stages[0].templates for counts in sample], float)
    whole = band.plan.forecast[0].templates * share
    if size == count or search.problem.listed or not sizes.any():
        sizes = np.ones(size)
        whole = count
    scale = whole / sizes.sum()
    residuals = times - sizes * times.sum() / sizes.sum()
    variance = 0.0
    if size > 1:  # neighbouring strata stand in for the scatter within one
        variance = size * np.mean(np.diff(residuals) ** 2) / 2 * (1 - size / count)
    candidates = [sum(counts.stages[i].candidates for counts in sample) for i in range(len(band.stages))]
    return {
        "freq": band.space.spins[0].tolist(),
        "cpu_seconds": float(times.sum() * scale + once),
        "error": float(np.sqrt(variance) * scale),
        "expected_cpu_seconds": band.plan.seconds(timings) * share,
        "units": size,
        "candidates": [float(number * scale) for number in candidates],
    }


def sample_units(
    search: Search, band: Band, seconds: float, rng: np.random.Generator
) -> tuple[list[SearchCounts], int]:
    """Run about that many seconds of a band's units, one from each of as many equal strata. Return their number too.

    Long units are cut into ones of about 0.6 s, so that a sample holds many. Shorter ones would be less efficient.
    """
    band_seconds = search.band_seconds[band.index]
    flop_per_second = search.wanted_units(band, size=1.0) / band_seconds
    count = max(search.count_units(band), search.count_units(band, size=0.6 * flop_per_second))
    size = int(min(max(seconds / band_seconds * count, 2), count))
    offsets = rng.random(size) if size < count else np.zeros(size)
    units = [min(int((stratum + offset) * count / size), count - 1) for stratum, offset in enumerate(offsets)]
    _run_unit(search, band, units[0], count)  # loads the kernels
    return [_run_unit(search, band, unit, count) for unit in units], count


def _run_unit(search: Search, band: Band, unit: int, count: int) -> SearchCounts:
    if not search.problem.listed:
        next(band.hierarchy.partition.unit(unit, count), None)  # lays out its tile, which real units mostly share
    return search.search_unit(band, unit, count)
