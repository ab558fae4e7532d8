"""Errors and posteriors as a user gets them, with epochs far from the data."""

import json

import numpy as np
import pytest
from astropy.table import Table

import cwslide
from cwslide import InputError
from cwslide.pipeline.studies.posteriors import credible_interval, posterior
from tests.helpers import ASD, DAY, SCO_X1, START, cli, simulated, stage_list

SOURCE = {"alpha": 2.1, "delta": 0.4, "freq": 100.013, "f1dot": -4e-10, "cosi": 0.3, "psi": 0.2, "h0": ASD / 15}


def test_the_error_of_f1dot_does_not_depend_on_the_reference_time(tmp_path):
    signal = {"alpha": 3.1, "delta": -0.6, "freq": 100.0031, "cosi": 0.4, "snr": 36}
    files = simulated(tmp_path / "data.h5", 20, 99.9, 100.1, [signal], seed=2)
    (tmp_path / "list.csv").write_text("freq,f1dot,alpha,delta\n100.0031,0,3.1,-0.6\n")
    listed = {"file": str(tmp_path / "list.csv"), "freq": 1e-6, "f1dot": 1e-12, "sky": 4e-4, "independent": True}
    settings = {"data": {"files": files}, "search": {"snr": 15, "calibrate": False}}
    (found,) = cwslide.follow(settings | {"candidates": listed | {"ref_time": 1130000000}}, threads=1).detections
    assert found["f1dot_error"] == pytest.approx(6.8e-12, rel=0.05, abs=0) and not found["rivals"]
    assert abs(found["f1dot"]) < 3 * found["f1dot_error"]
    assert found["freq_error"] == pytest.approx(found["f1dot_error"] * (START + 10 * DAY - 1130000000), rel=0.02)


def test_the_posterior_of_a_distant_tasc_is_as_wide_as_the_range_of_period_makes_it(tmp_path):
    signal = SCO_X1 | {"freq": 60.0512, "asini": 1.9, "period": 68023.97, "tasc": 1078153690, "cosi": 0.4, "snr": 18}
    files = simulated(tmp_path / "data.h5", 10, 59.9, 60.2, [signal], seed=5, start=1369000000, t_sft=600)
    orbits = {"asini": [1.44, 3.25], "period": [68023.86, 68023.98], "tasc": [1078153577, 1078153775]}
    settings = {"data": {"files": files}, "space": SCO_X1 | orbits | {"freq": [60.05, 60.053]}}
    settings |= {"search": {"snr": 15, "calibrate": False}, "stage": stage_list((60, 1 / 6))}
    (found,) = cwslide.search(settings, tmp_path / "run", threads=1).detections
    (sampled,) = posterior(tmp_path / "run", threads=1)["detections"]
    tasc = sampled["intervals"]["tasc"]
    assert sampled["converged"] and tasc["low"] < 1078153690 < tasc["high"]
    samples = Table.read(tmp_path / "run" / "posterior1.ecsv")
    assert found["tasc_error"] == pytest.approx(148, rel=0.02) and samples["tasc"].std() == pytest.approx(148, rel=0.1)
    assert 68023.86 <= samples["period"].min() < samples["period"].max() <= 68023.98


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A search whose two sources are 0.6 Hz apart at its reference time, and a millihertz apart during the data."""
    folder = tmp_path_factory.mktemp("posterior")
    ref_time = START + 4 * DAY - 300_000_000
    loud = SOURCE | {"freq": 100.014 + 0.72, "f1dot": -2.4e-9, "h0": ASD}
    signals = [one | {"ref_time": ref_time} for one in (SOURCE | {"freq": 100.013 + 0.12}, loud)]
    files = simulated(folder / "data.h5", 8, 99.9, 100.15, signals)
    space = {"freq": [100.132, 100.135], "f1dot": [-4.1e-10, -3.8e-10], "alpha": [2.0, 2.3], "delta": [0.3, 0.6]}
    settings = {"data": {"files": files}, "space": space | {"ref_time": ref_time}, "stage": stage_list((4, 2))}
    cwslide.search(settings | {"search": {"snr": 20, "calibrate": False}}, folder / "run", threads=1)
    return folder / "run"


def test_a_posterior_is_seeded_holds_the_truth_and_keeps_to_its_priors(run):
    found = posterior(run, samples=1000, overwrite=True, threads=1)
    samples = Table.read(run / "posterior1.ecsv")
    result = cwslide.read_result(run)
    assert len(samples) == 1000 and found["detections"][0]["converged"] and not found["warnings"]
    assert len(result.summary["outside"]) == 1
    for name, truth in (SOURCE | {"freq": 100.133}).items():
        assert 0.001 < np.mean(samples[name] < truth) < 0.999
    for name in ("alpha", "delta", "freq", "f1dot", "h0"):
        assert samples[name].std() / result.detections[0][f"{name}_error"] == pytest.approx(1, abs=0.15)
    with pytest.raises(InputError, match="already exists"):
        posterior(run)
    assert posterior(run, samples=1000, overwrite=True) == found
    posterior(run, samples=200, cosi=(0.5, 1), h0=(2e-25, 4e-25), h0_prior="log_uniform", overwrite=True)
    narrow = Table.read(run / "posterior1.ecsv")
    assert narrow["cosi"].min() >= 0.5 and narrow["h0"].max() <= 4e-25


@pytest.mark.long
def test_the_command_adds_the_posterior_to_the_report(run):
    found = json.loads(cli("posterior", run, "--samples", 1000, "--json", "--overwrite").stdout)
    assert found["detections"][0]["converged"] and "credible" in (run / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "ends"), [("cosi", (0, 2)), ("cosi", (0.3, 0.3)), ("h0", (-1e-25, 1e-25)), ("psi", (0.1, 0.1))]
)
def test_an_impossible_prior_is_refused_by_name(name, ends, tmp_path):
    with pytest.raises(InputError, match=f"range of {name}"):
        posterior(tmp_path, **{name: ends})


def test_an_interval_of_an_angle_may_cross_zero():
    interval = credible_interval("alpha", np.linspace(-0.1, 0.3, 1001) % (2 * np.pi))
    assert interval == pytest.approx({"low": -0.08, "median": 0.1, "high": 0.28})
    assert credible_interval("psi", np.linspace(-0.3, -0.1, 11))["median"] == pytest.approx(-0.2)
