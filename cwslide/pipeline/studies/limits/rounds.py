"""Measuring the efficiency of one tier's bands, in rounds of injections that go where they are needed.

A source that cleaning left alone is found with a chance that depends on its SNR alone, so the bands of a tier pool
their injections of those. Sources that lines or down-weighted noise have touched get a curve for each band.

Limits go by frequency, so here a "band" is a whole range of frequency, with all of its slices.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cwslide.pipeline.studies.limits.efficiency import USUAL_WIDTH, Curves, Efficiency
from cwslide.pipeline.studies.limits.exposure import Exposure
from cwslide.pipeline.studies.limits.injections import Injection

ROUND = 40  # injections for one curve, after which the next are aimed anew: they fix its middle to about 3%
LOUD_SHARE = 0.3  # of the injections are well over the threshold, to count the sources that are lost however loud

Found = Callable[[Sequence[Injection]], np.ndarray]  # makes injections, and returns whether each was found


@dataclass(frozen=True)
class Goal:
    """The limits that are wanted, and the most that may be spent on them."""

    confidence: float
    precision: float  # the error of a limit, as a share of it
    max_rounds: int

    def is_met(self, efficiency: Efficiency) -> bool:
        """Return whether a band's limit is precise enough, or it surely has none and the share lost is known."""
        limit = efficiency.limit(self.confidence)
        if limit:
            return limit.error <= self.precision * limit.h0
        most_found = efficiency.most_found
        return bool(most_found.max() < self.confidence and most_found.std() <= 2 * self.precision)

    def needs_curve(self, share: float) -> bool:
        """Return whether that share of a band's sources is too many to be written off as lost."""
        return share > (1 - self.confidence) / 20


@dataclass(eq=False)
class Group:
    """The sources that share an efficiency curve, and the injections that have been made for it."""

    bands: list[int]
    is_touched: bool
    injections: list[Injection] = field(default_factory=list)
    curves: Curves | None = None

    def fit(self, found: Found, least_middle: float) -> None:
        """Fit its curve to its injections."""
        snrs = np.array([one.snr for one in self.injections])
        self.curves = Curves.fitted(snrs, found(self.injections), least_middle)


class TierEfficiency:
    """The efficiency curves of one tier's bands. Its search cannot find half of the signals under `least_middle`."""

    def __init__(self, exposures: dict[int, Exposure], goal: Goal, found: Found, least_middle: float = 1.0) -> None:
        self._exposures = exposures
        self._goal = goal
        self._found = found
        self._least_middle = least_middle
        touched_shares = {band: float(exposure.is_touched.mean()) for band, exposure in exposures.items()}
        self._pool = Group([band for band, share in touched_shares.items() if goal.needs_curve(1 - share)], False)
        self._clear = dict.fromkeys(self._pool.bands, self._pool)  # each band's groups
        self._touched = {band: Group([band], True) for band, share in touched_shares.items() if goal.needs_curve(share)}

    def measure(self, target_snr: float | None) -> None:
        """Inject until every band has met the goal, or the rounds run out. `target_snr` is the plan's, if any."""
        groups = list(dict.fromkeys([*self._clear.values(), *self._touched.values()]))
        for number in range(self._goal.max_rounds):
            for group in groups:
                log_middle, width = expected_rise(group.curves or self._pool.curves, target_snr)
                group.injections += aim(group, number, log_middle, width)
            self._found([one for group in groups for one in group.injections])  # all at once, to keep workers busy
            for group in groups:
                group.fit(self._found, self._least_middle)
            self._split_pool()
            unfinished = [band for band in self._exposures if not self._goal.is_met(self.of_band(band))]
            groups = list(dict.fromkeys(map(self._least_known, unfinished)))
            if not groups:
                return

    def of_band(self, band: int) -> Efficiency:
        """Return what is known of a band's efficiency."""
        clear = self._clear[band].curves if band in self._clear else None
        touched = self._touched[band].curves if band in self._touched else None
        return Efficiency(self._exposures[band], clear, touched)

    def injections_in(self, band: int) -> list[Injection]:
        """Return the injections that were made in a band."""
        groups = [kind[band] for kind in (self._clear, self._touched) if band in kind]
        return [one for group in groups for one in group.injections if one.band == band]

    def _split_pool(self) -> None:
        """Give a curve of its own to each band that is unlike the rest of the pool."""
        pool = self._pool
        if not pool.curves:
            return
        unlike = unlike_bands(pool.curves, pool.injections, self._found(pool.injections))
        for band in unlike:
            own = Group([band], False, self._take_from_pool(band))
            own.fit(self._found, self._least_middle)
            self._clear[band] = own
        if unlike and pool.injections:
            pool.fit(self._found, self._least_middle)

    def _take_from_pool(self, band: int) -> list[Injection]:
        taken = [one for one in self._pool.injections if one.band == band]
        self._pool.injections = [one for one in self._pool.injections if one.band != band]
        self._pool.bands.remove(band)
        return taken

    def _least_known(self, band: int) -> Group:
        """Return the one of a band's two groups that gains more from another round."""
        if band not in self._touched:
            return self._clear[band]
        if band not in self._clear:
            return self._touched[band]
        clear = self._clear[band]
        touched = self._touched[band]
        share = float(self._exposures[band].is_touched.mean())
        return touched if touched_need_more(share, len(touched.injections), len(clear.injections)) else clear


def touched_need_more(touched_share: float, touched_injections: int, clear_injections: int) -> bool:
    """Return whether a band's touched sources have fewer injections than is their due.

    Each kind is due a number in proportion to its share of the sources. The touched count threefold, since they are
    the likelier to be lost.
    """
    return touched_injections * (1 - touched_share) <= 3 * touched_share * clear_injections


def unlike_bands(curves: Curves, injections: Sequence[Injection], found: np.ndarray) -> list[int]:
    """Return the bands of a pool that have each lost several injections that were far over its threshold."""
    if len({one.band for one in injections}) < 2:
        return []
    sure_snr = np.exp(np.median(curves.log_middle + 3 * curves.width))
    lost = [one for one, is_found in zip(injections, found, strict=True) if not is_found]
    surprises = Counter(one.band for one in lost if one.snr > sure_snr)
    return sorted(band for band, count in surprises.items() if count > 1)


def expected_rise(known: Curves | None, target_snr: float | None) -> tuple[float, float]:
    """Return the ln SNR at which half of the sources should be found, and a width that allows for the doubt in that."""
    if known:
        return float(np.median(known.log_middle)), float(np.hypot(np.median(known.width), known.log_middle.std()))
    if target_snr:  # a plan finds about nine in ten at its target, which is 1.2 widths over the middle
        return float(np.log(target_snr)) - 1.2 * USUAL_WIDTH, 1.2 * USUAL_WIDTH
    return float(np.log(20)), 0.5  # searches reach SNRs from about 10 to 40


def aim(group: Group, round_number: int, log_middle: float, width: float) -> list[Injection]:
    """Return a round of injections, spread over a group's bands: most across the curve's rise, and some loud.

    In the first round every band gets two loud ones at least, so that it can show that it is unlike the rest.
    """
    rng = np.random.default_rng([group.bands[0], len(group.bands), group.is_touched, round_number])
    n_bands = len(group.bands)
    is_loud = rng.random(ROUND) < LOUD_SHARE
    sigmas = np.where(is_loud, rng.uniform(3, 7, ROUND), rng.uniform(-1.2, 1.8, ROUND)).tolist()
    turns = (np.arange(ROUND) * n_bands + rng.integers(n_bands)) // ROUND
    bands = [group.bands[turn] for turn in turns]
    if round_number == 0 and 2 * n_bands > ROUND * LOUD_SHARE:
        bands += 2 * group.bands
        sigmas += [5.0] * (2 * n_bands)
    first = max((one.number for one in group.injections), default=-1) + 1
    snrs = np.exp(log_middle + width * np.array(sigmas)).round(2).tolist()
    return [Injection(bands[i], group.is_touched, first + i, snrs[i]) for i in range(len(bands))]
