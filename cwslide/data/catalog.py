"""A data set: any mix of SFT files and databases, joined in time and frequency and read by band."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from cwslide.data.database import scan_database
from cwslide.data.sfts import (
    NS,
    Header,
    SFTs,
    StoredSFTs,
    WindowCode,
    batch_rows,
    tukey_parameter,
    window_code,
    window_name,
)
from cwslide.data.strips import Strip
from cwslide.errors import InputError


@dataclass(frozen=True)
class Catalog:
    """A data set: one joined header for each detector, and the stored pieces that hold the values."""

    headers: tuple[Header, ...]
    pieces: tuple[StoredSFTs, ...]

    @property
    def t_sft(self) -> float:
        """The length of every SFT, in seconds."""
        return self.headers[0].t_sft

    @property
    def bins(self) -> range:
        """The bins that every detector has."""
        return common_bins(self.headers)

    @property
    def span(self) -> tuple[float, float]:
        """The GPS times of the first SFT's start and the last one's end."""
        return time_span(self.headers)

    @property
    def warnings(self) -> list[str]:
        """What a user should be told about these data."""
        unknown = [header.detector for header in self.headers if header.window == WindowCode.UNKNOWN]
        if not unknown:
            return []
        return [
            f"The {' and '.join(unknown)} SFTs do not record their window, so it is taken as rectangular. With a Hann "
            'window a signal has a third less power. State it, as in window = "hann" or "tukey 0.001".'
        ]

    def with_window(self, name: str | None) -> "Catalog":
        """Return the catalog with the window that a user states, for SFTs that do not record theirs."""
        if name is None:
            return self
        code = window_code(name)
        for header in self.headers:
            if header.window != WindowCode.UNKNOWN and tukey_parameter(header.window) != tukey_parameter(code):
                raise InputError(
                    f"The {header.detector} SFTs record their window as {window_name(header.window)}, not {name}. "
                    "Remove `window`."
                )
        return replace(self, headers=tuple(replace(header, window=header.window or code) for header in self.headers))

    def with_ephemeris(self, ephemeris: str | None) -> "Catalog":
        """Return the catalog with the ephemeris that a user states, which all its SFTs then carry."""
        if ephemeris is None:
            return self
        return replace(self, headers=tuple(replace(header, ephemeris=ephemeris) for header in self.headers))

    def read(self, bins: range) -> list[SFTs]:
        """Return each detector's SFTs, cut to those of `bins` that the data hold."""
        held = range(max(bins.start, self.bins.start), min(bins.stop, self.bins.stop))
        return [self.read_part(header, slice(None), held) for header in self.headers]

    def batches(self, bins: range | None = None) -> Iterator[SFTs]:
        """Yield all the SFTs, whole or cut to `bins`, a bounded number at a time."""
        for header in self.headers:
            wanted = bins or range(header.first_bin, header.end_bin)
            for rows in batch_rows(len(header.start_ns), len(wanted)):
                yield self.read_part(header, rows, wanted)

    def read_strip(self, strip: Strip, spare_bins: int) -> list[SFTs]:
        """Return each detector's SFTs along a strip, with `spare_bins` on both sides where the data have them."""
        return [self.gather(strip.cut(header, self.bins, spare_bins)) for header in self.headers]

    def read_part(self, header: Header, rows: slice, bins: range) -> SFTs:
        """Return some rows and bins of the SFTs that `header` describes."""
        return self.gather(replace(header.take(rows), first_bin=bins.start, n_bins=len(bins)))

    def gather(self, wanted: Header) -> SFTs:
        """Return the SFTs that a header describes, from every piece that has any of their values."""
        times = wanted.start_ns
        values = np.zeros((len(times), wanted.n_bins), np.complex64)
        for piece in self.pieces:
            if piece.header.detector != wanted.detector:
                continue
            first, stop = np.searchsorted(times, [piece.header.start_ns[0], piece.header.start_ns[-1] + 1])
            if first < stop:
                _copy_from(piece, wanted.take(slice(first, stop)), values[first:stop])
        return SFTs(wanted, values)


def _copy_from(piece: StoredSFTs, wanted: Header, values: np.ndarray) -> None:
    """Fill in those of the `values` [SFT, column] of some SFTs that a piece holds."""
    held = piece.header

    def rows_held(times: np.ndarray) -> slice:
        return slice(*np.searchsorted(held.start_ns, [times[0], times[-1] + 1]))

    if wanted.end_bin <= held.first_bin or held.end_bin <= wanted.first_bin:
        return
    if wanted.is_slanted and piece.read_strip:
        values[:] = piece.read_strip(rows_held(wanted.start_ns), wanted)
        return
    for rows, part in wanted.level_parts():
        low = max(part.first_bin, held.first_bin)
        high = min(part.end_bin, held.end_bin)
        stored = rows_held(part.start_ns)
        if low < high and stored.start < stored.stop:
            its_rows = rows.start + np.searchsorted(part.start_ns, held.start_ns[stored])
            columns = slice(low - part.first_bin, high - part.first_bin)
            values[its_rows, columns] = piece.read(stored, slice(low - held.first_bin, high - held.first_bin))


def common_bins(headers: Sequence[Header]) -> range:
    """Return the bins that all the headers have."""
    return range(max(header.first_bin for header in headers), min(header.end_bin for header in headers))


def time_span(headers: Sequence[Header]) -> tuple[float, float]:
    """Return the GPS times of the first SFT's start and the last one's end."""
    start = min(header.start[0] for header in headers)
    end = max(header.start[-1] + header.t_sft for header in headers)
    return float(start), float(end)


def open_catalog(paths: Sequence[Path]) -> Catalog:
    """Return the data set that some SFT files and databases form. Their values are read later, by band."""
    return join([piece for path in paths for piece in _scan(path)])


def _scan(path: Path) -> list[StoredSFTs]:
    """Return what one file holds.

    A new format of SFTs is recognised here, and before the others: any HDF5 file is taken for a database, and any other
    file for LALSuite's.
    """
    try:
        if h5py.is_hdf5(path):
            return scan_database(path)
        from cwslide.data.lal_format import scan_sft_file  # loads numba, which a database does not need

        return [scan_sft_file(path)]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the file.") from error


def join(pieces: Sequence[StoredSFTs]) -> Catalog:
    """Return the catalog of some pieces, after checking that they form one data set."""
    if not pieces:
        raise InputError("The data hold no SFTs. Check the files.")
    for piece in pieces:
        if piece.header.t_sft != pieces[0].header.t_sft:
            raise InputError(
                f"{pieces[0].path} has SFTs of {pieces[0].header.t_sft:g} s and {piece.path} of "
                f"{piece.header.t_sft:g} s. Use SFTs of one length."
            )
    headers = []
    for detector in sorted({piece.header.detector for piece in pieces}):
        headers.append(_join_detector([piece for piece in pieces if piece.header.detector == detector]))
    catalog = Catalog(tuple(headers), tuple(pieces))
    if not catalog.bins:
        raise InputError("The SFTs have no frequency in common. Give files of the same band.")
    return catalog


def _join_detector(pieces: list[StoredSFTs]) -> Header:
    """Return one header for a detector's pieces. Its band is the one that every SFT covers."""
    pieces = sorted(pieces, key=lambda piece: piece.header.first_bin)
    window = _common_window(pieces)
    times = _all_times(pieces)
    # Going up in frequency, each SFT's band must be continued exactly where it ended.
    first_bin = np.full(len(times), -1)
    end_bin = np.full(len(times), -1)
    comments = np.full(len(times), "", object)
    for piece in pieces:
        header = piece.header
        if (np.diff(header.start_ns) <= 0).any():
            raise InputError(f"{piece.path}: the {header.detector} times do not increase. Make it again.")
        rows = np.searchsorted(times, header.start_ns)
        is_new = first_bin[rows] < 0
        _check_abutting(piece, np.where(is_new, header.first_bin, end_bin[rows]))
        first_bin[rows[is_new]] = header.first_bin
        end_bin[rows] = header.end_bin
        if header.comments:
            comments[rows[is_new]] = np.array(header.comments, object)[is_new]
    return replace(
        pieces[0].header,
        first_bin=int(first_bin.max()),
        n_bins=int(end_bin.min() - first_bin.max()),
        start_ns=times,
        window=window,
        comments=tuple(comments),
        lal_version=min(piece.header.lal_version for piece in pieces),
    )


def _common_window(pieces: list[StoredSFTs]) -> int:
    """Return the one window that the pieces record, if any does."""
    known = {piece.header.window for piece in pieces} - {WindowCode.UNKNOWN}
    if len(known) > 1:
        names = " and ".join(window_name(window) for window in sorted(known))
        raise InputError(f"The {pieces[0].header.detector} SFTs mix {names} windows. Use SFTs with one window.")
    return known.pop() if known else WindowCode.UNKNOWN


def _all_times(pieces: list[StoredSFTs]) -> np.ndarray:
    """Return each start time once, in nanoseconds. The SFTs may overlap by no more than 1 us of rounding."""
    header = pieces[0].header
    times = np.unique(np.concatenate([piece.header.start_ns for piece in pieces]))
    overlaps = np.flatnonzero(np.diff(times) < header.t_sft * NS - 1000)
    if overlaps.size:
        first, second = times[overlaps[0] : overlaps[0] + 2] / NS
        raise InputError(
            f"The {header.detector} SFTs at GPS {first:.0f} and {second:.0f} overlap in time, so their noise "
            "would count twice. Use SFTs that do not overlap."
        )
    return times


def _check_abutting(piece: StoredSFTs, next_bin: np.ndarray) -> None:
    """Check that a piece starts at the bin [SFT] that each of its SFTs needs next."""
    header = piece.header
    repeated = next_bin > header.first_bin
    if repeated.any():
        raise InputError(
            f"{piece.path} duplicates the {header.detector} SFT at GPS {header.start[repeated][0]:.0f}, "
            "which another file also holds. Give each SFT once."
        )
    if (next_bin < header.first_bin).any():
        raise InputError(
            f"The {header.detector} data have a hole in frequency below {header.freq[0]:.4f} Hz, where "
            f"{piece.path} starts. Add the missing slice, or give the files on one side of it."
        )
