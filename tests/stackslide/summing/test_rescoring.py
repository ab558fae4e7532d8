from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cwslide.demod import work as counter
from cwslide.demod.whitened import prepare
from cwslide.signals.source import Source
from cwslide.simd import aligned
from cwslide.stackslide import engine, partition
from cwslide.stackslide.bank import finer
from cwslide.stackslide.bank.regions import region_between
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Selection
from cwslide.stackslide.noise_sum import NoiseSum, excess_at, sigmas_of
from cwslide.stackslide.prediction.rescored import pair_law
from cwslide.stackslide.scorer import Scorer
from cwslide.stackslide.stage import Setup, build_stage
from cwslide.stackslide.summing import polarisation
from cwslide.stackslide.summing.crossings import Screen
from cwslide.stackslide.summing.rescoring import POLARISED_SHARE, highest_screen, polarised_threshold
from cwslide.stackslide.summing.sums import SPARE
from cwslide.stackslide.window import sweep_window
from tests.helpers import ASD, DAY, START, make_data, space

WHERE = space((100, 100.02), (-1e-9, 0), ref_time=START + 8 * DAY, alpha=(2.0, 2.2), delta=(0.4, 0.6))
SETUP = Setup(16, DAY, 0.5, 0.1, "resample", rescore=True)


@cache
def noise():
    return prepare(make_data(16, 99.95, 0.12, seed=3, duty=0.8), ASD)


@cache
def swept():
    """Return a first stage, a patch of it, a screen, and every crossing of that with its scores."""
    stage = build_stage(noise().sft_times, WHERE, SETUP, True)
    patch = next(partition.patches(stage))
    screen = stage.segments.noise.threshold(2e-3)
    scorer = Scorer(noise(), stage, screen)
    batch = engine.as_batch(stage.bank.tracks(patch.points, patch.box), patch.points, patch.cell)
    for cell in engine.cell_by_cell(batch, np.inf):
        scorer.slide(cell)
    return stage, patch, screen, scorer.scored()


@pytest.mark.parametrize(("segments", "tracks", "bins"), [(5, 30, 9), (12, 40, 700), (40, 30, 300), (22, 400, 2500)])
def test_the_screen_lists_every_crossing_and_few_others(segments, tracks, bins):
    """The cases add bytes, words and shared patterns. One bin is loud enough to overflow a byte of the sums."""
    rng = np.random.default_rng(segments)
    rows = rng.chisquare(4, segments * 2600 + SPARE).astype(np.float32)
    rows[50] = 80
    slopes = np.outer(np.arange(segments) / segments, rng.uniform(0, 8, tracks))
    starts = (2600 * np.arange(segments)[:, None] + slopes + rng.integers(50, size=tracks)).astype(np.int32)
    n_bins = rng.integers(bins // 2, bins + 1, tracks)
    sums = rows[starts[..., None] + np.arange(bins)].sum(axis=0)
    sums[np.arange(bins) >= n_bins[:, None]] = 0
    threshold = stats.chi2.isf(0.02, 4 * segments)

    screen = Screen(rows, starts, np.ascontiguousarray(starts.T), n_bins, 3.0)
    track, at = np.vstack([found.copy() for found in screen.crossings(threshold)]).T
    times_listed = np.zeros(sums.shape, int)
    np.add.at(times_listed, (track, at), 1)
    assert screen.is_by_patterns == (tracks > 100)
    assert times_listed.max() == 1
    assert times_listed[sums > threshold].mean() > 0.99
    assert times_listed[sums > threshold + 2].all()
    assert not times_listed[sums < threshold - 6].any()


@given(st.integers(0, 1000), st.integers(2, 40))
def test_the_polarisation_is_the_first_eigenvector_in_the_whitened_basis(seed, segments):
    rng = np.random.default_rng(seed)
    axes = rng.normal(size=(segments, 2, 2))
    weights = rng.uniform(0.3, 2, segments)
    counts = rng.integers(-127, 128, (segments, 4)).astype(np.int8)
    tables = polarisation.antenna_tables(axes.reshape(1, segments, 4), weights)
    packed = aligned(segments)
    packed.view(np.int8)[:] = counts.ravel()
    starts = np.arange(segments, dtype=np.int32)[None]
    scores, _ = polarisation.fit_polarisations(packed, starts, np.zeros(1, int), tables, np.zeros((1, 2), np.int32))

    matrices = 2 * weights[:, None, None] * axes @ axes.transpose(0, 2, 1)
    whiten = np.linalg.inv(np.linalg.cholesky(matrices.sum(axis=0)))
    amplitudes = (whiten @ axes @ (counts / 10).view(complex)[..., None])[..., 0]
    values, vectors = np.linalg.eigh(amplitudes.T @ amplitudes.conj())
    best = vectors[:, -1]
    means = (best.conj() @ whiten @ matrices @ whiten.T @ best).real
    assert scores[:, 0] == pytest.approx([values[-1] - 1, np.sum(means**2), 2 * np.sum(means**3)], rel=2e-3)


@given(st.floats(8, 2000), st.floats(0.5, 6))
def test_sigmas_have_the_tail_of_a_chi_squared(dof, sigmas):
    value = dof + excess_at(sigmas, 2 * dof, 8 * dof)
    assert sigmas_of(value - dof, 2 * dof, 8 * dof) == pytest.approx(sigmas)
    assert stats.norm.isf(stats.chi2.sf(value, dof)) == pytest.approx(sigmas, abs=0.8 / dof**0.5)


def test_a_tenth_of_the_noise_over_a_screen_is_polarised_enough():
    _, _, screen, (crossings, screens, _) = swept()
    assert len(crossings) > 4000
    assert np.mean(screens > screen) == pytest.approx(POLARISED_SHARE, rel=0.25)  # neighbours share their noise
    assert (screens <= crossings.value).all()


def test_a_crossing_passes_the_screens_whose_polarisation_it_meets():
    law = NoiseSum(np.ones(10), np.full(10, 4))
    polarised = polarised_threshold(law, np.array([70.0, 70.0]))
    assert highest_screen(law, np.array([90.0, 60.0]), polarised) == pytest.approx([70, 60], abs=0.1)


def test_a_sweep_keeps_what_passes_every_hurdle_with_its_plain_sum():
    stage, patch, screen, (crossings, screens, sigmas) = swept()
    plain = engine.sweep(noise(), stage, Selection(screen, 100_000), patch)
    found = engine.sweep(noise(), stage, Selection(screen, 1000, rescore_threshold=4.2), patch)
    expected = crossings[(screens > screen) & (sigmas > 4.2)]
    assert 20 < found.crossings == pytest.approx(len(expected), abs=2)  # the scorer interpolates its screens
    assert np.isin(found.kept.value, expected.value).mean() > 0.97
    assert len(crossings) == pytest.approx(plain.crossings, rel=0.01)
    same = np.abs(found.kept.spins[:, :1] - plain.kept.spins[:, 0]).argmin(axis=1)
    assert np.mean(np.abs(plain.kept.value[same] - found.kept.value) < 0.5) > 0.9  # the rows' margins move their noise
    assert found.work[counter.CROSSINGS_POLARISED] >= len(crossings) > 5 * found.work[counter.CROSSINGS_PAIRED] > 0
    assert counter.flops(found.work)[1] > counter.flops(plain.work)[1]


def test_a_window_passes_the_same_crossings_as_the_sweep():
    stage, patch, screen, _ = swept()
    selection = Selection(screen, 1000, rescore_threshold=4.2)
    kept = engine.sweep(noise(), stage, selection, patch).kept
    for index in range(3):
        near = sweep_window(noise(), partition.Partition(stage), selection, kept[index : index + 1], 3.0).kept
        assert np.abs(near.spins[:, 0] - kept.spins[index, 0]).min() < 1e-9


def best_pairs(sources, where=WHERE, setup=SETUP, skip=(), **data):
    """Return the best pairs' excess and the best sum near a noise-free source, each over its sum at the truth."""
    sfts = make_data(16, 99.95, 0.12, sources, **data)
    whitened = prepare(sfts, ASD)
    if skip:
        is_kept = ~np.isin(whitened.sft_times.time // DAY, skip)
        whitened = replace(
            whitened, sft_times=whitened.sft_times.take(np.flatnonzero(is_kept)), values=whitened.values[is_kept]
        )
    stage = build_stage(whitened.sft_times, where, setup, setup.method == "resample")
    truth = Candidates.of(sources[0].place[None], sources[0].spins[None])
    power = engine.exact_sums(whitened, replace(stage), truth)[0]
    scorer = Scorer(whitened, stage, 0.3 * power)
    engine.search_regions(scorer, region_between(stage.bank, 1.0, stage.bank), truth)
    crossings, _, sigmas = scorer.scored()
    law = pair_law(stage.segments)
    noise_mean = 2 / (stage.segments.share @ stage.segments.share / stage.segments.share.sum() ** 2) / 2
    return (law.at_sigmas(sigmas.max()) - law.mean + noise_mean) / power, crossings.value.max() / power


def source(seed, where=WHERE, **amplitude):
    place, spins = where.draw(1, np.random.default_rng(seed))
    return Source.at(place[0], spins[0], where.ref_time, **({"h0": ASD / 25, "cosi": 0.3, "psi": 0.4} | amplitude))


@pytest.mark.parametrize("method", ["resample", "dirichlet"])
@pytest.mark.parametrize(
    ("amplitude", "data"),
    [
        ({"cosi": 0.0}, {}),
        ({"cosi": 1.0, "h0": ASD / 60}, {}),
        ({}, {"detectors": ("H1",), "duty": 0.6}),
        ({}, {"skip": (3, 4, 5, 9, 11)}),
    ],
)
def test_the_pairs_gather_a_source_of_any_polarisation_in_any_data(method, amplitude, data):
    """With the phases wrong, they would gather half of it."""
    for seed in range(2):
        paired, _ = best_pairs([source(seed, **amplitude)], setup=replace(SETUP, method=method), **data)
        assert 0.75 < paired < 1.1


def test_slots_leave_room_at_each_gap():
    segments = replace(swept()[0].segments, sfts=np.zeros((5, 2)), number=np.array([1, 2, 4, 7, 8]))
    assert finer.slots_of(segments).tolist() == [1, 2, 4, 6, 7]


@given(st.lists(st.floats(0.01, 1.5), min_size=1, max_size=6))
def test_the_finer_templates_are_few_and_within_reach(radii):
    radii = np.sort(radii)[::-1]
    points = finer.tiling(radii, 0.02)
    assert 1 <= len(points) <= finer.MOST_FINER
    assert (np.sum((points / radii[: points.shape[1]]) ** 2, axis=1) <= 1).all()
    assert len(points) > 4 or radii[0] < 0.6
