import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import cwslide
from cwslide import InputError
from cwslide.data.catalog import open_catalog
from cwslide.data.strain import Strain, make_sfts
from tests.helpers import SHARED, START, needs_shared

GWOSC = SHARED / "gwosc" / "H-H1_LOSC_4_V2-1126259446-32.hdf5"


def converted(data, path, **options):
    return open_catalog(cwslide.convert(data, path, overwrite=True, **options)).read(range(1 << 30))[0]


def psd(sfts):
    return 2 * np.mean(np.abs(sfts.values.astype(complex)) ** 2, axis=0) / sfts.header.t_sft


@needs_shared
def test_gwosc_sfts_match_scipy(tmp_path):
    with h5py.File(GWOSC) as file:
        freq, welch = signal.welch(file["strain/Strain"][:], 4096, "hann", 4 * 4096, 0, detrend=False)
    welch = welch[(freq >= 50) & (freq < 1000)]
    options = {"freq": (50, 1000), "t_sft": 4}
    assert np.allclose(
        psd(converted(GWOSC, tmp_path / "a.h5", taper=1, high_pass=0, **options)), welch, rtol=1e-5, atol=0
    )
    # With a narrow taper and the high-pass, only leakage from the instrument's lines tells the two apart.
    assert np.median(psd(converted(GWOSC, tmp_path / "a.h5", taper=0.05, **options)) / welch) == pytest.approx(
        1, abs=0.15
    )


def test_the_high_pass_keeps_seismic_noise_out_of_the_band(tmp_path):
    time = np.arange(200 * 512) / 512
    strain = 1e-21 * (np.random.default_rng(0).normal(size=len(time)) + 1e4 * np.sin(2 * np.pi * 3.3123 * time))
    options = {"freq": (100, 150), "t_sft": 100, "taper": 0, "detector": "H1", "start": START, "sample_rate": 512}
    filtered, raw = (psd(converted(strain, tmp_path / "a.h5", high_pass=cut, **options)).mean() for cut in (None, 0))
    assert filtered == pytest.approx(1e-42 / 256, rel=0.04, abs=0)  # 1e4 values: 4 sigma
    assert raw > 10 * filtered


@needs_shared
def test_nan_and_the_quality_mask_make_gaps(tmp_path):
    shutil.copyfile(GWOSC, tmp_path / "strain.hdf5")
    with h5py.File(tmp_path / "strain.hdf5", "r+") as file:
        file["strain/Strain"][5 * 4096 : 6 * 4096] = np.nan
        file["quality/simple/DQmask"][20] = 1  # data, but not of category 1
    made = converted(tmp_path / "strain.hdf5", tmp_path / "a.h5", freq=(100, 110), t_sft=4)
    assert (made.header.start - 1126259446).tolist() == [0, 6, 10, 14, 21, 25]


@needs_shared
@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_gwosc_file_is_refused_or_converted(tmp_path, seed):
    raw, rng = bytearray(GWOSC.read_bytes()), np.random.default_rng(seed)
    for at in rng.integers(0, 12_000, 8):
        raw[at] ^= 255
    (tmp_path / "strain.hdf5").write_bytes(raw[: rng.integers(len(raw))] if seed % 3 == 0 else raw)
    try:
        assert len(converted(tmp_path / "strain.hdf5", tmp_path / "a.h5", freq=(100, 110), t_sft=4).values) <= 8
    except InputError:
        assert not (tmp_path / "a.h5").exists()


def test_a_tone_from_an_array_or_from_gwpy_has_its_amplitude_and_phase(tmp_path):
    from gwpy.timeseries import TimeSeries

    strain = 1e-21 * np.cos(2 * np.pi * 100 * np.arange(120 * 512) / 512 + 0.3)
    options = {"freq": (99, 101), "t_sft": "1 min", "taper": 0}
    one = converted(strain, tmp_path / "a.h5", detector="L1", start=START, sample_rate=512, **options)
    other = converted(TimeSeries(strain, t0=START, sample_rate=512, name="L1:STRAIN"), tmp_path / "b.h5", **options)
    assert np.array_equal(one.values, other.values) and other.header.start.tolist() == [START, START + 60]
    assert np.allclose(one.values[:, 60], 1e-21 * 30 * np.exp(0.3j), rtol=2e-3, atol=0)
    with pytest.raises(InputError, match="detector and start and sample_rate"):
        converted(strain, tmp_path / "c.h5", **options)


@given(st.lists(st.integers(1, 199), max_size=5, unique=True), st.lists(st.integers(0, 199), max_size=3))
def test_sfts_do_not_depend_on_how_the_strain_is_cut_into_files(cuts, gaps):
    values = np.random.default_rng(0).normal(size=200)
    values[gaps] = np.nan

    def made(edges):
        pieces = [Strain("H1", START + a / 8, 8.0, values[a:b]) for a, b in zip(edges, [*edges[1:], 200], strict=True)]
        return [(sft.header.start[0], sft.values.tolist()) for sft in make_sfts(pieces, 2.0, range(1, 8), 1, 0)]

    assert made([0, *sorted(cuts)]) == made([0])
