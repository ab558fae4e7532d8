"""A simulation's sources: from their settings or files to a `Source` of the strength that was asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cwslide.data.catalog import common_bins, time_span
from cwslide.data.sfts import Header
from cwslide.errors import InputError, warn
from cwslide.pipeline.datasets.background import Background
from cwslide.pipeline.datasets.plausibility import check_h0, doubt_epoch
from cwslide.pipeline.settings.loading import validate
from cwslide.pipeline.settings.orbit_config import OrbitKeys
from cwslide.pipeline.settings.readers.source_files import read_sources
from cwslide.pipeline.settings.sim_config import STRENGTHS, SignalSection, SimConfig
from cwslide.signals.geometry import Geometry, locate_middles
from cwslide.signals.injector import snr_squared
from cwslide.signals.orbit import timing
from cwslide.signals.source import Source, spin_shift

Exposures = Callable[[Source], list[np.ndarray]]  # gives each detector's t_sft / S [SFT] where it sees a source


@dataclass(frozen=True)
class Injection:
    """A source, with its optimal SNR in the data and the noise level at its frequency."""

    source: Source
    snr: float
    sqrt_sn: float  # the root of the harmonic mean of the SFTs' PSDs

    @property
    def record(self) -> dict[str, float]:
        """All of that by name, as a database records it."""
        return self.source.record | {"snr": self.snr, "sqrt_sn": self.sqrt_sn}


def injections_of(settings: SimConfig, folder: Path, background: Background) -> list[Injection]:
    """Return every source of a simulation, scaled against its background."""
    headers = background.headers

    def exposures_of(source: Source) -> list[np.ndarray]:
        freq = float(_frequencies(source, headers).mean())
        return [headers[0].t_sft / asd**2 for asd in background.asd_at(freq)]

    sections = [section for given in settings.signal for section in expand_file(given, folder)]
    return [scaled(section, headers, exposures_of, settings.noise) for section in sections]


def expand_file(section: SignalSection, folder: Path) -> list[SignalSection]:
    """Return a section for each source of a section's file. The section's own keys override the file's."""
    if not section.file:
        return [section]
    path = folder / section.file
    given = section.model_dump(exclude_unset=True, exclude={"file"})
    return [validate(overridden(source, given), SignalSection, str(path)) for source in read_sources(path)]


def overridden(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a source's keys, with some given anew. A given key displaces its alternatives, as `snr` does `h0`."""
    displaced: set[str] = set()
    for alternatives in (STRENGTHS, ("tasc", "tp")):
        if given.keys() & alternatives:
            displaced.update(alternatives)
    if "sky" in given:
        displaced.update(("alpha", "delta"))
    kept = {key: value for key, value in defaults.items() if key not in displaced}
    return kept | dict(given)


def scaled(section: SignalSection, headers: Sequence[Header], exposures_of: Exposures, has_noise: bool) -> Injection:
    """Return a section's source at the strength asked for. Its SNR counts only the SFTs that hold its frequency."""
    t_sft = headers[0].t_sft
    source = _unit_source(section, time_span(headers))
    _check_comes_into_band(source, headers)
    exposures = exposures_of(source)
    middles = [locate_middles(header) for header in headers]
    unit_snr = _network_snr(source, middles, exposures)
    if not unit_snr:
        raise InputError(
            f"The data hold no noise near {source.freq:g} Hz to scale a signal by. Give its level as sqrt_sn, and "
            "keep the signal clear of any listed line."
        )
    exposure = np.concatenate(exposures)
    sqrt_sn = float(np.sqrt(t_sft / exposure[exposure > 0].mean()))

    if section.depth is not None:
        h0 = sqrt_sn / section.depth
    elif section.snr is not None:
        h0 = section.snr / unit_snr
    else:
        h0 = section.h0 or 0.0
        check_h0(h0, sqrt_sn, has_noise)

    in_band = [
        np.where(_is_in_band(source, header, middle), own, 0.0)
        for header, middle, own in zip(headers, middles, exposures, strict=True)
    ]
    snr = h0 * _network_snr(source, middles, in_band)
    if snr < 0.99 * h0 * unit_snr:
        warn(
            f"The signal at {source.freq:g} Hz leaves the band of the data, {_show_band(headers)}, for part of the "
            f"time. Its SNR in them is {snr:.1f}, not {h0 * unit_snr:.1f}. Widen the band to hold it all."
        )
    return Injection(replace(source, h0=h0), snr, sqrt_sn)


def _unit_source(section: SignalSection, span: tuple[float, float]) -> Source:
    """Return a section's source with an h0 of 1. Its `ref_time` is the middle of the data, unless it is given."""
    for key in ("ref_time", "tasc", "tp"):
        doubt_epoch(key, getattr(section, key), span)
    values = section.model_dump(exclude={"file", *STRENGTHS, *OrbitKeys.model_fields}, exclude_none=True)
    return Source.of_record({"ref_time": (span[0] + span[1]) / 2} | values | section.checked_orbit())


def _frequencies(source: Source, headers: Sequence[Header]) -> np.ndarray:
    """Return a source's own frequency in Hz, at a few times spread evenly through the data."""
    elapsed = np.linspace(*time_span(headers), 9) - source.ref_time
    return spin_shift(elapsed)[:, 0] @ source.spins


def _check_comes_into_band(source: Source, headers: Sequence[Header]) -> None:
    t_sft = headers[0].t_sft
    bins = common_bins(headers)
    freq = _frequencies(source, headers)
    is_below = freq.max() * (1 + source.top_doppler) < bins[0] / t_sft
    is_above = freq.min() * (1 - source.top_doppler) > bins[-1] / t_sft
    if is_below or is_above:
        raise InputError(
            f"A signal is at {freq.mean():.7g} Hz during the data, outside their band of {_show_band(headers)}. "
            "Check its freq, spin-down and ref_time, or move the band."
        )


def _show_band(headers: Sequence[Header]) -> str:
    bins = common_bins(headers)
    return f"{bins[0] / headers[0].t_sft:g} to {bins[-1] / headers[0].t_sft:g} Hz"


def _network_snr(source: Source, middles: list[Geometry], exposures: list[np.ndarray]) -> float:
    squares = [snr_squared(source, middle, exposure) for middle, exposure in zip(middles, exposures, strict=True)]
    return float(np.sqrt(sum(squares)))


def _is_in_band(source: Source, header: Header, middle: Geometry) -> np.ndarray:
    """Return whether each SFT holds the bin in which the detector sees the source."""
    delay, doppler, _ = timing(middle, header.middle, source.place)
    emitted = spin_shift(header.middle - source.ref_time + delay)[:, 0] @ source.spins
    seen_bin = emitted * (1 + doppler) * header.t_sft
    return (header.first_bin - 0.5 <= seen_bin) & (seen_bin < header.end_bin - 0.5)
