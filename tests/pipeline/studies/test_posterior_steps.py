"""The steps round a posterior's sampling: what is taken out of the data, and what is said of the chains."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.pipeline.studies import posteriors


@pytest.mark.parametrize(("stretches", "is_fitted"), [(2, False), (3, True)])
def test_only_sources_near_the_band_are_taken_out(monkeypatch, stretches, is_fitted):
    monkeypatch.setattr(posteriors, "track", lambda whitened, first: (None, np.array([first, first + 10])))
    monkeypatch.setattr(posteriors, "estimate", lambda whitened, first: -first)
    data = Stub(without=lambda sources: sources)
    data.whitened = Stub(first_bins=np.array([1000, 1000]), n_columns=50, sft_times=Stub(stretches=range(stretches)))
    removed = posteriors._without_neighbours(data, [889, 891, 1149, 1151])
    assert removed == ([-891, -1149] if is_fitted else [891, 1149])


@pytest.mark.parametrize(("probability", "is_converged"), [(0.009, True), (0.011, False)])
def test_a_chain_that_has_not_converged_matters_only_if_its_peak_does(probability, is_converged):
    chain = {"effective_samples": 500, "steps": 900, "autocorrelation": 4, "acceptance": 0.3}
    chains = [Stub(is_converged=True, **chain), Stub(is_converged=False, **chain)]
    samples = {"h0": np.linspace(0, 1, 11), "f2dot": np.zeros(11)}
    drawn = Stub(chains=chains, probabilities=np.array([1 - probability, probability]), samples=samples)
    found = posteriors._describe(drawn, [Stub(source=Stub(freq=100))] * 2)
    assert found["converged"] == is_converged and list(found["intervals"]) == ["h0"]
    assert found["peaks"][1] == chain | {"probability": probability, "freq": 100}


@pytest.mark.parametrize(("name", "period", "mean"), [("phi0", 2 * np.pi, 6.0), ("psi", np.pi / 2, -0.7)])
def test_an_angle_is_unwrapped_up_to_half_a_period_from_its_mean(name, period, mean):
    values = mean + period * np.array([-0.49, -0.1, 0, 0, 0, 0.1, 0.49])
    turns = np.array([1, 0, -1, 0, 2, 0, -1])
    assert posteriors.unwrapped(name, values + period * turns) == pytest.approx(values)
