"""An objective whose terms are exact powers of the settings, so that its minimum has a closed form."""

from types import SimpleNamespace

import numpy as np

from cwslide.pipeline.planning.optimize.objective import LEFT, log_objective
from cwslide.stackslide.stage import Setup
from tests.helpers import DAY, START

DURATION = 400 * DAY
SECONDS = 1e6  # of each term at its best, beside which the start of a search is nothing


def stage(segments, days, mismatch=0.5, coarse=0.5, method="dirichlet"):
    return Setup(segments, float(days * DAY), mismatch, coarse, method)


class Toy:
    """Each stage costs (a + 1 / a) + (b + 1 / b) + ..., where a, b, ... are its settings over their best values.

    The best length is 4 d at a target of 20, and falls with its square. The cost falls with its eighth power.
    """

    def __init__(self, best_count=1, mode="recycle", stages=None, best_segments=50, rescored_cost=2):
        self.best_count = best_count
        self.best_segments = best_segments
        self.rescored_cost = rescored_cost  # the factor on the cost for each stage that is rescored
        time = START + 1800 * (np.arange(DURATION // 1800) + 0.5)
        times = SimpleNamespace(t_sft=1800, coherence=np.inf, time=time, span=(START, None), weight=np.ones(len(time)))
        self.forecaster = SimpleNamespace(
            problem=SimpleNamespace(
                duration=DURATION, listed=None, setup=Setup, config=SimpleNamespace(may_rescore=True)
            ),
            search=SimpleNamespace(mode=mode, stages=stages),
            sft_times=times,
            coherent=stage(1, 400),
        )

    def terms(self, stages, strength, is_exact=False):
        if not stages:
            return None
        terms = np.full((2 * len(stages), LEFT + 1), 1e-9)
        for index, one in enumerate(stages):
            best = [self.best_segments, 4 * DAY * (20 / strength) ** 2, 0.3, 0.1]
            ratios = np.array([one.segments, one.segment_length, one.mismatch, one.coarse_mismatch]) / best
            terms[2 * index : 2 * index + 2, :4] = [ratios, 1 / ratios]
        terms[:, :4] *= SECONDS * (20 / strength) ** 8 / len(stages) * 4.0 ** abs(len(stages) - self.best_count)
        terms[:, :4] *= 1 if stages[0].method == "dirichlet" else 2
        terms[:, :4] *= self.rescored_cost ** sum(one.rescore for one in stages)
        return terms

    def seconds(self, stages, strength):
        return self.terms(stages, strength)[:, :4].sum()

    def value(self, stages, strength, is_exact=False):
        terms = self.terms(stages, strength)
        return np.inf if terms is None else log_objective(terms)
