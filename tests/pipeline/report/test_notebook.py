import copy
import json
import pickle

import cwslide
from cwslide import reporting
from cwslide.pipeline.report.notebook import shortened, shown
from cwslide.pipeline.report.tables import Table
from tests.pipeline.report import made_up
from tests.pipeline.report.made_up import AWKWARD, RUN, STORED


def test_a_result_shows_its_detections_and_stages_and_prints_in_one_line():
    result = cwslide.read_result(RUN)
    page = result._repr_html_()
    assert isinstance(result, cwslide.Result) and result.folder == RUN.resolve()
    assert "2 detections" in page and f"{result.detections[1]['two_f']:.1f}" in page and "8 x 12 h" in page
    assert repr(result) == "<Result of a search of 100 to 100.06 Hz; stages: 2, detections: 2>"
    assert pickle.loads(pickle.dumps(result))._repr_html_() == page
    assert "Stages" in cwslide.read_result(STORED / "1")._repr_html_()


def test_a_search_knows_the_folder_that_it_was_given(tmp_path, monkeypatch):
    monkeypatch.setattr("cwslide.pipeline.report.search.write_reports", lambda *_: None)
    search = reporting.with_report("search", lambda config, out=None: made_up.result())
    assert search({}, tmp_path).folder == tmp_path.resolve() and search({}).folder is None


def test_a_users_text_is_neither_html_nor_mathematics():
    page = shown("search", made_up.result({"pulsar": {"name": AWKWARD}}, warnings=[AWKWARD]))._repr_html_()
    assert page.count("&lt;b&gt;x") == 2 and "<b>" not in page and "tex2jax_ignore" in page


def test_a_jobs_dict_stays_a_dict_and_shows_its_tables():
    limits = shown("limits", made_up.limits())
    assert limits == made_up.limits() == json.loads(json.dumps(limits)) and "3.000e-25" in limits._repr_html_()
    assert pickle.loads(pickle.dumps(limits))._repr_html_() == copy.deepcopy(limits)._repr_html_()
    campaign = json.loads((STORED / "2" / "campaign" / "campaign.json").read_text())
    assert "signals recovered" in shown("campaign", campaign)._repr_html_()
    posterior = json.loads((RUN / "posterior.json").read_text())
    assert "Detection 2: 90% credible" in shown("posterior", posterior)._repr_html_()


def test_a_plan_shows_its_stages_and_its_cost():
    summary = made_up.result().summary
    stages = [stage | {"flop": 1e9, "memory_bytes": 2e8} for stage in summary["stages"]]
    forecast = {"mode": "recycle", "snr": 14.0, "depth": None, "expected_depth": 21.0}
    page = shown("plan", summary | forecast | {"stages": stages, "followup": []})._repr_html_()
    assert "Plan for 100 to 100.06 Hz" in page and "2 x 2 d" in page and "Depth: 21" in page


def test_a_long_table_says_that_it_was_cut():
    table = Table("Vetoed", ["n"], [[str(n)] for n in range(4)])
    assert shortened(table, 4) == table
    assert shortened(table, 3) == Table("Vetoed: the first 3 of 4 rows", ["n"], table.rows[:3])
