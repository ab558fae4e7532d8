"""The bookkeeping behind the limits: where injections go, what is made of them, and the thresholds that held."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.pipeline.execution.workers import this_thread
from cwslide.pipeline.studies.limits import command, injections, rounds, rows
from cwslide.pipeline.studies.limits.efficiency import DRAWS, USUAL_WIDTH, Curves
from cwslide.pipeline.studies.limits.exposure import Population
from cwslide.pipeline.studies.limits.injections import Injection, Injector
from cwslide.pipeline.studies.limits.rounds import Goal, Group, TierEfficiency
from cwslide.signals.source import Source
from tests.helpers import bands, space


def test_an_unlike_band_leaves_the_pool_and_both_curves_are_fitted_again(monkeypatch):
    asked = []

    def found(made):
        asked.append(len(made))
        return np.array([one.band != 1 for one in made])

    def fitted(snr, found, least_middle):
        return Stub(log_middle=np.log([15.0]), width=np.array([0.1]), found=found)

    monkeypatch.setattr(Curves, "fitted", fitted)
    exposures = {band: Stub(is_touched=np.full(4, band == 3)) for band in range(4)}
    goal = Stub(max_rounds=5, needs_curve=lambda share: share > 0, is_met=lambda _: True)
    monkeypatch.setattr(rounds, "LOUD_SHARE", 1.0)
    tier = TierEfficiency(exposures, goal, found)
    tier.measure(18)
    assert asked[0] == 2 * rounds.ROUND  # both groups' at once
    assert tier._pool.bands == [0, 2] and tier.of_band(0).clear.found.all()
    own = tier.of_band(1).clear.found
    assert not own.any() and len(own) == len(tier.injections_in(1)) > 10
    assert {one.band for one in tier.injections_in(0)} == {0}


def test_the_first_aim_is_under_the_target_and_wider_than_usual():
    assert rounds.expected_rise(None, 12) == pytest.approx((np.log(12) - 1.2 * USUAL_WIDTH, 1.2 * USUAL_WIDTH))


@pytest.mark.parametrize(("n_bands", "extra"), [(5, 0), (8, 16)])
def test_only_a_wide_pool_gets_extra_loud_injections(n_bands, extra):
    aimed = rounds.aim(Group(list(range(n_bands)), False), 0, np.log(15), 0.1)
    assert np.bincount([one.band for one in aimed[: rounds.ROUND]]).tolist() == [rounds.ROUND // n_bands] * n_bands
    assert [one.snr for one in aimed[rounds.ROUND :]] == [24.73] * extra  # 15 exp(0.5)


def test_a_lost_signal_is_a_surprise_only_three_widths_over_the_middle():
    curves = Curves(np.log([15.0]), np.array([0.1]), np.zeros(1))
    lost = [Injection(band, False, 0, snr) for band, snr in enumerate([20.2, 20.3]) for _ in range(2)]
    assert rounds.unlike_bands(curves, lost, np.zeros(4, bool)) == [1]


def test_a_loss_is_known_once_its_error_is_twice_the_precision():
    def is_met(error):
        return Goal(0.95, 0.02, 3).is_met(Stub(limit=lambda _: None, most_found=0.5 + error * np.array([-1, 1])))

    assert is_met(0.039) and not is_met(0.041)


def test_the_reason_for_no_limit_gives_the_confidence_and_what_it_allows():
    efficiency = Stub(limit=lambda _: None, most_found=np.zeros(2), reachable_confidence=0.0)
    efficiency.losses = lambda: {"lines": 0.39, "noise": 0.01}
    reason = rows.h0_entries(efficiency, 0.9, 1.0)["h0_reason"]
    assert reason.startswith("too many") and "(39.0% to lines), and a confidence of 90% allows 10%." in reason


def test_with_no_injections_the_draws_follow_the_prior():
    prior = Curves.fitted(np.zeros(0), np.zeros(0, bool))
    assert np.sort(prior.log_middle) == pytest.approx(np.log(400 ** ((np.arange(DRAWS) + 0.5) / DRAWS)), abs=0.02)
    log_odds = np.log(prior.miss / (1 - prior.miss))
    assert log_odds.min() > -9.23 and log_odds.max() < 4.23


def test_the_injector_makes_only_what_its_journal_lacks(monkeypatch):
    old, new = Injection(0, False, 0, 9.0), Injection(0, True, 1, 20.0)
    record = {"run": "ours", "injection": list(old), "lost_at": "stage 1", "seconds": 2.0}
    journal = [record, record | {"run": "another", "injection": list(new)}, {"run": "ours"}]
    saved, steps = [], []
    monkeypatch.setattr(injections, "inject", lambda *_: (None, 0.5))
    with this_thread() as workers:
        state = Stub(digest="ours", cleaned={0: Stub(recipe=None)})
        driver = Stub(
            state=state, workers=workers, shared=workers.share(None), progress=Stub(bar=lambda *_: steps.append)
        )
        injector = Injector(driver, Population(), journal, saved.append)
        assert injector.found([new, old], {0: Stub(band=np.array([0]), is_touched=np.array([True]))}).tolist() == [
            True,
            False,
        ]
    assert (injector.outdated, injector.seconds, steps) == (1, 2.5, [1])
    assert saved == [{"run": "ours", "injection": new, "lost_at": None, "seconds": 0.5}]


def test_an_injection_goes_to_any_slice_that_has_sources_of_its_kind():
    exposure = Stub(band=np.array([4, 4, 5, 6, 7]), is_touched=np.array([0, 0, 1, 1, 0], bool))
    for is_touched, slices in ((False, {4, 7}), (True, {5, 6})):
        assert {injections.band_for(Injection(0, is_touched, k, 9.0), exposure) for k in range(20)} == slices


def test_each_slice_exposes_its_own_share_of_a_ranges_population():
    cut = bands([(99, 100)], [(100, 101), (-4e-7, -1e-7)], [(100, 101), (-1e-7, 0)], range_of=[0, 1, 1])
    assert set(command.slices_holding(cut, 0, Population())) == {0}
    assert np.bincount(command.slices_holding(cut, 1, Population())) == pytest.approx([0, 768, 256], abs=5)


def test_each_injection_has_its_own_trial_and_its_own_time(monkeypatch):
    monkeypatch.setattr(injections, "time", Stub(thread_time=iter([10, 13]).__next__))
    monkeypatch.setattr(injections.tasks, "open_band", lambda *_: None)
    monkeypatch.setattr(injections, "source_for", lambda *_: "a source")
    monkeypatch.setattr(injections, "recover", lambda background, trial, source: {"lost_at": trial.number})
    assert injections.inject(None, Stub(index=0, cleaning=None), None, Injection(0, True, 5, 9.0)) == (11, 3)


def test_the_source_is_the_faintest_visible_one_of_its_kind(monkeypatch):
    exposure = Stub(is_touched=np.array([0, 1, 1, 0, 1, 1], bool), snr=np.array([1.0, 0, 8, 2, 4, 3]))
    sources = [Source(alpha=1.0, delta=0.5, freq=100.0 + number, ref_time=1e9, h0=1.0, cosi=0.1) for number in range(6)]
    monkeypatch.setattr(Population, "draw", lambda self, space, count, rng: sources[:count])
    monkeypatch.setattr(injections, "expose", lambda *_: exposure)
    source = injections.source_for(
        Stub(space=None, whitened=None), Population(), Injection(0, True, 0, 20.0), None, faintest_of=3
    )
    assert (source.freq, source.h0) == pytest.approx((105, 20 / 3))


def test_a_populations_angles_fill_their_ranges():
    (source,) = Population()._at(space((100, 102)), np.full((1, 10), 0.75))
    assert (source.freq, source.cosi, source.psi, source.phi0) == pytest.approx((101.5, 0.5, np.pi / 8, 1.5 * np.pi))


def test_a_raised_threshold_holds_for_an_interval_beyond_its_range(monkeypatch):
    monkeypatch.setattr(command, "interval_width", lambda band: band.widths[0] / 8)
    problem = Stub(bands=bands([(96, 100)], [(100, 102)]))
    search = Stub(problem=problem, plan_of=lambda band: Stub(forecast=[Stub(dof=40), Stub(dof=8)]))
    part = {"freq": [100, 102], "stage": 1, "threshold": 300}
    assert command.raised_threshold(search, part) == (99.75, 102.25, 0, np.inf, 0)
    assert command.raised_threshold(search, part | {"planned_threshold": 90}) == (99.75, 102.25, 90, 300, 40)


@pytest.mark.parametrize(("threshold", "dof", "least"), [(54, 4, 5), (112, 40, 6), (3, 4, 1)])
def test_the_middle_of_a_curve_is_no_lower_than_the_last_threshold_allows(threshold, dof, least):
    plan = Stub(forecast=[None, Stub(threshold=threshold, dof=dof)])
    assert command.least_middle(plan) == pytest.approx(least)


def test_a_round_in_which_all_are_found_does_not_claim_a_middle_that_the_threshold_rules_out():
    snrs = np.geomspace(8, 20, 40)
    group = Group([0], False, [Injection(0, False, number, snr) for number, snr in enumerate(snrs)])
    group.fit(lambda made: np.ones(len(made), bool), least_middle=5.0)
    assert 5 <= np.exp(group.curves.log_middle.min()) < np.exp(np.median(group.curves.log_middle)) < 7
    assert np.ptp(Curves.fitted(snrs, snrs < 0, least_middle=1e4).log_middle) == 0  # beyond the grid, it has the top


def test_limits_that_are_rougher_than_was_asked_get_a_warning():
    bands = [{"h0": 2.0, "h0_error": 0.04}, {}, {"h0": 4.0, "h0_error": 0.4}]
    (warning,) = command.precision_warnings(bands, Goal(0.9, 0.03, 1))
    assert "1 of 2 limits have errors of up to 10.0%" in warning
    assert command.precision_warnings(bands, Goal(0.9, 0.11, 1)) == []
