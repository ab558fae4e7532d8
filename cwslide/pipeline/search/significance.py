"""The p-values of a search's peaks."""

import gc
from functools import cache

import numpy as np

from cwslide.followup.classifier import Outlier
from cwslide.followup.maximise.peak import Peak
from cwslide.followup.threshold import FalseAlarms
from cwslide.pipeline.planning.cost.false_alarms import false_alarms
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.search.planned import Search


class PValues:
    """Gives the chance that the search, in Gaussian noise, reports as significant a peak anywhere.

    A survey's tier t has a share a_t of the false-alarm probability. If its own chance of so high a peak is p_t, then

        p = 1 - (1 - p_t)^n,   n = sum_k ln(1 - a_k) / ln(1 - a_t),

    so that a peak at any tier's final threshold has the whole survey's false-alarm probability.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._law = cache(self._law_of)

    def __call__(self, peak: Peak | Outlier) -> float:
        survey = self._search.survey
        tier = int(np.searchsorted(survey.cuts, peak.source.freq))
        shares = [np.log1p(-plan.config.search.false_alarm) for plan in survey.plans]
        extra_dof = survey.plans[tier].forecast[-1].extra_dof
        level = peak.two_f + extra_dof
        if isinstance(peak, Outlier):
            level -= peak.unsearched
        return self._law(tier).probability(max(level, 1e-9), sum(shares) / shares[tier])

    def _law_of(self, tier: int) -> FalseAlarms:
        """Return the law of one tier's false alarms."""
        search = self._search
        plan = search.survey.plans[tier]
        if len(search.survey.plans) == 1:
            forecaster = Forecaster(search.problem, search.reader)
        else:
            gc.collect()  # frees the data of the tier before
            forecaster = Forecaster(search.problem.part(plan.config))
        return false_alarms(forecaster, plan.setups, [forecast.thresholds for forecast in plan.forecast])
