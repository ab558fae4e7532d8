"""Finding the SFTs whose whitened powers are far from exponential.

An SFT that is merely loud does no harm, since it is whitened and gets a low weight. One with heavy tails keeps spikes
all over the band when it is whitened, and each would pass for a short line.
"""

import numpy as np
from scipy import ndimage, special

from cwslide.data.patches import Glitch
from cwslide.followup.residual import Residual
from cwslide.simd import LANES


def find_glitches(data: Residual) -> tuple[Glitch, ...]:
    """Return the SFTs that have far more spikes of power than the same detector's SFTs before and after them."""
    whitened = data.whitened
    power = np.einsum("spb,spb->sb", whitened.values, whitened.values)
    glitches = []
    for index, sfts in enumerate(data.data):
        is_own = whitened.sft_times.detector == index
        is_usable = whitened.sft_times.exposure > 0
        starts = sfts.header.start_ns[is_usable[is_own]]
        rows = is_own & is_usable
        is_glitchy = too_many(count_spikes(power[rows], whitened.first_bins[rows]))
        glitches += [Glitch(sfts.header.detector, start) for start in starts[is_glitchy].tolist()]
    return tuple(glitches)


def count_spikes(power: np.ndarray, first_bins: np.ndarray, height: float = 9.0, jump: float = 4.0) -> np.ndarray:
    """Return the number [SFT] of spikes in one detector's whitened power [SFT, column], whose rows end in zeros.

    A spike is a maximum in frequency, over `height`, which is `jump` times the power in the SFT before or after it.
    Noise has one in exp(height) bins. A steady line or source makes none, however far it leaks. The rows start at
    their `first_bins`.
    """
    rows, columns = np.divmod(np.flatnonzero(power > height), power.shape[1])
    here = power[rows, columns]
    is_maximum = (here > power[rows, columns - 1]) & (here >= power[rows, columns + 1])

    def in_same_bin(others: np.ndarray) -> np.ndarray:
        """Return the power in the same bins of other SFTs, or that here where those do not hold them."""
        their_columns = columns + first_bins[rows] - first_bins[others]
        is_held = (their_columns >= LANES) & (their_columns < power.shape[1] - LANES) | (their_columns == columns)
        return np.where(is_held, power[others, np.where(is_held, their_columns, columns)], here)

    before = in_same_bin(np.maximum(rows - 1, 0))
    after = in_same_bin(np.minimum(rows + 1, len(power) - 1))
    is_sudden = here > jump * np.minimum(before, after)
    return np.bincount(rows[is_maximum & is_sudden], minlength=len(power))


def too_many(spikes: np.ndarray, neighbours: int = 12, chance: float = 1e-6) -> np.ndarray:
    """Return which SFTs [SFT] have more spikes than a Poisson distribution gives with that `chance`.

    Its mean is one more than the median of the `neighbours` on each side. Bumps and wandering lines last, and so
    raise the neighbours' counts too.
    """
    usual = ndimage.median_filter(spikes, 2 * neighbours + 1, mode="mirror") + 1
    return special.gammainc(spikes, usual) < chance  # the chance of at least that many
