"""What a simulation adds its signals and artefacts to: new noise, or SFTs that exist."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from cwslide.data.catalog import Catalog, open_catalog, time_span
from cwslide.data.noise import NoiseLevel, inverse_psd, whiten
from cwslide.data.paths import find_files
from cwslide.data.sfts import Header, SFTs
from cwslide.errors import warn
from cwslide.pipeline.datasets.observatory import observatories
from cwslide.pipeline.datasets.plausibility import doubt_stretches
from cwslide.pipeline.settings.sim_config import SimConfig
from cwslide.signals.ephemeris import with_path


@dataclass(frozen=True)
class Background:
    """The SFTs that signals are added to. They can be had whole, in `batches`, or in any part, by `read`."""

    headers: list[Header]
    batches: Iterable[SFTs]
    asd_at: Callable[[float], list[np.ndarray]]  # each detector's ASD [SFT] at a frequency
    read: Callable[[int, slice, Header], np.ndarray]  # new values: of a detector's index, rows and their header
    has_missing_sfts: bool  # whether an SFT of zeros stands for missing data, and so must stay zero


def background_of(settings: SimConfig, folder: Path, seed: int) -> Background:
    """Return the background of a simulation. Its headers carry the simulation's ephemeris."""
    ephemeris = with_path(settings.ephemeris, lambda name: str((folder / name).resolve()))
    if settings.files:
        background = _existing_sfts(settings, folder, ephemeris)
    else:
        background = _new_noise(settings, folder, seed, ephemeris)
    for times in [line.times for line in settings.line] + [glitch.times for glitch in settings.glitch]:
        doubt_stretches("times", times or [], time_span(background.headers))
    return background


def _new_noise(settings: SimConfig, folder: Path, seed: int, ephemeris: str | None) -> Background:
    sites = [
        replace(site, header=replace(site.header, ephemeris=ephemeris))
        for site in observatories(settings, folder, seed)
    ]
    noise_seed = seed if settings.noise else None
    return Background(
        headers=[site.header for site in sites],
        batches=(batch for site in sites for batch in site.batches(noise_seed)),
        asd_at=lambda freq: [site.asd_at(freq) for site in sites],
        read=lambda index, rows, wanted: sites[index].noise(noise_seed, rows, wanted),
        has_missing_sfts=False,
    )


def _existing_sfts(settings: SimConfig, folder: Path, ephemeris: str | None) -> Background:
    catalog = open_catalog(find_files(settings.files or [], folder))
    catalog = catalog.with_window(settings.window).with_ephemeris(ephemeris)
    if settings.signal or settings.line:
        for warning in catalog.warnings:
            warn(warning)
    return Background(
        headers=list(catalog.headers),
        batches=catalog.batches(),
        asd_at=partial(_measure_asd, catalog, settings.sqrt_sn),
        read=lambda index, rows, wanted: catalog.gather(wanted).values,
        has_missing_sfts=settings.sqrt_sn is None,
    )


def _measure_asd(catalog: Catalog, sqrt_sn: NoiseLevel, freq: float, half_width_bins: int = 100) -> list[np.ndarray]:
    """Return each detector's ASD [SFT] near a frequency, as stated or as estimated. A missing SFT's is infinite."""
    centre = int(np.clip(freq * catalog.t_sft, catalog.bins.start, catalog.bins.stop))
    near = catalog.read(range(centre - half_width_bins, centre + half_width_bins))
    weights = [inverse_psd(whiten(sfts, sqrt_sn)[1]) for sfts in near]
    with np.errstate(divide="ignore"):
        return [weight**-0.5 for weight in weights]
