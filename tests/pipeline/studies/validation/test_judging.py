"""The judge of a plan, on hand-made runs. The plan has two stages, a rung of the ladder and a final stage."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.forecast import LADDER_DISMISSAL
from cwslide.pipeline.studies.inference import count_interval
from cwslide.pipeline.studies.validation import judging, rules
from cwslide.stackslide.prediction.statistics import Threshold

THRESHOLDS = [100.0, 80.0, 70.0, 60.0]


@pytest.fixture(autouse=True)
def law(monkeypatch):
    """The least final threshold is the forecaster's, and rises by whatever the first threshold has fallen."""

    def false_alarms(forecaster, setups, thresholds):
        return Stub(threshold=lambda _: forecaster.least_final + THRESHOLDS[0] - thresholds[0].sum)

    monkeypatch.setattr(judging, "false_alarms", false_alarms)


def judge(least_final=50.0, found=(), sigmas=None, **noise):
    """Its noise runs add up to three searches. Given the signals' `sigmas`, its first stage is rescored, at 5."""
    forecast = [Stub(threshold=value, templates=1000, tail=0.01, crossings=7, candidates=5) for value in THRESHOLDS]
    for planned in forecast:
        planned.rescore_threshold = None
        planned.thresholds = Threshold(planned.threshold)
    setups = [Stub(rescore=False) for _ in THRESHOLDS]
    signals = Stub(found=np.array(found), rescored=np.zeros(np.shape(found)))
    if sigmas is not None:
        setups[0].rescore = True
        forecast[0].rescore_threshold = 5.0
        signals.rescored[:, 0] = sigmas
    search = Stub(followup=True, false_alarm=0.02, first_dismissal=0.1, later_dismissal=0.03)
    plan = Stub(config=Stub(search=search), forecast=forecast, setups=setups, n_stages=2)
    bank = Stub(basis=np.diag([0.5, 0.4]), grid=Stub(cell_volume=0.25))
    stage = Stub(bank=bank, segments=Stub(noise=Stub(tail=lambda sums: np.exp(-sums))))
    forecaster = Stub(stage=lambda *_: stage, least_final=least_final, problem=Stub(scale=4))
    forecaster.estimate = lambda *_: Stub(templates=5000)
    runs = Stub(templates=np.tile([500, 50, 5, 5], (6, 1)), loudest=None, **noise)
    return judging.Judge(forecaster, plan, runs, signals)


def test_each_stage_has_its_own_dismissal_its_own_lattice_and_its_own_name():
    one = judge()
    assert [one._asked_dismissal(number) for number in range(4)] == [0.1, 0.03, LADDER_DISMISSAL, 0.03]
    one.forecaster.stage = lambda setup, is_first: is_first
    assert [one._stage(number) for number in range(2)] == [True, False]
    one._fail(1, "is wrong")
    one._fail(2, "too")
    assert one.failures == ["Stage 2 is wrong.", "The follow-up too."]


@pytest.mark.parametrize(
    ("least", "detections", "failure"), [(60.5, 1, None), (60.7, 0, "threshold of 60.7"), (50, 9, "9 detections")]
)
def test_the_final_check(least, detections, failure):
    one = judge(least, detections=np.array([detections, 0]))
    found = one.check_final()
    assert (found["threshold"], found["allowed"]) == pytest.approx((60, 0.06))
    assert failure in one.failures[0] if failure else not one.failures


@pytest.mark.parametrize(("least", "fails"), [(59.3, True), (59.5, False)])
def test_losses_count_among_those_that_arrive_unless_the_false_alarm_limit_forces_them(least, fails):
    one = judge(least, [[200, 200, 200, 200]] * 30 + [[200, 200, 200, 59]] * 20 + [[200, 79, 200, 10]] * 7)
    found = one._check_dismissal(3)
    assert (found["lost"], found["signals"], bool(one.failures)) == (20, 50, fails)


def test_only_the_first_stage_is_allowed_a_tolerance():
    sums = [[200, 200, 200, 200], [10, 200, 200, 200], [200, 10, 200, 200]]
    one = judge(found=np.repeat(sums, [85_000, 11_500, 3_500], axis=0))
    one._check_dismissal(0)
    assert not one.failures
    one._check_dismissal(1)
    assert "dismisses 3500 of 88500" in one.failures[0]


@pytest.mark.parametrize("excess", [1, 10])
def test_tails_are_checked_where_enough_was_counted(excess):
    above = np.zeros((3, 1, len(judging.TAILS)), int)
    above[:, 0, 0] = [-1, -1, 10_000]  # in one run only
    above[:, 0, 1] = [-1, 1000 * excess, 1000 * excess]
    above[:, 0, 2] = 100
    one = judge(above=above, probed=np.full((3, 1), 1.2e6))
    rows = one._check_tails(0)
    assert [row["expected"] for row in rows] == pytest.approx([2400, 360, 36, 3.6])
    assert rows[1]["interval"] == pytest.approx(count_interval(np.full(3, 100), 20, one.level))  # a cell is 1 / 20
    assert any("at a tail of 1e-03" in failure for failure in one.failures) == (excess > 1)


@pytest.mark.parametrize(("power", "distance"), [(1, 0), (2, 0.25)])
def test_sums_in_noise_are_ranked_by_their_distribution(monkeypatch, power, distance):
    ranks = ((np.arange(2000) + 0.5) / 2000) ** power
    monkeypatch.setattr(judging, "extent", lambda bank: Stub(cells=lambda _: 300))
    one = judge(samples=-np.log1p(-ranks).reshape(10, 1, 200))
    found = one._check_sums_in_noise(0)
    assert found["distance"] == pytest.approx(distance, abs=1e-6) and bool(one.failures) == (power > 1)
    assert found["allowed"] == pytest.approx(rules.allowed_distance(10 * 120, one.level, False))


def test_sums_at_signals_are_ranked_from_the_bottom(monkeypatch):
    response = Stub(kept=[1], survival=lambda sums, power: sums / power)
    monkeypatch.setattr(judging, "replace", lambda old, **_: old)
    monkeypatch.setattr(judging, "exact_response", lambda *_: response)
    one = judge()
    one.forecaster.efficiency = lambda setup: 1
    one.signals = Stub(exact=np.array([[2.0]]), power=np.array([[100.0]]))
    assert one._check_sums_at_signals(0)["histogram"].argmax() == 17  # 2.05 sigma, in bins of 0.375 from -4.5


def test_counts_in_noise_stand_beside_the_plans_and_the_bounds():
    one = judge(crossings=np.full((6, 4), 4), candidates=np.full((6, 4), 2))
    same = {"crossings": 24, "planned_crossings": 21, "candidates": 12, "planned_candidates": 15}
    assert one._noise_counts(0) == pytest.approx(same | {"lower_bound": 30, "upper_bound": 30})
    assert one._noise_counts(1) == pytest.approx(same | {"lower_bound": 3, "upper_bound": 600})


@pytest.mark.parametrize(("weak", "fails"), [(5, False), (30, True)])
def test_a_rescored_stage_dismisses_what_misses_either_threshold(weak, fails):
    found = [[90, 200, 200, 200]] * 4 + [[200] * 4] * 96
    one = judge(found=found, sigmas=[9] * (100 - weak) + [4.9] * weak)
    assert one._check_dismissal(0)["lost"] == 4 + weak and bool(one.failures) == fails
    assert one._check_dismissal(1)["signals"] == 96 - weak


@pytest.mark.parametrize(("screen", "sigmas"), [(100, 5), (100, 9), (300, 5), (300, 9)])
def test_each_threshold_of_a_rescored_stage_is_corrected_only_if_it_is_too_high(screen, sigmas):
    """The signals' values are spread normally round these, so a threshold that equals one is too high."""
    scatter = np.random.default_rng(0).normal(size=(2, 4000))
    found = np.full((4000, 4), 200.0)
    found[:, 0] = screen + 10 * scatter[0]
    paired = sigmas + 0.5 * scatter[1]
    first, *later = judge(least_final=20.0, found=found, sigmas=paired).corrected_thresholds
    at_gate, at_pairs = rules.hurdle_dismissals(0.1)
    assert later == [(80, None), (70, None), (60, None)]
    assert first.sum == 100 if screen > 100 else np.mean(found[:, 0] < first.sum) == pytest.approx(at_gate, rel=0.2)
    assert first.rescored == 5 if sigmas > 5 else np.mean(paired < first.rescored) == pytest.approx(at_pairs, rel=0.2)


@pytest.mark.parametrize("step", ["polarisation", "pairs"])
@pytest.mark.parametrize(("excess", "fails"), [(0.7, True), (0.8, False), (1.2, False), (1.3, True)])
def test_the_noise_through_each_step_of_rescoring_must_be_within_a_quarter_of_the_plans(step, excess, fails):
    counts = {"polarisation": np.full((6, 4), 5e7), "pairs": np.full((6, 4), 5e6)}
    counts[step][:, 0] *= excess
    one = judge(polarised=counts["polarisation"], crossings=counts["pairs"])
    one.plan.forecast[0].work = {counter.CROSSINGS_PAIRED: 1e8}
    one.plan.forecast[0].crossings = 1e7
    assert [row["expected"] for row in one._check_rescoring()] == pytest.approx([3e8, 3e7])
    assert [f"on the {step}" in failure for failure in one.failures] == [True] * fails


def test_a_first_threshold_that_is_corrected_downwards_raises_the_final_one():
    corrected = judge(least_final=60.0, found=np.tile([90.0, 200, 200, 200], (50, 1))).corrected_thresholds
    assert corrected[0].sum < 91 and corrected[-1].sum == pytest.approx(60 + 100 - corrected[0].sum)
