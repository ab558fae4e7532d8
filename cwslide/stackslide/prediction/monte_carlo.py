"""The first stage's response to signals, measured on its own lattice, coarse grid and segments.

How much of a signal the loudest nearby candidate keeps depends on more than the metric: the antenna
pattern absorbs some phase errors, roundings conspire, and noise favours one of many neighbours. So the
stage is run on trial signals. Each needs only one complex number per SFT, not a band of bins.
"""

from dataclasses import replace

import numpy as np

from cwslide.demod.dirichlet import Prefiltered
from cwslide.demod.track import track
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.signals.geometry import antenna
from cwslide.signals.source import Source
from cwslide.stackslide.bank.regions import cluster_mismatch, holding_mismatch, region_between
from cwslide.stackslide.box import search_box
from cwslide.stackslide.candidates import Candidates, cluster
from cwslide.stackslide.engine import Selection, Slider, exact_sums
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.statistics import Response
from cwslide.stackslide.stage import Stage

# A factor on `holding_mismatch`. Campaigns find up to a third of the signals that have no candidate within that, since
# one further off leads to them too.
_FURTHER_LEADS = 1.4


def monte_carlo_response(
    whitened: WhitenedSFTs, stage: Stage, known: Response, power: float, count: int, rng: np.random.Generator
) -> Response:
    """Return the stage's response to signals whose SNR squared in its data is about `power`, from `count` trials.

    `known` is the response at the signals' true parameters. The candidate's sum is regressed on the sum there. That
    leaves a small scatter, so 256 trials fix a 10% dismissal rate to 1%.
    """
    return regressed(known, *trials(whitened, stage, power, count, rng))


def regressed(known: Response, exact: np.ndarray, found: np.ndarray) -> Response:
    """Return the response of found = slope exact + residual, where the sums `exact` have the response `known`.

    The slope is kept between 0.2 and 1, since few trials fix it poorly. The residuals become the samples' offsets.
    """
    slope = float(np.clip(np.polyfit(exact, found, 1)[0], 0.2, 1.0))
    residual = found - slope * exact
    if len(residual) > SAMPLES:  # take their quantiles, in the random order of the first few
        rank = np.argsort(np.argsort(residual[:SAMPLES]))
        residual = np.quantile(residual, (rank + 0.5) / SAMPLES)
    return replace(known, offset=np.resize(residual, SAMPLES) + slope * known.offset, scale=slope * known.scale)


def trials(whitened: WhitenedSFTs, stage: Stage, power: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the sums of 2F [2, trial] at random signals in noise, and at the loudest candidate that leads to each.

    A signal that no candidate leads to gets the mean of the noise.
    """
    bank = stage.bank
    space = stage.space
    sfts = stage.segments.sfts
    reach = _FURTHER_LEADS * holding_mismatch(stage.setup.mismatch, is_first=True)
    absorbs = cluster_mismatch(stage.setup.mismatch)
    region = region_between(bank, reach + absorbs / 2, bank)
    used = slice(sfts[0, 0], sfts[-1, 1])
    sft_times = whitened.sft_times.take(np.arange(used.start, used.stop))
    within = replace(whitened, sft_times=sft_times)
    matched = np.zeros(len(whitened.values), complex)
    results = []
    for place, spins in zip(*space.draw(count, rng), strict=True):
        cosi, psi = rng.uniform(-1, 1, 2)
        source = Source.at(place, spins, space.ref_time, cosi=cosi, psi=psi * np.pi / 4)
        phase = track(within, source)[0]
        signal = source.amplitudes @ antenna(sft_times.geometry, place[:3]) * np.sqrt(sft_times.weight)
        signal *= np.exp(2j * np.pi * (phase % 1)) * np.sqrt(power) / np.linalg.norm(signal)
        noise = rng.standard_normal(2 * len(signal)).view(complex)
        matched[used] = (signal + noise) / np.sqrt(2)

        simulated = replace(stage, demodulator=Prefiltered(bank.df, matched))
        truth = Candidates.of(place[None], spins[None])
        exact = exact_sums(whitened, stage, truth, simulated.demodulator)
        found = search_box(Slider(whitened, simulated, Selection(None, 200)), region, truth)
        near = cluster(found.kept, bank, absorbs)
        holds = bank.distances(near.place, near.spins, place, spins) <= reach
        results.append([exact.sum(), near.value[holds].max(initial=stage.segments.noise.mean)])
    return np.array(results, float).T
