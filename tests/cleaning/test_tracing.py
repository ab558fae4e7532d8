"""The decisions on the way from a feature to its source, with stand-ins for the sweeps and the climbs."""

from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.cleaning import tracing
from cwslide.cleaning.power_map import CELL
from cwslide.stackslide.candidates import Candidates
from tests.cleaning.maps import empty_map, feature
from tests.helpers import DAY, SCO_X1_ORBITS, binary_space, space

ISOLATED = space((100, 101))


def peaks_of(*values):
    """Return candidates at 100, 101, ... Hz."""
    spins = np.array([[100.0 + number, -1e-6, 0, 0] for number in range(len(values))]).reshape(-1, 4)
    return Candidates.of(np.tile([1.0, 0, 0], (len(values), 1)), spins, np.array(values, float))


@pytest.mark.parametrize(("total", "expected"), [(1289, True), (1291, False)])
def test_a_peak_is_whole_within_a_percent_and_four_sigmas_of_its_segments(monkeypatch, total, expected):
    """Noise adds 200 +- 20 to 50 segments, so the limit for a 2F of 1000 is 1010 + 200 + 80."""
    monkeypatch.setattr(tracing, "segments_of", lambda sft_times, length: np.arange(0, 50 * 10_800 + 1, length))
    monkeypatch.setattr(tracing, "two_f_in", lambda whitened, source, runs: np.full(len(runs), total / 50))
    assert tracing.is_whole(SimpleNamespace(sft_times=None), None, 1000) == expected


@pytest.mark.parametrize(("most", "kept"), [(5, 4), (2, 2)])
def test_the_best_templates_are_carried_to_the_reference_time(monkeypatch, most, kept):
    stage = SimpleNamespace(
        bank=None,
        space=SimpleNamespace(ref_time=ISOLATED.ref_time - 2e5),
        setup=SimpleNamespace(start=1000, end=9000, segment_length=2000),
    )
    thinned = SimpleNamespace(sft_times=SimpleNamespace(span=(500, 1e6)))
    monkeypatch.setattr(tracing, "sweep_round", lambda *_: (stage, peaks_of(140, 120, 101, 99)))
    monkeypatch.setattr(tracing, "cluster", lambda found, *_: found)
    monkeypatch.setattr(tracing, "along", lambda whitened, source: thinned)
    monkeypatch.setattr(tracing, "stages_from", lambda sft_times, length, span: (length, span))
    starts = tracing._sweep(SimpleNamespace(whitened=None), feature(), ISOLATED, DAY, most)
    assert [source.freq for source in starts.sources] == pytest.approx([99.8, 100.8, 101.8, 102.8][:kept], rel=1e-12)
    assert starts.whitened is thinned and starts.segments == (2000, (1500, 9500))


@pytest.fixture
def climb(monkeypatch):
    """Sources are numbers. They climb in 5 segments that hold half of the data, and then in one of it all."""

    def run(first, second, **most):
        climbed = []

        def climb_sum(whitened, source, freedom, bounds):
            if len(bounds) > 2:
                return source, first[source] + 20
            climbed.append(source)
            return source, second[source] + 4

        monkeypatch.setattr(tracing, "climb_sum", climb_sum)
        monkeypatch.setattr(tracing, "template_of", lambda *top: top)
        whitened = SimpleNamespace(sft_times=SimpleNamespace(weight=np.full(10, 0.7)))
        starts = tracing._Starts(whitened, list(range(len(first))), [np.arange(6), np.array([0, 10])])
        return tracing._climb_exactly(starts, None, **most), climbed

    return run


@pytest.mark.parametrize(
    ("first", "second", "is_kept"), [(100, 90.5, True), (100, 89.5, False), (0.5, 1, True), (-0.5, 1, False)]
)
def test_a_signal_fades_below_45_percent_of_its_excess_for_each_unit_of_weight(climb, first, second, is_kept):
    assert bool(len(climb([first], [second])[0])) == is_kept


def test_only_the_highest_distinct_tops_climb_on(climb):
    first = [84.9, 99.995, 100, 85.1, 99.9]
    second = [900, 900, 200, 300, 250]
    assert climb(first, second) == ((3, 304), [2, 4, 3])
    assert climb(first, second, most=2) == ((4, 254), [2, 4])


@pytest.mark.parametrize(
    ("data", "quick", "exact", "values"),
    [
        ("network", [40], [60], [60, 40]),
        ("network", [], None, []),
        ("network", [50], None, [50]),
        ("one detector", [40], [60], [60, 40]),
        ("one detector", [40], [30], [40]),
        ("one detector", [], [], []),
        ("sparse network", [], [60], [60]),
        ("one detector", [50], [55], [55, 50]),
    ],
)
def test_exact_climbs_follow_only_a_doubtful_first_try_and_count_if_higher(monkeypatch, data, quick, exact, values):
    """A peak of 50 is whole. `exact` is None where there must be no second try."""
    power = empty_map(("H1",)) if data == "one detector" else empty_map()
    if data == "sparse network":
        power.counts[:, 19:] = 0
    best = SimpleNamespace(freq=100)
    sweeps = []

    def sweep(power, track, where, shortest, most):
        sweeps.append(shortest)
        return tracing._Starts(power.whitened, [best], [None])

    def maximise(whitened, sources, *_):
        assert sources == [best, "mirror image"]
        return peaks_of(*quick)

    monkeypatch.setattr(tracing, "_sweep", sweep)
    monkeypatch.setattr(tracing, "maximise", maximise)
    monkeypatch.setattr(tracing, "aliases", lambda *_: ["alias", "mirror image"])
    monkeypatch.setattr(tracing, "is_whole", lambda whitened, source, two_f: two_f == 50)
    monkeypatch.setattr(tracing, "_climb_exactly", lambda *_: peaks_of(*exact))
    assert tracing.trace(power, feature(), ISOLATED, SimpleNamespace(sky=True)).value.tolist() == values
    assert sweeps == ([CELL / 2] if exact is None else [CELL / 2, DAY])


def test_an_empty_sweep_rules_out_an_isolated_star_but_not_a_binary(monkeypatch):
    monkeypatch.setattr(tracing, "_sweep", lambda *_, **__: tracing._Starts(None, [], []))
    assert len(tracing.trace(None, feature(), ISOLATED, None)) == 0
    assert tracing.trace(None, feature(), binary_space((100, 101), SCO_X1_ORBITS), None) is None
