"""SFTs from a time series of strain, and GWOSC's HDF5 files."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from cwslide.data.runs import true_runs
from cwslide.data.sfts import RECTANGULAR, TUKEY, Header, SFTs, to_ns, tukey_parameter
from cwslide.errors import InputError

_READ_SAMPLES = 1 << 22
_HIGH_PASS_ORDER = 10


@dataclass(frozen=True)
class Strain:
    """Evenly sampled strain, with NaN where it is missing."""

    detector: str
    start: float  # GPS
    sample_rate: float  # Hz
    values: np.ndarray


def is_gwosc(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    try:
        with h5py.File(path, "r", locking=False) as file:
            return "strain/Strain" in file
    except (OSError, KeyError, RuntimeError):
        return False  # whoever opens it next reports the damage


def gwosc_order(path: Path) -> tuple[str, float]:
    """The detector and the start time."""
    first = next(read_gwosc(path, ()))
    return first.detector, first.start


def read_gwosc(path: Path, flags: Iterable[str]) -> Iterator[Strain]:
    """A file's strain in pieces, with NaN in the seconds that lack any of the quality `flags`."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            data, quality = file["strain/Strain"], file["quality/simple"]
            if data.ndim != 1 or not 0 < data.size <= 1000 * file.id.get_filesize():
                raise ValueError(f"it claims {data.shape} samples")
            start, rate = float(data.attrs["Xstart"]), 1 / float(data.attrs["Xspacing"])
            name, known = file["meta/Detector"].asstr()[()], list(quality["DQShortnames"].asstr()[:])
            if unknown := [flag for flag in flags if flag not in known]:
                raise InputError(f"{path} has no quality flag {unknown[0]}. Choose from {', '.join(known)}.")
            bits = sum(1 << known.index(flag) for flag in set(flags))
            good = quality["DQmask"][:] & bits == bits
            for first in range(0, data.size, _READ_SAMPLES):
                values = data[first : first + _READ_SAMPLES].astype(float)
                values[~good[((first + np.arange(len(values))) / rate).astype(int)]] = np.nan
                yield Strain(name, start + first / rate, rate, values)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, TypeError, RuntimeError, ZeroDivisionError) as error:
        raise InputError(f"{path} is not a whole GWOSC strain file ({error}). Download it again.") from error


def window_code(taper: float) -> int:
    return TUKEY + round(5000 * taper) if round(5000 * taper) else RECTANGULAR


def make_sfts(pieces: Iterable[Strain], t_sft: float, bins: range, window: int, high_pass: float) -> Iterator[SFTs]:
    """As many SFTs as fit in each unbroken stretch. `pieces` go by detector, then by time, and may abut."""
    held: list[np.ndarray] = []  # the stretch's samples that are in no SFT yet
    name, rate, end = "", 0.0, -np.inf
    for piece in pieces:
        size = _samples_per_sft(piece.sample_rate, t_sft, bins)
        if piece.detector == name and piece.start < end - 0.01 / rate:
            raise InputError(f"The {name} strain at GPS {piece.start:.0f} is given twice. Give each time once.")
        abuts = (piece.detector, piece.sample_rate) == (name, rate) and abs(piece.start - end) < 0.01 / rate
        name, rate = piece.detector, piece.sample_rate
        stop = 0
        for first, stop in true_runs(np.isfinite(piece.values)):
            held = [*(held if abuts and first == 0 else []), piece.values[first:stop]]
            if (count := sum(map(len, held))) >= size:
                samples = np.concatenate(held)
                for at in range(0, count - size + 1, size):
                    start = to_ns(np.array([piece.start + (stop - count + at) / rate]))
                    header = Header(name, t_sft, bins.start, len(bins), start, window)
                    yield SFTs(header, _transform(samples[at : at + size], rate, header, high_pass))
                held = [samples[count - count % size :]]
        held = held if stop == len(piece.values) else []
        end = piece.start + len(piece.values) / rate


def _samples_per_sft(rate: float, t_sft: float, bins: range) -> int:
    size = round(rate * t_sft)
    if abs(size - rate * t_sft) > 1e-6:
        raise InputError(f"{t_sft:g} s is not a whole number of samples at {rate:g} Hz. Choose another t_sft.")
    if bins.stop > size // 2 + 1:
        raise InputError(f"Strain sampled at {rate:g} Hz holds nothing above {rate / 2:g} Hz. Lower freq.")
    return size


def _transform(samples: np.ndarray, rate: float, header: Header, high_pass: float) -> np.ndarray:
    """Seismic noise is thousands of times louder than the band, and would leak into it without a high-pass."""
    from scipy import fft, signal  # slow to import

    if high_pass:
        sections = signal.butter(_HIGH_PASS_ORDER, high_pass, "highpass", fs=rate, output="sos")
        samples = signal.sosfiltfilt(sections, samples, padlen=min(len(samples) - 1, int(20 * rate / high_pass)))
    window = signal.windows.tukey(len(samples), tukey_parameter(header.window), sym=False)
    spectrum = fft.rfft(samples * window)[header.first_bin : header.end_bin]
    return (spectrum / (rate * np.sqrt(np.mean(window**2)))).astype(np.complex64)[None]
