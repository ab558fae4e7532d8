import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cwslide.stackslide.bank.coarse import Batch
from cwslide.stackslide.summing.collector import Collector
from cwslide.stackslide.summing.screen import COUNTS, rounding_slack
from cwslide.stackslide.summing.sums import SPARE, sum_tracks


@given(
    n_rows=st.sampled_from([1, 2, 7, 40, 300]),
    shape=st.sampled_from([(12, 3), (300, 8), (12, 20), (12, 70), (12, 200), (12, 1500)]),
    spike=st.sampled_from([0, 60, 1e6]),
    sigmas=st.sampled_from([None, 0, 3, 50]),
    limit=st.sampled_from([1, 30, 100_000]),
    seed=st.integers(0, 99),
)
def test_sums_match_numpy(n_rows, shape, spike, sigmas, limit, seed):
    """With spikes that overflow the screen's bytes, with and without a threshold, under and over the cap."""
    rng = np.random.default_rng(seed)
    count, longest = shape
    rows = rng.chisquare(4, 5000 + SPARE).astype(np.float32)
    rows[rng.integers(0, 5000, 5)] += spike
    starts = rng.integers(0, 5000 - longest, (count, n_rows))
    n_bins = rng.integers(1, longest + 1, count)
    batch = Batch(np.zeros((count, 3)), np.outer(np.arange(count), [1e4, 0, 0, 0]), n_bins, 0 * n_bins, np.ones(count))
    threshold = None if sigmas is None else 4 * n_rows + sigmas * np.sqrt(8 * n_rows)
    found = Collector.empty(threshold, limit)
    sum_tracks(rows, starts.T.astype(np.int32, order="C"), batch, 1.0, found)

    sums = {
        1e4 * t + k: float(value)
        for t in range(count)
        for k, value in enumerate(sum(rows[start : start + n_bins[t]] for start in starts[t]))
    }
    above = sorted((value for value in sums.values() if value > (threshold or -1)), reverse=True)
    assert found.candidates.value.tolist() == above[:limit]
    assert [sums[freq] for freq in found.candidates.spins[:, 0]] == above[:limit]
    assert found.loudest.value[0] == max(sums.values())
    assert threshold is None or found.crossings == len(above)


@given(
    n_rows=st.sampled_from([16, 17, 18, 19, 36, 61, 130]),
    sigmas=st.sampled_from([None, 3, 4.5]),
    seed=st.integers(0, 99),
)
def test_shared_partial_sums_change_no_result(n_rows, sigmas, seed):
    """Straight tracks through two rows a segment, as in a sweep, of unequal lengths."""
    rng = np.random.default_rng(seed)
    count = 600
    width = 2000
    rows = rng.chisquare(4, 2 * n_rows * width + SPARE).astype(np.float32)
    slope = rng.uniform(-0.5, 0.5, count)
    n_bins = rng.integers(1000, 1400, count)
    starts = np.rint(rng.uniform(150, 400, count) + np.outer(np.arange(n_rows), slope)).astype(np.int32)
    starts += (2 * np.arange(n_rows)[:, None] + (slope > 0)) * width
    batch = Batch(np.zeros((count, 3)), np.outer(np.arange(count), [1e4, 0, 0, 0]), n_bins, 0 * n_bins, np.ones(count))
    threshold = None if sigmas is None else 4 * n_rows + sigmas * np.sqrt(8 * n_rows)
    found = Collector.empty(threshold, 50)
    screened, rescreened = sum_tracks(rows, starts, batch, 1.0, found)
    assert screened < 0.7 * n_rows * n_bins.sum() and rescreened > 0

    sums = sum(rows[first[:, None] + np.arange(1400)] for first in starts)[np.arange(1400) < n_bins[:, None]]
    above = np.sort(sums[sums > (threshold or -1)])[::-1]
    assert found.candidates.value.tolist() == above[:50].tolist()
    assert threshold is None or found.crossings == len(above)


def test_the_slack_is_the_worst_case_for_few_rows_and_far_beyond_any_rounding_of_many():
    slack = rounding_slack.py_func
    assert slack(20) == 10
    counts = COUNTS * np.random.default_rng(0).chisquare(4, (2000, 600))
    lost = np.sum(counts - np.rint(counts), axis=1)
    assert 8 * lost.std() < slack(600) < 10 * lost.std()
