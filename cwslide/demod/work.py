"""Counters of what the kernels execute, from which the planner forecasts their time.

Each kernel adds its own loop counts to an int64 array `work`, whose entries are named below. Saved runs hold that
array, so a new counter goes at the end.
"""

from collections.abc import Sequence

import numpy as np

# name: floating-point operations in one unit, counted from the kernel's source
FLOPS = {
    "sfts_projected": 75,  # an SFT's delay, Doppler shift and antenna weights at a sky point
    "kernel_terms": 4,  # a term of the Dirichlet kernel
    "sfts_rotated": 85,  # an SFT's phase and phase step for a run of bins
    "sft_bins": 14,  # an SFT's share of one bin
    "samples_resampled": 85,  # a barycentred sample: two phase factors and the antenna weights
    "fft_flops": 1,  # 5 n log2 n for a transform of n points
    "samples_spun": 48,  # a sample's spin-down factor, applied to both polarisations
    "coarse_bins": 7,  # a value of 2F
    "track_additions": 1,
    "tracks_placed": 60,  # a track's row and bin in one segment
    "transforms": 0,
    "requests": 0,
    "tracks": 0,
    "sky_points": 0,
    "batches": 0,
    "bytes_added": 0,  # to screen the track sums: fewer than their additions, where tracks share partial sums
    "chunks_rotated": 50,  # a chunk of SFTs' phase for one row, applied to both polarisations
    "chunk_bins": 8,  # its share of one bin
    "template_sfts": 0,  # SFTs times the bins that the Dirichlet kernel gave, however it got them
    "rows_filtered": 0,  # rows of 2F that needed no transform of their own
    "filter_taps": 16,  # a tap for one bin of two rows, in both polarisations
    "bytes_rescreened": 0,  # in a second, slower look at the stretches of tracks that passed the screen
    "amplitudes_kept": 40,  # a bin's Fa and Fb, turned in phase and rounded to bytes
    "crossings_polarised": 0,  # crossings of a screen, whose polarisation was fitted
    "segments_polarised": 42,  # a segment's share of that
    "crossings_paired": 0,  # those that went on to be summed in pairs of segments
    "segments_paired": 1700,  # a segment's phase, and its power with the next at 32 frequencies
    "pair_additions": 1,  # of those powers, along the finer templates
}
(
    SFTS_PROJECTED,
    KERNEL_TERMS,
    SFTS_ROTATED,
    SFT_BINS,
    SAMPLES_RESAMPLED,
    FFT_FLOPS,
    SAMPLES_SPUN,
    COARSE_BINS,
    TRACK_ADDITIONS,
    TRACKS_PLACED,
    TRANSFORMS,
    REQUESTS,
    TRACKS,
    SKY_POINTS,
    BATCHES,
    BYTES_ADDED,
    CHUNKS_ROTATED,
    CHUNK_BINS,
    TEMPLATE_SFTS,
    ROWS_FILTERED,
    FILTER_TAPS,
    BYTES_RESCREENED,
    AMPLITUDES_KEPT,
    CROSSINGS_POLARISED,
    SEGMENTS_POLARISED,
    CROSSINGS_PAIRED,
    SEGMENTS_PAIRED,
    PAIR_ADDITIONS,
) = range(len(FLOPS))


def new_counters() -> np.ndarray:
    """Return an array of all the counters, at zero."""
    return np.zeros(len(FLOPS), np.int64)


def padded(work: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return stored counters, with zeros for any that were added since they were saved."""
    return np.pad(work, (0, len(FLOPS) - len(work)))


def flops(work: np.ndarray) -> tuple[float, float]:
    """Return the floating-point operations that were spent on demodulation, and on track sums and rescoring."""
    each = work * np.array(list(FLOPS.values()), float)
    stacking = each[[TRACK_ADDITIONS, TRACKS_PLACED, SEGMENTS_POLARISED, SEGMENTS_PAIRED, PAIR_ADDITIONS]].sum()
    return float(each.sum() - stacking), float(stacking)


def paper_flops(work: np.ndarray) -> tuple[float, float]:
    """Return the operations that the paper's formulae give for the same demodulation and track sums.

    Resampling is 12 n log2(2 n) for a row of n bins, the SFT method 640 for each SFT and bin, and a track sum one
    addition for each segment but the first.
    """
    bins = float(work[COARSE_BINS])
    rows = work[TRANSFORMS] + work[ROWS_FILTERED]
    if rows:
        bins_per_row = bins / rows
        demod = 12 * bins * np.log2(2 * bins_per_row)
    else:
        demod = 640.0 * work[TEMPLATE_SFTS]
    return float(demod), float(work[TRACK_ADDITIONS])
