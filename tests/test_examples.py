"""The examples of a remnant and of a known pulsar, from their settings to their limits."""

from pathlib import Path

import pytest

import cwslide

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.long


def test_the_remnant_finds_its_source_and_beats_the_age_based_limit_elsewhere(tmp_path):
    (found,) = cwslide.search(EXAMPLES / "remnant" / "search.toml", tmp_path).detections
    assert found["freq"] == pytest.approx(150.7321, abs=4 * found["freq_error"])
    bands = cwslide.limits(tmp_path, distance="3.3kpc", max_rounds=2, confidence=0.9)["bands"]
    held = [band for band in bands if band["h0"]]
    assert len(held) == 4 and all(band["h0"] < band["h0_age"] / 5 and band["r_mode_amplitude"] for band in held)


def test_the_pulsar_beats_its_spin_down_limit_by_more_with_one_template(tmp_path):
    ratios = []
    for name in ("targeted", "search"):
        assert not cwslide.search(EXAMPLES / "pulsar" / f"{name}.toml", tmp_path / name).detections
        (band,) = cwslide.limits(tmp_path / name, max_rounds=2, confidence=0.9)["bands"]
        ratios.append(band["spin_down_ratio"])
    assert 1.5 * ratios[0] < ratios[1] < 0.1
