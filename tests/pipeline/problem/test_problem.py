"""What a problem works out from its settings, and the checks on them, on catalogs with no data behind them."""

import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from cwslide import InputError
from cwslide.data.catalog import Catalog
from cwslide.pipeline.datasets.coverage import SPARE_BINS
from cwslide.pipeline.problem import inputs, problem
from cwslide.pipeline.problem.bands import Bands, bands_of
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.settings.loading import validate
from cwslide.pipeline.settings.search_config import GivenConfig
from tests.helpers import DAY, SCO_X1, START, binary_space, header, space, starts

CATALOG = Catalog(tuple(header(name, starts(4), 99.9, 0.2) for name in ("H1", "L1")), ())
UNIX_START = START + 315_964_800
ORBIT = SCO_X1 | {"asini": 0.01, "period": DAY}


def config(space=(), data=(), search=(), **more):
    given = {"data": {"files": "unread"} | dict(data), "space": {"freq": [100, 100.01], "f1dot": 0} | dict(space)}
    return validate(given | {"search": {"snr": 12} | dict(search)} | more, GivenConfig, "test")


def pose(**settings):
    return inputs.make_problem(config(**settings), CATALOG)


def with_edges(edges, where):
    """Return a problem whose bands have those edges."""
    made = Problem(config(), CATALOG, where)
    ranges = np.array([np.vstack([edges[k : k + 2], where.spins[1:]]) for k in range(len(edges) - 1)])
    vars(made)["bands"] = bands_of(where, ranges, replace(made._slicer, most_whole_bins=np.inf))
    return made


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"search": {"max_coherence": 7100}}, "at least four SFTs"),
        ({"search": {"band_width": 2.8e-6}}, "finer than the data resolve, 2.9e-06 Hz"),
        ({"space": {"tau_min": 3 * DAY, "f1dot": None}}, "shorter than the data"),
        ({"space": {"freq": [100, 100.099]}}, "too narrow"),
        ({"data": {"lines": {"V1": "unread"}}}, "line list for V1"),
    ],
)
def test_settings_that_the_data_cannot_serve_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        pose(**settings)


def stage(start):
    return [{"segments": 2, "segment_length": DAY, "start": start}]


def test_settings_just_within_those_limits_pass_in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert pose(search={"max_coherence": 7200, "band_width": 3e-6}).coherence == 7200
        assert pose(stage=stage(1800)).duration == 4 * DAY


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stage": stage(1700)}, "less than one SFT"),
        ({"space": {"ref_time": UNIX_START}}, "ref_time .* Unix time"),
        ({"space": ORBIT | {"tasc": UNIX_START}}, "tasc .* Unix time"),
    ],
)
def test_likely_slips_are_warned_of(settings, message):
    with pytest.warns(Warning, match=message):
        pose(**settings)


def test_a_lists_reference_time_is_doubted_too(monkeypatch):
    monkeypatch.setattr(inputs, "problem_of_list", lambda *_: SimpleNamespace(space=space((100, 101))))
    with pytest.warns(Warning, match="Unix time"):
        pose(candidates={"file": "unread", "ref_time": UNIX_START})


def test_a_stated_noise_level_is_checked_at_the_lowest_frequency(monkeypatch):
    checked = []
    monkeypatch.setattr(inputs, "check_noise_level", lambda catalog, *given: checked.append(given))
    pose(data={"sqrt_sn": 1e-23})
    assert checked == [(1e-23, 100)]


@pytest.mark.parametrize(("alpha", "is_whole"), [((0, 6.28), True), ((0, 6.27), False), ((3, 6.28), False)])
def test_a_whole_turn_of_alpha_may_be_rounded(alpha, is_whole):
    assert pose(space={"alpha": alpha, "delta": [0, 1]}).space.alpha == ((0, 2 * np.pi) if is_whole else alpha)


def test_the_space_holds_at_the_middle_of_the_data_with_the_spin_downs_that_matter_over_them():
    where = pose(space={"tau_min": "10000 yr", "f1dot": None}).space
    assert where.ref_time == START + 2 * DAY and (where.widths > 0).tolist() == [True, True, False, False]


def test_cuts_make_a_new_problem_only_if_they_differ():
    made = pose()
    assert made.with_cuts(()) is made and made.with_cuts((100.004,)).bands[1].spins[0].tolist() == [100.004, 100.01]


def test_the_result_depends_on_every_file_that_is_named(monkeypatch):
    monkeypatch.setattr(problem, "simulation_files", lambda path: [path])
    monkeypatch.setattr(problem, "is_file", lambda name: True)
    data = SimpleNamespace(simulation="a", ephemeris="c", files=["d"], line_lists=lambda names: {"H1": ["e"]})
    named = SimpleNamespace(data=data, candidates=SimpleNamespace(paths=[Path("b")]))
    assert Problem(named, CATALOG, None).files == [Path(name) for name in "abcde"]
    dumped = SimpleNamespace(data=data, model_dump=lambda exclude, **_: exclude)
    assert Problem(dumped, CATALOG, None).settings["data"] == {"files", "simulation", "ephemeris"}


def test_neighbours_reach_two_doppler_shifts_and_the_spin_downs_over_the_data(monkeypatch):
    where = binary_space((90, 110), {"asini": 2, "period": 1e5, "tasc": START})
    where.spins[1:] = [[-1e-8, 1e-8], [0, 1e-13], [0, 1e-18]]
    asked = []
    monkeypatch.setattr(Bands, "range_at", lambda self, freq: asked.append(freq) or (0, 0))
    with_edges([90, 110], where).neighbours(0)
    time = 5 * DAY
    reach = 220 * (1.03e-4 + 4e-5 * np.pi) + 2e-8 * time + 1e-13 * time**2 / 2 + 1e-18 * time**3 / 6
    assert asked[0] == pytest.approx([90 - reach, 110 + reach], rel=1e-12)


def test_a_band_holds_a_twentieth_of_the_spare_memory(monkeypatch):
    monkeypatch.setattr(problem, "band_edges", lambda cuts, widest, asked: widest)
    assert pose(search={"memory": "600 MB"})._edges == pytest.approx(5e6 / (8 * 384) / 1800, rel=1e-12)


def test_the_typical_band_has_the_mean_cube_of_the_frequency_and_the_others_scale_from_it():
    """The cubes of the tops have a mean of 72.1^3."""
    made = with_edges([10, 20, 55, 70, 100], space((10, 100)))
    assert made.typical_index == 2
    assert made.band_work == pytest.approx(np.array([10 * 20**2, 35 * 55**2, 15 * 70**2, 30 * 100**2]) / (15 * 70**2))
    vars(made)["doppler"] = SimpleNamespace(strip=lambda band: SimpleNamespace(wings=band.spins[0] + [-1, 1]))
    assert made.typical_bins == 17 * 1800 + 2 * SPARE_BINS


def test_a_lists_bands_hold_the_regions_of_their_candidates():
    spins = np.outer([100.001, 100.002, 100.009], [1, 0, 0, 0])
    listed = SimpleNamespace(candidates=SimpleNamespace(spins=spins), followed=np.arange(3), margins=1e-4)
    made = replace(pose(search={"band_width": 0.0025}), listed=listed)
    ends = np.array([band.spins[0] for band in made.bands])
    assert ends - 100 == pytest.approx(np.array([[9e-4, 2.1e-3], [8.9e-3, 9.1e-3]]))
    assert made.band_work.tolist() == [2, 1]


@pytest.mark.parametrize(("taper", "is_warned_of"), [(0.04, False), (0.06, True), (1.0, True)])
def test_a_window_that_costs_over_two_percent_is_warned_of(monkeypatch, taper, is_warned_of):
    monkeypatch.setattr(problem, "tukey_parameter", lambda window: taper)
    from_end = np.abs(np.arange(-0.5, 0.5, 1e-4) + 5e-5)
    window = np.sin(np.pi / 2 * np.minimum((0.5 - from_end) / (taper / 2), 1)) ** 2
    kept = window.mean() ** 2 / np.mean(window**2)
    made = pose()
    assert made.window_yield == pytest.approx(kept, rel=1e-6)
    assert any(f"costs {1 - kept:.0%} of" in text for text in made.warnings) == is_warned_of


def test_a_line_list_is_found_beside_the_settings_and_read_for_its_detector(monkeypatch, tmp_path):
    monkeypatch.setattr("cwslide.pipeline.datasets.opening.open_catalog", lambda paths: CATALOG)
    (tmp_path / "lines.txt").write_text("100.1 100.2\n")
    opened = inputs.open_settings(config(data={"lines": {"H1": "lines.txt"}}), tmp_path, [])
    assert {name: lines.tolist() for name, lines in opened.preprocessing.known_lines.items()} == {
        "H1": [[100.1, 100.2]]
    }
