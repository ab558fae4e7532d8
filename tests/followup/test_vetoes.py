import numpy as np
import pytest

from cwslide.data.sfts import SFTs
from cwslide.demod.band import prepare
from cwslide.followup.detection import describe
from cwslide.followup.peak import Peak, coherent_two_f
from tests.helpers import ASD, make_data, random_source


@pytest.mark.parametrize(
    ("gains", "days", "veto"), [((1, 1), 20, ""), ((1.5, 0), 20, "line in H1"), ((3, 3), 6, "not persistent")]
)
def test_only_a_steady_signal_in_both_detectors_passes(gains, days, veto):
    source = random_source(np.random.default_rng(0), 100.0, h0=ASD / 30, cosi=0.7)
    lasts = (np.arange(960) < 48 * days)[:, None]
    parts = zip(make_data(20, 99.9, 0.2, seed=0), make_data(20, 99.9, 0.2, [source]), gains, strict=True)
    band = prepare(
        [
            SFTs(noise.header, (noise.values + gain * lasts * signal.values).astype("c8"))
            for noise, signal, gain in parts
        ]
    )
    two_f = coherent_two_f(band, source.sky[None], source.spins[None], source.ref_time)[0]
    found = describe(band, Peak(source.sky, source.spins, two_f, np.zeros(6)), source, 70.0, True)
    assert two_f > 200
    assert found.veto.split(":")[0] == veto
    assert (found.log10_line_robust > 0) == ("line" not in veto)
