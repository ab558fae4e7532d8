"""`info`: what a data set holds."""

from typing import Any

import h5py
import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.database import VERSION, read_provenance
from cwslide.data.noise import MIN_MEDIAN_BINS, inverse_psd, whiten
from cwslide.data.sfts import SFTs, window_name
from cwslide.pipeline.datasets.dataset import Data, as_dataset, catalog_of, paths_of


def info(data: Data) -> dict[str, Any]:
    """Validate SFT files and databases, and return their detectors, times, band and noise."""
    dataset = as_dataset(data)
    paths = paths_of(dataset)
    catalog = catalog_of(dataset)
    bins = catalog.bins
    start, end = catalog.span
    return {
        "format_version": VERSION,
        "files": len(paths),
        "t_sft": catalog.t_sft,
        "freq": [bins[0] / catalog.t_sft, bins[-1] / catalog.t_sft],
        "bins": len(bins),
        "start": start,
        "end": end,
        "sfts": sum(len(header.start_ns) for header in catalog.headers),
        "detectors": {sfts.header.detector: _describe(sfts, end - start) for sfts in _middle_of_band(catalog)},
        "provenance": {str(path): read_provenance(path) for path in paths if h5py.is_hdf5(path)},
    }


def _middle_of_band(catalog: Catalog, half_width_bins: int = 200) -> list[SFTs]:
    """Return the sample of the data from which their noise is estimated."""
    middle = catalog.bins[len(catalog.bins) // 2]
    return catalog.read(range(middle - half_width_bins, middle + half_width_bins))


def _noise_level(sfts: SFTs) -> float | None:
    """Return the root of the harmonic mean of the SFTs' PSDs, or None if it cannot be estimated."""
    if sfts.header.n_bins < MIN_MEDIAN_BINS:
        return None
    weights = inverse_psd(whiten(sfts)[1])
    return float(weights[weights > 0].mean() ** -0.5) if weights.any() else None


def _describe(sfts: SFTs, duration: float) -> dict[str, Any]:
    header = sfts.header
    usable = np.isfinite(sfts.values).all(axis=1) & sfts.values.any(axis=1)
    return {
        "sfts": len(header.start_ns),
        "unusable_sfts": int(np.sum(~usable)),
        "start": float(header.start[0]),
        "end": float(header.start[-1] + header.t_sft),
        "duty_cycle": float(usable.sum() * header.t_sft / duration),
        "window": window_name(header.window),
        "sqrt_sn": _noise_level(sfts),
    }
