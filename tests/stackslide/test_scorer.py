"""What rescoring makes of disturbances and of loud sources, in data with no noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cwslide.demod.whitened import prepare
from cwslide.signals.source import Source
from cwslide.stackslide import engine, partition
from cwslide.stackslide.engine import Selection
from cwslide.stackslide.scorer import Scorer
from cwslide.stackslide.stage import Setup, build_stage
from tests.helpers import ASD, DAY, START, make_data, space

POLE = {"alpha": 4.712, "delta": 1.162}  # of the ecliptic, where a line is most like a source
FREQ = 100.01  # that of an SFT bin
MIDDLE = START + 6 * DAY
FAINT = 1e-6  # and not zero, since an SFT of zeros counts as missing


@cache
def data_of(kind, cosi=0.3):
    """Whitened SFTs with a source, with the part of it in one segment or in one detector, or with a line."""
    source = Source(freq=FREQ, ref_time=MIDDLE, h0=ASD, cosi=cosi, psi=0.4, **POLE)
    hanford, livingston = make_data(12, 99.97, 0.08, [source])
    if kind == "glitch":
        for sfts in (hanford, livingston):
            sfts.values[np.arange(len(sfts.values)) // 48 != 5] *= FAINT
    if kind in ("one detector", "line"):
        livingston.values[:] *= FAINT
    if kind == "line":
        hanford.values[:] = np.abs(hanford.values).max() * np.isclose(hanford.header.freq, FREQ, rtol=0, atol=1e-6)
    return prepare([hanford, livingston], ASD)


@cache
def stage_and_patch(method="resample"):
    sky = {name: (value, value) for name, value in POLE.items()}
    where = space((FREQ - 3e-4, FREQ + 3e-4), (-5e-11, 5e-11), ref_time=MIDDLE, **sky)
    stage = build_stage(data_of("source").sft_times, where, Setup(12, DAY, 0.2, 0.05, method, rescore=True), True)
    (patch,) = partition.patches(stage)
    return stage, patch


def with_loudest_sum(whitened, wanted):
    stage, patch = stage_and_patch()
    loudest = engine.sweep(whitened, stage, Selection(None, 1), patch).loudest.value[0]
    return replace(whitened, values=whitened.values * np.float32(np.sqrt(wanted / loudest)))


def sigmas_at_equal_sum(kind):
    stage, patch = stage_and_patch()
    scorer = Scorer(with_loudest_sum(data_of(kind), 120), stage, 80)
    scorer.slide(engine.as_batch(stage.bank.tracks(patch.points, patch.box), patch.points, patch.cell))
    crossings, _, sigmas = scorer.scored()
    assert crossings.value.max() == pytest.approx(120, rel=0.03)
    return sigmas.max()


def test_a_glitch_gains_less_than_a_source_with_the_same_sum():
    """Its pairs have half of the source's power."""
    plain = stage_and_patch()[0].segments.noise.sigmas(120)
    assert sigmas_at_equal_sum("glitch") - plain < 0.5 * (sigmas_at_equal_sum("source") - plain)


@pytest.mark.parametrize("kind", ["line", "one detector"])
def test_what_one_detector_sees_gains_no_more_than_a_source_with_the_same_sum(kind):
    assert sigmas_at_equal_sum(kind) < sigmas_at_equal_sum("source") + 0.2


@pytest.mark.parametrize("method", ["resample", "dirichlet"])
@pytest.mark.parametrize("cosi", [0.0, 1.0])
@pytest.mark.parametrize("loudest", [1e4, 1e8])
def test_a_source_that_clips_the_amplitudes_bytes_passes_with_its_whole_sum(method, cosi, loudest):
    """A part of an amplitude is clipped where it gives a 2F over 160, and each of the 12 segments has far more."""
    stage, patch = stage_and_patch(method)
    whitened = with_loudest_sum(data_of("source", cosi), loudest)
    kept = engine.sweep(whitened, stage, Selection(90, 10, rescore_threshold=7.0), patch).kept
    assert kept.value.max() == pytest.approx(loudest, rel=0.05)


@pytest.mark.parametrize("cosi", [0.0, 1.0])
@pytest.mark.parametrize("loudest", [3e3, 1e4, 1e6])
def test_a_loud_source_passes_a_screen_that_is_set_for_such_sources(cosi, loudest):
    """The power in one polarisation that goes with so high a screen may be more than the bytes can hold."""
    stage, patch = stage_and_patch()
    whitened = with_loudest_sum(data_of("source", cosi), loudest)
    kept = engine.sweep(whitened, stage, Selection(0.7 * loudest, 10, rescore_threshold=7.0), patch).kept
    assert kept.value.max(initial=0) == pytest.approx(loudest, rel=0.05)
