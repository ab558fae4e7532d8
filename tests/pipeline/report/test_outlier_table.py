import numpy as np
import pytest
from astropy.table import Table

from cwslide.pipeline.report.publication import outlier_table
from cwslide.pipeline.report.publication.outlier_table import column_power, printed_parameters, with_error
from cwslide.pipeline.report.run import is_one_direction
from cwslide.pipeline.report.tables import parameters
from tests.pipeline.report import made_up
from tests.pipeline.report.made_up import AWKWARD

PEAK = {"freq": 100.05, "freq_error": 2e-4, "alpha": 1.0, "delta": 0.2, "f1dot": -1e-10, "two_f": 51.0, "p_value": 0.4}


def of_every_fate():
    vetoed = made_up.outlier(freq=100.03, two_f=88.0, veto='line in H1: 2F is "99", # there', p_value=0.0)
    outside = made_up.outlier(freq=100.07, rivals=[PEAK])
    return made_up.result({"pulsar": {"name": AWKWARD}}, vetoed=[vetoed], outside=[outside], loudest_peak=PEAK).summary


def written(summary, path):
    outlier_table.as_astropy(summary).write(path, format="ascii.ecsv")
    return Table.read(path)


def test_the_ecsv_has_every_outlier_with_its_fate_and_units(tmp_path):
    summary = of_every_fate()
    table = written(summary, tmp_path / "outliers.ecsv")
    assert list(table["fate"]) == ["detection", "detection", "outside the space", "vetoed", "under the threshold"]
    assert list(table["number"]) == [1, 2, 1, 1, 1] and list(table["rivals"][2:]) == [1, 0, 0]
    assert list(table["freq"]) == [*(found["freq"] for found in summary["detections"]), 100.07, 100.03, 100.05]
    assert table["f1dot"].unit == "Hz / s" and np.isnan(table["h0"][-1]) and "asini" not in table.colnames
    assert table["two_f_L1"][1] == summary["detections"][1]["two_f_by_detector"]["L1"]
    assert table["reason"][3] == summary["vetoed"][0]["veto"]
    assert table.meta["pulsar"] == AWKWARD and table.meta["format_version"] == 1


def test_a_search_with_no_outliers_has_empty_tables(tmp_path):
    summary = made_up.result(detections=[], loudest_peak=None).summary
    assert len(written(summary, tmp_path / "outliers.ecsv")) == 0
    assert "No candidate of the search gave a peak" in outlier_table.as_latex(summary)
    assert "were not followed up" in outlier_table.as_latex(summary | {"followup": []})


def test_the_latex_has_a_row_for_each_with_its_fate_in_a_few_words():
    text = outlier_table.as_latex(of_every_fate())
    rows = [line.removesuffix(r" \\").split(" & ") for line in text.splitlines() if line.endswith(r"\\")]
    assert len({len(row) for row in rows}) == 1
    fates = [row[-1] for row in rows[-3:]]
    assert fates == ["outside the space, ambiguous", "vetoed: line in H1", "under the threshold"]
    assert rows[-1][0] == "$100.05000(20)$" and rows[-1][-4:-1] == [r"$\cdots$", "$51.0$", "$0.4$"]
    assert rows[-2][-2] == "$<10^{-300}$" and r"50\% \#1" in text and "ambiguous outlier" in text


def test_the_latex_says_when_it_leaves_outliers_out():
    summary = made_up.result(detections=[], vetoed=[PEAK | {"veto": "line"}] * 201, loudest_peak=None).summary
    text = outlier_table.as_latex(summary)
    assert text.count("vetoed: line") == 200 and "the first 200 of 201" in text


@pytest.mark.parametrize(
    ("value", "error", "power", "printed"),
    [
        (38.4000513, 4.39e-5, 0, "$38.400051(44)$"),
        (-1.9934e-10, 8.798e-12, -10, "$-1.993(88)$"),
        (1239030150.4, 148.2, 0, "$1239030150(148)$"),
        (-0.0002, 0.26, 0, "$0.00(26)$"),
        (108.857159395, 0.0, 0, "$108.857159395$"),
        (-3.7e-10, float("inf"), -10, "$-3.7$"),
    ],
)
def test_an_error_is_in_units_of_the_last_digit(value, error, power, printed):
    assert with_error(value, error, power) == printed


def test_only_what_was_fitted_or_differs_is_printed():
    rows = [{"freq": 5.0, "alpha": 1.0, "delta": 0.1, "f1dot": -3e-10, "f1dot_error": 2e-9, "f2dot": 0.0}]
    assert printed_parameters(rows) == ["freq", "f1dot"]
    assert printed_parameters([*rows, rows[0] | {"delta": 0.2}]) == ["freq", "f1dot", "delta"]
    assert [column_power(rows, name) for name in ("f1dot", "f2dot", "delta")] == [-9, 0, 0]


def test_a_parameter_that_the_data_do_not_resolve_is_not_printed_as_a_measurement():
    row = PEAK | {"f2dot": 3e-19, "f2dot_error": 2e-19}
    assert printed_parameters([row]) == ["freq", "f2dot"]
    assert printed_parameters([row | {"held": ["f2dot"]}]) == ["freq"]
    assert parameters.with_error(row | {"held": ["f2dot"]}, "f2dot") == "unresolved"


@pytest.mark.parametrize(
    ("space", "is_directed"), [({}, False), ({"alpha": [1, 1]}, False), ({"alpha": [1, 1], "delta": [0, 0]}, True)]
)
def test_a_search_is_of_one_direction_only_if_it_fixes_both_angles(space, is_directed):
    assert is_one_direction(space) == is_directed
