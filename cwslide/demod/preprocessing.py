"""From one detector's SFTs to whitened ones, without the lines, glitches and bumps that are known."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from cwslide.data.lines import blank, listed
from cwslide.data.noise import NoiseLevel, inverse_psd, too_loud, too_quiet, whiten
from cwslide.data.patches import Glitch, Patches, is_glitch, patch_power
from cwslide.data.sfts import Header, SFTs
from cwslide.signals.notch import Notch, notched

_STRONG = 32.0  # a notch's power, above which its line would raise the running median by more than a few percent


@dataclass(frozen=True)
class Preprocessing:
    """What is done to SFTs before they are demodulated. Cleaning finds the notches, glitches and patches."""

    sqrt_sn: NoiseLevel = None
    known_lines: Mapping[str, np.ndarray] = field(default_factory=dict)  # each detector's ranges [line, 2] in Hz
    notches: tuple[Notch, ...] = ()
    drops_outliers: bool = False  # whether to leave out the SFTs whose weights would mislead
    coherence: float = np.inf  # s, the longest for which a source's phase is taken to hold
    glitches: tuple[Glitch, ...] = ()
    patches: tuple[Patches, ...] = ()

    def listed(self, header: Header) -> np.ndarray:
        """Return which of a detector's bins [bin] hold a known line."""
        return listed(header, self.known_lines.get(header.detector, np.zeros((0, 2))))


class Preprocessed(NamedTuple):
    """One detector's SFTs, with unit noise power in every bin."""

    values: np.ndarray  # complex64 [SFT, column]
    weight: np.ndarray  # [SFT], 1 / S in Hz: zero for an SFT that is left out
    colour: np.ndarray  # [bin], the noise ASD over the level that the weights stand for, averaged over time
    noise: np.ndarray | None  # [SFT, column], the same in each SFT, if any patch was down-weighted
    lost: np.ndarray | None  # [SFT, column], the share of each bin that is new noise, if any line was removed


def preprocess(sfts: SFTs, preprocessing: Preprocessing, overwrite: bool = False) -> Preprocessed:
    """Return one detector's SFTs notched, whitened, weighted, blanked and down-weighted, in that order.

    With `overwrite`, that is done in their own memory.
    """
    header = sfts.header
    white, asd, losses = _notch_and_whiten(sfts, preprocessing, overwrite)

    weight = inverse_psd(asd)
    dropped = is_glitch(header, preprocessing.glitches)
    if preprocessing.drops_outliers:
        dropped |= too_quiet(weight) if preprocessing.sqrt_sn is None else too_loud(white, weight)
    white[dropped] = 0
    weight[dropped] = 0
    asd[weight == 0] = 0
    if not weight.any():
        return Preprocessed(white, weight, np.ones(header.end_bin - header.first_bin, np.float32), None, None)

    is_listed = preprocessing.listed(header)
    if is_listed.any():
        known = header.in_columns(is_listed) & (weight > 0)[:, None]
        blank(white, header, known)
        losses.append(known)
    lost = reduce(np.maximum, losses) if losses else None

    root_weight = np.sqrt(weight).astype(np.float32)
    power = patch_power(header, preprocessing.patches)
    if power is None and not header.is_slanted:
        spectrum = root_weight @ asd
        return Preprocessed(white, weight, spectrum / spectrum.mean(), None, lost)

    noise = np.multiply(asd, root_weight[:, None], out=asd)
    if power is not None:
        amplitude = np.sqrt(power, out=power)
        white /= amplitude
        noise *= amplitude
    noise[weight == 0] = 1
    colour = header.mean_by_bin(noise, weight > 0, empty=1.0).astype(np.float32)
    return Preprocessed(white, weight, colour, None if power is None else noise, lost)


def _notch_and_whiten(
    sfts: SFTs, preprocessing: Preprocessing, overwrite: bool
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return what `whiten` does for SFTs without their lines, and the shares [SFT, bin] that notches replaced.

    Strong lines go first, since they would bias the noise level. Weak ones go afterwards: where the noise curve is
    steep, a notch shifts the levels round it, and that would show as new lines.
    """
    strong = [notch for notch in preprocessing.notches if notch.power > _STRONG]
    weak = [notch for notch in preprocessing.notches if notch.power <= _STRONG]
    sfts, lost_to_strong = notched(sfts, strong, overwrite)
    is_copy = lost_to_strong is not None
    white, asd = whiten(sfts, preprocessing.sqrt_sn, overwrite or is_copy)
    sfts, lost_to_weak = notched(SFTs(sfts.header, white), weak, overwrite=True)
    return sfts.values, asd, [share for share in (lost_to_strong, lost_to_weak) if share is not None]
