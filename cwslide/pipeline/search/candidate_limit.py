"""The candidate limit: the one rule for what a stage does with too many candidates.

In Gaussian noise every candidate is followed. A line or a strong source can make far more, and following them all
would have no bound on its cost. So for each batch of a unit's templates, a stage follows at most

    limit = MARGIN * expected + spare

of its loudest. `expected` is the number that the plan forecasts for noise in that batch, and `spare` is the setting
`spare_candidates`. The limit comes from the plan alone, and never from a clock or from a kernel's cost.

Four details complete it:

- Intervals of the band take turns to give their loudest (`loudest_in_turn`), so a line cannot crowd out the whole band.
- A stage that is over its limit spends only part of the spare (`number_followed`). A line shows in every unit that
  shares its frequencies, and a few of its candidates are enough for the follow-up to find it and take it out.
- The crossings are limited in the same way before they are clustered, with a far larger spare. Memory bounds them too,
  at `unit.MOST_HELD`.
- Where the first stage has too many, those that look like a line in one detector are dropped first (`unit.select`).

Where the limit binds, the loudest candidate that was left out is the threshold that really held there. If the band's
follow-up then takes anything out of the data, the driver searches those units again. Where it still binds, the result
lists the place as disturbed.

A list of candidates and a `toplist` have counts of their own: see following.py and top_lists.py. The setting
`max_candidates` only limits what is kept on record. Classifying the coherent peaks has its own two bounds, in peaks.py.
"""

from typing import NamedTuple

import numpy as np

from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates

MARGIN = 5.0  # on the forecast, which has been up to 3.5 times too low for the late stages of a year's search
BATCH = 20_000  # crossings that can be clustered together in a few hundredths of a second
INTERVALS = 64  # of a band, which take turns; the default spare gives each of them at least one turn


class CandidateLimit(NamedTuple):
    """How many of one batch's crossings a stage clusters, and how many of the candidates from those it follows."""

    crossings: float
    candidates: float
    spare: float = 0.0  # the part of `candidates` that is beyond what noise can explain


def limit_of(plan: Plan, stage: int, share: float, default_spare: int = 100) -> CandidateLimit:
    """Return a stage's limit, for a batch that holds that share of the templates of the plan's first stage.

    With no follow-up, nothing follows the last stage's candidates, and so only its crossings are limited.
    """
    forecast = plan.baseline[stage]
    spare = plan.config.search.spare_candidates or default_spare
    crossings = MARGIN * forecast.crossings * share + max(BATCH, spare)
    if stage == len(plan.setups) - 1 and not plan.config.search.followup:
        return CandidateLimit(crossings, np.inf)
    return CandidateLimit(crossings, MARGIN * forecast.candidates * share + spare, spare)


def number_followed(candidates: Candidates, limit: CandidateLimit, width: float) -> float:
    """Return how many of a stage's candidates may go on. The band's intervals are `width` Hz wide.

    Within the limit, all do. Over it, the spare is spent in proportion to the share of the intervals that hold
    candidates, so that a narrow disturbance costs little however many units it shows in. One interval alone still
    gets an eighth, which by default is the dozen candidates that one source makes. So just over the limit, fewer go on
    than just under it.
    """
    if len(candidates) <= limit.candidates:
        return limit.candidates
    occupied = len(np.unique(_interval_of(candidates, width)))
    spent = np.clip(occupied / INTERVALS, 1 / 8, 1)
    return limit.candidates - np.floor((1 - spent) * limit.spare)


def interval_width(band: Space) -> float:
    """Return the width in Hz of the intervals of a band that take turns."""
    return max(band.widths[0] / INTERVALS, 1e-6)  # a band of one frequency has one interval


def loudest_in_turn(candidates: Candidates, limit: float, width: float) -> tuple[Candidates, Candidates]:
    """Split candidates, which come loudest first, into at most `limit` that go on, and the rest.

    Intervals of frequency `width` Hz wide take turns: each gives its loudest, then its second loudest, and so on.
    A line then raises the threshold only near its own frequency, and cannot crowd out the rest of the band.
    """
    if len(candidates) <= limit:
        return candidates, Candidates()
    intervals = _interval_of(candidates, width)
    by_interval = np.argsort(intervals, kind="stable")
    first_of_interval = np.searchsorted(intervals[by_interval], intervals[by_interval])
    turn = np.empty(len(intervals), np.int64)
    turn[by_interval] = np.arange(len(intervals)) - first_of_interval
    goes_on = np.zeros(len(intervals), bool)
    goes_on[np.argsort(turn, kind="stable")[: int(limit)]] = True
    return candidates[goes_on], candidates[~goes_on]


def _interval_of(candidates: Candidates, width: float) -> np.ndarray:
    return (candidates.spins[:, 0] // width).astype(np.int64)
