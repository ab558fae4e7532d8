"""`convert`: between SFT files and databases, and from strain to either."""

import itertools
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from cwslide.data import strain
from cwslide.data.database import VERSION, write_database
from cwslide.data.lal_format import encode_sfts, standard_name
from cwslide.data.output import atomic, refuse_existing, staging
from cwslide.data.sfts import Header, SFTs, bins_of, tukey_code
from cwslide.data.strain_files import StrainFile, detector_in, is_gwosc_channel, open_strain
from cwslide.errors import InputError, warn
from cwslide.pipeline.datasets.dataset import Data, Dataset, as_dataset, catalog_of, paths_of
from cwslide.pipeline.datasets.opening import data_paths
from cwslide.pipeline.settings.loading import Section, validate
from cwslide.pipeline.settings.values import Duration, FrequencyRange, Positive, Time, Window


def _flag_names(quality: Any) -> Any:
    """Return the flags of a text such as "DATA,CBC_CAT1" as a list."""
    if isinstance(quality, str):
        return [name.strip() for name in quality.split(",") if name.strip()]
    return quality


class _Request(Section):
    freq: FrequencyRange | None
    split: bool
    label: Annotated[str, Field(pattern="^[A-Za-z0-9]+$")]
    byte_order: Literal["little", "big"]
    t_sft: Duration
    taper: Annotated[float, Field(ge=0, le=1)]
    high_pass: Annotated[float, Field(ge=0)] | None
    quality: Annotated[list[str], BeforeValidator(_flag_names)]
    detector: Annotated[str, Field(pattern="^[A-Z][0-9]$")] | None
    start: Time | None
    sample_rate: Positive | None
    channel: str | None
    window: Window | None


def convert(
    data: Data | np.ndarray | Any,
    out: str | Path,
    *,
    freq: tuple[float, float] | None = None,
    split: bool = False,
    label: str = "cwslide",
    byte_order: str = "little",
    t_sft: float | str = 1800.0,
    taper: float = 0.001,
    high_pass: float | None = None,
    quality: Iterable[str] = ("DATA", "CBC_CAT1"),
    detector: str | None = None,
    start: float | str | None = None,
    sample_rate: float | None = None,
    channel: str | None = None,
    window: str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write SFTs to a database (`out` ends in .h5), one LAL file (.sft), or a folder of LAL files, and return those.

    `data` is SFT files, databases or a `Dataset`, cut to `freq` if that is given; `window` states one that they do not
    record. Or it is strain, which needs `freq`: GWOSC's or gwpy's HDF5 files, frames, a gwpy TimeSeries, or an array
    with its `detector`, `start` and `sample_rate`. `channel` picks one of a file's several. Strain is high-passed, cut
    into SFTs of `t_sft` round any NaN or second that lacks a `quality` flag, and given a Tukey `taper`.
    A folder gets a file for each detector, or with `split` for each SFT, with `label` in its standard name.
    """
    given = {name: value for name, value in locals().items() if name in _Request.model_fields}
    asked = validate(given, _Request, "convert")
    target = Path(out)
    if target.suffix in (".h5", ".hdf5", ".sft"):
        refuse_existing(target, overwrite)
    record: dict[str, Any] = {"format_version": VERSION, "config": asked.model_dump(exclude_none=True)}
    if isinstance(data, np.ndarray):
        record["converted"] = ["an array"]
        batches = _from_strain([_as_strain(data, asked)], asked)
    elif isinstance(data, Dataset):
        record["converted"] = [path.name for path in paths_of(data)]
        record["signals"] = data.signals
        batches = _from_sfts(data, asked)
    else:
        paths = data_paths(data)
        record["converted"] = [path.name for path in paths]
        opened = [open_strain(path, asked.channel) for path in paths]
        files = [file for file in opened if file]
        if 0 < len(files) < len(paths):
            raise InputError("The input mixes strain and SFTs. Convert the strain by itself first.")
        batches = _from_strain_files(files, asked) if files else _from_sfts(paths, asked)
        injected = _hardware_injections(files)
        if injected:
            record["hardware_injection_seconds"] = injected
    if target.suffix in (".h5", ".hdf5"):
        write_database(target, batches, record)
        return [target]
    return _write_lal(batches, target, asked, overwrite)


def _as_strain(array: Any, asked: _Request) -> strain.Strain:
    """Return an array as strain. A gwpy TimeSeries is an array that knows its start, its rate and its channel."""
    channel = str(getattr(array, "name", ""))
    known: dict[str, Any] = {
        "detector": asked.detector or detector_in(channel),
        "start": asked.start,
        "sample_rate": asked.sample_rate,
    }
    for key, attribute in [("start", "t0"), ("sample_rate", "sample_rate")]:
        if known[key] is None and hasattr(array, attribute):
            known[key] = float(getattr(array, attribute).value)
    missing = [name for name, value in known.items() if value is None]
    if missing:
        raise InputError(f"An array of strain needs its {' and '.join(missing)}. Pass that too.")
    if array.ndim != 1 or array.dtype.kind not in "fiu":
        raise InputError("Strain must be a real array of one dimension. Pass one detector's samples.")
    return strain.Strain(**known, values=np.asarray(array, float), is_gwosc=is_gwosc_channel(channel))


def _from_strain_files(files: list[StrainFile], asked: _Request) -> Iterator[SFTs]:
    def detector(file: StrainFile) -> str:
        name = detector_in(file.name) or asked.detector
        if name:
            return name
        raise InputError(f"{file.path} does not say which detector '{file.name}' is of. Give it, as in --detector H1.")

    ordered = sorted(files, key=lambda file: (detector(file), file.start))
    return _from_strain((piece for file in ordered for piece in file.read(detector(file), asked.quality)), asked)


def _hardware_injections(files: list[StrainFile]) -> dict[str, int]:
    """Return the seconds of each kind of hardware injection in the files, and warn of any."""
    seconds: Counter[str] = Counter()
    for file in files:
        seconds.update(file.injected_seconds())
    if seconds:
        listed = ", ".join(f"{kind} for {count} s" for kind, count in seconds.items())
        warn(
            f"The strain holds hardware injections: {listed}. They stay in the SFTs, and a search will find the "
            "continuous ones (CW). Check any detection against the run's list of them."
        )
    return dict(seconds)


def _from_sfts(data: Data, asked: _Request) -> Iterator[SFTs]:
    catalog = catalog_of(as_dataset(data)).with_window(asked.window)
    if not asked.freq:
        return catalog.batches()
    bins = bins_of(asked.freq, catalog.t_sft)
    if bins.start < catalog.bins.start or bins.stop > catalog.bins.stop:
        low = catalog.bins.start / catalog.t_sft
        high = catalog.bins.stop / catalog.t_sft
        raise InputError(f"The SFTs cover only {low:.4f} to {high:.4f} Hz. Keep freq within that.")
    return catalog.batches(bins)


def _from_strain(pieces: Iterable[strain.Strain], asked: _Request) -> Iterator[SFTs]:
    if asked.window:
        raise InputError("`window` describes SFTs that exist. For those made from strain, give `taper`.")
    if not asked.freq:
        raise InputError("SFTs from strain need a band. Give freq, as in --freq 100 101.")
    high_pass = high_pass_for(asked.freq[0], asked.high_pass)
    made = strain.make_sfts(pieces, asked.t_sft, bins_of(asked.freq, asked.t_sft), tukey_code(asked.taper), high_pass)
    first = next(made, None)
    if first is None:
        raise InputError(
            f"No unbroken stretch of good strain is {asked.t_sft:g} s long. Lower t_sft, or give more data."
        )
    return itertools.chain([first], made)


def high_pass_for(lowest: float, given: float | None, *, share: float = 0.7) -> float:
    """Return the high-pass filter's frequency, in Hz, for a band that starts at `lowest`.

    Unless it is given, it is that `share` of `lowest`. At 0.7 the filter leaves 99.9% of the band's amplitude.
    """
    if given is None:
        return share * lowest
    if given > lowest:
        raise InputError(f"high_pass, {given:g} Hz, would remove part of the band. Put it below {lowest:g} Hz.")
    return given


def _write_lal(batches: Iterable[SFTs], target: Path, asked: _Request, overwrite: bool) -> list[Path]:
    """Write LAL's SFT files, and return their paths. All are finished in a staging folder before any is in place."""
    is_one_file = target.suffix == ".sft"
    order = "<" if asked.byte_order == "little" else ">"

    def file_key(sft: SFTs) -> tuple[str, int]:
        return sft.header.detector, sft.header.start_ns[0] if asked.split else 0

    destinations: dict[Path, Path] = {}
    with staging(target.parent if is_one_file else target) as folder:
        for _, group in itertools.groupby(_one_by_one(batches), file_key):
            if is_one_file and destinations:
                raise InputError(f"One SFT file holds one detector, unsplit. Give a folder instead of {target}.")
            staged = folder / str(len(destinations))
            headers: list[Header] = []
            with staged.open("wb") as file:
                for sft in group:
                    file.writelines(encode_sfts(sft, order))
                    headers.append(sft.header)
            name = standard_name(headers[0], headers[-1], len(headers), asked.label)
            destinations[staged] = target if is_one_file else target / name
            refuse_existing(destinations[staged], overwrite)
        for staged, path in destinations.items():
            with atomic(path) as partial:
                shutil.move(staged, partial)
    return list(destinations.values())


def _one_by_one(batches: Iterable[SFTs]) -> Iterator[SFTs]:
    """Yield each SFT by itself. Those with NaN stand for missing data, and LAL's format forbids them."""
    for batch in batches:
        header = batch.header
        for row in np.flatnonzero(np.isfinite(batch.values).all(axis=1)):
            one = slice(row, row + 1)
            yield SFTs(replace(header, start_ns=header.start_ns[one], comments=header.comments[one]), batch.values[one])
