import json

import numpy as np
import pytest
from scipy import special, stats

import cwslide
from cwslide.pipeline.paper.costs import log_false_alarm
from cwslide.pipeline.paper.published import PUBLISHED
from cwslide.pipeline.paper.reproduction import compare
from tests.helpers import cli

TABLE_I = ["10,2.579d,0.7805", "12,3.5108d,0.1139", "8,45.656d,0.8196"]


@pytest.mark.parametrize(("published", "tolerance"), list(zip(PUBLISHED, [0.015, 0.015, 0.015, 0.1], strict=True)))
def test_the_papers_cost_tables(published, tolerance):
    ours = compare(published)["evaluated"]
    for name in ("flop", "demod_flop", "stack_flop"):
        assert [stage[name] for stage in ours["stages"]] == pytest.approx(getattr(published, name), rel=tolerance)
    assert (ours["followup_flop"], ours["power"]) == pytest.approx(
        (published.followup_flop, published.power), rel=tolerance
    )


@pytest.mark.parametrize(("published", "tflops"), list(zip(PUBLISHED, [39.3, 31.9, 21.3, 13.1], strict=True)))
def test_optima_match_an_independent_optimizer(published, tflops):
    assert cwslide.model(**vars(published.task))["power"] <= 1.01e12 * tflops


def test_the_sensitivity_for_a_power_inverts_the_power_for_a_sensitivity():
    assert cwslide.model(power=39.3e12)["h2_over_sn"] == pytest.approx(2.5e-5, rel=0.005)


@pytest.mark.long
def test_the_annealed_simplex_finds_the_one_stage_optimum():
    powers = [cwslide.model(h2_over_sn=1e-4, stages=1, method=method)["power"] for method in ("anneal", "evolution")]
    assert powers[0] == pytest.approx(powers[1], rel=0.05)


def test_the_command_line_evaluates_a_set_up():
    flags = [part for stage in TABLE_I for part in ("--stage", stage)]
    found = json.loads(
        cli(
            "model", "--f-max", 1000, "--tau-min", "40yr", "--t-max", "1yr", "--h2-over-sn", 2.5e-5, *flags, "--json"
        ).stdout
    )
    assert found["power"] == pytest.approx(40.2e12, rel=0.005)


def test_exact_thresholds_and_the_lower_bound():
    upper, lower = (
        cwslide.model(h2_over_sn=2.5e-5, stage=TABLE_I, thresholds="exact", bound=b) for b in ("upper", "lower")
    )
    first = upper["stages"][0]
    assert stats.ncx2.cdf(first["threshold"], 40, first["sqrt_eta"] ** 2) == pytest.approx(0.1)
    assert lower["stages"][1]["candidates"] < upper["stages"][1]["candidates"]


@pytest.mark.parametrize(("rho", "n"), [(738.0, 1), (30.0, 10), (900.0, 8), (3000.0, 300)])
def test_false_alarm_rates_below_the_smallest_float(rho, n):
    k = np.arange(2 * n)
    assert log_false_alarm(np.array(rho), n) == pytest.approx(
        special.logsumexp(k * np.log(rho) - special.gammaln(k + 1)) - rho, abs=1e-4
    )
