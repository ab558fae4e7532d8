import json

import pytest

from cwslide.pipeline.report.publication import limits_statement, statement
from cwslide.pipeline.report.publication.markup import LaTeX, Plain
from cwslide.pipeline.report.run import completed
from tests.pipeline.report import made_up
from tests.pipeline.report.made_up import AWKWARD, STORED, band

YEAR = 365.25 * 86400


def said(summary, markup=None):
    return " ".join(statement.paragraphs(summary, markup or Plain()))


def assert_says(text, *phrases):
    assert [phrase for phrase in phrases if phrase not in text] == [], text


def test_a_search_is_stated_with_its_own_numbers():
    summary = made_up.result(data={"t_sft": 1800.0, "sfts": {"H1": 144, "L1": 96}}).summary
    assert_says(
        said(summary),
        "span 4 d, from GPS 1238166018 to 1238511618",
        "SFTs of 1800 s: 144 from H1 (75% of the span) and 96 from L1 (50% of the span)",
        "estimated by a running median",
        "freq from 100 to 100.06 Hz and f1dot from -1e-09 to 0 Hz s^-1",
        "reference time GPS 1238338818",
        "the whole sky",
        "may share data",
        "at a signal-to-noise ratio of 14.",
        "coherently over all the data",
        f"2F is over {summary['followup'][-1]['threshold']:.4g}.",
        "An outlier is vetoed if",
        "2 detections, no sources outside the space and no vetoed outliers",
        "cwslide 0.2.0",
    )
    first, _, last = statement.stage_table(summary, Plain()).rows
    assert first[:7] == ["100 to 100.06", "1", "8", "12", "0", "0.5", "0.5"] and last[1:4] == ["follow-up", "1", "96"]
    assert float(first[8]) == pytest.approx(summary["stages"][0]["threshold"], abs=0.005) and last[6] == ""


def test_a_remnant_is_stated_with_its_age_and_the_spins_that_follow():
    space = {"tau_min": 330 * YEAR, "braking_index": [2, 7], "alpha": [6.12377, 6.12377], "delta": [1.0264, 1.0264]}
    summary = made_up.result(space, spins=[[300, 301], [-2.9e-8, 0], [0, 1.9e-17], [0, 0]]).summary
    text = said(summary)
    assert_says(text, "f2dot from 0 to 1.9e-17 Hz s^-2", "at least 330 yr", "indices of 2 to 7", "alpha = 6.12377 rad")
    assert "f3dot" not in text and "whole sky" not in text


def test_an_orbit_is_stated_with_its_shape():
    orbit = {"asini": [1.44, 3.25], "period": [68023.82, 68023.9], "tasc": [1239029500, 1239030500]}
    text = said(made_up.result(orbit).summary)
    assert_says(text, "circular", "period from 68023.82 to 68023.9 s", "tasc from 1239029500 to 1239030500 s")
    text = said(made_up.result(orbit | {"pulsar": {"name": "B1913+16", "ecc": 0.3, "argp": 2.0}}).summary)
    assert_says(text, "known pulsar B1913+16", "ecc = 0.3 and argp = 2 rad")


def test_data_that_were_left_alone_are_said_to_be():
    assert "Nothing was removed" in said(made_up.result(cleaned_lines=[]).summary)


def test_rescoring_is_stated_only_where_a_stage_has_it():
    summary = made_up.result().summary
    assert "rescored" not in said(summary) and "Rescored" not in statement.stage_table(summary, Plain()).headings
    summary["tiers"][0]["stages"][0] |= {"rescore": True, "rescore_threshold": 5.25}
    table = statement.stage_table(summary, Plain())
    assert [row[table.headings.index("Rescored")] for row in table.rows] == ["5.25", "", ""]
    assert "only a screen" in said(summary) and "second threshold" in table.title


def test_one_template_is_not_called_a_hierarchy():
    summary = made_up.result().summary
    stage = summary["stages"][0]
    assert "has one template" in said(summary | {"stages": [stage | {"templates": 1, "segments": 1}]})
    assert "Each stage sums" in said(summary | {"stages": [stage | {"templates": 1}]})


def test_other_settings_change_what_is_said():
    glitches = [{"share": 0.01}, {"share": 0.03}]
    cleaning = [{"freq": [100, 101], "bumps": [{}, {}], "glitches": glitches, "sources": [{}]}]
    summary = made_up.result(cleaning=cleaning, cleaned_lines=[], disturbed=[{}]).summary
    summary["config"]["search"] |= {"mode": "fresh", "lattice": "cubic", "toplist": 500, "vetoes": False}
    summary["config"]["data"] |= {"sqrt_sn": 1e-23, "ephemeris": "DE440"}
    summary["followup"][-1] |= {"segments": 2, "segment_length": 172800}
    assert_says(
        said(summary),
        "ASD, given,",
        "JPL ephemeris DE440",
        "cubic lattice",
        "their own data",
        "its 500 loudest",
        "in 2 segments of 2 d",
        "whose sum of 2F is over",
        "cleaning down-weighted 2 patches of excess power, fitted and subtracted 1 loud source and dropped up to 3%",
        "No vetoes",
        "In 1 place there were too many",
    )
    assert "were not followed up" in said(summary | {"followup": [], "loudest_peak": None})


def test_a_users_text_stays_text():
    summary = made_up.result({"pulsar": {"name": AWKWARD, "unmodelled": ["GLEP_1 is left out."]}}).summary
    summary["config"]["data"] |= {"simulation": "/a/my_sim.toml", "lines": {"H1": ["/a/#1.txt"], "L1": "/b/50%.txt"}}
    assert_says(said(summary), AWKWARD, "from my_sim.toml", "in #1.txt and 50%.txt")
    assert_says(said(summary, LaTeX()), LaTeX().text(AWKWARD), r"GLEP\_1", r"my\_sim.toml", r"\#1.txt and 50\%.txt")


def test_results_of_earlier_releases_are_stated_as_far_as_they_go():
    assert "cwslide 0.1.0" in said(completed(json.loads((STORED / "1" / "summary.json").read_text())))
    followed = json.loads((STORED / "2" / "followed" / "summary.json").read_text())
    assert "A list of 604 candidates" in said(followed)
    assert "set them again" in limits_statement.paragraph(
        json.loads((made_up.RUN / "limits.json").read_text()), Plain()
    )


def test_limits_are_stated_with_the_lowest_and_what_it_implies():
    rows = [band(100, 101, 3.5e-25, h0_age=1e-24), band(101, 102, 2e-25, h0_age=8e-25), band(102, 103, None)]
    found = made_up.limits(*rows, polarisation="circular", confidence=0.9, distance=3.3, age=330 * YEAR)
    assert_says(
        limits_statement.paragraph(found, Plain()),
        "circularly polarised sources is the h0 at which 90% of them",
        "240 injections",
        "a moment of inertia of 1e+38 kg m^2",
        "holds in 2 of 3 bands",
        "lowest is 2e-25, in the band from 101 to 102 Hz",
        "is 27.5 Hz^-1/2",
        "at most 4%",
        "At 3.3 kpc, the lowest limit on the ellipticity is 4e-05, in the band from 101",
        "limit for 330 yr on h0 is 8e-25, and the upper limit in that band is 0.25 times that",
    )
    found = made_up.limits(band(59.2, 59.2, 3e-25, h0_spin_down=1.5e-24), distance=2.0)
    assert_says(limits_statement.paragraph(found, Plain()), "It is 3e-25, at 59.2 Hz", "spin-down limit", "0.2 times")
    assert limits_statement.paragraph(made_up.limits(band(1, 2, None)), Plain()).endswith("holds in 0 of 1 band.")
