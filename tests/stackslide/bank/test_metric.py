"""The rough metric, which the optimizer's trials use, against the exact one."""

import numpy as np
import pytest

from cwslide.demod.whitened import prepare
from cwslide.signals.injector import gaussian_noise
from cwslide.stackslide.stage import segment_metric
from tests.helpers import ASD, DAY, START, header, space


@pytest.mark.parametrize("lone_sfts", [1, 2])
def test_a_segment_that_is_nearly_all_gap_has_its_exact_metric_although_the_others_are_sampled(lone_sfts):
    per_segment = 2 * DAY // 1800
    numbers = np.append(np.arange(60 * per_segment), 60 * per_segment + np.arange(lone_sfts))
    head = header("H1", START + 1800.0 * numbers, 100, 0.01)
    times = prepare([gaussian_noise(head, ASD, np.random.default_rng(0))], ASD).sft_times
    arguments = (times, space((100, 100.01), (-1e-9, 0)), 0.0, 61, 2 * DAY, "equal")
    exact, rough = (segment_metric(*arguments, is_rough)[1].local_root[:, :4, :4] for is_rough in (False, True))
    assert not np.allclose(rough[0], exact[0], rtol=1e-6)  # so it is a sample
    assert np.diag(rough[-1]) == pytest.approx(np.diag(exact[-1]), rel=0.05)
