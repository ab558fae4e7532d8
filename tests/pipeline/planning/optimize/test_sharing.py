"""Sharing a budget among tiers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide.pipeline.planning.optimize.sharing import shares_of

TIERS = st.lists(st.tuples(st.floats(1, 1e4), st.floats(1, 100)), min_size=2, max_size=6).map(np.transpose)


@given(TIERS)
def test_equal_depths_need_shares_in_proportion_to_the_costs(tiers):
    costs, widths = tiers
    assert shares_of(costs, widths, is_equal=True) == pytest.approx(costs / costs.sum())


@given(TIERS)
def test_no_transfer_between_tiers_raises_the_mean_depth(tiers):
    """A tier's cost goes as the tenth power of its depth."""
    costs, widths = tiers
    best = shares_of(costs, widths, is_equal=False)
    transfer = np.zeros(len(best))
    transfer[:2] = 0.02 * best[:2].min() * np.array([1, -1])
    depths = [widths @ (shares / costs) ** 0.1 for shares in (best, best + transfer, best - transfer)]
    assert best.sum() == pytest.approx(1) and np.argmax(depths) == 0
