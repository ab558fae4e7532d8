"""The metric, the lattice, the coarse grid and the regions, among orbits."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cwslide.data.sfts import Header, SFTs, to_ns
from cwslide.demod.whitened import prepare
from cwslide.signals.injector import gaussian_noise, inject
from cwslide.signals.source import Source, cycles
from cwslide.stackslide import engine
from cwslide.stackslide.bank.regions import region_between
from cwslide.stackslide.box import search_box
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.stage import Setup, build_stage
from tests.helpers import ASD, DAY, SCO_X1_ORBITS, START, binary_space, templates

HOUR = 3600  # s
P = 68024  # s, about the period of Scorpius X-1
FAR = START - 3000 * P  # the time of an old ephemeris
# The orbits, the days of data, and the length of a segment.
CASES = {
    "Scorpius X-1, short": (SCO_X1_ORBITS, 8, 2 * HOUR),
    "Scorpius X-1, half an orbit": (SCO_X1_ORBITS, 8, 9.6 * HOUR),
    "Scorpius X-1, long": (SCO_X1_ORBITS, 8, 4 * DAY),
    "an old ephemeris": ({"asini": [2.0, 2.1], "period": [P - 1, P + 1], "tasc": [FAR - 50, FAR + 50]}, 8, 6 * HOUR),
    "any phase": ({"asini": [0.0, 0.08], "period": [P - 900, P + 900], "tasc": [START, START + P]}, 8, 8 * HOUR),
    "a wide period": ({"asini": [0.01, 0.03], "period": [7000, 7400], "tasc": [START, START + 2000]}, 4, 0.5 * HOUR),
    "under one orbit": ({"asini": [8.0, 9.0], "period": [9.99 * DAY, 10 * DAY], "tasc": [START, START + 9e3]}, 8, DAY),
    "a known size": ({"asini": 2.0, "period": P, "tasc": [START, START + 3000]}, 8, DAY),
    "a known orbit": ({"asini": 2.0, "period": P, "tasc": START}, 8, DAY),
}


def silence(days, t_sft=240.0):
    times = to_ns(START + t_sft * np.arange(days * DAY // t_sft))
    header = Header("H1", t_sft, round(99.8 * t_sft), round(0.4 * t_sft), times)
    return [SFTs(header, np.zeros((len(times), header.n_bins), np.complex64))]


@cache
def quiet(days, t_sft=240.0):
    return prepare([gaussian_noise(silence(days, t_sft)[0].header, ASD, np.random.default_rng(0))], ASD)


def staged(case, mismatch=0.5, coarse=0.3, f1dot=(0, 0), method="dirichlet"):
    orbits, days, length = CASES[case]
    setup = Setup(round(days * DAY / length), length, mismatch, coarse, method, lattice="cubic")
    return quiet(days), build_stage(quiet(days).sft_times, binary_space((100, 100.002), orbits, f1dot), setup, True)


def true_mismatches(sft_times, stage, places, spins, place, spin):
    """The variance of the exact phase difference in a segment, on average."""
    elapsed = sft_times.time + (sft_times.epoch - stage.space.ref_time)
    one = cycles(spin, elapsed + sft_times.timing(place).delay)
    unique, which = np.unique(places, axis=0, return_inverse=True)
    times = elapsed + sft_times.timing(unique).delay[which]
    apart = 2 * np.pi * (spins[:, :1] * times + spins[:, 1:2] * times**2 / 2 - one)
    return np.mean([apart[:, first:stop].var(axis=1) for first, stop in stage.segments.sfts], axis=0)


@pytest.mark.parametrize(("length", "count"), [(20 * P, 1), (P / 50, 1000)])
def test_the_metric_has_the_closed_forms_of_leaci_and_prix(length, count):
    where = binary_space((100, 100), {"asini": 2.0, "period": P, "tasc": START})
    rate = 2 * np.pi / P
    bank = build_stage(quiet(16, 80.0).sft_times, where, Setup(count, length, 0.5, 0.5, "dirichlet"), False).bank
    (place,), (spins,) = where.draw(1, np.random.default_rng(0))
    factor = 2 * np.pi**2 * 100**2 * (1 if count == 1 else (rate * length) ** 2 / 12)
    found = bank.distances(place + np.eye(8)[[3, 5]] * [[1e-3], [5]], np.tile(spins, (2, 1)), place, spins)
    assert found == pytest.approx(factor * np.array([1e-3, 2 * rate * 5]) ** 2, rel=0.02)


@pytest.mark.parametrize("case", CASES)
def test_a_template_is_within_the_mismatch_of_any_point(case):
    """The mismatch is that of the exact orbital phase, with which the metric must also agree."""
    whitened, stage = staged(case, f1dot=(-2e-10, 0) if "Scorpius" in case else (0, 0))
    region = region_between(stage.bank, 0.8, stage.bank)
    found = []
    for place, spin in zip(*stage.space.draw(25, np.random.default_rng(1)), strict=True):
        points = region.points(place[None])[1]
        count = len(points.place)
        tracks = region.tracks(points, np.tile(place, (count, 1)), np.tile(spin, (count, 1)))
        places, spins = templates(tracks, points, stage.bank.df)
        modelled = stage.bank.distances(places, spins, place, spin)
        best = np.argsort(modelled)[:3]
        true = true_mismatches(whitened.sft_times, stage, places[best], spins[best], place, spin)
        assert true == pytest.approx(modelled[best], rel=0.25, abs=0.02)
        found.append(true.min())
    assert max(found) < 0.5 and np.mean(found) > 0.03


@pytest.mark.parametrize("case", CASES)
def test_tiles_hold_each_point_once_and_regions_find_theirs(case):
    """The points of a region are compared with a search through all the points."""
    stage = staged(case, mismatch=2)[1]
    grid = stage.bank.grid
    plane = stage.bank.metric.plane
    indices, places = map(np.concatenate, zip(*grid.tiles(), strict=True))
    assert len(np.unique(indices, axis=0)) == len(indices) == pytest.approx(grid.count, rel=0.1)
    assert np.array_equal(grid.index_of(places), indices)
    root = np.linalg.inv(grid.unit) / 3
    centres = stage.space.draw(10, np.random.default_rng(2))[0]
    owner, points = grid.around(centres, root)
    for k, centre in enumerate(centres):
        apart = (plane.vectors(places) - plane.vectors(np.tile(centre, (len(places), 1)), places)) @ root.T
        assert sorted(points.indices[owner == k].tolist()) == sorted(indices[np.sum(apart**2, axis=1) <= 1].tolist())


def test_what_a_stage_cannot_resolve_gets_no_templates():
    fixed = binary_space((100, 100.002), SCO_X1_ORBITS | {"period": 68023.86})
    whitened, stage = staged("Scorpius X-1, short")
    (points,) = stage.bank.grid.tiles()
    assert np.ptp(points.place[:, 4]) == 0
    assert len(points.place) == pytest.approx(
        build_stage(whitened.sft_times, fixed, stage.setup, True).bank.grid.count, rel=0.1
    )
    assert staged("a known orbit")[1].bank.grid.count == 1


@pytest.mark.parametrize("method", ["resample", "dirichlet"])
@pytest.mark.parametrize("case", CASES)
def test_the_coarse_grid_keeps_a_signal(case, method):
    """With no noise, the loudest sum is compared with that at the signal itself."""
    rng = np.random.default_rng(3)
    stage = staged(case, 0.2, 0.2, method=method)[1]
    for place, spins in zip(*stage.space.draw(2, rng), strict=True):
        source = replace(Source.at(place, spins, stage.space.ref_time), h0=ASD, cosi=1.0)
        whitened = prepare([inject(silence(CASES[case][1])[0], [source])], ASD)
        truth = Candidates.of(place[None], spins[None])
        found = search_box(
            engine.Slider(whitened, stage, engine.Selection(None, 1)),
            region_between(stage.bank, 0.4, stage.bank),
            truth,
        )
        assert 0.8 < found.loudest.value[0] / engine.exact_sums(whitened, stage, truth)[0] < 1.04
