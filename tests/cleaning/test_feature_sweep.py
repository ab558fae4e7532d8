"""What the sweep round a feature covers, with stand-ins for the stages and the engine."""

from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.cleaning import feature_sweep
from cwslide.cleaning.feature_sweep import loudest_stretch
from cwslide.cleaning.power_map import CELL, PowerMap
from cwslide.stackslide.candidates import Candidates
from tests.cleaning.maps import empty_map, feature
from tests.helpers import DAY, START, binary_space, space

SITE_SPEED = 7.292115e-5 * 6_378_137 / 299_792_458


def close(expected):
    return pytest.approx(np.array(expected), rel=1e-9, abs=0)


@pytest.fixture
def bare_stages(monkeypatch):
    def build(sft_times, space, setup, sweeps):
        return SimpleNamespace(space=space, setup=setup)

    monkeypatch.setattr(feature_sweep, "build_stage", build)


def test_the_loudest_stretch_is_the_shortest_that_holds_the_share():
    power = empty_map()
    power.excess[0, :, 45] = 1
    power.excess[1, 20:34, 45] = 2
    assert loudest_stretch(power, feature(first=4), 0.6) == ((20 * CELL, 34 * CELL), 42 / 64)


def test_a_noisy_stretch_lasts_at_most_twice_its_share_of_the_time():
    """No 8 cells hold any excess, and the next length to be tried is 11."""
    power = empty_map()
    power.excess[0, :20, 45] = np.resize(np.repeat([1, -1], 4), 20)
    assert loudest_stretch(power, feature(stop=20), 0.25) == ((0, 10 * CELL), 0.5)


def test_segments_fill_their_span_and_start_from_the_beginning_of_the_data():
    setup = feature_sweep._setup(SimpleNamespace(span=(500, 1e6)), (2000, 14_000), 3700, "dirichlet")
    assert (setup.segments, setup.segment_length, setup.start) == (3, 4000, 1500)


def test_a_stage_covers_every_spin_that_a_doppler_shift_can_put_on_the_feature(bare_stages):
    track = feature(first=8, stop=24, rise=16)  # from 8 bins under its column on day 2, it rises by 4 a day
    searched = space((100, 101), f2dot=(0, 4e-18), f3dot=(0, 2e-24), ref_time=START + DAY)
    stage = feature_sweep._stage(empty_map(), track, (2 * DAY, 5 * DAY), (DAY, 7 * DAY), DAY / 2, searched)
    freq = 180_043 / 1800
    freq_reach = 2 * 1.03e-4 * freq + 5 / 1800
    slope_reach = 2 * SITE_SPEED * 7.292115e-5 * freq + 20 / 1800 / (3 * DAY)
    assert stage.space.centre == close([freq, 4 / 1800 / DAY, 2e-18 + 1e-24 * 2.5 * DAY, 1e-24])
    assert stage.space.widths == close([2 * freq_reach, 2 * slope_reach, 0, 0])
    assert (stage.space.ref_time, stage.setup.start, stage.setup.segments) == (START + 3.5 * DAY, DAY, 12)


def test_a_sweeps_size_counts_the_spin_downs_that_stay_on_the_feature():
    to_lattice = np.array([[[2e4, 3e8, 7, 7], [5e3, 4e9, 7, 7]]])
    bank = SimpleNamespace(
        free=[0, 1], to_lattice=lambda _: to_lattice, basis=np.array([[9, 0.8, 9, 9]]), grid=SimpleNamespace(count=70)
    )
    setup = SimpleNamespace(segment_length=3 * 3600)
    stage = SimpleNamespace(bank=bank, space=space((199, 201)), segments=range(5), setup=setup)
    errors = np.array([1.5 / 900 + 200 * SITE_SPEED, 2.5 * 1.5 / 900 / 2e5])
    assert feature_sweep._leeway(stage, (1e5, 3e5), 900) == close([[2e4, 3e8], [5e3, 4e9]] * errors)
    size = feature_sweep._size(stage, (1e5, 3e5), SimpleNamespace(t_sft=900))
    assert size == close(70 * (2 * 4e9 * errors[1] / 0.8) * (5 + 3))


@pytest.fixture
def sky(monkeypatch):
    """100 days of data, whose middle is loudest. `stretch` gives the days and the excess held for a share."""
    time = 900 + 1800 * np.arange(4800)
    sft_times = SimpleNamespace(time=time, weight=np.full(4800, 0.7), span=(0, 100 * DAY), t_sft=1800)
    made = SimpleNamespace(sft_times=sft_times, shares=[], spans=[])

    def stage(power, track, seen, span, length, where):
        made.spans.append(np.ptp(span) / DAY)
        assert len(made.spans) < 50 and np.mean(span) == pytest.approx(50 * DAY)
        return SimpleNamespace(days=np.ptp(span) / DAY, length=length)

    def choose(excess, stretch, shortest=0, size=lambda stage: stage.days, largest=1e9):
        def loudest(power, track, share):
            made.shares.append(share)
            days, held = stretch(share)
            return ((50 - days / 2) * DAY, (50 + days / 2) * DAY), held

        monkeypatch.setattr(feature_sweep, "loudest_stretch", loudest)
        monkeypatch.setattr(feature_sweep, "_size", lambda stage, *_: size(stage))
        power = SimpleNamespace(whitened=SimpleNamespace(sft_times=sft_times))
        return feature_sweep._sky_stage(power, feature(excess=excess), None, shortest, largest=largest)[1]

    monkeypatch.setattr(feature_sweep, "_stage", stage)
    made.choose = choose
    return made


@pytest.mark.parametrize(
    ("excess", "shortest", "days", "length"),
    [(300, 0, 100, 2.5 * DAY), (1200, 0, 50, 0.625 * DAY), (1200, DAY, 50, DAY), (30_000, 0, 2, 3600)],
)
def test_segments_hold_a_two_f_of_12_over_as_much_data_as_is_ample(sky, excess, shortest, days, length):
    stage = sky.choose(excess, lambda share: (100 * share, 0.8 * share), shortest)
    assert (stage.days, stage.length) == close([days, length])


def test_a_stage_that_is_too_large_follows_half_as_much(sky):
    stage = sky.choose(1200, lambda share: (100 * share, 1.2 * share), largest=20)
    assert sky.shares == [0.5, 0.25, 0.125] and stage.days == 12.5


@pytest.mark.parametrize(("days", "tries"), [(2.01, 1), (2.03, 10)])
def test_it_stops_shrinking_at_two_days_or_a_thousandth_of_the_excess(sky, days, tries):
    sky.choose(1200, lambda share: (days, 1), largest=1)
    assert len(sky.shares) == tries


@pytest.mark.parametrize(
    ("largest", "t_sft", "length"), [(1.5, 1800, DAY), (0.01, 1800, CELL), (0.01, 14_400, DAY / 2)]
)
def test_then_its_segments_halve_down_to_a_cell_or_four_sfts(sky, largest, t_sft, length):
    sky.sft_times.t_sft = t_sft
    stage = sky.choose(1200, lambda share: (2, 0.5), 8 * DAY, lambda stage: stage.length / DAY, largest)
    assert stage.length == length


@pytest.mark.parametrize(
    ("held", "largest", "days"), [(0.36, 1e9, 4), (0.09, 1e9, 16), (0.085, 1e9, 32), (0.085, 60, 16), (0.001, 1e9, 100)]
)
def test_a_faint_start_doubles_its_span_until_it_has_an_excess_of_420(sky, held, largest, days):
    assert sky.choose(1200, lambda share: (4, held), largest=largest).days == days


@pytest.mark.parametrize(("beside", "days"), [(0.29, 8), (0.31, 4)])
def test_a_strong_start_doubles_its_span_where_that_adds_little_data(sky, beside, days):
    from_middle = np.abs(sky.sft_times.time / DAY - 50)
    sky.sft_times.weight[(from_middle > 2) & (from_middle < 4)] *= beside
    assert sky.choose(1200, lambda share: (4, 0.5)).days == days


def test_a_strong_start_of_a_few_hours_doubles_its_span_up_to_two_days(sky):
    assert sky.choose(1200, lambda share: (0.25, 0.5)).days == 2


@pytest.mark.parametrize(("cells", "two_f"), [(8, 2 * (800 - 57) * 2), (1, 2 * (100 - 23) * 4)])
@pytest.mark.parametrize(("share", "count"), [(0.44, 0), (0.46, 1)])
def test_a_sweep_finds_nothing_if_the_features_power_fades_in_it(monkeypatch, cells, two_f, share, count):
    """The feature has 100 in each cell, and the sweep covers 4 days. One cell counts as a whole day.

    Noise adds up to 57 to the power of 192 SFTs, and 23 to that of 24, at a chance of 1e-4.
    """
    power = empty_map()
    power.excess[:, :, 45] = 50
    start = power.edges[0]
    seen = (start + 12 * CELL, start + (12 + cells) * CELL)
    noise = SimpleNamespace(mean=100)
    stage = SimpleNamespace(setup=SimpleNamespace(start=2 * DAY, end=6 * DAY), segments=SimpleNamespace(noise=noise))
    found = Candidates.of(np.ones((1, 3)), np.ones((1, 4)), np.array([100 + share * two_f]))
    monkeypatch.setattr(feature_sweep, "_sky_stage", lambda *_: (seen, stage))
    monkeypatch.setattr(feature_sweep, "_sweep_sky", lambda *_: found)
    assert len(feature_sweep.sweep_round(power, feature(), space((100, 101)), CELL)[1]) == count


@pytest.fixture
def orbits(bare_stages, monkeypatch):
    """A feature is loudest on day 4, and the templates grow as the square of the segments' length."""
    shares = []

    def loudest(power, track, share):
        shares.append(share)
        return (4 * DAY, 5 * DAY), share

    def count(stage):
        counted.append(stage)
        assert len(counted) < 50
        return (stage.setup.segment_length / 1000) ** 2

    def run(period, **limit):
        binary = binary_space((100, 101), {"asini": [2, 3], "period": period, "tasc": [1e9, 1e9 + 10]})
        binary.spins[2] = [0, 1e-17]
        stage, found = feature_sweep._sweep_orbits(empty_map(), feature(excess=800), binary, binary.orbit, **limit)
        assert shares == [0.25]
        return stage, found

    counted = []
    monkeypatch.setattr(feature_sweep, "loudest_stretch", loudest)
    monkeypatch.setattr(feature_sweep, "count_templates", count)
    monkeypatch.setattr(feature_sweep, "patches", lambda stage: ["first", "second"])
    monkeypatch.setattr(feature_sweep, "sweep", lambda whitened, stage, selection, patch: patch)
    monkeypatch.setattr(feature_sweep, "merge", lambda outcomes, limit: SimpleNamespace(kept=outcomes))
    return run


def test_a_binarys_sweep_covers_two_orbits_and_every_frequency_that_reaches_the_feature(orbits):
    period = 1.5 * DAY
    stage, found = orbits(period)
    assert (stage.setup.start, stage.setup.end, stage.setup.segments) == close([3 * DAY, 6 * DAY, 16])
    assert found == ["first", "second"] and stage.space.ref_time == START + 4.5 * DAY
    assert stage.space.orbit[0] == close([1.4, 3.9])
    assert stage.space.orbit[2] - 1e9 == close([-period / 50, 10 + period / 50])
    freq = 180_045 / 1800
    reach = freq * (2 * np.pi * 3.9 / period + 1.03e-4) + 2 / 1800
    assert stage.space.spins[:2] == close([[freq - reach, freq + reach], [-1e-17 * DAY / 2, 0]])


@pytest.mark.parametrize(
    ("period", "most_sums", "length", "is_swept"),
    [(1.5 * DAY, 2000, 7200, True), (1.5 * DAY, 1000, 4800, False), (1e4, 1e9, 3600, True), (20 * DAY, 1e9, DAY, True)],
)
def test_a_binarys_segments_shorten_until_the_sums_are_few_enough(orbits, period, most_sums, length, is_swept):
    """Over 3 days, segments of 16200, 10800, 7200 and 4800 s make 4199, 2799, 1866 and 1244 sums."""
    stage, found = orbits(period, most_sums=most_sums)
    assert stage.setup.segment_length == close(length) and bool(len(found)) == is_swept


class Points:
    def __init__(self, place):
        self.place = np.array(place)

    def take(self, which):
        return Points(self.place[which])


def test_only_directions_with_a_straight_doppler_shift_are_swept_with_the_spins_that_undo_it(monkeypatch):
    """Along x the shift grows evenly, and far. Along y it is a parabola, whose rms is just the tolerance."""
    time = 2e5 + 4000 * np.arange(50.0)
    freq = 180_045 / 1800
    parabola = (time - time.mean()) ** 2
    parabola = (parabola - parabola.mean()) / parabola.std() * (1.5 / 1800 / freq + SITE_SPEED / np.sqrt(2))
    velocity = np.array([3e-5 + 4e-10 * (time - 2.5e5), parabola, 0 * time])
    sft_times = SimpleNamespace(time=time, epoch=START, t_sft=1800, geometry=SimpleNamespace(velocity=velocity))
    power = PowerMap(SimpleNamespace(sft_times=sft_times), CELL * np.arange(41), None, None, 180_000)
    tiles = [Points([[0, 2, 0]]), Points([[0.5, 0.99, 0], [0.1, 1.01, 0], [-0.8, 0, 0]])]
    stage = SimpleNamespace(
        bank=SimpleNamespace(free=[0, 1], grid=SimpleNamespace(tiles=lambda: tiles), tracks=lambda *given: given[-1]),
        space=space((99, 101), (-4e-9, 0), ref_time=START + 2.5e5),
        coarse=SimpleNamespace(group=lambda place: (np.argsort(place[:, 0]), None)),
    )
    slid = []
    slider = SimpleNamespace(slide=slid.append, outcome=lambda: SimpleNamespace(kept=slid))
    monkeypatch.setattr(feature_sweep, "Slider", lambda *_: slider)
    monkeypatch.setattr(feature_sweep, "Ellipsoids", lambda *given: given)
    monkeypatch.setattr(feature_sweep, "as_batch", lambda tracks, *_: tracks)
    monkeypatch.setattr(feature_sweep, "_leeway", lambda *_: np.diag([2, 3]))
    ((place, spins, shape),) = feature_sweep._sweep_sky(power, feature(), stage, (2e5, 4e5))
    assert place[:, 0].tolist() == [-0.8, 0.5] and shape == close(np.diag([2, 3, 1, 1, 1]))
    assert spins - [100, -2e-9, 0, 0] == close(-freq * np.outer([-0.8, 0.5], [3e-5, 4e-10, 0, 0]))
