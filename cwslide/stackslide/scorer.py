"""Rescoring with no thresholds, for the Monte Carlo studies that set and check them."""

import numpy as np

from cwslide.demod.whitened import WhitenedSFTs
from cwslide.stackslide.bank.coarse import Batch
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Selection, Slider
from cwslide.stackslide.stage import Stage
from cwslide.stackslide.summing.rescoring import Hurdles, Scores, highest_screen, loud_sum


class Scorer(Slider):
    """A slider that notes the scores of all the crossings of a `screen`, and dismisses none."""

    def __init__(self, whitened: WhitenedSFTs, stage: Stage, screen: float) -> None:
        super().__init__(whitened, stage, Selection(screen, 1, rescore_threshold=0.0))
        self.hurdles = Hurdles(screen, polarised=-np.inf, paired=-np.inf, sure=np.inf)
        self._crossings: list[np.ndarray] = [np.zeros((0, stage.space.place_size + 5))]
        self._sigmas: list[np.ndarray] = [np.zeros((2, 0))]

    def keep(self, batch: Batch, scores: Scores, hurdles: Hurdles) -> None:
        """Note a batch's crossings."""
        track, bins = scores.crossings.T
        spins = batch.spins[track] + np.outer(bins * self.stage.bank.df, [1, 0, 0, 0])
        self._crossings.append(Candidates.of(batch.place[track], spins, scores.sums).rows)
        self._sigmas.append(np.array([scores.polarised, scores.paired]))

    def scored(self) -> tuple[Candidates, np.ndarray, np.ndarray]:
        """Return the crossings, the `highest_screen` of each, and the highest rescore_threshold that each passes."""
        noise = self.stage.segments.noise
        crossings = Candidates(np.vstack(self._crossings))
        polarised, paired = np.hstack(self._sigmas)
        sigmas = np.maximum(paired, noise.sigmas(crossings.value))
        sigmas[crossings.value > loud_sum(noise)] *= 3  # these pass any threshold, and no pairs would score more
        return crossings, highest_screen(noise, crossings.value, polarised), sigmas
