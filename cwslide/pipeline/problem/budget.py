"""How the setting `memory` is shared between a band's SFTs, the threads' buffers and the candidates on record.

Saved runs depend on these numbers, since they decide how bands are cut. `python -m benchmarks young` measures the peak.
"""

from dataclasses import dataclass

from cwslide.pipeline.settings.search_config import MOST_STAGES
from cwslide.stackslide.stage import MAX_ROWS_BYTES

BASE_BYTES = 3.5e8  # of Python and the libraries, once the kernels are loaded
BAND_COPIES = 7  # of a band's SFTs that are held at the peak, while a loud source is subtracted beside a line
RECORD_BYTES = 110  # for a candidate on record, with the copies that sorting makes
_THREAD_BYTES = 4e7  # of one thread's buffers, apart from its spectra of 2F
_USED = 0.95  # the share of `memory` that is planned for; the rest is a margin, and as much again is for the record


def thread_bytes(bins: float, keeps_amplitudes: bool = False, most_rows_bytes: float = MAX_ROWS_BYTES) -> float:
    """Return the bytes of one thread's buffers, in a stage whose batches each have that many bins of 2F."""
    spectra_bytes = min(4 * bins, most_rows_bytes)  # float32
    return _THREAD_BYTES + _copies(keeps_amplitudes) * spectra_bytes


def _copies(keeps_amplitudes: bool) -> float:
    """Return a batch's bytes over those of its 2F. The screen adds a quarter, and the amplitudes as much as the 2F."""
    return 2.25 if keeps_amplitudes else 1.25


@dataclass(frozen=True)
class Budget:
    """The bytes of one process, which has two threads."""

    memory: float

    @property
    def spare_bytes(self) -> float:
        """A rough figure for what SFTs and candidates may have. It sizes the ranges of frequency and the record."""
        return max(self.memory - 5e8, 2e7)

    @property
    def slice_bytes(self) -> float:
        """What one copy of a band's SFTs may have, so that any stages fit beside it. A larger range is sliced.

        With little memory, the threads' buffers are left only a fifth of it.
        """
        buffers = min(2 * thread_bytes(MAX_ROWS_BYTES), self.memory / 5)
        return (_USED * self.memory - BASE_BYTES - buffers - self._record_bytes) / BAND_COPIES

    def record_limit(self, held_bytes: float) -> int:
        """Return the most candidates of a stage on record, beside one copy of the held bands that takes `held_bytes`.

        A long plan's record must fit in its own share of the memory, and in what smaller bands leave of theirs.
        """
        left_by_bands = BAND_COPIES * max(self.slice_bytes - held_bytes, 0)
        records = MOST_STAGES + 2  # the follow-up adds the first stage of a ladder, and the coherent stage
        room = (self._record_bytes + left_by_bands) / (records * RECORD_BYTES)
        return int(min(self.spare_bytes / 1500, room))

    def rescored_rows_bytes(self, other_bytes: float) -> int:
        """Return the most bytes of 2F in a batch of a rescored stage, if all but the threads take `other_bytes`.

        Slices leave room for a plain stage's largest batch, with no amplitudes. A rescored stage has that room, and
        whatever else is free. Its batches are halved until they fit.
        """
        reserved = _copies(keeps_amplitudes=False) * MAX_ROWS_BYTES
        free = (self.memory - other_bytes) / 2 - _THREAD_BYTES
        return min(int(max(reserved, free) / _copies(keeps_amplitudes=True)), MAX_ROWS_BYTES)

    def held_bands(self, band_bytes: float) -> int:
        """Return how many bands of that size a process may work on at once: two if they fit, and otherwise one."""
        return 2 if 2 * band_bytes <= self.slice_bytes else 1

    @property
    def _record_bytes(self) -> float:
        return (1 - _USED) * self.memory
