"""What cleaning removed from a band or down-weighted in it, as a search's summary lists it."""

from typing import Any

import numpy as np

from cwslide.data.patches import is_glitch, patch_power
from cwslide.data.runs import true_runs
from cwslide.data.sfts import Header
from cwslide.followup.residual import Residual

Record = dict[str, Any]


def removed(data: Residual, low: float, high: float) -> Record:
    """Return what cleaning did at the frequencies from `low` up to `high` Hz, ready to be written as JSON.

    The record has the `freq` that it covers, and four lists:

    - `lines`: each run of notched or blanked bins, with its `detector`, its `freq` and the `share` of the SFTs.
    - `bumps`: each run of down-weighted bins, with its `detector`, its `freq`, the `peak` power over the running
      median's, and the share of a source's SNR squared that is `kept` there.
    - `glitches`: for each `detector` that has any, the `count` of the SFTs that were dropped, and their `share`.
    - `sources`: the `freq` and `h0` of each that was subtracted.

    In a slanted strip, a line or a bump counts only the SFTs that hold its bins.
    """
    lowest = min(sfts.header.freq[0] for sfts in data.data)
    highest = max(sfts.header.freq[-1] for sfts in data.data)
    sources = [source for source in data.sources if low <= source.freq < high]
    return {
        "freq": [float(max(low, lowest)), float(min(high, highest))],
        "lines": _lines(data, low, high),
        "bumps": _bumps(data, low, high),
        "glitches": _glitches(data),
        "sources": [{"freq": float(source.freq), "h0": float(source.h0)} for source in sources],
    }


def _lines(data: Residual, low: float, high: float, least_share: float = 0.002) -> list[Record]:
    """Return the runs of wanted bins that were replaced with noise in over `least_share` of a detector's SFTs."""
    whitened = data.whitened
    if whitened.hidden is None:
        return []
    rows = []
    for index, sfts in enumerate(data.data):
        freq = sfts.header.freq
        share = sfts.header.mean_by_bin(whitened.hidden[whitened.sft_times.detector == index])
        is_wanted = (low <= freq) & (freq < high)
        for first, stop in true_runs((share > least_share) & is_wanted):
            ends = [float(freq[first]), float(freq[stop - 1])]
            rows.append({"detector": sfts.header.detector, "freq": ends, "share": float(share[first:stop].mean())})
    return rows


def _bumps(data: Residual, low: float, high: float, least_loss: float = 0.01) -> list[Record]:
    """Return the runs of wanted bins in which down-weighting costs a source over `least_loss` of its SNR squared."""
    rows = []
    for sfts in data.data:
        power = patch_power(sfts.header, data.preprocessing.patches)
        if power is None:
            continue
        freq = sfts.header.freq
        peaks = _highest_by_bin(sfts.header, power)
        amplitude = np.maximum(power, 1, out=power)
        amplitude **= -0.5
        kept = sfts.header.mean_by_bin(amplitude, empty=1.0) ** 2  # a coherent sum adds amplitudes
        is_wanted = (low <= freq) & (freq < high)
        for first, stop in true_runs((kept < 1 - least_loss) & is_wanted):
            rows.append(
                {
                    "detector": sfts.header.detector,
                    "freq": [float(freq[first]), float(freq[stop - 1])],
                    "peak": float(peaks[first:stop].max()),
                    "kept": float(kept[first:stop].mean()),
                }
            )
    return rows


def _highest_by_bin(header: Header, values: np.ndarray) -> np.ndarray:
    """Return the highest of a quantity [SFT, column] in each bin, from a header's first to its last."""
    highest = np.zeros(header.end_bin - header.first_bin)
    for rows, part in header.level_parts():
        bins = slice(part.first_bin - header.first_bin, part.end_bin - header.first_bin)
        highest[bins] = np.maximum(highest[bins], values[rows].max(axis=0))
    return highest


def _glitches(data: Residual) -> list[Record]:
    """Return how many SFTs were dropped as glitches, for each detector that has any."""
    rows = []
    for sfts in data.data:
        dropped = is_glitch(sfts.header, data.preprocessing.glitches)
        if dropped.any():
            rows.append({"detector": sfts.header.detector, "count": int(dropped.sum()), "share": float(dropped.mean())})
    return rows
