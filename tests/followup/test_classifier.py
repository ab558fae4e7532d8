"""Each of the verdicts that a peak can get, on a few days of data."""

from dataclasses import replace

import numpy as np
import pytest

from cwslide.data.sfts import SFTs
from cwslide.demod.whitened import Preprocessing
from cwslide.followup.classifier import Classifier, Outlier
from cwslide.followup.maximise.frame import template_of
from cwslide.followup.maximise.peak import two_f_of
from cwslide.followup.residual import Residual
from cwslide.followup.threshold import noise_gain
from cwslide.signals.conditions import Line
from cwslide.signals.injector import inject
from tests.helpers import ASD, DAY, SCO_X1, START, binary_space, make_data, random_source, space

SOURCE = random_source(np.random.default_rng(0), 100.0, START + 5 * DAY, h0=ASD / 20, cosi=0.4, alpha=2.0, delta=0.3)
WHOLE_SKY = space((99.99, 100.01), (-1e-9, 0))
NOISE = make_data(10, 99.93, 0.14, seed=0)


def with_sources(*sources):
    return Residual.of([inject(sfts, sources) for sfts in NOISE], Preprocessing())


DATA = with_sources(SOURCE)


def classifier(where=WHOLE_SKY, threshold=70.0, vetoes=True):
    return Classifier(where, DATA.whitened.sft_times, threshold, vetoes, with_diagnostics=False)


def test_a_source_is_a_detection_and_is_subtracted():
    by_template = classifier().judge_template(DATA, replace(SOURCE, freq=100.0000003), [])
    by_maxima = classifier().judge_maxima(DATA, template_of(SOURCE, 300.0), [])
    for peak, outlier, residual in (by_template, by_maxima):
        assert outlier.is_detection and outlier.two_f == peak.two_f >= two_f_of(DATA.whitened, SOURCE)
        for name in ("alpha", "delta", "freq", "f1dot", "h0"):
            assert abs(getattr(outlier.source, name) - getattr(SOURCE, name)) < 3.5 * outlier.errors[name]
        assert two_f_of(residual.whitened, outlier.source) < 1 and not outlier.evidence


def test_a_peak_under_the_threshold_is_noise():
    strict = classifier(threshold=1000)
    for verdict in (strict.judge_template(DATA, SOURCE, []), strict.judge_maxima(DATA, template_of(SOURCE, 300.0), [])):
        assert verdict.outlier is None and verdict.residual is DATA and verdict.peak.errors["freq"] > 0


def test_a_source_beyond_an_edge_or_a_fixed_value_is_outside():
    assert classifier(space((99.99, 99.999), (-1e-9, 0))).judge_template(DATA, SOURCE, []).outlier.is_outside
    directed = space((99.99, 100.01), (-1e-9, 0), alpha=(2.0, 2.0), delta=(0.3, 0.3))
    assert classifier(directed).judge_maxima(DATA, template_of(SOURCE, 300.0), []).outlier.errors["delta"] == 0
    outlier = classifier(replace(directed, delta=(0.8, 0.8))).judge_maxima(DATA, template_of(SOURCE, 300.0), []).outlier
    assert outlier.is_outside and outlier.source.delta == pytest.approx(0.3, abs=4 * outlier.errors["delta"])


def test_what_a_louder_source_left_is_notched_but_an_artefact_leaves_no_remnant():
    loud = Outlier(SOURCE, 1e5, {})
    verdict = classifier().judge_template(DATA, SOURCE, [loud])
    assert verdict.outlier is None and verdict.residual.cleaning.notches
    assert classifier().judge_template(DATA, SOURCE, [replace(loud, veto="line")]).outlier.is_detection


def test_a_source_is_found_beneath_a_line():
    h1, l1 = DATA.data
    crossed = 100.0 * (1 + DATA.whitened.sft_times.timing(SOURCE.place).doppler[480])
    line = Line.draw(h1.header.start, np.full(480, 4 * ASD / np.sqrt(1800)), crossed, 0, np.random.default_rng(0))
    data = Residual.of([SFTs(h1.header, h1.values + line.values(h1.header, slice(None))), l1], Preprocessing())
    directed = space((99.99, 100.01), (-1e-9, 0), alpha=(2.0, 2.0), delta=(0.3, 0.3))
    assert classifier(directed).judge_template(data, SOURCE, [], max_lines=0).outlier.veto
    assert not classifier(directed, vetoes=False).judge_template(data, SOURCE, []).outlier.veto
    _, outlier, residual = classifier(directed).judge_template(data, SOURCE, [])
    assert outlier.is_detection and residual.cleaning.notches
    assert outlier.source.freq == pytest.approx(100, abs=4 * outlier.errors["freq"])


def test_what_an_eccentricity_gains_is_unsearched_as_far_as_noise_could_give_it():
    orbit = {"asini": 0.1, "period": 3e5, "tasc": START}
    where = binary_space((99.99, 100.01), orbit | {"asini": [0.09, 0.11]})
    judge = classifier(where)
    gains = []
    for ecc in (0.0, 0.02):
        source = replace(SOURCE, **SCO_X1, **orbit, f1dot=0.0, ecc=ecc)
        gains.append(judge.judge_template(with_sources(source), replace(source, ecc=0.0), []).outlier.unsearched)
    assert 0 < gains[0] < noise_gain(2) and gains[1] == noise_gain(5)
