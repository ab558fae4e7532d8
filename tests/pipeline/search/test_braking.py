"""Searches of a range of braking indices, and what their follow-up makes of the wedge."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

import cwslide
from cwslide.followup.estimation.posterior import within_wedge
from cwslide.followup.maximise.edges import is_within
from cwslide.followup.maximise.finder import PeakFinder
from cwslide.followup.maximise.peak import Peak, phase_parameters
from cwslide.signals.source import SPINS, Source
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.wedge import Wedge, braked_spins
from tests import oracle
from tests.helpers import ASD, DAY, START, sft_times, stage_list, starts

SKY = {"alpha": 6.12, "delta": 1.03}
WEDGE = Wedge((2, 7), tau_min=1e10)
SPACE = Space(WEDGE.box((99, 101), (-np.inf, 0)), START, (6.12, 6.12), (1.03, 1.03), wedge=WEDGE)


def star(freq, f1dot, index, ref_time=START, **more):
    spins = dict(zip(SPINS, braked_spins(freq, f1dot, index).tolist(), strict=True))
    return Source(**SKY, **spins, ref_time=ref_time, **more)


def test_a_peak_is_within_a_wedge_to_four_of_its_errors():
    errors = dict.fromkeys(phase_parameters(False), 0.0) | {
        "freq": 1e-9,
        "f1dot": 1e-15,
        "f2dot": 1e-20,
        "f3dot": 1e-30,
    }
    for index, outward in ((2, -1), (7, 1)):
        on_edge = star(100.0, -5e-9, index)
        peaks = [Peak(replace(on_edge, f2dot=on_edge.f2dot + outward * n * 1e-20), 100, errors) for n in (3.9, 4.1)]
        assert [is_within(SPACE, peak) for peak in peaks] == [True, False]
    assert not is_within(SPACE, Peak(star(100.0, -1.005e-8, 4), 100, errors))  # too young, though in the box
    assert is_within(SPACE, Peak(replace(star(100.0, -5e-9, 4), f3dot=0.0), 100, errors))


def test_the_follow_up_measures_f3dot_where_it_matters():
    assert PeakFinder(SPACE, sft_times(200, ("H1",), duty=0.05)).searched.spins == (0, 1, 2, 3)


def test_the_prior_of_a_held_spin_is_the_wedges_range_at_the_peak():
    @dataclass
    class Uncertain:
        frame: SimpleNamespace
        errors: dict
        held: dict

    errors = {"freq": 1e-9, "f1dot": 1e-15, "f2dot": 1e-17, "f3dot": 1e-26}
    held = {"f2dot": tuple(SPACE.spins[2]), "f3dot": tuple(SPACE.spins[3])}
    narrowed = within_wedge(Uncertain(SimpleNamespace(centre=star(100.0, -5e-9, 4)), errors, held), WEDGE).held
    low, high = braked_spins(100.0, -5e-9, np.array([2, 7]))
    assert narrowed["f2dot"] == pytest.approx((low[2], high[2]), rel=1e-4, abs=0)
    assert narrowed["f3dot"] == pytest.approx((high[3], low[3]), rel=1e-4, abs=0)
    too_young = Uncertain(SimpleNamespace(centre=star(100.0, -2e-8, 4)), errors, held)
    assert within_wedge(too_young, WEDGE).held == held


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The youngest stars")
@pytest.mark.parametrize(
    ("days", "ranges", "fastest", "slowest"),
    [(60, {"tau_min": 5e9}, -1e-8, 0.0), (150, {"f1dot": [-2.5e-8, -2.48e-8]}, -2.5e-8, -2.48e-8)],
)
def test_lalsuites_signals_at_the_corners_are_found_and_one_beside_the_wedge_is_not(
    tmp_path, days, ranges, fastest, slowest
):
    """In the second case, a box's first stage would step through f3dot. The last star is beside the wedge."""
    middle = START + days * DAY / 2
    corners = [(fastest, 2), (fastest, 7), (slowest, 2), (slowest, 7), (fastest, 1)]
    h0 = 25 * ASD / (0.25 * days * DAY) ** 0.5  # an SNR of about 25
    stars = [star(50.0002 + 4e-4 * k, *corner, middle, h0=h0, cosi=0.6) for k, corner in enumerate(corners)]
    paths = oracle.makefakedata(tmp_path, {"H1": starts(days, 0.8)}, 49.75, 0.5, stars, [ASD])
    config = {
        "data": {"files": [str(path) for path in paths]},
        "space": {"freq": [50.0, 50.002], "braking_index": [2, 7], "ref_time": middle, **SKY, **ranges},
        "search": {"snr": 18, "calibrate": False},
        "stage": stage_list((20, days / 20), (5, days / 5)),
    }
    found = sorted(cwslide.search(config, threads=1).detections, key=lambda detection: detection["freq"])
    assert len(found) == 4
    for detection, truth in zip(found, stars, strict=False):
        for name in SPINS:
            assert abs(detection[name] - getattr(truth, name)) < 4 * detection[f"{name}_error"]
