"""How a problem is cut into bands, and what each holds."""

import pickle

import numpy as np
import pytest

from cwslide.pipeline.problem.bands import band_edges
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.problem.reader import Reader
from tests.pipeline import small


def test_bands_span_two_percent_or_a_fifth_of_a_hertz_within_the_widest():
    edges = np.array(band_edges([100, 150, 200], np.inf))
    assert {100, 150, 200} <= set(edges) and np.diff(edges) / edges[:-1] == pytest.approx(0.02, rel=0.06)
    assert np.diff(band_edges([5, 5.9], np.inf)) == pytest.approx([0.18] * 5)
    assert np.diff(band_edges([100, 101.9], 0.5)) == pytest.approx([0.475] * 4)
    assert len(band_edges([100, 101], np.inf, asked=0.1)) == 11 and band_edges([100, 100], 1) == [100, 100]


def test_a_bands_neighbours_reach_as_far_as_two_doppler_shifts():
    problem = open_problem(small.settings({"freq": [99.98, 100.05]}, band_width=0.005))
    assert problem.bands.range_at(np.array([0, 99.982, 100.012, 500])).tolist() == [0, 0, 6, 13]
    assert problem.neighbours(6) == range(1, 12) and problem.neighbours(0) == range(6)  # 0.0208 Hz each way


def test_a_bands_work_goes_by_its_width_and_the_square_of_its_frequency():
    whole_sky = small.settings({"freq": [99.98, 100.05]}, band_width=0.005)
    del whole_sky["space"]["alpha"], whole_sky["space"]["delta"]
    problem = open_problem(whole_sky)
    tops = np.array([band.spins[0, 1] for band in problem.bands])
    assert problem.band_work == pytest.approx((tops / problem.typical.spins[0, 1]) ** 2, rel=1e-8)
    assert problem.typical_index in (6, 7) and problem.scale == pytest.approx(14, rel=1e-3)


def test_the_memory_sizes_the_bands_and_the_record():
    tight = open_problem(small.settings({"freq": [99.98, 100.05]}, memory="530 MB"))
    assert tight.record_limit == 20_000 and len(tight.bands) == 1
    assert open_problem(small.settings(max_candidates=7)).record_limit == 7


def test_a_reader_reads_and_cleans_a_band_once_and_travels_without_it():
    reader = Reader(small.planned().problem)
    assert reader.raw(0) is reader.raw(0) and reader.cleaned(0) is reader.cleaned(0)
    assert len(pickle.dumps(reader)) < reader.raw(0).data[0].values.nbytes / 5
