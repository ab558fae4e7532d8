"""What a distance, an age or a pulsar's spin-down adds to a limit."""

from pathlib import Path
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

from cwslide.pipeline.report import survey_tables
from cwslide.pipeline.settings.space_config import SpaceSection
from cwslide.pipeline.studies.limits.command import target_snr
from cwslide.pipeline.studies.limits.efficiency import Limit
from cwslide.pipeline.studies.limits.files import read_limits, write_limits
from cwslide.pipeline.studies.limits.stars import Coverage
from cwslide.pipeline.studies.limits.target import Target
from tests.helpers import DAY, START, space

CRAB = {"name": "Crab", "freq": 59.2, "f1dot": -7.37e-10, "distance": 2.0}


def limits_of(folder, h0, freq, f1dot=(-1e-8, 0), distance=None, age=None, **section):
    """The file of limits for one band, as `limits` puts it together."""
    target = Target.of(SpaceSection(freq=freq, alpha=1, delta=0, **section), distance, age)
    coverage = Coverage(space((freq, freq + 0.01), f1dot), (START, START + 2 * DAY))
    limit = Limit(h0, 0.02 * h0)
    row = {"freq_low": freq, "freq_high": freq, "h0": h0, "h0_error": limit.error, "status": "clean"}
    row |= target.indirect_entries(freq) | target.limit_entries(limit, coverage, lambda _: limit)
    return write_limits(folder, {"confidence": 0.95, "polarisation": "isotropic", **target.record, "bands": [row]})


def test_a_remnant_by_hand(tmp_path):
    found = limits_of(tmp_path, 2e-25, 200.0, distance=3.4, tau_min="300 yr")
    (row,) = found["bands"]
    expected = {
        "ellipticity": 9.46e-5 * 0.2 * 3.4 / 4,
        "r_mode_amplitude": 0.028 * 0.2 * 3.4 / 8,
        "h0_age": 1.218e-24,
        "ellipticity_age": 9.46e-5 * 1.218 * 3.4 / 4,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=0.002, abs=0)
    # A mountain spins down at 1e-8 Hz/s for an ellipticity of 1.35e-4, and an r-mode for 3/2 of that h0.
    assert row["max_r_mode_amplitude"] / row["r_mode_amplitude"] == pytest.approx(1.5 * 1.349e-4 / 1.608e-5, rel=0.005)
    assert "h0_spin_down" not in row and found["units"]["freq_low"] == "Hz"
    older = limits_of(tmp_path, 2e-25, 200.0, distance=3.4, age=4 * 300 * 365.25 * DAY, tau_min="300 yr")
    assert older["bands"][0]["h0_age"] == pytest.approx(row["h0_age"] / 2, rel=1e-9, abs=0)


def test_a_star_that_is_too_fast_is_not_excluded_but_has_its_equivalent(tmp_path):
    found = limits_of(tmp_path, 2e-25, 200.0, (-1e-11, 0), distance=3.4)
    (row,) = found["bands"]
    assert row["ellipticity"] is row["r_mode_amplitude"] is None and "h0_age" not in row
    assert (row["equivalent_ellipticity"], row["equivalent_r_mode_amplitude"]) == pytest.approx(
        (1.608e-5, 2.38e-3), 0.002
    )
    assert survey_tables.limits_notes(found)[1].startswith("No r-mode amplitude at 200 Hz: at 200.01 Hz, a star with")


def test_a_survey_has_only_the_columns_of_a_star_at_1_kpc(tmp_path):
    (row,) = limits_of(tmp_path, 2e-25, 200.0, tau_min="300 yr")["bands"]
    assert row["ellipticity"] == pytest.approx(9.46e-5 * 0.2 / 4, rel=0.002) and list(row)[-1] == "distance_reason"


def test_a_pulsar_by_hand(tmp_path):
    found = limits_of(tmp_path, 1.423e-25, 59.2, (-7.37e-10, -7.37e-10), pulsar=CRAB)
    (row,) = found["bands"]
    expected = {
        "h0_spin_down": 1.423e-24,
        "spin_down_ratio": 0.1,
        "ellipticity": 7.68e-5,
        "ellipticity_spin_down": 7.68e-4,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=0.002, abs=0)
    assert row["r_mode_amplitude"] is None and "4/3" in row["r_mode_amplitude_reason"]
    (note,) = survey_tables.limits_notes(found)
    assert "Crab, at 2 kpc, is 1.42e-24" in note and "under 1% of the energy" in note
    assert survey_tables.limits(found).rows[0][4:7] == ["7.68e-05", f"{row['h0_spin_down']:.3e}", "0.1"]


@pytest.mark.parametrize(
    ("change", "distance", "note"),
    [
        ({}, 40.0, "at 40 kpc, is 7.11e-26. The search's limit is 2 times that."),
        ({"distance": None}, None, "gives no distance"),
        ({"f1dot": 1e-15}, None, "no spin-down limit"),
    ],
)
def test_what_is_said_of_a_pulsar(tmp_path, change, distance, note):
    found = limits_of(tmp_path, 1.423e-25, 59.2, distance=distance, pulsar=CRAB | change)
    assert note in survey_tables.limits_notes(found)[0]
    assert (found["bands"][0]["ellipticity"] is None) == ("distance" in change)


def test_injections_into_a_coherent_search_are_aimed_by_its_threshold():
    def aim(segments, snr):
        forecast = [Stub(threshold=6.6), Stub(threshold=13.3)]
        return target_snr(Stub(setups=[Stub(segments=segments)], config=Stub(search=Stub(snr=snr)), forecast=forecast))

    assert stats.ncx2.sf(13.3, 4, np.square(aim(1, None))) == pytest.approx(0.9, abs=0.015)
    assert (aim(1, 12), aim(2, None)) == (12, None)


def test_the_limits_of_release_0_2_0_open_as_the_isotropic_ones():
    run = Path(__file__).parents[3] / "stored" / "2" / "run"
    (kind, found), *others = read_limits(run).items()
    table = survey_tables.limits(found)
    assert (kind, others, table.title) == ("isotropic", [], "90% upper limits")
    assert table.rows[1][1] == f"{Table.read(run / 'limits.ecsv')['h0'][1]:.3e}"
    assert "Release 0.2.0 set these limits" in survey_tables.limits_notes(found)[0]
