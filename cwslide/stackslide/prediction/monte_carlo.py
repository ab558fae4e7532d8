"""The first stage's response to signals, measured on its own lattice, coarse grid and segments.

How much of a signal the loudest nearby candidate keeps depends on more than the metric: the antenna
pattern absorbs some phase errors, roundings conspire, and noise favours one of many neighbours. So the
stage is run on trial signals. Each needs only one complex number per SFT, not a band of bins.
"""

from collections.abc import Iterator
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
from cwslide.stackslide.prediction.rescored import GATE_SHARE, RescoredResponse, pair_law
from cwslide.stackslide.prediction.statistics import Response
from cwslide.stackslide.scorer import Scorer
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


def regressed(known: Response, exact: np.ndarray, found: np.ndarray, steepest: float = 1.0) -> Response:
    """Return the response of found = slope exact + residual, where the sums `exact` have the response `known`.

    The slope is kept between 0.2 and the `steepest`, since few trials fix it poorly. The residuals become the
    samples' offsets.
    """
    slope = float(np.clip(np.polyfit(exact, found, 1)[0], 0.2, steepest))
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
    reach = _FURTHER_LEADS * holding_mismatch(stage.setup.mismatch, is_first=True)
    absorbs = cluster_mismatch(stage.setup.mismatch)
    region = region_between(bank, reach + absorbs / 2, bank)
    results = []
    for simulated, truth, _ in _simulated_signals(whitened, stage, power, count, rng):
        exact = exact_sums(whitened, stage, truth, simulated.demodulator)
        found = search_box(Slider(whitened, simulated, Selection(None, 200)), region, truth)
        near = cluster(found.kept, bank, absorbs)
        holds = bank.distances(near.place, near.spins, truth.place[0], truth.spins[0]) <= reach
        results.append([exact.sum(), near.value[holds].max(initial=stage.segments.noise.mean)])
    return np.array(results, float).T


def rescored_monte_carlo(
    whitened: WhitenedSFTs,
    stage: Stage,
    matched: Response,
    power: float,
    dismissal: float,
    count: int,
    rng: np.random.Generator,
) -> RescoredResponse:
    """Return the same as `monte_carlo_response` for a stage with rescoring, whose `matched_response` is given.

    A signal's pairs are those of its best crossing through the gate that goes with that `dismissal` rate, or else those
    of the crossing that comes nearest to it.
    """
    noise = stage.segments.noise
    law = pair_law(stage.segments)
    bank = stage.bank
    region = region_between(bank, holding_mismatch(stage.setup.mismatch, is_first=True), bank)
    lowest = noise.mean + power / 8  # a screen that nearly every signal crosses
    powers = []
    scores = []
    for simulated, truth, matched_power in _simulated_signals(whitened, stage, power, count, rng):
        scorer = Scorer(whitened, simulated, lowest)
        search_box(scorer, region, truth)
        _, screens, sigmas = scorer.scored()
        powers.append(matched_power)
        scores.append((np.append(screens, noise.mean), np.append(sigmas, 0)))

    gates = np.array([screens.max() for screens, _ in scores])
    screen = np.quantile(gates, GATE_SHARE * dismissal)
    paired = np.array([sigmas[screens >= min(screen, screens.max())].max() for screens, sigmas in scores])
    heaviest = noise.weights.max()
    gate = regressed(matched, np.array(powers), gates, steepest=heaviest)
    return RescoredResponse(gate, regressed(matched, np.array(powers), law.at_sigmas(paired)), law)


def _simulated_signals(
    whitened: WhitenedSFTs, stage: Stage, power: float, count: int, rng: np.random.Generator
) -> Iterator[tuple[Stage, Candidates, float]]:
    """Yield for each random signal in noise a stage that sees it, its template, and the power of its matched filter."""
    space = stage.space
    sfts = stage.segments.sfts
    used = slice(sfts[0, 0], sfts[-1, 1])
    sft_times = whitened.sft_times.take(np.arange(used.start, used.stop))
    within = replace(whitened, sft_times=sft_times)
    matched = np.zeros(len(whitened.values), complex)
    simulated = replace(stage, demodulator=Prefiltered(stage.bank.df, matched))
    for place, spins in zip(*space.draw(count, rng), strict=True):
        cosi, psi = rng.uniform(-1, 1, 2)
        source = Source.at(place, spins, space.ref_time, cosi=cosi, psi=psi * np.pi / 4)
        phase = track(within, source)[0]
        signal = source.amplitudes @ antenna(sft_times.geometry, place[:3]) * np.sqrt(sft_times.weight)
        signal *= np.exp(2j * np.pi * (phase % 1)) * np.sqrt(power) / np.linalg.norm(signal)
        data = signal + rng.standard_normal(2 * len(signal)).view(complex)
        matched[used] = data / np.sqrt(2)
        yield simulated, Candidates.of(place[None], spins[None]), abs(np.vdot(signal, data)) ** 2 / power
