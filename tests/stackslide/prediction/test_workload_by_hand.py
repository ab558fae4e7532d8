"""The estimates of work, against examples that are worked by hand on a made-up stage."""

from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.demod import work as counter
from cwslide.stackslide.prediction import workload
from cwslide.stackslide.prediction.workload import Rows
from cwslide.stackslide.summing.locating import MARGIN_BINS

T_SFT = 2.5


class ThreeSegments:
    sfts = np.array([[0, 10], [10, 30], [35, 65]])  # 60 in all

    def __len__(self):
        return 3


@pytest.fixture
def stage(monkeypatch):
    """A stage over frequency, spin-down and the sky. In each coefficient, a spin spans twice its own range."""
    monkeypatch.setattr(workload, "spin_steps", lambda bank: np.array([0.1, 0.25, np.inf, np.inf]))
    monkeypatch.setattr(workload, "row_spans", lambda coarse, widths: np.tile(2 * np.diag(widths), (3, 1, 1)))
    space = SimpleNamespace(widths=np.array([8.0, 5, 0, 0]), centre=[50])
    frames = SimpleNamespace(
        to_phase=np.full((3, 4, 4), 0.2),
        from_phase=np.full((3, 4, 4), 3.0),
        from_vector=np.tile([[0.02], [0.04], [0.03], [0]], (3, 1, 1)),
    )
    bank = SimpleNamespace(
        space=space,
        free=[0, 1],
        is_clipped=False,
        dimensions=4,
        df=0.25,
        basis=np.array([[0.5]]),
        reduce=np.diag([2, 0.5]),
        sensitivities=np.array([[0.5, 1.5]]),
        padding=lambda places: np.array([[[1.5, 0.5], [0.25, 0.75]]]),
        grid=SimpleNamespace(count=400, dimensions=2, sample=list),
    )
    cells = SimpleNamespace(count=100, across=np.array([[4.0]]))
    return SimpleNamespace(
        space=space,
        bank=bank,
        coarse=SimpleNamespace(frames=frames, cells=cells, steps=np.array([9.0, 4, 2, 5])),
        parts=np.array([2, 3, 1, 1]),
        segments=ThreeSegments(),
        setup=SimpleNamespace(segment_length=50, terms=6, rescore=False),
        demodulator=SimpleNamespace(df=0.25, samples=8, capacity=40, length=64),
    )


def spy(monkeypatch, name, result):
    """Make a function of the module return that result, and return the list that its arguments are put in."""
    seen = []

    def stand_in(*arguments):
        seen[:] = arguments
        return result

    monkeypatch.setattr(workload, name, stand_in)
    return seen


def used(work):
    return {name: count for name, count in zip(counter.FLOPS, work, strict=True) if count}


def test_templates_fill_the_space_and_a_margin_on_each_side(stage):
    assert workload.count_templates(stage) == pytest.approx(400 * (9 / 0.1) * (8 / 0.25))


@pytest.mark.parametrize(("n_segments", "most"), [(10, 20_000), (125, 8000)])
def test_cells_are_cut_by_their_tracks_and_then_by_their_starts(n_segments, most):
    pieces = 0
    for size in np.linspace(0.75, 1.35, 25) * 43_210:
        for first in np.arange(0, size, 20_000):
            pieces += len(np.arange(first, min(first + 20_000, size), most))
    assert workload._batches(43_210, n_segments) == pytest.approx(pieces / 25)


def test_the_outermost_of_seven_rows_is_three_steps_from_the_middle(stage):
    assert workload._row_spread(stage, 7) == pytest.approx(3 * (4 * 0.2) * 50)


@pytest.mark.parametrize(("step", "number", "run"), [(4, 5, 2.5), (0.5, 16, 1)])
def test_a_sweeps_cells_share_rows_unless_they_have_fewer_tracks(stage, monkeypatch, step, number, run):
    """Each of six parts is 5 by 2 with its padding, or 50 by 8 templates. 100 cells of 32 tracks are each halved.

    The spins then span (10, 4, 0, 0) in the coefficients, and the sky adds (2, 4, 3, 0).
    """
    stage.coarse.steps[1] = step
    monkeypatch.setattr(workload, "occupied", min)
    batched = spy(monkeypatch, "_batches", 2)
    seen = spy(monkeypatch, "_work", np.zeros(len(counter.FLOPS)))
    load = workload.of_sweep(stage, T_SFT)
    assert batched == pytest.approx([32, 3])
    assert seen[1:5] == pytest.approx([T_SFT, 200, 3200, 50])
    assert seen[5] == pytest.approx((number, 12 / 3 / 0.25 + 1, (number - 1) * 5 * step, run))
    assert load.templates == pytest.approx(6 * 3200 * 50) and used(load.work) == {"batches": 6 * 200}


@pytest.mark.parametrize(
    ("step", "rows"), [(8, (8, 40, 280, 1)), (4, (92 / 3, 1.3 * 345 * np.pi / 92, 280 + 10 / 3, 1))]
)
def test_a_region_is_an_ellipsoid_that_is_cut_to_the_space(stage, monkeypatch, step, rows):
    """The space, 23 templates wide with its margin, halves the region in spin-down. That leaves radii of 10 and 11.5.

    With 6 sky points, a 3-ball holds 92 tracks and a 4-ball 345 pi templates. The semi-axes (3, 4, 12) make the rows
    40 bins wide, and the spans are (28, 3, 0). So 8 rows are shared, but 15 would outnumber a cell's templates.
    """
    stage.coarse.steps[1] = step
    stage.bank.grid.share = lambda shape, cells: (6, 3, 12, np.array([[2.0]]))
    region = SimpleNamespace(shape=np.diag([3.0, 8, 1, 1]), extents=np.array([20.0, 46]))
    seen = spy(monkeypatch, "_work", np.zeros(len(counter.FLOPS)))
    load = workload.of_region(stage, region, T_SFT)
    assert seen[1:5] == pytest.approx([T_SFT, 3, 92, 345 * np.pi / 92])
    assert seen[5] == pytest.approx(rows)
    assert load.templates == pytest.approx(345 * np.pi) and used(load.work) == {"sky_points": 6}


@pytest.mark.parametrize(("bins", "screened"), [(1000, {"bytes_added": 70 * 1000 * 3 * 0.4}), (10, {})])
def test_demodulation_is_counted_for_each_cell_and_summing_for_each_track(stage, monkeypatch, bins, screened):
    spy(monkeypatch, "_dirichlet", 11.0 * (np.arange(len(counter.FLOPS)) == counter.SFT_BINS))
    shared = spy(monkeypatch, "_left_by_patterns", 0.4)
    by_cell = {"sft_bins": 7 * 11, "requests": 7 * 3, "sfts_projected": 7 * 60, "coarse_bins": 7 * 3 * 5 * 13}
    by_track = {"tracks": 70, "tracks_placed": 70 * 3, "track_additions": 70 * bins * 2}
    assert used(workload._work(stage, T_SFT, 7, 70, bins, Rows(5, 13, 0))) == pytest.approx(
        by_cell | by_track | screened
    )
    assert shared == ([3, 10, bins, 5] if screened else [])


def test_a_rescored_stage_has_wider_rows_keeps_their_amplitudes_and_screens_even_short_tracks(stage, monkeypatch):
    spy(monkeypatch, "_dirichlet", np.zeros(len(counter.FLOPS)))
    spy(monkeypatch, "_left_by_patterns", 0.4)
    stage.setup.rescore = True
    work = used(workload._work(stage, T_SFT, 7, 70, 10, Rows(5, 13, 0)))
    assert work["amplitudes_kept"] == work["coarse_bins"] == 7 * 3 * 5 * (13 + 2 * MARGIN_BINS)
    assert work["bytes_added"] == pytest.approx(70 * 10 * 3 * 0.4)


@pytest.mark.parametrize(("width", "pieces"), [(100, 3), (80.4, 2)])
def test_the_resampler_transforms_each_piece_of_each_group_of_rows(stage, monkeypatch, width, pieces):
    """Each of three segments of 20 SFTs has eight rows, in two groups of four."""
    spy(monkeypatch, "_filtering", (4, 7))
    assert used(workload._resampling(stage, stage.demodulator, T_SFT, Rows(8, width, 0))) == pytest.approx(
        {
            "transforms": pieces * 6,
            "rows_filtered": pieces * 18,
            "filter_taps": 6 * width * 7,
            "samples_resampled": pieces * 60 * 8,
            "samples_spun": pieces * 6 * 20 * 8,
            "fft_flops": pieces * (60 * (5 * 8 * 3) + 2 * 6 * (5 * 64 * 6)),
        }
    )


@pytest.mark.parametrize(
    ("number", "width", "chunk_length", "chunks", "runs", "padded", "readings"),
    [(5, 40, 6.875, 20, 4.3, 56, 4.3), (5, 3, 1, 36, 1, 32, 0.4)],
)
def test_the_dirichlet_kernel_works_in_chunks(
    stage, monkeypatch, number, width, chunk_length, chunks, runs, padded, readings
):
    planned = spy(monkeypatch, "plan_chunks", (10, chunk_length))
    assert used(workload._dirichlet(stage, T_SFT, 7, Rows(number, width, 0.3))) == pytest.approx(
        {
            "template_sfts": 60 * number * width,
            "sfts_rotated": 60 * runs,
            "chunks_rotated": chunks * number * runs,
            "chunk_bins": chunks * (number + 2) * padded,
            "kernel_terms": 60 * 6 * readings,
        }
    )
    assert planned == [0.3, width, number, 20, 50, 0.25, workload.REUSE_BINS, T_SFT]


@pytest.mark.parametrize(("run_bins", "number", "width", "runs", "readings"), [(0, 5, 48, 5.5, 5.5), (9, 2, 3, 1, 0.4)])
def test_without_chunks_or_with_few_bins_it_works_sft_by_sft(
    stage, monkeypatch, run_bins, number, width, runs, readings
):
    """One reading serves six bins of an SFT, and 48 bins of a row are 30 of those."""
    monkeypatch.setattr(workload, "REUSE_BINS", 3)
    spy(monkeypatch, "plan_chunks", (run_bins, 5))
    assert used(workload._dirichlet(stage, T_SFT, 7, Rows(number, width, 0.3))) == pytest.approx(
        {
            "template_sfts": 60 * number * width,
            "sft_bins": 60 * number * width,
            "sfts_rotated": 60 * number * runs,
            "kernel_terms": 60 * 6 * readings,
        }
    )


def test_only_runs_of_rows_with_long_transforms_are_filtered(stage, monkeypatch):
    seen = spy(monkeypatch, "expected_filtering", (4, 7))
    short, long = (SimpleNamespace(df=0.25, length=workload.LEAST_LENGTH + more) for more in (-1, 0))
    assert workload._filtering(stage, short, 5) == workload._filtering(stage, long, 1) == (1, 0)
    assert workload._filtering(stage, long, 5) == (4, 7)
    assert seen == pytest.approx([4 * 0.9 * 0.2, 27, 0.25, 5])


def test_shared_partial_sums_save_additions_only_in_large_batches():
    """Thirty segments make eight groups, and making a pattern costs six additions."""
    assert workload._left_by_patterns(30, 5000, 2000, 5) == pytest.approx(
        8 / 30 * (1 + 6 * workload._PATTERNS / 1000**workload._PATTERNS_FALL)
    )
    assert workload._left_by_patterns(30, 5000, 20, 5) == workload._left_by_patterns(30, 5000, 2000, 4000) == 1
