"""A residual holds few copies of the SFTs, and gives the same whitened ones however it holds them."""

from dataclasses import replace

import numpy as np
import pytest

from cwslide.demod.whitened import Preprocessing, prepare
from cwslide.followup.residual import Cleaning, Residual
from cwslide.signals.notch import Notch
from cwslide.signals.source import Source
from tests.helpers import ASD, DAY, START, make_data

STARS = [Source(alpha=1.0, delta=0.5, freq=100.02 + k / 100, ref_time=START, h0=ASD) for k in range(4)]


def test_sources_are_subtracted_once_and_the_raw_sfts_are_shared_until_there_are_three():
    raw = make_data(1, 100, 0.1, STARS, seed=0)
    before = raw[0].values.copy()
    rest = Residual.of(raw, Preprocessing(ASD))
    for count, star in enumerate(STARS, 1):
        rest = rest.without([star])
        expected = prepare(make_data(1, 100, 0.1, STARS[count:], seed=0), ASD)
        assert rest.whitened.values == pytest.approx(expected.values, abs=1e-4)
        assert (rest.data is raw, len(rest.pending)) == (count < 3, count % 3)
    assert np.array_equal(raw[0].values, before)


@pytest.mark.parametrize("power", [4.0, 400.0])
def test_released_sfts_are_made_again_the_same(power):
    raw = Residual.of(make_data(1, 100, 0.1, STARS[:1], seed=0), Preprocessing())
    first = raw.whitened
    assert raw.followed_by(Cleaning()).whitened is first
    notch = Notch("H1", START, START + DAY, 100.05, 100.051, power)
    for cleaning in (Cleaning(notches=(notch,)), Cleaning((replace(STARS[0], h0=ASD / 2),), (notch,))):
        rest = raw.followed_by(cleaning)
        values = rest.whitened.values
        rest.release()
        assert rest.whitened.values is not values and np.array_equal(rest.whitened.values, values)
    assert raw.whitened is not first and np.array_equal(raw.whitened.values, first.values)
