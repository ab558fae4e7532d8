"""A Dataset's answers against LALSuite and closed forms, and a Dataset as the data of other jobs."""

import inspect
import pickle
import signal
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

import cwslide
from cwslide import InputError, InputWarning
from cwslide.data.catalog import Catalog
from cwslide.data.database import write_database
from cwslide.data.sfts import SFTs
from cwslide.pipeline.datasets import strip_reader
from cwslide.pipeline.datasets.dataset import catalog_of
from cwslide.pipeline.planning.description import save_config
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.signals.source import Source, spin_shift
from tests import oracle
from tests.helpers import (
    ASD,
    DAY,
    SHARED,
    START,
    coloured,
    dask_cluster,
    make_data,
    needs_shared,
    simulated,
    stage_list,
    starts,
)
from tests.pipeline.settings.test_wrong_values import cases, changed, crashes

STAR = {"alpha": 1.0, "delta": 0.3, "freq": 100.05, "f1dot": -2e-10, "ref_time": START + DAY}
SOURCE = Source(**STAR, h0=1.5e-24, cosi=0.4, psi=0.3, phi0=1.0)
ORBIT = {"asini": 0.4, "period": 2.3 * DAY, "tasc": START + 5000.0, "ecc": 0.2, "argp": 1.0}


@pytest.fixture(scope="module")
def lal_files(tmp_path_factory):
    """Three days with gaps from LALSuite, of unequal detectors, with one signal."""
    times = {"H1": starts(3, 0.8, 1), "L1": starts(3, 0.7, 2)}
    return oracle.makefakedata(tmp_path_factory.mktemp("lal"), times, 99.8, 0.5, [SOURCE], [ASD, 1.5 * ASD])


@pytest.fixture(scope="module")
def data(lal_files):
    return cwslide.open_data(lal_files)


@pytest.fixture(scope="module")
def silence(tmp_path_factory):
    """Data with no noise, in which 2F is the SNR squared that a template recovers."""
    path = simulated(tmp_path_factory.mktemp("silence") / "a.h5", 3, 99.8, 100.3, noise=False, duty_cycle=0.8)
    return cwslide.open_data(path, sqrt_sn={"H1": ASD, "L1": 2 * ASD})


def database(path, data):
    write_database(path, data, {})
    return path


def test_maps_agree_with_lalsuite(data, lal_files):
    theirs = oracle.fstat_input(lal_files, 100.0, 100.1, df=5e-7)
    alpha = 1 + np.linspace(-0.1, 0.1, 9)
    delta = 0.3 + np.linspace(-0.1, 0.1, 7)
    sky = np.array([[oracle.two_f(theirs, replace(SOURCE, alpha=a, delta=d))[0] for a in alpha] for d in delta])
    assert data.two_f(STAR, alpha=alpha, delta=delta[:, None]) == pytest.approx(sky, abs=0.03 * float(sky.max()))
    freq = 100.05 + 5e-7 * np.arange(-20, 21)
    f1dot = -2e-10 + np.linspace(-1e-10, 1e-10, 9)
    spins = np.array([oracle.two_f(theirs, replace(SOURCE, freq=freq[0], f1dot=one), len(freq)) for one in f1dot])
    assert spins.max() > 300
    for method in (None, "resample"):
        ours = data.two_f(STAR, freq=freq[:, None], f1dot=f1dot, method=method)
        assert pytest.approx(spins, abs=0.03 * float(spins.max())) == ours.T


@needs_shared
def test_the_first_observing_runs_injection_3():
    data = cwslide.open_data(SHARED / "o1_injection3" / "*.sft")
    star = {"alpha": 3.113188712, "delta": -0.583578803, "freq": 108.85715939447, "ref_time": 1130432736}
    found = [data.two_f(star, detectors=names) for names in (None, "H1", ["L1"])]
    assert found == pytest.approx([1314, 670, 646], rel=0.03)


@pytest.mark.parametrize("noise", [None, pytest.param([ASD, 1.5 * ASD], marks=pytest.mark.long)])
def test_the_snr_agrees_with_predictfstat(lal_files, noise):
    star = replace(SOURCE, alpha=4.0, delta=-1.0, freq=100.15)
    data = cwslide.open_data(lal_files, sqrt_sn=noise and dict(zip(["H1", "L1"], noise, strict=True)))
    assert data.snr(star.record) == pytest.approx(oracle.predicted_snr(lal_files, star, noise), rel=0.02)


def test_the_snr_broadcasts_and_adds_in_squares(data):
    h0 = np.array([1e-24, 3e-24])[:, None, None]
    cosi = np.array([0.0, 0.5, -1.0])[:, None]
    delta = np.array([-0.5, 0.0, 0.4, 1.5])
    grid = data.snr(STAR, h0=h0, cosi=cosi, delta=delta, psi=0.2)
    assert grid.shape == (2, 3, 4) and grid[1] == pytest.approx(3 * grid[0])
    assert grid[0, 1, 2] == pytest.approx(data.snr(STAR, h0=1e-24, cosi=0.5, delta=0.4, psi=0.2))
    parts = [{"detectors": "H1"}, {"detectors": "L1", "span": (0, START + DAY)}]
    parts.append({"detectors": "L1", "span": (START + DAY, START + 9 * DAY)})
    assert sum(data.snr(SOURCE.record, **part) ** 2 for part in parts) == pytest.approx(data.snr(SOURCE.record) ** 2)


def test_the_snr_follows_the_noise_curve_and_the_listed_lines(tmp_path):
    sloping = [coloured(sfts, [(100, 1), (100.4, 2)]) for sfts in make_data(2, 100, 0.4, seed=1)]
    data = cwslide.open_data(database(tmp_path / "a.h5", sloping))
    low, high = data.snr(STAR, h0=1e-24, freq=[100.15, 100.2])
    assert low / high == pytest.approx(1.5 / 1.375, rel=0.02)
    (tmp_path / "lines.txt").write_text("100.18 100.22\n")
    listed = cwslide.open_data(tmp_path / "a.h5", lines={"H1": tmp_path / "lines.txt"})
    assert listed.snr(STAR, h0=1e-24, freq=100.2) == pytest.approx(
        data.snr(STAR, h0=1e-24, freq=100.2, detectors="L1"), rel=0.01
    )


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 7]), st.booleans())
def test_the_mismatch_is_the_measured_loss_and_the_metric_its_curvature(silence, seed, segments, is_binary):
    rng = np.random.default_rng(seed)
    star = STAR | {"alpha": rng.uniform(0, 6), "delta": rng.uniform(-1.4, 1.4), "ref_time": START - 20 * DAY}
    star |= {"cosi": rng.uniform(-1, 1), "psi": rng.uniform(-1, 1)} | (ORBIT if is_binary else {})
    names = ["freq", "f1dot", "f2dot", "alpha", "delta", *(ORBIT if is_binary else ())]
    metric = silence.metric(star, coordinates=names, segments=segments)
    step = rng.normal(size=len(names)) / np.sqrt(np.diag(metric))
    sizes = np.sqrt(np.array([1e-4, 0.1, 0.5, 3]) / (step @ metric @ step))
    other = {name: star.get(name, 0) + sizes * change for name, change in zip(names, step, strict=True)}
    if is_binary:
        other["ecc"] = np.clip(other["ecc"], 0, 0.3)
    mismatch = silence.mismatch(star, other, segments)
    assert mismatch[0] == pytest.approx(1e-4, rel=0.02)

    loud = silence.with_signal(star, snr=100)
    peak = loud.two_f(star, segments=segments, dirichlet_terms=64)
    assert peak == pytest.approx(100**2, rel=0.025)
    assert mismatch == pytest.approx(
        1 - loud.two_f(star | other, segments=segments, dirichlet_terms=64) / peak, abs=0.01
    )


def test_the_metric_in_frequency_and_the_mean_over_orientations(tmp_path):
    data = cwslide.open_data(simulated(tmp_path / "a.h5", 8, 100, 100.1, noise=False), sqrt_sn=ASD)
    pole = STAR | {"delta": np.pi / 2}  # where the sensitivity does not change through the day
    for segments in (1, 2):
        (expected,) = data.metric(pole, coordinates="freq", segments=segments)
        assert expected == pytest.approx((np.pi * 8 * DAY / segments) ** 2 / 3, rel=0.02)
    ((fine,),) = data.metric(STAR, coordinates="freq", segments=384)  # a lone SFT loses only by the sinc within it
    assert fine == pytest.approx((np.pi * 1800) ** 2 / 3, rel=1e-3)
    stars = STAR | {"cosi": np.linspace(-0.95, 0.95, 20)[:, None], "psi": np.arange(4) * np.pi / 8}
    other = {"freq": STAR["freq"] + 2e-5}
    mean = np.average(data.mismatch(stars, other, 32), weights=data.snr(stars, h0=1e-24) ** 2)
    assert data.mismatch(STAR, other, 32) == pytest.approx(mean, rel=1e-6)
    assert data.metric(STAR, freq=[100.04, 100.05, 100.06]).shape == (3, 4, 4)


def test_segments_sum_the_2f_of_their_spans(data):
    freq = 100.05 + 1e-6 * np.arange(5)
    edges = np.linspace(*data.span, 4)
    parts = [data.two_f(STAR, freq=freq, span=edges[k : k + 2]) for k in range(3)]
    assert data.two_f(STAR, freq=freq, segments=3) == pytest.approx(sum(parts), rel=1e-3)
    assert data.two_f(STAR, freq=freq, segments=2, span=edges[1:][::2]) == pytest.approx(sum(parts[1:]), rel=1e-3)
    noise = data.two_f(STAR, freq=np.linspace(99.85, 100.0, 2000), segments=3)
    assert noise.mean() == pytest.approx(12, abs=4 * np.sqrt(24 / 2000))


def test_the_layout_of_the_arguments_does_not_matter(silence):
    loud = silence.with_signal(STAR, snr=30).with_signal(STAR, freq=99.9, alpha=2.0, snr=20)
    freq, alpha = np.meshgrid(np.linspace(99.9, 100.05, 31), [2.0, 1.0, 1.01])
    two_f = partial(loud.two_f, STAR, dirichlet_terms=32)
    grid = two_f(freq=freq, alpha=alpha)
    assert grid[[0, 1], [0, -1]] == pytest.approx([400, 900], rel=0.015)
    some = np.random.default_rng(0).permutation(freq.size)[:80]
    assert two_f(freq=freq.flat[some], alpha=alpha.flat[some]) == pytest.approx(grid.flat[some], abs=3)
    times = START + DAY * np.array([-3000.0, 1, 50])
    carried = spin_shift(times - STAR["ref_time"])[:, 0] @ SOURCE.spins
    assert two_f(freq=carried, ref_time=times) == pytest.approx(grid[1, -1], rel=2e-3)
    assert isinstance(loud.two_f(STAR), float)


def test_astropys_values_text_and_tables_stand_for_numbers(data):
    plain = data.two_f(STAR, alpha=[1.0, 1.01])
    sky = SkyCoord([1.0, 1.01], [0.3, 0.3], unit="rad").galactic
    rich = {"freq": 0.10005 * u.kHz, "f1dot": -2e-10 * u.Hz / u.s, "ref_time": Time(START + DAY, format="gps")}
    assert data.two_f(sky=sky, **rich) == pytest.approx(plain, rel=1e-4)
    assert data.two_f(STAR, alpha=["1 rad", "1.01"], ref_time="2019-04-02T15:00:00") == pytest.approx(plain)
    table = Table([STAR | {"two_f": 0}] * 2)
    table["alpha"] = np.degrees([1.0, 1.01]) * u.deg
    assert data.two_f(table) == pytest.approx(plain, rel=1e-4)
    assert data.two_f(table[1]) == pytest.approx(plain[1], rel=5e-3)
    assert data.two_f(np.array(Table([STAR]))[0]) == pytest.approx(plain[0])
    orbit = ORBIT | {"tasc": None, "tp": ORBIT["tasc"] + ORBIT["period"] / (2 * np.pi)}
    assert data.mismatch(STAR | ORBIT, orbit) < 1e-6


@pytest.mark.parametrize(("f1dot", "f2dot", "snr"), [(-4e-7, 0, 3000), (-2.5e-7, 3e-13, 3000), (0, 0, 300)])
def test_a_loud_or_fast_drifting_star_keeps_its_2f(tmp_path, f1dot, f2dot, snr):
    star = {"alpha": 1.0, "delta": 0.3, "freq": 100.0, "f1dot": f1dot, "f2dot": f2dot}
    path = simulated(tmp_path / "a.h5", 3, 99.7, 100.3, [star | {"snr": snr}], detectors=["H1"])
    assert cwslide.fstat(path, **star)["two_f"][0] == pytest.approx(snr**2, rel=0.025)


def test_a_young_star_is_read_as_a_strip_and_only_once(tmp_path, monkeypatch):
    star = {"alpha": 1.0, "delta": 0.3, "freq": 100.0, "f1dot": -3e-7}
    (tmp_path / "sim.toml").write_text(
        'duration = "100 d"\nduty_cycle = 0.05\nfreq = [98, 102]\nsqrt_sn = 1e-23\ndetectors = ["H1"]\n'
    )
    widths = []
    gather = Catalog.gather
    monkeypatch.setattr(Catalog, "gather", lambda self, wanted: widths.append(wanted.n_bins) or gather(self, wanted))
    data = cwslide.open_data(tmp_path / "sim.toml")
    assert "H1" in repr(data) and not widths
    loud = data.with_signal(star, snr=1000)
    assert loud.two_f(star) == pytest.approx(1000**2, rel=0.025)
    assert 0 < max(widths) < 700  # the star crosses 4700 bins
    widths.clear()
    assert loud.two_f(star, alpha=2.0, freq=100.001) < 1e4 and loud.two_f(star) > 9e5 and not widths


@pytest.mark.parametrize("is_stated", [False, True])
def test_an_added_signal_is_the_injectors_and_spares_missing_sfts(tmp_path, is_stated):
    noise = make_data(1, 100, 0.1, seed=2)
    noise[0].values[5] = 0
    data = cwslide.open_data(database(tmp_path / "a.h5", noise), sqrt_sn=ASD if is_stated else None)
    loud = data.with_signal(SOURCE.record)
    expected = make_data(1, 100, 0.1, [SOURCE], seed=2)[0].values
    expected[5] = 0
    assert np.abs(loud.sfts("H1").values - expected).max() < 1e-3 * np.abs(expected).max()
    assert np.array_equal(loud.sfts("H1", (100.02, 100.06)).values, loud.sfts("H1").values[:, 36:108])
    assert np.array_equal(data.sfts("H1").values, noise[0].values) and data.signals == []
    assert loud.signals[0]["snr"] == pytest.approx(loud.snr(SOURCE.record))
    again = data.with_signal(loud.signals[0], depth=10)
    assert again.signals[0]["h0"] == pytest.approx(ASD / 10, rel=0.03, abs=0)


def test_the_views_of_a_detector(tmp_path, monkeypatch):
    (h1,) = make_data(4, 100, 0.3, seed=3, detectors=["H1"])
    values = h1.values * np.where(np.arange(192) < 96, 1, 3).astype(np.float32)[:, None]
    values[:, 180] *= 5
    values[7] = np.nan
    data = cwslide.open_data(database(tmp_path / "a.h5", [SFTs(h1.header, values)]), freq=(100.05, 100.25))
    times, freq, sfts = data.sfts("H1")
    assert data.freq == pytest.approx((100.05, 100.25)) and data.span == (START, START + 4 * DAY)
    assert np.array_equal(times, starts(4)) and np.array_equal(freq, h1.header.freq[90:450])
    assert np.array_equal(sfts, values[:, 90:450], equal_nan=True)
    monkeypatch.setattr(strip_reader, "BATCH_BYTES", 8 * 192 * 100)  # so that the band is read in parts
    freq, asd = data.asd("H1")
    assert np.median(asd) == pytest.approx(ASD * np.sqrt(2 / (1 + 1 / 9)), rel=0.02, abs=0)
    assert freq[asd.argmax()] == pytest.approx(100.1) and asd.max() > 4 * np.median(asd)
    _, freq, power = data.spectrogram("H1", [100.11, 100.24] * u.Hz)
    assert freq[0] == pytest.approx(100.11)
    assert power.shape == (192, 234) and np.isnan(power[7]).all()
    assert [np.nanmean(half) for half in np.split(power, 2)] == pytest.approx([1, 1], abs=0.03)


def test_it_shows_itself_with_names_as_text(tmp_path):
    data = cwslide.open_data(simulated(tmp_path / "<b>.h5", 1, 100, 100.1)).with_signal(STAR, snr=12)
    for shown in (repr(data), data._repr_html_()):
        assert all(fact in shown for fact in ("48 SFTs of 1800 s", "100.0000 to 100.1000 Hz", "2019-04-01", "SNR 12.0"))
    assert "<b>" in repr(data) and "<b>" not in data._repr_html_()


def test_its_settings_a_copy_and_a_converted_file_are_the_same_data(lal_files, tmp_path):
    data = cwslide.open_data(lal_files, freq=(99.9, 100.2)).with_signal(STAR | ORBIT, snr=15)
    problem = open_problem({"data": data, "space": {"freq": 100.05}, "search": {"snr": 20}})
    assert problem.catalog is catalog_of(data) and problem.settings["data"]["signal"][0]["h0"] == data.signals[0]["h0"]
    save_config(tmp_path / "plan.toml", problem.config)
    assert open_problem(tmp_path / "plan.toml").settings == problem.settings
    cwslide.convert(data, tmp_path / "a.h5")
    copies = [
        cwslide.open_data(**data.settings),
        pickle.loads(pickle.dumps(data)),
        cwslide.open_data(tmp_path / "a.h5"),
    ]
    assert all(np.array_equal(copy.sfts("L1").values, data.sfts("L1").values) for copy in copies)
    assert cwslide.info(data)["bins"] == 540
    assert cwslide.fstat(data, **STAR, **ORBIT)["two_f"][0] == data.two_f(STAR | ORBIT, dirichlet_terms=32)


@pytest.mark.long
def test_a_search_of_a_dataset_finds_its_signal_and_can_be_reopened(tmp_path):
    noise = cwslide.open_data(simulated(tmp_path / "a.h5", 2, 99.9, 100.2))
    space = {"freq": [100.049, 100.051], "alpha": 1.0, "delta": 0.3, "f1dot": [-1e-9, 0], "ref_time": START + DAY}
    config = {"space": space, "search": {"snr": 20, "calibrate": False}, "stage": stage_list((2, 1))}
    result = cwslide.search(config | {"data": noise.with_signal(STAR, snr=25)}, tmp_path / "run", threads=1)
    (found,) = result.detections
    assert found["freq"] == pytest.approx(100.05, abs=4 * found["freq_error"])
    assert noise.mismatch(found, STAR) < 0.02
    assert cwslide.merge(tmp_path / "run", threads=1).detections == result.detections
    with pytest.raises(InputError, match=r"data\.signal changed"):
        cwslide.search(config | {"data": noise.with_signal(STAR, snr=26)}, tmp_path / "run", threads=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: data.two_f(alpha=1, freq=100), "needs delta"),
        (lambda data: data.two_f(STAR, Alpha=1), "Did you mean 'alpha'"),
        (lambda data: data.two_f(**SOURCE.record), r"pass it first, as in two_f\(star\)"),
        (lambda data: data.two_f({"alpha": 1, "delta": 0, "freq": 100, "fdot": 0}), "Did you mean 'f"),
        (lambda data: data.two_f(1.0), "Give a dict"),
        (lambda data: data.two_f(STAR, sky=(1, 2)), "Give a SkyCoord"),
        (lambda data: data.two_f(STAR, alpha=[1, 2], delta=[0, 0, 0]), r"alpha \(2,\), delta \(3,\)"),
        (lambda data: data.two_f(STAR, alpha=np.ones((10**5, 1)), delta=np.zeros(10**6)), "GB"),
        (lambda data: data.two_f(STAR, delta=[0, 45]), "45 deg"),
        (lambda data: data.two_f(STAR, freq=[100, np.nan]), "finite"),
        (lambda data: data.two_f(STAR, freq=[]), "empty"),
        (lambda data: data.two_f(STAR, freq=5 * u.s), "Hz"),
        (lambda data: data.two_f(STAR, freq=[100, 100.31]), "too narrow"),
        (lambda data: data.two_f(STAR, f1dot=[0, -6e-7]), "too long"),
        (lambda data: data.two_f(STAR, ref_time=[58574.6, START]), "MJD"),
        (lambda data: data.two_f(STAR, asini=[0, 1]), "period"),
        (lambda data: data.two_f(STAR | ORBIT, period=[2.3, DAY]), "speed of light"),
        (lambda data: data.two_f(STAR, segments=DAY), "not their length"),
        (lambda data: data.two_f(STAR, detectors="V1"), "from H1, L1"),
        (lambda data: data.two_f(STAR, span=(START - 9, START)), "No usable SFT"),
        (lambda data: data.snr(STAR), "needs h0"),
        (lambda data: data.snr(STAR, h0=1e24), "looks like an SNR"),
        (lambda data: data.mismatch(STAR, {"F0": 100}), "none of"),
        (lambda data: data.mismatch(STAR | {"freq": [100, 100.1]}, {"freq": [100] * 3}), "broadcast"),
        (lambda data: data.metric(STAR, coordinates=["asini"]), "Choose from"),
        (lambda data: data.with_signal(STAR), "one of h0, snr and depth"),
        (lambda data: data.with_signal(STAR, freq=50, snr=9), "outside their band"),
        (lambda data: data.asd("H1", (50, 51)), "cover only 99.8000 to 100.3000"),
        (lambda data: cwslide.fstat(data, **STAR, sqrt_sn=ASD), "open_data"),
        (lambda data: cwslide.fstat(data, **STAR, band=0.1, df=1e-9), "1e\\+08 frequencies"),
        (lambda data: cwslide.fstat(data, **STAR, asini=1.0), "period"),
        (lambda data: cwslide.open_data(data.settings["files"], sqrt_sn=1.0).two_f(STAR), "the H1 data's level"),
        (lambda data: cwslide.open_data(), "exactly one of files"),
    ],
)
def test_a_mistake_is_named(data, call, message):
    with pytest.raises(InputError, match=message):
        call(data)


def test_arrays_that_would_not_fit_in_memory_are_refused(tmp_path, monkeypatch):
    data = cwslide.open_data(simulated(tmp_path / "a.h5", 1, 100, 100.1))
    n_bytes = 8 * 48 * 180
    monkeypatch.setattr("os.sysconf", lambda name: 1 if name == "SC_PAGE_SIZE" else 2 * n_bytes - 1)
    for view in (data.sfts, data.spectrogram):
        with pytest.raises(InputError, match=r"6\.91e-05 GB"):
            view("H1")
        assert view("H1", (100, 100.099)).values.shape == (48, 179)


def test_a_signal_in_sfts_of_an_unknown_window_is_warned_of(tmp_path):
    (h1,) = make_data(0.2, 100, 0.1, seed=0, detectors=["H1"])
    path = database(tmp_path / "a.h5", [SFTs(replace(h1.header, window=0), h1.values)])
    with pytest.warns(InputWarning, match="do not record their window"):
        cwslide.open_data(path).with_signal(STAR, snr=10)
    assert "hann window" in repr(cwslide.open_data(path, window="hann"))


def test_a_band_that_the_data_partly_hold_is_warned_of(data):
    with pytest.warns(InputWarning, match="cover only"):
        assert data.sfts("H1", (100.2, 101)).freq[-1] < 100.3
    with warnings.catch_warnings(action="error"):
        data.sfts("H1", data.freq)


def test_an_interrupt_stops_a_long_map_promptly(data):
    def interrupt(*_):
        raise KeyboardInterrupt

    data.two_f(STAR)
    angles = np.linspace(-1, 1, 400)
    before = signal.signal(signal.SIGPROF, interrupt)
    began = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, 0.2)
    try:
        with pytest.raises(KeyboardInterrupt):
            data.two_f(STAR, alpha=angles, delta=angles[:, None], segments=100)  # which would take 10 s
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    assert time.process_time() - began < 1.5
    assert data.two_f(STAR) > 300


@pytest.mark.parametrize("count", [100, pytest.param(None, marks=pytest.mark.long)])
@pytest.mark.parametrize("method", ["two_f", "snr", "mismatch", "metric", "with_signal", "asd", "open_data"])
def test_any_wrong_value_is_used_or_refused_by_a_message(tmp_path, method, count):
    path = simulated(tmp_path / "a.h5", 0.25, 99.9, 100.2, detectors=["H1"])
    data = cwslide.open_data(path)
    function = cwslide.open_data if method == "open_data" else getattr(data, method)
    star = STAR | ORBIT | {"tp": None, "sky": None, "f2dot": 0, "f3dot": 0}
    signal = star | {"h0": 1e-24, "cosi": 0, "psi": 0}
    usual = {
        "two_f": star,
        "snr": signal,
        "mismatch": {"one": signal, "other": STAR | ORBIT},
        "metric": star,
        "with_signal": signal | {"snr": None, "depth": None, "file": None},
        "asd": {"detector": "H1"},
        "open_data": {"files": path},
    }[method]
    places = [(name,) for name in {**inspect.signature(function).parameters, **usual} if name != "parameters"]
    if method == "mismatch":
        places += [("other", name) for name in usual["other"]]

    def call(place, value):
        answer = function(**changed(usual, place, value))
        if isinstance(answer, cwslide.Dataset):
            answer = answer.sfts("H1").values
        assert np.isfinite(answer).all()

    assert crashes(call, cases(places, count)) == []


@pytest.mark.long
def test_threads_dask_jobs_and_a_saved_plan_agree_on_a_dataset(tmp_path):
    data = cwslide.open_data(simulated(tmp_path / "a.h5", 2, 99.8, 100.3), freq=(99.9, 100.2)).with_signal(STAR, snr=25)
    space = {"freq": [100.04, 100.06], "alpha": [0.9, 1.1], "delta": [0.2, 0.4], "f1dot": [-1e-9, 0]}
    config = {"data": data, "space": space, "search": {"snr": 20, "calibrate": False}, "stage": stage_list((2, 1))}
    expected = cwslide.search(config, threads=2).detections
    cwslide.plan(config, tmp_path / "plan.toml")
    for job in ("1/2", "2/2"):
        cwslide.search_job(config, tmp_path / "jobs", job, threads=1)
    with dask_cluster(tmp_path, 1) as (address, _):
        on_dask = cwslide.search(config, scheduler=address)
    others = [on_dask, cwslide.merge(tmp_path / "jobs"), cwslide.search(tmp_path / "plan.toml")]
    assert len(expected) == 1 and all(result.detections == expected for result in others)
