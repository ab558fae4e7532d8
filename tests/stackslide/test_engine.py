import time
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from cwslide.demod import work as counter
from cwslide.demod.whitened import prepare
from cwslide.stackslide import engine, partition
from cwslide.stackslide.bank.regions import region_between
from cwslide.stackslide.box import search_box
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.prediction import workload
from cwslide.stackslide.stage import Setup, build_stage
from tests.helpers import DAY, make_data, space
from tests.stackslide.stages import noise, stage_of


@pytest.fixture(scope="module")
def band():
    return prepare(make_data(20, 99.9, 0.2, seed=1, duty=0.8))


def test_refinement_is_the_same_however_whole_cells_are_batched(band, monkeypatch):
    """With each SFT read anew for every request, since what can be reused depends on the request before."""
    where = space((100, 100.02), (-1e-9, 0))
    first = build_stage(band.sft_times, where, Setup(20, DAY, 0.5, 0.5, "resample"), True)
    second = build_stage(band.sft_times, where, Setup(8, 2.5 * DAY, 0.4, 0.3, "dirichlet"), False)
    second = replace(second, demodulator=replace(second.demodulator, reuse_bins=0))
    region = region_between(first.bank, 1.0, second.bank)
    candidates = Candidates.of(*where.draw(40, np.random.default_rng(0)))
    whole = engine.refine(band, second, region, engine.Selection(None, 100), candidates)
    monkeypatch.setattr(engine, "MAX_STARTS", int(whole.work[counter.TRACKS_PLACED] / 5))
    cut = engine.refine(band, second, region, engine.Selection(None, 100), candidates)
    assert cut.work[counter.BATCHES] >= 5 > whole.work[counter.BATCHES]
    assert cut.templates == whole.templates
    assert cut.kept.value == pytest.approx(whole.kept.value, rel=1e-5)


@pytest.mark.parametrize("most_tracks", [40, 150])
def test_the_estimate_counts_the_pieces_of_crowded_cells(band, monkeypatch, most_tracks):
    """The engine and the estimate are both given a low bound on the tracks that are summed at once."""
    for module in (engine, workload):
        monkeypatch.setattr(module, "MAX_STARTS", 20 * most_tracks)
    where = space((100, 100.001), (-1e-9, 0))
    stage = build_stage(band.sft_times, where, Setup(20, DAY, 0.3, 0.8, "resample"), True)
    swept = [engine.sweep(band, stage, engine.Selection(np.inf, 1), patch) for patch in partition.patches(stage)]
    counted = engine.merge(swept, 0).work
    estimated = workload.of_sweep(stage, 1800).work
    assert counted[counter.TRACKS] / counted[counter.BATCHES] > most_tracks / 3
    assert estimated[counter.BATCHES] == pytest.approx(counted[counter.BATCHES], rel=0.25)


def test_pieces_end_with_a_cell_unless_it_is_too_large():
    cell = np.repeat([0, 1, 2, 3], [2, 3, 6, 1])
    assert [(piece.start, piece.stop) for piece in engine.whole_cells(cell, 4)] == [(0, 2), (2, 5), (5, 9), (9, 13)]
    assert engine.halfway(cell) == 5
    assert engine.halfway(np.array([0, 1, 1, 1])) == 1
    assert engine.halfway(np.zeros(7, int)) == 3


def test_merging_adds_the_counts_and_keeps_the_loudest():
    """The limit of three drops the quietest of the four candidates, but not its counts."""

    def outcome(values, scale):
        found = Candidates.of(np.zeros((2, 3)), np.zeros((2, 4)), values)
        work = counter.new_counters() + scale
        return engine.Outcome(
            found, found[:1], 100 * scale, 5 * scale, work, engine.Seconds(scale, 2 * scale, 4 * scale)
        )

    both = engine.merge([outcome([7, 2], 1), outcome([9, 5], 2)], 3)
    assert both.kept.value.tolist() == [9, 7, 5]
    assert both.loudest.value.tolist() == [9]
    assert (both.templates, both.crossings, both.seconds) == (300, 15, (3, 6, 12))
    assert np.all(both.work == 3)


@pytest.fixture(scope="module")
def swept():
    """A small stage, its one patch, and every one of its sums."""
    stage = stage_of(5, 1, "patch", "resample", width=0.001)
    (patch,) = partition.patches(stage)
    return stage, patch, engine.sweep(noise(), stage, engine.Selection(None, 200_000), patch)


def test_a_threshold_a_limit_and_a_floor_select_from_the_same_sums(swept):
    """Each selection is compared with a list of every sum."""
    stage, patch, everything = swept
    sums = everything.kept.value
    assert everything.templates == len(sums) == everything.work[counter.TRACK_ADDITIONS] / 4
    capped = engine.sweep(noise(), stage, engine.Selection(sums[30], 10), patch)
    assert capped.kept.value.tolist() == sums[:10].tolist()
    assert capped.crossings == np.sum(sums > sums[30])
    floored = engine.sweep(noise(), stage, engine.Selection(None, 10, floor=sums[4]), patch)
    assert floored.kept.value.tolist() == sums[sums > sums[4]].tolist()
    assert floored.crossings == len(floored.kept)
    nothing = engine.sweep(noise(), stage, engine.Selection(1e3, 10), patch)
    assert (len(nothing.kept), nothing.loudest.value.tolist()) == (0, [sums[0]])


def test_sums_are_near_those_at_exactly_their_templates(swept):
    stage, _, everything = swept
    some = everything.kept[:: len(everything.kept) // 100]
    exact = engine.exact_sums(noise(), stage, some)
    assert np.corrcoef(some.value, exact)[0, 1] > 0.85
    assert exact.mean() == pytest.approx(20, abs=2)  # 3 sigma


def test_a_sweep_in_batches_gives_each_template_once(swept):
    stage, patch, everything = swept
    size = everything.templates / 10
    *full, last = engine.sweep_in_batches(noise(), stage, engine.Selection(None, 1), [patch], size)
    assert all(size <= outcome.templates < 2.2 * size for outcome in full)
    assert last.templates < size
    assert engine.merge([*full, last], 1).templates == everything.templates


def test_rows_that_are_too_large_are_summed_in_halves(swept):
    stage, patch, everything = swept
    stage = replace(stage, most_rows_bytes=4 * everything.work[counter.COARSE_BINS] / everything.work[counter.BATCHES])
    halved = engine.sweep(noise(), stage, engine.Selection(None, 1), patch)
    assert halved.work[counter.BATCHES] > everything.work[counter.BATCHES]
    assert halved.templates == everything.templates


def test_a_box_holds_the_sweeps_own_templates(swept):
    """Their sums are only correlated with the sweep's, since they are rounded to other coarse bins."""
    stage, _, everything = swept
    region = region_between(stage.bank, 4.0, stage.bank)
    found = search_box(engine.Slider(noise(), stage, engine.Selection(None, 1000)), region, everything.loudest).kept
    in_box, in_sweep = (
        stage.bank.metric.embed(c.place, c.spins, stage.space.ref_time) for c in (found, everything.kept)
    )
    distance, same = KDTree(in_sweep, balanced_tree=False).query(in_box)
    assert 20 < len(found) < 1000
    assert distance.max() < 0.05  # of a step of about 1: a track follows the lattice exactly only at its middle
    assert 0 in same
    assert np.corrcoef(found.value, everything.kept.value[same])[0, 1] > 0.8


def test_a_sweep_counts_only_its_own_seconds(swept):
    stage, patch, _ = swept
    began = time.thread_time()
    seconds = engine.sweep(noise(), stage, engine.Selection(None, 1), patch).seconds
    assert 0 < seconds.demod + seconds.sums <= seconds.total <= time.thread_time() - began
