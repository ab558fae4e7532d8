"""`fstat`: the coherent F-statistic at one point, or along a band of frequency."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cwslide.data.noise import NoiseLevel
from cwslide.demod.spectrum import degrees_of_freedom
from cwslide.errors import InputError
from cwslide.pipeline.datasets.dataset import Data, Dataset, open_data, reader_of
from cwslide.pipeline.datasets.observatory import MAX_BINS
from cwslide.pipeline.datasets.opening import data_paths
from cwslide.pipeline.datasets.templates import PHASE, templates_of
from cwslide.pipeline.settings.loading import validate
from cwslide.pipeline.settings.orbit_config import OrbitKeys
from cwslide.pipeline.settings.values import Alpha, Delta, Frequency, SpinDown, Time


class _Request(OrbitKeys):
    alpha: Alpha
    delta: Delta
    freq: Frequency
    f1dot: SpinDown = 0.0
    f2dot: SpinDown = 0.0
    f3dot: SpinDown = 0.0
    ref_time: Time | None = None
    band: Annotated[float, Field(ge=0)]
    df: Frequency | None = None


def fstat(
    data: Data,
    *,
    alpha: float | str | None = None,
    delta: float | str | None = None,
    sky: Any = None,
    freq: float,
    f1dot: float = 0.0,
    f2dot: float = 0.0,
    f3dot: float = 0.0,
    ref_time: float | str | None = None,
    asini: float | None = None,
    period: float | str | None = None,
    tasc: float | str | None = None,
    tp: float | str | None = None,
    ecc: float = 0.0,
    argp: float | str = 0.0,
    band: float = 0.0,
    df: float | None = None,
    method: str | None = None,
    sqrt_sn: NoiseLevel = None,
    dirichlet_terms: int = 32,
    ephemeris: str | Path | None = None,
) -> dict[str, Any]:
    """Return the coherent 2F of all the data at the frequencies freq, freq + df, ... up to freq + band.

    `sky`, an astropy SkyCoord, may stand for `alpha` and `delta`. `ref_time` defaults to the middle of the data,
    `df` to half of one over their span, and `method` to the faster. A star in a binary has `asini`, `period`, and
    `tasc` or `tp`. `ephemeris` is "DE440" or a JPL file, in place of the built-in one.

    This is `Dataset.two_f` for one row of frequencies. The result has the arrays "freq" and "two_f", the "ref_time",
    and the degrees of freedom "dof".
    """
    given = {name: value for name, value in locals().items() if value is not None}
    wanted = {name: value for name, value in given.items() if name in _Request.model_fields or name == "sky"}
    asked = validate(wanted, _Request, "fstat")
    dataset = _opened(data, sqrt_sn, ephemeris)
    start, end = dataset.span
    step = asked.df or 0.5 / (end - start)
    frequencies = asked.freq + step * np.arange(_count_frequencies(asked.band, step))
    star = {"ref_time": (start + end) / 2} | asked.model_dump(include=set(PHASE), exclude_none=True)
    two_f = dataset.two_f(star, freq=frequencies, method=method, dirichlet_terms=dirichlet_terms)
    return {"freq": frequencies, "two_f": two_f, "ref_time": star["ref_time"], "dof": _dof(dataset, star)}


def _opened(data: Data, sqrt_sn: NoiseLevel, ephemeris: str | Path | None) -> Dataset:
    if not isinstance(data, Dataset):
        return open_data(data_paths(data), sqrt_sn=sqrt_sn, ephemeris=ephemeris)
    if sqrt_sn is not None or ephemeris is not None:
        raise InputError("A Dataset has its own sqrt_sn and ephemeris. Give them to open_data, and not to fstat.")
    return data


def _count_frequencies(band: float, step: float) -> int:
    if band / step >= MAX_BINS:
        raise InputError(
            f"That is {band / step:.3g} frequencies, and the limit is {MAX_BINS}. Narrow the band or raise df."
        )
    return int(band / step + 1e-6) + 1


def _dof(dataset: Dataset, star: dict[str, float]) -> int:
    """Return the degrees of freedom of the coherent 2F at a star."""
    reader = reader_of(dataset)
    template = templates_of(star, dataset.span, "fstat").flattened()
    ((key, _),) = reader.grouped(template)
    return degrees_of_freedom(reader.whitened(key), template.place[0])
