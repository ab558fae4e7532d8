import numpy as np
from scipy import stats

from cwslide.stackslide.summing.collector import Collector, offer
from cwslide.stackslide.summing.screen import COUNTS, GROUP, to_bytes
from cwslide.stackslide.summing.sums import byte_scale, is_screened, may_share_patterns


def test_bytes_are_rounded_to_the_nearest_and_say_when_they_overflow():
    out = np.zeros(4, np.uint8)
    assert to_bytes(np.array([0.1, 0.2, 4.0, 84.8], np.float32), 3.0, out)
    assert out.tolist() == [0, 1, 12, 254]
    assert not to_bytes(np.array([1e9, 0, 0, 0], np.float32), 3.0, out)
    assert out[0] == 255


def test_a_group_is_as_many_rows_as_noise_hardly_ever_overflows():
    assert stats.chi2.sf(255 / COUNTS, 4 * GROUP) <= 1e-8 < stats.chi2.sf(255 / COUNTS, 4 * (GROUP + 1))


def test_heavy_segments_get_coarser_bytes():
    weights = np.repeat([0.0, 2.0], GROUP)
    assert np.isclose(Collector.empty(None, 1, weights=weights).per_unit, COUNTS / 2)
    assert Collector.empty(None, 1, weights=weights / 10).per_unit == COUNTS


def test_only_large_batches_are_screened_or_share_patterns():
    assert is_screened(129) and not is_screened(128)
    assert may_share_patterns(1000, 100, 16)
    assert not any(may_share_patterns(*size) for size in [(999, 100, 16), (1000, 99, 16), (1000, 1999, 15)])
    assert may_share_patterns(1000, 2000, 8) and not may_share_patterns(1000, 2000, 7)


def test_bytes_are_coarsened_to_hold_the_level_while_their_slack_is_under_a_sigma():
    assert byte_scale(3.0, 102.0, 10) == 2.5
    assert byte_scale(3.0, 80.0, 10) == byte_scale(3.0, -1.0, 10) == 3.0
    assert byte_scale(3.0, 250.0, 32) == 255 / 250 and byte_scale(3.0, 260.0, 32) == 3.0  # the slack is 16 at 255


def test_the_level_of_a_top_list_is_its_quietest_entry_once_it_is_full():
    for threshold, levels in ((None, [5.0, 7.0]), (6.0, [6.0, 6.0])):
        found = Collector.empty(threshold, 2, floor=5.0)
        for value, level in zip((9, 7), levels, strict=True):
            offer(found, np.array([value], np.float32), 1, np.zeros(3), np.zeros(4), 0, 1.0)
            assert found.level == level
