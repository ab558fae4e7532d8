"""Which branches of a maximisation go on, from where, and when it gives up."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.followup.maximise import branches, maximisation
from cwslide.followup.maximise.branches import Branch, contenders, first_branch, next_branch
from cwslide.followup.maximise.frame import Frame, Freedom
from cwslide.followup.maximise.maximisation import maximise, segments_of, stages_from, stages_within_orbit
from cwslide.followup.maximise.neighbourhood import Maxima
from tests.followup.star import MIDDLE, STAR, WHITENED, on_first_axis, plain_frame
from tests.helpers import DAY

TIMES = WHITENED.sft_times
BINARY = replace(STAR, asini=2.0, period=7e4, tasc=MIDDLE)


def branch_at(place, excess, dof=8):
    near = SimpleNamespace(frame=plain_frame(1), dof=dof)
    return Branch(near, Maxima(on_first_axis(place), np.array([excess], float), np.zeros((1, 4, 1))))


def test_a_branch_contends_if_it_is_high_enough_and_new():
    best = branch_at(5, 1000)
    floor = 850 - best.depth
    others = [branch_at(7, floor - 1), branch_at(9, floor + 1), branch_at(5.54, 990), branch_at(4.45, 980)]
    kept = contenders([*others, best], max_branches=9)
    assert [branch.excess for branch in kept] == [1000, 980, floor + 1]
    assert len(contenders([*others, best], max_branches=2)) == 2
    assert best.templates.value.tolist() == [1004]


@pytest.mark.parametrize(
    ("orbit", "top", "is_first", "climbs"),
    [
        ((), [5, 0.029, 0, 0], True, 1),
        ((), [0, 0.031, 0, 0], True, 4),
        ((), [0, 0.031, 0, 0], False, 4),
        ((2,), [1.1, 0, 0, 0], True, 4),
        ((2,), [0.9, 0, 0, 0], True, 1),
        ((2,), [1.1, 0, 0, 0], False, 1),
    ],
)
def test_a_climb_starts_afresh_if_it_strays(monkeypatch, orbit, top, is_first, climbs):
    starts = []

    def of(whitened, start, freedom, bounds):
        starts.append(start)
        maxima = Maxima(np.array([top], float), np.array([100.0]), None)
        return SimpleNamespace(frame=plain_frame(1), climb=lambda seeds, depth: maxima)

    monkeypatch.setattr(branches, "Neighbourhood", SimpleNamespace(of=of))
    first_branch(None, STAR, Freedom((0,), False, orbit), None, is_first)
    assert len(starts) == climbs and STAR not in starts[1:]


@pytest.mark.parametrize(("size", "expected"), [(10, 3000), (1000, 600), (10**5, 100)])
def test_a_costlier_stage_gets_fewer_seeds(monkeypatch, size, expected):
    frame = SimpleNamespace(coordinates=lambda seeds: seeds)
    near = SimpleNamespace(frame=frame, size=size, climb=lambda seeds, depth: (seeds, depth))
    monkeypatch.setattr(branches, "Neighbourhood", SimpleNamespace(of=lambda *_: near))
    monkeypatch.setattr(branches, "_seeds", lambda branch, new, max_seeds: max_seeds)
    branch = branch_at(0, 100)
    assert next_branch(None, branch, None).maxima == (expected, branch.depth)


def test_carriers_lie_on_a_ring_of_orbits_either_side_for_each_sideband():
    frame = Frame(BINARY, Freedom((0,), False, (0, 1)), None, 3 * np.eye(6), np.eye(6), MIDDLE)
    offsets = branches._carriers(frame, sidebands=2) / 3
    expected = [np.zeros(6)]
    for k, count, radians in ((1, 10, 1.9), (2, 16, 3.133929)):
        ring = radians / (200 * np.pi) * np.exp(2j * np.pi * np.arange(count) / count)
        expected += [[hertz, z.real, z.imag, 0, 0, 0] for z in ring for hertz in (-k / 7e4, k / 7e4)]
    assert offsets == pytest.approx(np.array(expected))
    assert branches._carriers(plain_frame(1)).tolist() == [[0, 0, 0, 0]]


@pytest.mark.parametrize(("max_seeds", "reaches"), [(17, (10, 7)), (16, (9, 6)), (13, (8, 5))])
def test_seeds_fill_the_room_below_each_maximum(max_seeds, reaches):
    """The maxima have room for 3 and 2 spreads, which are 10 and 6.7 spacings of the new frame."""
    maxima = Maxima(on_first_axis(0, 50), np.array([100.0, 95]), on_first_axis(0.3, 0.3)[..., None])
    branch = SimpleNamespace(near=SimpleNamespace(frame=plain_frame(2)), maxima=maxima, depth=9.0, excess=100.0)
    seeds = branches._seeds(branch, plain_frame(200 / 9), max_seeds)
    expected = [top + 0.045 * k for top, n in zip((100, 125), reaches, strict=True) for k in range(-n, n + 1)]
    assert np.sort(seeds.spins[:, 0]) == pytest.approx(expected, rel=1e-9)


def test_whole_points_fill_an_ellipse():
    points = branches._whole_points_within(np.array([2.2, 1.05]))
    assert points.tolist() == [[-2, 0], [-1, 0], [0, -1], [0, 0], [0, 1], [1, 0], [2, 0]]


@pytest.mark.parametrize(
    ("excesses", "limits", "climbed", "is_found"),
    [
        ((-5, -5, -5), {}, 3, True),
        ((83, 83, 101), {"floor": 100}, 3, True),  # a branch's depth of 17.9 is its margin
        ((81, 93, 101), {"floor": 100}, 1, False),
        ((93, 93, 99), {"floor": 100}, 3, False),
        ((40, 41, 81), {"fades": 0.5}, 3, True),  # the stages hold 2, 4 and 8 SFTs
        ((40, 39, 81), {"fades": 0.5}, 2, False),
        ((40, 41, 79), {"fades": 0.5}, 3, False),
    ],
)
def test_a_maximisation_gives_up_under_its_floor_or_as_it_fades(monkeypatch, excesses, limits, climbed, is_found):
    left = [branch_at(0, excess) for excess in excesses]
    monkeypatch.setattr(maximisation, "first_branch", lambda *_, **__: left.pop(0))
    monkeypatch.setattr(maximisation, "next_branch", lambda *_: left.pop(0))
    whitened = SimpleNamespace(sft_times=SimpleNamespace(weight=np.full(8, 1.5)))
    found = maximise(whitened, [STAR], None, [np.array([3, 5]), np.array([2, 6]), np.array([0, 8])], **limits)
    assert (3 - len(left), len(found)) == (climbed, is_found)


def test_every_start_gets_a_branch(monkeypatch):
    told = []

    def first(whitened, start, freedom, bounds, is_first):
        told.append(is_first)
        return branch_at(start, 100 + start)

    monkeypatch.setattr(maximisation, "first_branch", first)
    assert maximise(WHITENED, [2, 1, 3], None, [TIMES.stretches]).value.tolist() == [107, 106, 105]
    assert told == [True, False, False]


def test_a_segment_holds_the_sfts_that_are_mostly_in_it():
    assert [segments_of(TIMES, sfts * 1800)[1] for sfts in (3.4, 3.6)] == [6, 8]
    assert segments_of(TIMES, DAY, (DAY, 2.5 * DAY)).tolist() == [96, 192, 240]


def test_the_span_doubles_and_segments_wait_at_half_a_day_for_all_the_data():
    stages = stages_from(TIMES, DAY / 4, (4.5 * DAY, 5.5 * DAY))
    spans = [(bounds[0] / 96, bounds[-1] / 96) for bounds in stages]
    assert spans == [(4.5, 5.5), (4, 6), (3, 7), (1, 9)] + [(0, 10)] * 4
    assert [(bounds[1] - bounds[0]) / 96 for bounds in stages] == [0.25, 0.75, 0.75, 0.75, 0.75, 2.25, 6.75, 10]


def test_segments_within_an_orbit_are_the_shortest_in_which_the_source_stands_out():
    """A period of 5.4 days is cut into segments of 5, 14 or 43 SFTs, of which the data hold 96, 35 or 12."""
    source = replace(BINARY, period=5.4 * DAY)
    for sfts, count, sigmas in ((5, 96, 10), (14, 35, 8), (43, 12, 5)):
        least = sigmas * np.sqrt(8 * (count + 1)) / 3
        assert stages_within_orbit(TIMES, source, 1.01 * least)[0][1] == 2 * sfts
        weaker = stages_within_orbit(TIMES, source, 0.99 * least)
        assert not weaker or weaker[0][1] > 2 * sfts
    assert stages_within_orbit(TIMES, replace(BINARY, period=600 * DAY), 1e4) == []
