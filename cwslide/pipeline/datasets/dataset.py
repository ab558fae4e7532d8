"""`open_data`, and the `Dataset` that it returns."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.noise import NoiseLevel
from cwslide.data.sfts import Header
from cwslide.demod.dirichlet import DEFAULT_TERMS
from cwslide.demod.whitened import Preprocessing
from cwslide.errors import InputError, warn
from cwslide.pipeline.datasets import overview, response, two_f, views
from cwslide.pipeline.datasets.added_signals import with_sources
from cwslide.pipeline.datasets.injections import Injection, expand_file, scaled
from cwslide.pipeline.datasets.opening import (
    absolute_from,
    bins_within,
    data_paths,
    keys_naming,
    listed_lines,
    stored_catalog,
)
from cwslide.pipeline.datasets.selection import Selection, detector_index
from cwslide.pipeline.datasets.strip_reader import StripReader
from cwslide.pipeline.datasets.templates import AMPLITUDE, PHASE, Templates, check_shapes, named_values, templates_of
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.loading import Section, validate
from cwslide.pipeline.settings.search_config import DataSection
from cwslide.pipeline.settings.sim_config import SignalSection
from cwslide.pipeline.settings.values import FrequencyRange
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import SPINS

Detectors = str | Sequence[str] | None
Pair = Sequence[Any] | None  # (low, high), as numbers, text or astropy's values


class _Band(Section):
    freq: FrequencyRange | None


class Dataset:
    """SFTs that are open for questions. `open_data` makes one.

    It reads only the bins that a question needs, and keeps the latest. It never changes, and it stands for [data] in
    the settings of `search`, `plan`, `campaign` and the other jobs.

    A star's parameters are keywords: `alpha` and `delta` (or `sky`, a SkyCoord), `freq`, `f1dot`, `f2dot`, `f3dot` and
    `ref_time`, which defaults to the middle of the data; and in a binary `asini`, `period`, `tasc` or `tp`, `ecc` and
    `argp`. They are in radians, hertz and GPS seconds, or are astropy's values. Arrays broadcast. A record such as a
    detection, passed first as `star`, gives those that are not named.

    `detectors`, such as "H1", and `span`, a range of GPS time, make a method use only that part of the data.
    """

    def __init__(self, section: DataSection, stored: StripReader, injections: Sequence[Injection] = ()) -> None:
        sources = [injection.source for injection in injections]
        records: list[Record] = [source.record for source in sources]
        signals = [SignalSection.model_construct(**record) for record in records]
        self._section = section.model_copy(update={"signal": signals or None})
        self._injections = tuple(injections)
        self._stored = stored  # without the added signals, so that they do not count as noise in an SNR
        self._reader = stored
        if sources:
            catalog = with_sources(stored.catalog, sources, stored.is_noise_free)
            self._reader = StripReader(catalog, stored.preprocessing)

    def __repr__(self) -> str:
        return overview.as_text(overview.facts_of(self._section, self._stored.catalog, self._injections))

    def _repr_html_(self) -> str:
        return overview.as_html(overview.facts_of(self._section, self._stored.catalog, self._injections))

    @property
    def detectors(self) -> tuple[str, ...]:
        """The names of the detectors."""
        return tuple(header.detector for header in self._stored.catalog.headers)

    @property
    def span(self) -> tuple[float, float]:
        """The GPS times at which the data start and end."""
        return self._stored.span

    @property
    def t_sft(self) -> float:
        """The length of each SFT, in seconds."""
        return self._stored.catalog.t_sft

    @property
    def freq(self) -> tuple[float, float]:
        """The band of the SFTs in Hz, from the first bin up to but not including the second frequency."""
        bins = self._stored.catalog.bins
        return bins.start / self.t_sft, bins.stop / self.t_sft

    @property
    def signals(self) -> list[Record]:
        """The signals that were added, each with all its parameters, its `h0` and its `snr`."""
        return [injection.record for injection in self._injections]

    @property
    def settings(self) -> Record:
        """The keys of [data] that give these data again, with absolute paths."""
        return self._section.model_dump(mode="json", exclude_defaults=True)

    def two_f(
        self,
        star: Any = None,
        *,
        segments: int = 1,
        detectors: Detectors = None,
        span: Pair = None,
        method: str | None = None,
        dirichlet_terms: int = DEFAULT_TERMS,
        **parameters: Any,
    ) -> Any:
        """Return the F-statistic 2F at a template, or an array of it at arrays of templates.

            2F = 2 (B |Fa|^2 + A |Fb|^2 - 2 C Re(Fa Fb*)) / (A B - C^2)

        Its mean is 4 in noise, plus the SNR squared of a signal. With `segments`, it is the sum over that many equal
        stretches of time. `method` is "resample" or "dirichlet", by default the faster. The Dirichlet kernel reads
        `dirichlet_terms` bins of each SFT, and loses about 0.2 / dirichlet_terms of a signal's 2F. The default is
        that of a search's stages and of LALSuite; `fstat` reads twice as many. A detection's 2F is of the fitted
        signal with a wider kernel, so it is often a few percent higher.
        """
        given = {"segments": segments, "detectors": detectors, "span": span}
        options = validate(given | {"method": method, "dirichlet_terms": dirichlet_terms}, two_f.Options, "two_f")
        templates = self._checked(star, parameters, PHASE, "two_f")
        return two_f.two_f(self._reader, templates, options)[()]

    def snr(self, star: Any = None, *, detectors: Detectors = None, span: Pair = None, **parameters: Any) -> Any:
        """Return the optimal SNR in these data of a signal with the amplitude `h0`, or an array of it.

            SNR^2 = sum over the SFTs of (F+^2 A+^2 + Fx^2 Ax^2) t_sft / S

        A+ is h0 (1 + cosi^2) / 2, Ax is h0 cosi, and S is the noise's PSD where the detector sees the signal. `cosi`
        and `psi` default to 0, as in `with_signal`. The mean of 2F at the signal's template is 4 + SNR^2.
        """
        selection = validate({"detectors": detectors, "span": span}, Selection, "snr")
        signals = self._checked(star, parameters, (*PHASE, *AMPLITUDE), "snr")
        if "h0" not in signals.values:
            raise InputError("snr needs h0, the signal's strain amplitude. Add that.")
        return response.snr(self._stored, signals, selection)[()]

    def mismatch(
        self, one: Any, other: Any, segments: int = 1, *, detectors: Detectors = None, span: Pair = None
    ) -> Any:
        """Return the share of the 2F of a signal at `one` that is lost at the template `other`, or an array of it.

            mismatch = 1 - 2F(other) / 2F(one)

        That is for a signal without noise, and holds however far apart they are. Each is a dict of parameters or a row
        of a table. What `other` leaves out is as in `one`. If `one` has no `cosi`, both 2F are averaged over the star's
        orientations.
        """
        selection = validate({"segments": segments, "detectors": detectors, "span": span}, Selection, "mismatch")
        signals = self._checked(one, {}, (*PHASE, "cosi", "psi"), "mismatch")
        changes = named_values(other, {}, PHASE, "mismatch")
        if not changes:
            raise InputError(f"mismatch: the other template has none of {', '.join(PHASE)}. Give those that differ.")
        templates = templates_of(named_values(one, changes, PHASE, "mismatch"), self.span, "mismatch")
        check_shapes({"one": signals.shape, "other": templates.shape}, "mismatch")
        return response.mismatch(self._stored, signals, templates, selection)[()]

    def metric(
        self,
        star: Any = None,
        *,
        coordinates: Sequence[str] = ("freq", "f1dot", "alpha", "delta"),
        segments: int = 1,
        detectors: Detectors = None,
        span: Pair = None,
        **parameters: Any,
    ) -> np.ndarray:
        """Return the metric g [..., i, j] of 2F at a star, for steps dx in the named `coordinates`.

            mismatch = g_ij dx_i dx_j

        That is `mismatch` to second order, so it holds while it is well under 1. The errors of a signal's fitted
        coordinates have the covariance (SNR^2 g)^-1.
        """
        selection = validate({"segments": segments, "detectors": detectors, "span": span}, Selection, "metric")
        signals = self._checked(star, parameters, (*PHASE, "cosi", "psi"), "metric")
        allowed = ["alpha", "delta", *SPINS, *(ORBIT if signals.is_binary else ())]
        names = np.ravel(np.array(coordinates, object)).tolist()
        if not names or not all(isinstance(name, str) and name in allowed for name in names):
            raise InputError(f"metric: coordinates is {coordinates!r}. Choose from {', '.join(allowed)}.")
        return response.metric(self._stored, signals, names, selection)

    def with_signal(self, star: Any = None, **parameters: Any) -> "Dataset":
        """Return a new Dataset that also holds a signal. It is added as the SFTs are read, and no file changes.

        The parameters are those of a simulation's [[signal]]: the star's; one of `h0`, `snr` and `depth`; and `cosi`,
        `psi` and `phi0`, which default to 0. Or `file` names a .par or .cff file of sources.
        """
        given = named_values(star, parameters, list(SignalSection.model_fields), "with_signal")
        return self._with_sections([validate(given, SignalSection, "with_signal")], Path())

    def sfts(self, detector: str, freq: Pair = None) -> views.TimeFrequency:
        """Return a detector's `times`, `freq` and `values` [SFT, bin], in all its bins or in a range `freq` in Hz.

        The times are GPS, at each SFT's start. The values are complex, in strain seconds, as LALSuite has them.
        """
        header, bins = self._part(detector, freq, "sfts")
        return views.values_in(self._reader.catalog, header, bins)

    def spectrogram(self, detector: str, freq: Pair = None) -> views.TimeFrequency:
        """Return what `sfts` does, but with the power 2 |X|^2 / (S t_sft) as its values, whose mean is 1 in noise.

        S is `sqrt_sn` squared, or else a running median of each SFT, in which a narrow line still stands out.
        """
        header, bins = self._part(detector, freq, "spectrogram")
        return views.spectrogram(self._reader.catalog, header, bins, self._section.sqrt_sn)

    def asd(self, detector: str, freq: Pair = None) -> views.Spectrum:
        """Return the `freq` of a detector's bins, and as `values` their amplitude spectral density in Hz^-1/2.

        Each SFT's power 2 |X|^2 / t_sft is averaged with its noise weight, as 2F weights it. Lines are kept.
        """
        header, bins = self._part(detector, freq, "asd")
        return views.mean_asd(self._reader.catalog, header, bins, self._section.sqrt_sn)

    def _checked(self, star: Any, parameters: Record, known: Sequence[str], caller: str) -> Templates:
        """Return the templates that a method's arguments describe, after checking that the data can serve them."""
        templates = templates_of(named_values(star, parameters, known, caller), self.span, caller)
        self._stored.check(templates)
        return templates

    def _part(self, detector: str, freq: Pair, caller: str) -> tuple[Header, range]:
        catalog = self._reader.catalog
        header = catalog.headers[detector_index(detector, self.detectors)]
        band = validate({"freq": freq}, _Band, caller).freq
        return header, bins_within(catalog, band) if band else catalog.bins

    def _with_sections(self, sections: Sequence[SignalSection], folder: Path) -> "Dataset":
        """Return the dataset with some [[signal]] sections added. Their files are relative to `folder`."""
        stored = self._stored
        for warning in stored.catalog.warnings:
            warn(warning)
        exposures_of = partial(response.exposures_along, stored)
        singles = [single for section in sections for single in expand_file(section, folder)]
        added = [scaled(single, stored.catalog.headers, exposures_of, not stored.is_noise_free) for single in singles]
        return Dataset(self._section, stored, [*self._injections, *added])


Data = str | Path | Iterable[str | Path] | Dataset  # SFT files and databases, as paths, globs or list:FILE; or open


def open_data(
    files: str | Path | Iterable[str | Path] | None = None,
    *,
    freq: Pair = None,
    simulation: str | Path | None = None,
    sqrt_sn: NoiseLevel = None,
    lines: Any = None,
    window: str | None = None,
    ephemeris: str | Path | None = None,
    signal: Sequence[Record] | None = None,
) -> Dataset:
    """Open SFTs, and return them as a `Dataset`. Their values are read later, and only as they are needed.

    `files` is a path, a glob or a list of them, or a simulation's TOML file. `freq` keeps only that band of the SFTs,
    as (low, high) in Hz. The rest are the keys of a search's [data].
    """
    keys = {name: value for name, value in locals().items() if name != "files" and value is not None}
    if files is not None:
        if simulation is not None:
            raise InputError("open_data: files and simulation both name the data. Keep one.")
        keys |= keys_naming(data_paths(files))
    return open_section(validate(keys, DataSection, "open_data"), Path())


def open_section(section: DataSection, folder: Path) -> Dataset:
    """Return the dataset of [data], whose `files` are no longer patterns. Its paths are relative to `folder`."""
    section = section.with_paths(absolute_from(folder))
    catalog = stored_catalog(section)
    preprocessing = Preprocessing(section.sqrt_sn, listed_lines(section, catalog), drops_outliers=not section.sqrt_sn)
    dataset = Dataset(section, StripReader(catalog, preprocessing))
    return dataset._with_sections(section.signal, folder) if section.signal else dataset


def as_dataset(data: Data) -> Dataset:
    """Return a public function's argument `data` as a Dataset."""
    return data if isinstance(data, Dataset) else open_data(data_paths(data))


def section_of(dataset: Dataset) -> DataSection:
    """Return a dataset's [data], with absolute paths, and with each signal's h0."""
    return dataset._section


def reader_of(dataset: Dataset) -> StripReader:
    """Return the reader of a dataset's SFTs, which has its catalog."""
    return dataset._reader


def catalog_of(dataset: Dataset) -> Catalog:
    """Return the catalog of a dataset's SFTs, with any signals added."""
    return dataset._reader.catalog


def paths_of(dataset: Dataset) -> list[Path]:
    """Return a dataset's SFT files, or its simulation's TOML file."""
    section = dataset._section
    return [Path(name) for name in section.files or [section.simulation or ""]]
