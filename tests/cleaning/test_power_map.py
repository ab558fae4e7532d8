from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from cwslide.cleaning.power_map import CELL, PowerMap, is_spike, noise_excess
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.simd import LANES


def whitened_of(t_sft, shifts=None):
    """Return 3 bins of 40 SFTs, from two detectors in turn, of which the sixth is unusable."""
    values = np.zeros((40, 2, 3 + 2 * LANES), np.float32)
    values[:, :, LANES:-LANES] = np.random.default_rng(0).uniform(-1, 1, (40, 2, 3))
    sft_times = SimpleNamespace(
        epoch=10**9,
        t_sft=t_sft,
        span=(50_000, 50_000 + 40 * t_sft),
        time=50_000 + t_sft * (np.arange(40) + 0.5),
        detectors=("H1", "L1"),
        detector=np.arange(40) % 2,
        exposure=3.0 * (np.arange(40) != 5),
    )
    return WhitenedSFTs(sft_times, 1000, values, None, None, shifts=shifts)


@pytest.mark.parametrize(("t_sft", "per_cell", "cells"), [(1800, 12, 4), (CELL, 2, 20)])
def test_the_map_sums_each_usable_sfts_power_less_one(t_sft, per_cell, cells):
    whitened = whitened_of(t_sft)
    excess = np.zeros((2, cells, 3))
    counts = np.zeros((2, cells))
    for sft in set(range(40)) - {5}:
        excess[sft % 2, sft // per_cell] += np.sum(whitened.values[sft, :, LANES:-LANES] ** 2, axis=0) - 1
        counts[sft % 2, sft // per_cell] += 1
    power = PowerMap.of(whitened)
    assert power.excess == pytest.approx(excess, abs=1e-5) and np.array_equal(power.counts, counts)
    length = per_cell * t_sft
    assert power.cell_length == length and power.gps(1, 99) == (1_000_050_000 + length, 1_000_050_000 + cells * length)
    assert [each.sum() for _, each in power.views()] == [39, 20, 19]


def test_a_spike_counts_as_noise_unless_it_is_wanted():
    whitened = whitened_of(1800)
    whitened.values[14, :, LANES + 1] = [3, 4]
    difference = PowerMap.of(whitened, spikes=True).excess - PowerMap.of(whitened).excess
    assert np.argwhere(difference).tolist() == [[0, 1, 1]] and difference.sum() == pytest.approx(24)
    assert is_spike(np.array([16.2, 16.3]), np.ones(2), np.full(2, 3)).tolist() == [False, True]


@pytest.mark.parametrize("sigmas", [0, 2])
def test_in_many_sfts_the_excess_is_that_of_powers_with_a_variance_of_1_041(sigmas):
    exact = stats.gamma.isf(stats.norm.sf(sigmas), 5000 / 1.0412, scale=1.0412) - 5000
    assert noise_excess(5000, sigmas) == pytest.approx(exact, rel=2e-4, abs=0)
