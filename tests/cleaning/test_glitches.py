from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from cwslide.cleaning.glitches import count_spikes, find_glitches, too_many
from cwslide.data.patches import Glitch


def test_a_line_makes_no_spike_where_a_strip_steps_or_first_meets_it():
    first_bins = np.array([64, 64, 32, 32])
    power = np.zeros((4, 100))
    power[np.arange(4), 100 - first_bins] = power[2:, 20] = 100  # the second is in the padding of the first two
    power[2, 50] = 100
    assert count_spikes(power, first_bins).tolist() == [0, 0, 1, 0]


def test_a_spike_is_high_sudden_and_a_maximum():
    power = np.zeros((5, 40))
    power[:, 5] = 100  # a steady line
    power[1, 10:13] = [20, 50, 20]  # one spike, with its leakage
    power[2, [20, 25]] = [8.5, 9.5]  # only the second is high enough
    power[2:5, 30] = [4, 15, 4]  # under four times its neighbours
    power[2:5, 35] = [3, 15, 8]  # over four times one of them
    assert count_spikes(power, np.zeros(len(power), int)).tolist() == [0, 1, 1, 1, 0]


@pytest.mark.parametrize("usual", [0, 3, 40])
def test_an_sft_has_too_many_spikes_beyond_the_poisson_tail_of_its_neighbours(usual):
    most = int(stats.poisson.isf(1e-6, usual + 1))
    spikes = np.full(60, usual)
    spikes[[0, 20, 40]] = [most + 1, most, most + 1]
    assert np.flatnonzero(too_many(spikes)).tolist() == [0, 40]


def test_spikes_that_last_are_not_glitches():
    spikes = np.repeat([0, 30, 0, 30, 0], [30, 20, 30, 8, 30])
    assert np.flatnonzero(too_many(spikes)).tolist() == list(range(80, 88))


def test_a_spike_is_sudden_beside_either_neighbour_and_counts_once_on_a_plateau():
    power = np.zeros((3, 12))
    power[:, 1] = [3, 15, 8]
    power[:, 4] = [8, 15, 3]
    power[1, 7:9] = 20
    assert count_spikes(power, np.zeros(len(power), int)).tolist() == [0, 3, 0]


def test_a_glitch_is_named_by_its_detector_and_its_start_among_the_usable_sfts():
    values = np.zeros((60, 2, 50))
    values[21, :, 1:-1:2] = 3  # L1's eleventh
    sft_times = SimpleNamespace(detector=np.arange(60) % 2, exposure=2.0 * (np.arange(60) != 3))
    headers = [SimpleNamespace(detector=name, start_ns=100 * np.arange(30)) for name in ("H1", "L1")]
    data = SimpleNamespace(
        whitened=SimpleNamespace(values=values, first_bins=np.zeros(60, int), sft_times=sft_times),
        data=[SimpleNamespace(header=header) for header in headers],
    )
    assert find_glitches(data) == (Glitch("L1", 1000),)
