import numpy as np
import pytest

from cwslide.stackslide import partition
from cwslide.stackslide.bank import sky
from cwslide.stackslide.bank.regions import region_between
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.wedge import Wedge
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.partition import Partition, batch_size, refine_batches, region_size
from cwslide.stackslide.parts import even_part, part_holding
from cwslide.stackslide.stage import MAX_TRACKS, Setup, build_stage
from tests.helpers import DAY, START, space
from tests.stackslide.stages import POINT, noise, stage_of


def contents(patches):
    return [(*patch.box.ravel(), *index) for patch in patches for index in patch.points.indices.tolist()]


@pytest.mark.parametrize("tile_points", [40, 100_000])
@pytest.mark.parametrize("wanted", [0.2, 3, 25, 1e6])
def test_the_units_hold_each_place_with_each_box_once(monkeypatch, tile_points, wanted):
    """With one tile or several, and with fewer or more units than pairs of a tile and a box."""
    monkeypatch.setattr(sky, "TILE_POINTS", tile_points)
    stage = stage_of.__wrapped__(4, 1, width=0.04)
    units = Partition(stage)
    assert units.n_boxes > 1
    assert (units.n_tiles > 1) == (tile_points == 40)
    count = units.feasible(wanted if units.n_tiles == 1 else min(wanted, 100))
    found = [entry for number in range(count) for entry in contents(units.unit(number, count))]
    places = [index for points in stage.bank.grid.tiles() for index in points.indices.tolist()]
    assert sorted(found) == sorted((*units.box(k).ravel(), *index) for k in range(units.n_boxes) for index in places)


def test_the_boxes_abut_and_fill_the_space():
    stage = stage_of(4, 1, width=0.04)
    units = Partition(stage)
    boxes = np.array([units.box(k) for k in range(units.n_boxes)])
    assert np.array_equal(boxes[0, :, 0], stage.space.spins[:, 0])
    assert np.array_equal(boxes[1:, 0, 0], boxes[:-1, 0, 1])
    assert np.array_equal(boxes[-1, :, 1], stage.space.spins[:, 1])


def test_a_feasible_count_is_near_the_wanted_one_and_leaves_no_unit_without_a_cell():
    units = Partition(stage_of(4, 1, width=0.04))
    pairs = units.n_boxes
    cells = len(np.unique(units.tile(0).cell))
    wanted = [0.1, 1.6, pairs + 0.1, 2 * pairs, 1e9]
    assert [units.feasible(count) for count in wanted] == [1, 2, 2 * pairs, 2 * pairs, cells * pairs]


def test_a_cell_with_too_many_tracks_is_split(monkeypatch):
    """The fullest cell is compared before and after the bound is lowered."""
    stage = stage_of(10, 1)

    def most_tracks():
        (patch,) = partition.patches(stage)
        return np.bincount(patch.cell[stage.bank.tracks(patch.points, patch.box).point]).max()

    assert most_tracks() > 160
    monkeypatch.setattr(partition, "MAX_TRACKS", 100)
    assert most_tracks() == pytest.approx(100, rel=0.3)  # the cut does not count the padding's tracks


@pytest.mark.parametrize(
    ("stage", "parts", "templates"),
    [
        ((10, 1, "whole", "resample", 0.05), [1, 1, 1, 1], [1149644, 784774, 1244814]),
        ((8, 2, "patch", "dirichlet", 0.05, -1e-08), [6, 10, 1, 1], [1189003, 1610569, 1631768]),
        ((8, 2, "point", "resample", 5.0, -1e-07), [71, 56, 1, 1], [71679821, 75447698, 75447310]),
    ],
)
def test_the_units_are_those_that_saved_runs_hold(stage, parts, templates):
    """The templates in the first three of about 200 units, as release 0.2.0 counts them."""
    stage = stage_of(*stage)
    units = Partition(stage)
    found = []
    for number in range(3):
        patches = units.unit(number, units.feasible(200))
        found.append(sum(stage.bank.tracks(patch.points, patch.box).n_bins.sum() for patch in patches))
    assert stage.parts.tolist() == parts
    assert found == templates


def test_a_batch_is_bounded_by_its_tracks_its_time_and_its_candidates():
    assert batch_size(MAX_TRACKS / 10, 1) == 40
    assert batch_size(1, 1e10 / 7.5) == 7
    assert batch_size(1, 1) == 2000
    assert batch_size(1e12, 1e20) == 1


def test_batches_hold_each_candidate_once_in_order_of_frequency(monkeypatch):
    """Fifty candidates, with room for twelve in a batch, make five even batches."""
    later = stage_of(4, 4, "point", first=False)
    region = region_between(stage_of(10, 1, "point").bank, 1.0, later.bank)
    candidates = Candidates.of(
        *space((100, 100.002), alpha=(1, 1), delta=(-0.4, -0.4)).draw(50, np.random.default_rng(0))
    )
    tracks, _ = region_size(region)
    monkeypatch.setattr(partition, "MAX_TRACKS", 12.5 * 2 * tracks / 4)  # room for 12, with a point to spare for each
    batches = refine_batches(later, region, candidates)
    assert [len(batch) for batch in batches] == [10] * 5
    assert np.concatenate([batch.spins[:, 0] for batch in batches]).tolist() == sorted(candidates.spins[:, 0])
    assert refine_batches(later, region, Candidates()) == []


def test_the_size_of_a_region_is_near_its_count():
    later = stage_of(4, 4, "point", first=False)
    region = region_between(stage_of(10, 1, "point").bank, 1.0, later.bank)
    place = later.space.first_direction
    tracks = region.tracks(region.points(place)[1], place, later.space.centre[None])
    assert region_size(region) == pytest.approx((len(tracks.n_bins), tracks.n_bins.sum()), rel=0.15)


def test_the_costs_that_cut_the_first_releases_units_are_unchanged():
    tile = Partition(stage_of(10, 1, "whole", "resample", 0.05)).tile(0)
    assert (tile.seconds[200], tile.total) == pytest.approx((0.174507, 0.364001), rel=1e-5)


def test_the_parts_of_a_range_are_numpys_to_the_last_bit():
    """Saved runs were cut by np.linspace."""
    rng = np.random.default_rng(0)
    for count in (1, 3, 7, 1000):
        ends = np.sort(rng.normal(size=2))
        edges = np.linspace(*ends, count + 1)
        assert [even_part(ends, count, k) for k in range(count)] == np.column_stack([edges[:-1], edges[1:]]).tolist()
        values = (-9, *(edges[:-1] + 1e-9), 9)
        assert [part_holding(ends, count, value) for value in values] == [
            0,
            *range(count),
            count - 1,
        ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wedge", [None, Wedge((2, 7))])
@pytest.mark.parametrize("f1dot", [-1e-3, -1e30])
def test_an_absurdly_large_stage_is_cut_and_numbered_at_once(wedge, f1dot):
    spins = Wedge((2, 7)).box((100, 200), (f1dot, 0))
    where = Space(spins, START, **POINT, wedge=wedge)
    units = Partition(build_stage(noise().sft_times, where, Setup(2, 10 * DAY, 0.01, 0.01, "dirichlet"), True))
    assert units.n_boxes > 2**64
    assert np.array_equal(units.box(0)[:, 0], spins[:, 0])
    assert np.array_equal(units.box(units.n_boxes - 1)[:, 1], spins[:, 1])
