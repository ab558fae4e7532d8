"""What the Monte Carlo runs ask of the kernels, and what they make of the answers. The kernels are stand-ins."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.unit import MOST_HELD
from cwslide.pipeline.studies.validation import measurements
from cwslide.pipeline.studies.validation.measurements import Probe
from cwslide.stackslide.candidates import Candidates
from tests.pipeline.small import at

NOISE = Stub(threshold=lambda tail: -10 * np.log10(tail))
PLAIN = Stub(rescore=False)


def sums(*values):
    return at(100 + 1e-3 * np.arange(len(values)), values)


def test_a_probe_counts_only_above_what_it_kept_in_full():
    kept = sums(50, 40, 30)
    assert Probe(Stub(kept=kept, crossings=3), 20).counts_above([19, 25, 45]) == [-1, 3, 1]
    assert Probe(Stub(kept=kept, crossings=4), 20).counts_above([19, 25, 45]) == [-1, -1, 1]


@pytest.mark.parametrize(("share", "count", "swept"), [(0.1, 80, 8), (1.0, 1, 1)])
def test_a_share_of_the_band_is_swept_with_a_threshold_that_fills_a_quarter_of_the_room(
    monkeypatch, share, count, swept
):
    def sweep(whitened, stage, selection, patches, templates):
        yield selection, list(patches)

    monkeypatch.setattr(measurements.engine, "sweep_in_batches", sweep)
    partition = Stub(feasible=round, unit=lambda unit, count: [(unit, count)])
    stage = Stub(segments=Stub(noise=NOISE), setup=PLAIN)
    band = Stub(whitened=None, stages=[stage], hierarchy=Stub(partition=partition))
    band.plan = Stub(forecast=[Stub(threshold=90, tail=2e-3)])
    patches, exact_share = measurements._share_of_sweep(band, share, np.random.default_rng(0))
    assert exact_share == share
    probe = measurements._probe_sweep(band, patches, 250 * MOST_HELD)
    selection, units = probe.outcome
    assert len(set(units)) == swept and {of for _, of in units} == {count}
    assert probe.floor == pytest.approx(30) and selection.limit == pytest.approx(1.5 * MOST_HELD, abs=1)


def test_the_loudest_of_each_stage_go_on_and_the_follow_up_takes_two(monkeypatch):
    followed = []

    def refine(band, number, leads, selection):
        followed.append(leads.value.tolist())
        return Stub(kept=sums(*(leads.value + 100)))

    monkeypatch.setattr(measurements, "refine", refine)
    counts = SearchCounts.empty(3, 10).stages
    counts[0].kept.add(sums(25))
    counts[1].kept.add(sums(128))
    band = Stub(index=0, stages=[0, 1, 2], plan=Stub(n_stages=2))
    assert measurements._highest_reach(band, sums(30, 20, 10, 5), counts, 3) == 230
    assert followed == [[30, 25, 20], [130, 128]]


def test_a_noise_run_follows_the_crossings_and_probes_each_later_stage(monkeypatch):
    seen, probed = Stub(), []
    space = Stub(draw=lambda count, rng: (np.tile([1.0, 0, 0], (count, 1)), np.zeros((count, 4))))
    band = Stub(whitened=None, space=space, stages=[Stub(space=space, segments=Stub(noise=NOISE))] * 3)
    band.plan = Stub(n_stages=2, setups=[PLAIN], forecast=[Stub(templates=12_000, threshold=42)])

    def probe_sweep(band, patches, templates):
        return Probe(Stub(kept=sums(55, 45, 35), crossings=3, templates=templates), 25)

    def search_injected(search, band, first_stage):
        seen.first = first_stage(band)
        return Stub(counts=SearchCounts.empty(3, 10), detections=[])

    def refine(band, number, points, selection):
        probed.append(len(points))
        return Stub(kept=sums(35, 25), crossings=2, templates=7)

    monkeypatch.setattr(measurements, "_share_of_sweep", lambda *_: ([], 0.5))
    monkeypatch.setattr(measurements, "_probe_sweep", probe_sweep)
    monkeypatch.setattr(measurements, "search_injected", search_injected)
    monkeypatch.setattr(measurements, "refine", refine)
    monkeypatch.setattr(measurements, "replace", lambda old, **changes: Stub(**changes))
    monkeypatch.setattr(measurements, "_highest_reach", lambda *_: 0.0)
    monkeypatch.setattr(measurements.engine, "exact_sums", lambda whitened, stage, points: np.ones(len(points)))
    band.index = 0
    trial = Stub(injected=lambda *_, narrow: band, rng=lambda _: None)
    run = measurements.noise_run(Stub(raw=None, search=Stub(tier_shares=[1 / 3])), trial, 1.0, samples=5, regions=4)
    assert seen.first.kept.value.tolist() == [55, 45] and probed == [4, 1]
    assert run.probed.tolist() == [2000, 7, 7] and run.samples.shape == (3, 5)
    assert run.above[:, :4].tolist() == [[-1, 3, 2, 1], [2, 1, 0, 0], [2, 1, 0, 0]]


def test_a_signal_goes_on_with_its_crossings_and_its_last_peak_is_climbed(monkeypatch):
    held = [sums(60, 55, 40), sums(30, 20), sums(45)]
    leads = []
    plan = Stub(config=Stub(search=Stub(followup=True)), setups=[0, 1, 2], forecast=[Stub(threshold=50)] * 3)
    monkeypatch.setattr(measurements, "template_of", lambda source: sums(1))
    monkeypatch.setattr(measurements, "_candidates_near", lambda *given: leads.append(given[3].value.tolist()))
    monkeypatch.setattr(measurements, "holding", lambda band, number, *_: held[number])
    monkeypatch.setattr(measurements, "_stage_power", lambda *_: 9)
    monkeypatch.setattr(measurements.engine, "exact_sums", lambda *_: [70])
    trial = Stub(source=lambda band: (None, 0), injected=lambda *_, narrow: Stub(whitened=None))
    background = Stub(raw=Stub(plan=plan, stages=[Stub(setup=PLAIN)] * 3))
    assert measurements.signal_run(background, trial).found.tolist() == [60, 30, 70]
    assert leads == [[1], [60, 55], [30]]
    held[2] = Candidates()
    assert measurements.signal_run(background, trial).found.tolist() == [60, 30, 0]


def test_the_first_stage_searches_a_box_and_a_later_one_the_region_of_the_one_before(monkeypatch):
    monkeypatch.setattr(measurements, "cluster_mismatch", lambda mismatch: 5)
    monkeypatch.setattr(measurements, "region_mismatch", lambda mismatch, is_first: 3)
    monkeypatch.setattr(measurements, "region_between", lambda bank, mismatch, other: mismatch)
    monkeypatch.setattr(measurements, "Slider", lambda whitened, stage, selection: Stub(stage=stage))
    monkeypatch.setattr(measurements, "search_box", lambda slider, box, leads: Stub(kept=box))
    monkeypatch.setattr(measurements.engine, "search_regions", lambda slider, region, leads: Stub(kept=region))
    monkeypatch.setattr(measurements, "cluster", lambda kept, *_: kept)
    band = Stub(stages=[Stub(bank=None, setup=Stub(mismatch=0.3))] * 3, hierarchy=Stub(regions=["a", "b"]))
    assert [measurements._candidates_near(band, None, number, None) for number in range(3)] == [11, "a", "b"]


def test_a_stages_power_is_scaled_up_to_all_the_data(monkeypatch):
    monkeypatch.setattr(measurements, "snr_squared", lambda source, geometry, exposure: exposure.sum())
    segments = Stub(sft_weights=lambda _: np.array([0.5, 2]), share=np.array([0.2, 0.3]), noise=Stub(weights=[0.5, 2]))
    times = Stub(geometry=None, time=[0, 1], exposure=np.array([4, 6]))
    band = Stub(whitened=Stub(sft_times=times), stages=[Stub(segments=segments)])
    assert measurements._stage_power(band, 0, None) == pytest.approx(14 / 0.7)


@pytest.mark.parametrize(("screens", "sigmas"), [([90, 80, 60, 99], 6), ([50, 65, 60, 99], 6), ([69, 65, 60, 99], 5)])
def test_a_signals_sigmas_are_the_best_through_the_gate_or_else_those_nearest_to_it(monkeypatch, screens, sigmas):
    """The gate is at 70. The last crossing, though it is the best, does not hold the source."""
    scorer = Stub(scored=lambda: (sums(4, 3, 2, 1), np.array(screens), np.array([5, 6, 8, 9])))
    monkeypatch.setattr(measurements, "Scorer", lambda *_: scorer)
    monkeypatch.setattr(measurements, "_search_near", lambda *_: None)
    monkeypatch.setattr(measurements, "holding", lambda band, number, near, _: near[near.spins[:, 0] < 100.0025])
    monkeypatch.setattr(measurements, "cluster", lambda kept, *_: kept)
    stage = Stub(segments=Stub(noise=Stub(mean=40)), bank=None, setup=Stub(mismatch=0.3))
    band = Stub(stages=[stage], plan=Stub(forecast=[Stub(threshold=70)]))
    held, best = measurements._rescored_near(band, None, 0, None, None)
    assert (held.value.tolist(), best) == (sorted(screens[:3], reverse=True), sigmas)


@pytest.mark.parametrize(("rescore", "floor"), [(False, 22), (True, 30)])
def test_a_probe_reaches_down_to_a_plain_threshold_but_not_to_a_screen(monkeypatch, rescore, floor):
    monkeypatch.setattr(measurements.engine, "sweep_in_batches", lambda *_: iter([None]))
    stage = Stub(segments=Stub(noise=NOISE), setup=Stub(rescore=rescore))
    band = Stub(whitened=None, stages=[stage], plan=Stub(forecast=[Stub(threshold=22, tail=1e-6)]))
    assert measurements._probe_sweep(band, [], 250 * MOST_HELD).floor == pytest.approx(floor)
